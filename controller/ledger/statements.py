"""What each owner is owed for a period, and the proof that the books balance."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any, Literal

from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    Select,
    Table,
    and_,
    func,
    literal,
    select,
    union_all,
)

from controller.ledger.database import Ledger
from controller.ledger.schema import aps, epochs, leases, open_leases, open_welcomes, spending, welcomes

Grouping = Literal["owner", "ap", "reason", "lease"]

GROUPINGS: dict[Grouping, tuple[str, ...]] = {
    "owner": ("owner",),
    "ap": ("owner", "ap"),
    "reason": ("owner", "ap", "reason"),
    "lease": ("owner", "ap", "zone", "epoch", "reason"),
}


@dataclass(frozen=True, slots=True)
class Line:
    """Agreed is always paid plus withheld plus unsettled."""

    labels: tuple[str | int | None, ...]
    leases: int
    agreed_micros: int
    paid_micros: int
    withheld_micros: int
    unsettled_micros: int
    welcomes: int = 0
    welcome_paid_micros: int = 0
    """Of `paid_micros`. Each amount above covers welcomes as well as leases."""
    carried_bytes: int = 0
    """As the APs report it."""


def money(micros: int) -> Decimal:
    return Decimal(micros).scaleb(-6)


def statement(
    ledger: Ledger, grouping: Grouping, start: datetime | None, end: datetime | None, owner: str | None = None
) -> Iterator[Line]:
    """The leases and welcomes whose epoch closed at or after `start` and before `end`."""
    parts = union_all(*(_totals(t, grouping, start, end, owner) for t in (leases, welcomes))).subquery()
    labels, figures = parts.c[: len(GROUPINGS[grouping])], parts.c[len(GROUPINGS[grouping]) :]
    query = select(*labels, *map(_sum, figures)).group_by(*labels).order_by(*labels)
    with ledger.reading() as db:
        for row in db.execute(query):
            count, agreed, paid, kept, *rest = map(int, row[len(labels) :])
            yield Line(tuple(row[: len(labels)]), count, agreed, paid, kept, agreed - paid - kept, *rest)


def has_welcomes(ledger: Ledger) -> bool:
    with ledger.reading() as db:
        return db.execute(select(welcomes.c.epoch).limit(1)).first() is not None


def _totals(
    table: Table, grouping: Grouping, start: datetime | None, end: datetime | None, owner: str | None
) -> Select[Any]:
    """A grouping's labels, and then the figures of a Line but for what is unsettled."""
    columns = [table.c[name] for name in GROUPINGS[grouping]]
    labels: dict[str, ColumnElement[Any]] = {column.name: column for column in columns}
    paid, nothing = _sum(table.c.paid_micros), literal(0)
    if table is welcomes and "reason" in labels:
        labels["reason"] = func.coalesce("welcome:" + table.c.reason, "welcome")
    figures = (
        nothing if table is welcomes else func.count(),
        _sum(table.c.amount_micros),
        paid,
        _sum(table.c.amount_micros - table.c.paid_micros),
        _sum(table.c.guests) if table is welcomes else nothing,
        paid if table is welcomes else nothing,
        # An AP can report any count of bytes, and SQLite's sum of integers overflows.
        _sum(table.c.carried_bytes * 1.0),
    )
    query = select(*(column.label(f"c{n}") for n, column in enumerate([*labels.values(), *figures])))
    query = query.join_from(
        table, epochs, and_(epochs.c.zone == table.c.zone, epochs.c.epoch == table.c.epoch)
    )
    if start is not None:
        query = query.where(epochs.c.closed_at >= start.timestamp())
    if end is not None:
        query = query.where(epochs.c.closed_at < end.timestamp())
    if owner is not None:
        query = query.where(table.c.owner == owner)
    return query.group_by(*columns)


def imbalances(ledger: Ledger) -> list[str]:
    """Compare the leases and welcomes with every total kept beside them. Empty when the books balance."""
    both = union_all(
        *(select(t.c.ap, t.c.amount_micros, t.c.paid_micros) for t in (leases, welcomes))
    ).subquery()

    def by_epoch(table: Table) -> Executable:
        key = (table.c.zone, table.c.epoch)
        return select(*key, _sum(table.c.amount_micros)).group_by(*key)

    def unsettled(records: Table, details: Table) -> tuple[Executable, Executable]:
        unpaid = select(records.c.zone, func.count()).where(records.c.paid_micros.is_(None))
        return select(details.c.zone, func.count()).group_by(details.c.zone), unpaid.group_by(records.c.zone)

    checks: dict[str, tuple[Executable, Executable]] = {
        "the earnings of AP": (
            select(aps.c.ap, aps.c.earned_micros),
            select(both.c.ap, _sum(both.c.paid_micros)).group_by(both.c.ap),
        ),
        "the amount of epoch": (
            select(epochs.c.zone, epochs.c.epoch, epochs.c.amount_micros).where(epochs.c.mode == "live"),
            by_epoch(leases),
        ),
        "the amount for welcomes of epoch": (
            select(epochs.c.zone, epochs.c.epoch, epochs.c.welcome_micros),
            by_epoch(welcomes),
        ),
        "the count of epochs in zone": (
            select(epochs.c.zone, func.max(epochs.c.epoch)).group_by(epochs.c.zone),
            select(epochs.c.zone, func.count()).group_by(epochs.c.zone),
        ),
        "the count of unsettled leases in zone": unsettled(leases, open_leases),
        "the count of unsettled welcomes in zone": unsettled(welcomes, open_welcomes),
        "the total spent": (select(_sum(spending.c.amount_micros)), select(_sum(both.c.amount_micros))),
    }
    problems = []
    with ledger.reading() as db:
        for what, queries in checks.items():
            kept, summed = (_by_key(db, query) for query in queries)
            for key in sorted(kept.keys() | summed.keys()):
                if kept.get(key, 0) != summed.get(key, 0):
                    name = " ".join(map(str, (what, *key)))
                    problems.append(
                        f"{name} is kept as {kept.get(key, 0)} but adds up to {summed.get(key, 0)}"
                    )
    return problems


def _by_key(db: Connection, query: Executable) -> dict[tuple[Any, ...], int]:
    return {tuple(key): int(value) for *key, value in db.execute(query)}


def _sum(column: ColumnElement[Any]) -> ColumnElement[Any]:
    return func.coalesce(func.sum(column), 0)
