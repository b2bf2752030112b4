"""Closed periods: runs of whole UTC days, end to end, each with a fixed and numbered statement."""

import math
from dataclasses import astuple, dataclass, fields
from datetime import date, timedelta

from sqlalchemy import Connection, Double, and_, cast, func, insert, select, update

from controller.files import InputError
from controller.ledger.billing.lines import Lines, sum_of
from controller.ledger.billing.payouts import Payout, payouts_for
from controller.ledger.records.owners import Owner
from controller.ledger.storage.bulk import insert_all
from controller.ledger.storage.database import ConflictError, Ledger
from controller.ledger.storage.epochs import SEAL
from controller.ledger.storage.owners import DAY_0, read_owners
from controller.ledger.storage.schema import DAY_SECONDS, TABLES, epochs, facts, payouts, periods, zones

_PAYOUT_COLUMNS = [field.name for field in fields(Payout)]


@dataclass(frozen=True, slots=True)
class ClosedPeriod:
    number: int
    first_day: date
    last_day: date
    decimals: int
    closed_at: float
    owners: int
    payout_micros: int
    carried_forward_micros: int


def close_period(ledger: Ledger, last_day: date, decimals: int, first_day: date | None = None) -> int:
    """Close the days from the end of the last period, or the ledger's first, and return the new number.

    No step holds the ledger for long. The last records everything or nothing, and the others can be repeated.
    """
    end = _seconds(last_day) + DAY_SECONDS
    with ledger.reading() as db:
        _next_period(ledger, db, first_day, last_day)
    _seal(ledger, end)
    with ledger.reading() as db:
        number, first_day = _next_period(ledger, db, first_day, last_day)
        due = work_out(db, number, first_day, last_day, decimals)
    days = {"first_day": (first_day - DAY_0).days, "last_day": (last_day - DAY_0).days}
    try:
        with ledger.writing() as db:
            period = {"number": number, "decimals": decimals, "closed_at": ledger.now(db)}
            db.execute(insert(periods), period | days)
            details = {id: (o.name, o.payment_reference) for id, o in read_owners(db).items()}
            rows = [(number, *astuple(p), *details.get(p.owner, (p.owner, ""))) for p in due]
            insert_all(db, payouts, ["period", *_PAYOUT_COLUMNS, "name", "payment_reference"], rows)
    except ConflictError:
        raise ConflictError(f"somebody else has just closed period {number}; nothing was changed") from None
    return number


def work_out(db: Connection, number: int, first_day: date, last_day: date, decimals: int) -> list[Payout]:
    """From the leases. The first period takes in all that came before it, so nothing can fall outside."""
    start = _seconds(first_day) if number > 1 else -math.inf
    with Lines("owner", start, _seconds(last_day) + DAY_SECONDS) as lines:
        lines.gather(db)
        return payouts_for(lines, read_payouts(db, number - 1), decimals)


def read_periods(db: Connection) -> list[ClosedPeriod]:
    figures = (func.count(), sum_of(payouts.c.payout_micros), sum_of(payouts.c.carried_forward_micros))
    query = select(payouts.c.period, *figures).group_by(payouts.c.period)
    sums = {number: list(map(int, rest)) for number, *rest in db.execute(query)}
    return [
        ClosedPeriod(number, date_of(first), date_of(last), decimals, closed_at, *sums.get(number, (0, 0, 0)))
        for number, first, last, decimals, closed_at in db.execute(select(periods).order_by(periods.c.number))
    ]


def read_period(db: Connection, number: int) -> ClosedPeriod:
    closed = {period.number: period for period in read_periods(db)}
    if number not in closed:
        raise InputError(
            f"there is no period {number}; the last is {max(closed, default='yet to be closed')}"
        )
    return closed[number]


def read_payees(db: Connection, number: int) -> dict[str, Owner]:
    """By id, each with the name and the payment reference that they had when the period closed."""
    rows = db.execute(select(payouts).where(payouts.c.period == number))
    return {r.owner: Owner(r.owner, r.name or r.owner, "", r.payment_reference or "") for r in rows}


def read_payouts(db: Connection, number: int) -> list[Payout]:
    query = select(*(payouts.c[name] for name in _PAYOUT_COLUMNS)).where(payouts.c.period == number)
    return sorted((Payout(*row) for row in db.execute(query)), key=lambda payout: payout.owner)


def _next_period(ledger: Ledger, db: Connection, asked: date | None, last_day: date) -> tuple[int, date]:
    """Its number and first day, if it can be closed."""
    end, closed = _seconds(last_day) + DAY_SECONDS, read_periods(db)
    if done := next((period for period in closed if period.last_day >= last_day), None):
        days = f"{done.first_day} to {done.last_day}"
        raise InputError(f"{last_day} is closed already, by period {done.number}, {days}")
    if ledger.now(db) < end:
        raise InputError(f"{last_day} has not ended in UTC, by the ledger's clock")
    if closed:
        first_day = closed[-1].last_day + timedelta(days=1)
    elif (opened := db.scalar(select(func.min(epochs.c.closed_at)))) is None or opened >= end:
        raise InputError(f"no epoch had closed by the end of {last_day}")
    else:
        first_day = min(date_of(int(opened // DAY_SECONDS)), asked or date.max)
    if asked and asked != first_day:
        fault = "leave a gap" if asked > first_day else "overlap the last"
        raise InputError(f"a period from {asked} would {fault}; the next begins on {first_day}")
    for _, details in TABLES.values():
        same = and_(epochs.c.zone == details.c.zone, epochs.c.epoch == details.c.epoch)
        unsettled = select(details.c.zone, details.c.epoch).join(epochs, same).where(epochs.c.closed_at < end)
        if row := db.execute(unsettled.limit(1)).first():
            raise InputError(
                f"epoch {row.epoch} of zone {row.zone} has yet to settle; "
                "its controller has to run for settlement.deadline_epochs more at most"
            )
    return len(closed) + 1, first_day


def _seal(ledger: Ledger, end: int) -> None:
    """Afterwards every epoch dated before `end` is committed, and there will be no other."""
    with ledger.writing() as db:
        db.execute(ledger.insert_if_absent(facts), {"name": "sealed_until", "value": str(end)})
        db.execute(update(facts).where(SEAL, cast(facts.c.value, Double) < end).values(value=str(end)))
    with ledger.reading() as db:
        names = db.scalars(select(zones.c.zone)).all()
    for zone in names:  # A commit that missed the seal holds its zone's row, so this waits for it.
        with ledger.writing() as db:
            db.execute(select(zones.c.zone).where(zones.c.zone == zone).with_for_update())


def _seconds(day: date) -> int:
    return (day - DAY_0).days * DAY_SECONDS


def date_of(number: int) -> date:
    return DAY_0 + timedelta(days=number)
