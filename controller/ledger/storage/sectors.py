"""Sectors, where APs are, and owners' households, as the operator has given them."""

import secrets
from collections.abc import Collection, Mapping, Sequence
from dataclasses import astuple

from sqlalchemy import Connection, delete, select, update

from controller.cells.register import ApSite, CellRegister
from controller.files import InputError
from controller.files.sectors import SectorFacts
from controller.ledger.storage.bulk import delete_all, insert_all
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.owners import read_owners
from controller.ledger.storage.schema import ap_sites, aps, facts, households, latest_loads, sectors

_REVISION = "cells_revision"


def read_register(db: Connection, zone: str, known: CellRegister | None = None) -> CellRegister:
    """`known` is returned as it is, unless something has changed since it was read."""
    revision = db.scalar(select(facts.c.value).where(facts.c.name == _REVISION)) or ""
    if known and known.revision == revision:
        return known
    imported = db.execute(select(sectors).where(sectors.c.zone == zone))
    own = {row.sector: SectorFacts(*row[1:]) for row in imported}
    placed = db.execute(select(ap_sites).join(aps, aps.c.ap == ap_sites.c.ap).where(aps.c.zone == zone))
    sites = {
        ap: ApSite(sector, None if north is None else (north, east)) for ap, sector, north, east in placed
    }
    return CellRegister(revision, own, sites, dict(db.execute(select(households)).all()))


def note_change(ledger: Ledger, db: Connection, changed: bool = True) -> None:
    """Have controllers read the register again. Changed or not, other writers wait for this transaction."""
    db.execute(ledger.insert_if_absent(facts), {"name": _REVISION, "value": ""})
    value = secrets.token_hex(8) if changed else facts.c.value
    db.execute(update(facts).where(facts.c.name == _REVISION).values(value=value))


def store_sectors(ledger: Ledger, zone: str, given: Sequence[SectorFacts]) -> None:
    """Each replaces the one of its id."""
    with ledger.writing() as db:
        note_change(ledger, db)
        delete_all(db, sectors, ("zone", "sector"), [(zone, sector.id) for sector in given])
        insert_all(db, sectors, sectors.c.keys(), [(zone, *astuple(sector)) for sector in given])


def remove_sector(ledger: Ledger, zone: str, sector: str) -> None:
    """Its past loads and returns stay."""
    with ledger.writing() as db:
        note_change(ledger, db)
        placed = select(aps.c.ap).join(ap_sites, aps.c.ap == ap_sites.c.ap)
        if ap := db.scalar(placed.where(aps.c.zone == zone, ap_sites.c.sector == sector)):
            raise InputError(f"{ap} is in {sector!r}; place it elsewhere first")
        gone = (delete(t).where(t.c.zone == zone, t.c.sector == sector) for t in (sectors, latest_loads))
        if not sum(db.execute(statement).rowcount for statement in gone):
            raise InputError(f"zone {zone} has no sector {sector!r}")


def place_aps(ledger: Ledger, sites: Mapping[str, ApSite]) -> None:
    with ledger.writing() as db:
        store_sites(ledger, db, sites)


def store_sites(ledger: Ledger, db: Connection, sites: Mapping[str, ApSite]) -> None:
    note_change(ledger, db)
    if unknown := sites.keys() - db.scalars(select(aps.c.ap)):
        raise InputError(f"the ledger knows no AP named {min(unknown)!r}")
    delete_all(db, ap_sites, ["ap"], [(ap,) for ap in sites])
    rows = [(ap, site.sector, *(site.position or (None, None))) for ap, site in sites.items()]
    insert_all(db, ap_sites, ap_sites.c.keys(), rows)


def set_household(ledger: Ledger, owner: str, customers: Collection[str], belong: bool = True) -> list[str]:
    """Add these customers to the owner's household, or take them out of it. Returns its members."""
    own = households.c.owner == owner
    with ledger.writing() as db:
        note_change(ledger, db, changed=bool(customers))
        if owner not in read_owners(db):
            raise InputError(f"no AP belongs to {owner!r}")
        named = households.c.customer.in_(customers)
        db.execute(delete(households).where(named if belong else named & own))
        if belong:
            insert_all(
                db, households, ("customer", "owner"), [(customer, owner) for customer in set(customers)]
            )
        return sorted(db.scalars(select(households.c.customer).where(own)))
