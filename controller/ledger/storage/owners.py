"""Owners' records, and whose each AP is on any day."""

import math
from collections.abc import Collection, Mapping
from datetime import date

from sqlalchemy import ColumnElement, Connection, delete, func, insert, select, update

from controller.files import InputError
from controller.ledger.records.owners import DETAILS, Owner, find
from controller.ledger.storage import schema
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import DAY_SECONDS, aps, facts, owners, transfers

DAY_0 = date(1970, 1, 1)


def read_owners(db: Connection) -> dict[str, Owner]:
    """By id. An AP that bid without enrolling is its own owner, who has no record until one is needed."""
    known = {owner: Owner(owner, owner) for owner in db.scalars(select(aps.c.owner).distinct())}
    columns = (owners.c[name] for name in ("owner", *DETAILS, "left_at", "erased_at"))
    return known | {row.owner: Owner(*row) for row in db.execute(select(*columns))}


def find_owner(ledger: Ledger, typed: str) -> Owner:
    with ledger.reading() as db:
        return find(read_owners(db).values(), typed)


def owner_at(time: float) -> ColumnElement[str]:
    """For a query of `aps`: the id of the owner at that time. `aps.owner` is only the AP's first."""
    latest = select(transfers.c.owner).where(transfers.c.ap == aps.c.ap).order_by(transfers.c.day.desc())
    due = latest if math.isinf(time) else latest.where(transfers.c.day <= int(time // DAY_SECONDS))
    return func.coalesce(due.limit(1).scalar_subquery(), aps.c.owner)


def spans_of_ownership(db: Connection, start: float, end: float) -> list[tuple[float, float, dict[str, str]]]:
    """That time, cut wherever an AP changes hands. Each part has the owners of those that have, by AP."""
    spans, passed = [], dict[str, str]()
    for ap, day, owner in db.execute(select(transfers).order_by(transfers.c.day)):
        if (at := day * DAY_SECONDS) >= end:
            break
        if at > start:
            spans.append((start, at, dict(passed)))
            start = at
        passed[ap] = owner
    return [*spans, (start, end, passed)]


def keep_record(ledger: Ledger, db: Connection, owner: Owner) -> None:
    """Unless there is one of that id."""
    is_personal = owner.id.casefold() in (owner.name.casefold(), owner.email.casefold())
    row = {"owner": owner.id, "id_is_personal": is_personal}
    db.execute(ledger.insert_if_absent(owners), row | {name: getattr(owner, name) for name in DETAILS})


def drop_idle(db: Connection, ids: Collection[str]) -> list[str]:
    """Forget those of these owners who have no AP and never earned, as a typing error leaves them."""
    idle = set(ids)
    for table in (aps, transfers, schema.payouts, schema.accounts, schema.leases, schema.welcomes):
        idle -= set(db.scalars(select(table.c.owner).where(table.c.owner.in_(idle)).distinct()))
    for table in (owners, schema.households):
        db.execute(delete(table).where(table.c.owner.in_(idle)))
    return sorted(idle)


def add_owner(ledger: Ledger, owner: Owner) -> None:
    with ledger.writing() as db:
        if taken := {id.casefold(): known for id, known in read_owners(db).items()}.get(owner.id.casefold()):
            raise InputError(f"that id is taken, by {taken}; `airlease owner set` changes an owner")
        keep_record(ledger, db, owner)


def change_owner(ledger: Ledger, db: Connection, owner: Owner, details: Mapping[str, str | float]) -> None:
    if owner.erased_at:
        raise InputError(f"owner {owner.id} has been erased; add a new owner")
    keep_record(ledger, db, owner)
    db.execute(update(owners).where(owners.c.owner == owner.id).values(details))


def check_present(owner: Owner) -> None:
    if owner.left_at:
        raise InputError(f"{owner} has left, and can have no AP; add a new owner with another id")


def transfer(ledger: Ledger, ap: str, to: Owner, first_day: date | None = None) -> tuple[date, Owner]:
    """Pass the AP on from that UTC day, by default today, in place of any transfer from then or later.

    Returns the day, and whose the AP would have been on it.
    """
    check_present(to)
    with ledger.writing() as db:
        day = (first_day - DAY_0).days if first_day else int(ledger.now(db) // DAY_SECONDS)
        first_day = date.fromordinal(DAY_0.toordinal() + day)
        if day * DAY_SECONDS < (sealed := _hold_seal(ledger, db)):
            opens = date.fromordinal(DAY_0.toordinal() + int(sealed // DAY_SECONDS))
            raise InputError(f"{first_day} is in a closed period, which never changes; give {opens} or later")
        before = db.scalar(select(owner_at(day * DAY_SECONDS)).where(aps.c.ap == ap))
        if before is None:
            raise InputError(f"the ledger knows no AP named {ap!r}")
        keep_record(ledger, db, to)
        db.execute(delete(transfers).where(transfers.c.ap == ap, transfers.c.day >= day))
        db.execute(insert(transfers), {"ap": ap, "day": day, "owner": to.id})
        return first_day, read_owners(db)[before]


def _hold_seal(ledger: Ledger, db: Connection) -> float:
    """The end of the last period. The close of another waits for this transaction, and so counts it."""
    db.execute(ledger.insert_if_absent(facts), {"name": "sealed_until", "value": "0"})
    seal = select(facts.c.value).where(facts.c.name == "sealed_until")
    return float(db.execute(seal.with_for_update()).scalar_one())
