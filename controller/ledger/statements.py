"""What each owner is owed for a period, and the proof that the books balance."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, Executable, and_, func, select

from controller.ledger.database import Ledger
from controller.ledger.schema import aps, epochs, leases, open_leases, spending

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


def money(micros: int) -> Decimal:
    return Decimal(micros).scaleb(-6)


def statement(
    ledger: Ledger, grouping: Grouping, start: datetime | None, end: datetime | None, owner: str | None = None
) -> Iterator[Line]:
    """The leases whose epoch closed at or after `start` and before `end`."""
    labels = [leases.c[name] for name in GROUPINGS[grouping]]
    withheld = leases.c.amount_micros - leases.c.paid_micros
    query = select(
        *labels, func.count(), _sum(leases.c.amount_micros), _sum(leases.c.paid_micros), _sum(withheld)
    )
    query = query.join(epochs, and_(epochs.c.zone == leases.c.zone, epochs.c.epoch == leases.c.epoch))
    if start is not None:
        query = query.where(epochs.c.closed_at >= start.timestamp())
    if end is not None:
        query = query.where(epochs.c.closed_at < end.timestamp())
    if owner is not None:
        query = query.where(leases.c.owner == owner)
    with ledger.reading() as db:
        for *names, count, agreed, paid, kept in db.execute(query.group_by(*labels).order_by(*labels)):
            yield Line(tuple(names), count, int(agreed), int(paid), int(kept), int(agreed - paid - kept))


def imbalances(ledger: Ledger) -> list[str]:
    """Compare the leases with every total that is kept beside them. Empty when the books balance."""
    live = epochs.c.mode == "live"
    unsettled = leases.c.paid_micros.is_(None)
    checks: dict[str, tuple[Executable, Executable]] = {
        "the earnings of AP": (
            select(aps.c.ap, aps.c.earned_micros),
            select(leases.c.ap, _sum(leases.c.paid_micros)).group_by(leases.c.ap),
        ),
        "the amount of epoch": (
            select(epochs.c.zone, epochs.c.epoch, epochs.c.amount_micros).where(live),
            select(leases.c.zone, leases.c.epoch, _sum(leases.c.amount_micros)).group_by(
                leases.c.zone, leases.c.epoch
            ),
        ),
        "the count of epochs in zone": (
            select(epochs.c.zone, func.max(epochs.c.epoch)).group_by(epochs.c.zone),
            select(epochs.c.zone, func.count()).group_by(epochs.c.zone),
        ),
        "the count of unsettled leases in zone": (
            select(open_leases.c.zone, func.count()).group_by(open_leases.c.zone),
            select(leases.c.zone, func.count()).where(unsettled).group_by(leases.c.zone),
        ),
        "the total spent": (select(_sum(spending.c.amount_micros)), select(_sum(leases.c.amount_micros))),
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
