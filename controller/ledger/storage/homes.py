"""Enrolling a list of homes, and removing an AP that never joined."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from sqlalchemy import Connection, delete, select

from controller.cells.register import ApSite
from controller.files import InputError
from controller.files.homes import Home
from controller.ledger.records.owners import DETAILS, Owner
from controller.ledger.storage import schema
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.owners import (
    change_owner,
    check_present,
    drop_idle,
    keep_record,
    owner_at,
    read_owners,
)
from controller.ledger.storage.schema import aps, transfers
from controller.ledger.storage.sectors import note_change, store_sites


def register_homes(
    ledger: Ledger, db: Connection, zone: str, homes: Iterable[Home], update: bool = False
) -> list[str]:
    """Add the owners, APs and details that the ledger lacks. With `update`, owners' details are replaced.

    Returns the rows that contradict the ledger. If there are any, the transaction must be rolled back.
    """
    note_change(ledger, db, changed=False)  # So that two lists are taken one after the other.
    known = {id.casefold(): owner for id, owner in read_owners(db).items()} | read_owners(db)
    now = owner_at(ledger.now(db)).label("present_owner")
    enrolled = {row.ap: row for row in db.execute(select(aps, now))}
    spellings = {ap.casefold(): ap for ap in enrolled}
    faults, sites = [], {}
    for home in homes:
        ap = enrolled.get(home.ap)
        try:
            if ap is None and (twin := spellings.get(home.ap.casefold())):
                raise InputError(f"{home.ap} is spelt {twin} in the ledger")
            if ap and ap.revoked:
                if home.owner_id in (ap.owner, ap.present_owner):
                    continue  # The list still names a home that has left.
                raise InputError(f"{home.ap} was revoked, and a revoked name is never used again")
            if ap and ap.zone != zone:
                raise InputError(
                    f"{home.ap} is in zone {ap.zone}; `airlease enrol {home.ap} --zone` moves it"
                )
            if ap and ap.present_owner != home.owner_id:
                raise InputError(
                    f"{home.ap} belongs to {known[ap.present_owner]}; "
                    "`airlease owner transfer` passes it on, or `airlease remove` if it never joined"
                )
            before = known.get(home.owner_id) or known.get(home.owner_id.casefold())
            known[home.owner_id] = _record_owner(ledger, db, home, before, update)
        except InputError as error:
            faults.append(f"row {home.line}: {error}")
            continue
        db.execute(ledger.insert_if_absent(aps), {"ap": home.ap, "zone": zone, "owner": home.owner_id})
        if home.sector or home.position:
            sites[home.ap] = ApSite(home.sector, home.position)
    placed = () if update else set(db.scalars(select(schema.ap_sites.c.ap)))
    if sites := {ap: site for ap, site in sites.items() if ap not in placed}:
        store_sites(ledger, db, sites)
    return faults


def _record_owner(ledger: Ledger, db: Connection, home: Home, known: Owner | None, update: bool) -> Owner:
    given = Owner(home.owner_id, home.owner, home.email, home.payment_reference)
    if known is None:
        keep_record(ledger, db, given)
        return given
    check_present(known)
    if known.id != given.id:
        raise InputError(f"owner_id {given.id} is spelt {known.id} in the ledger")
    changes = {
        name: new for name in DETAILS if (new := getattr(given, name)) not in ("", getattr(known, name))
    }
    for name, new in changes.items():
        if (old := getattr(known, name)) and not update:
            raise InputError(
                f"owner {known.id} has the {name.replace('_', ' ')} {old!r} in the ledger, not {new!r}; "
                "correct the row, or add --update"
            )
    if changes:
        change_owner(ledger, db, known, changes)
    return replace(known, **changes)


def remove_aps(ledger: Ledger, names: Collection[str]) -> list[str]:
    """All or none. Their names can be used again. Returns the owners who went too, having nothing else."""
    history = (schema.certificates, schema.accounts, schema.leases, schema.welcomes)
    with ledger.writing() as db:
        note_change(ledger, db)
        # An AP that is using its token holds that row, so this waits for it and then finds its key.
        db.execute(delete(schema.tokens).where(schema.tokens.c.ap.in_(names)))
        found = {row.ap: row for row in db.execute(select(aps).where(aps.c.ap.in_(names)))}
        used = {ap for t in history for ap in db.scalars(select(t.c.ap).where(t.c.ap.in_(names)).distinct())}
        for ap in names:
            if ap not in found:
                raise InputError(f"the ledger knows no AP named {ap!r}")
            if found[ap].key_sha256 or ap in used:
                raise InputError(f"{ap} has joined, so its record stays; `airlease revoke` shuts it out")
        for table in (schema.bssids, schema.ap_sites, schema.contacts, transfers, aps):
            db.execute(delete(table).where(table.c.ap.in_(names)))
        return drop_idle(db, {row.owner for row in found.values()})
