"""A statement's lines, gathered from the daily totals, the blocks and the journal."""

import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Double,
    Table,
    and_,
    cast,
    func,
    literal,
    null,
    or_,
    select,
)

from controller.files import InputError
from controller.ledger.storage.blocks import Sum
from controller.ledger.storage.owners import spans_of_ownership
from controller.ledger.storage.packing import read_blocks
from controller.ledger.storage.schema import DAY_SECONDS, TABLES, accounts, epochs, totals, transfers

Grouping = Literal["owner", "ap", "reason", "lease"]

GROUPINGS: dict[Grouping, tuple[str, ...]] = {
    "owner": ("owner",),
    "ap": ("owner", "ap"),
    "reason": ("owner", "ap", "reason"),
    "lease": ("owner", "ap", "zone", "epoch", "reason"),
}

_PART = "owner, ap, zone, epoch, welcome, cause, entries, guests, agreed, paid, withheld, carried"
"""What each source yields. Only a statement by lease needs `epoch`."""
_REASON = "CASE WHEN welcome THEN coalesce('welcome:' || cause, 'welcome') ELSE cause END"
_FIGURES = (
    "sum(entries * (NOT welcome)), sum(agreed), sum(paid), sum(withheld), sum(agreed - paid - withheld),"
    " sum(guests * welcome), sum(paid * welcome), total(carried)"
)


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


class Lines:
    """They are added up and sorted in a temporary SQLite file, since a month by lease fits no memory."""

    def __init__(self, grouping: Grouping, start: float, end: float, owner: str | None = None) -> None:
        """Of the epochs that closed at or after `start` and before `end`, either of which may be infinite.

        Here and in the lines' labels, an owner is an id.
        """
        self._labels, self._start, self._end, self._owner = GROUPINGS[grouping], start, end, owner
        self._scratch = sqlite3.connect("", check_same_thread=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: object, __: object) -> None:
        self._scratch.close()
        if isinstance(error, sqlite3.OperationalError):
            raise InputError(
                f"cannot sort the statement: {error}; set TMPDIR to a folder with room"
            ) from None

    def gather(self, db: Connection) -> None:
        """After this the ledger is not needed, so a slow reader of the lines holds no snapshot."""
        self._scratch.execute(f"CREATE TABLE parts ({_PART})")
        for start, end, passed in spans_of_ownership(db, self._start, self._end):
            parts = self._parts(db, start, end)
            self._add(self._reassigned(parts, passed) if passed or self._owner else parts)

    def __iter__(self) -> Iterator[Line]:
        labels, count = ", ".join(self._labels), len(self._labels)
        parts = f"(SELECT *, {_REASON} AS reason FROM parts)"
        query = f"SELECT {labels}, {_FIGURES} FROM {parts} GROUP BY {labels} ORDER BY {labels}"
        for row in self._scratch.execute(query):
            yield Line(row[:count], *map(int, row[count:]))

    def _add(self, parts: Iterable[Sequence[object]]) -> None:
        self._scratch.executemany(f"INSERT INTO parts VALUES (?{', ?' * _PART.count(',')})", parts)

    def _parts(self, db: Connection, start: float, end: float) -> Iterator[Sequence[object]]:
        first = start if math.isinf(start) else math.ceil(start / DAY_SECONDS) * DAY_SECONDS
        stop = end if math.isinf(end) else end // DAY_SECONDS * DAY_SECONDS
        if "epoch" in self._labels or first >= stop:
            yield from self._from_blocks(db, start, end)
        else:
            yield from self._from_blocks(db, start, first)
            yield from self._from_totals(db, first, stop)
            yield from self._from_blocks(db, stop, end)
        for welcome in TABLES:
            yield from self._from_journal(db, welcome, start, end)

    def _reassigned(
        self, parts: Iterable[Sequence[object]], passed: Mapping[str, str]
    ) -> Iterator[Sequence[object]]:
        """A lease names its AP's first owner. Transfers are applied here, so that one can be backdated."""
        for first_owner, ap, *rest in parts:
            if self._owner in (None, owner := passed.get(str(ap), first_owner)):
                yield owner, ap, *rest

    def _owned(self, table: Table) -> list[ColumnElement[bool]]:
        """The rows that may be the wanted owner's."""
        taken_over = select(transfers.c.ap).where(transfers.c.owner == self._owner)
        return [] if self._owner is None else [or_(table.c.owner == self._owner, table.c.ap.in_(taken_over))]

    def _from_totals(self, db: Connection, start: float, end: float) -> Iterator[Sequence[object]]:
        key = [totals.c.account, *([totals.c.reason] if "reason" in self._labels else [])]
        days = between(totals.c.day, start / DAY_SECONDS, end / DAY_SECONDS, int)
        sums = select(*key, *(func.sum(totals.c[name]).label(name) for name in Sum._fields))
        own = sums.where(*days).group_by(*key).subquery()
        names = (accounts.c.owner, accounts.c.ap, accounts.c.zone, null(), accounts.c.welcome)
        query = select(*names, own.c.get("reason", literal("")), *(own.c[name] for name in Sum._fields))
        query = query.join_from(own, accounts, accounts.c.account == own.c.account)
        for *labels, entries, guests, agreed, paid, carried in db.execute(
            query.where(*self._owned(accounts))
        ):
            yield *labels, *map(int, (entries, guests, agreed, paid, agreed - paid)), carried

    def _from_blocks(self, db: Connection, start: float, end: float) -> Iterator[Sequence[object]]:
        if start >= end:
            return
        query = select(accounts.c.account, accounts.c.owner, accounts.c.ap, accounts.c.welcome)
        known = {account: rest for account, *rest in db.execute(query.where(*self._owned(accounts)))}
        wanted = np.array(list(known), np.int64)
        for zone, epoch, block in read_blocks(db, *between(epochs.c.closed_at, start, end)):
            for account, reason, guests, _, agreed, paid, carried in block.entries(wanted):
                owner, ap, welcome = known[account]
                yield owner, ap, zone, epoch, welcome, reason, 1, guests, agreed, paid, agreed - paid, carried

    def _from_journal(
        self, db: Connection, welcome: bool, start: float, end: float
    ) -> Iterator[Sequence[object]]:
        table = TABLES[welcome][0]
        epoch = [table.c.epoch] if "epoch" in self._labels else []
        key = (table.c.owner, table.c.ap, table.c.zone, *epoch, table.c.reason)
        amount, paid = table.c.amount_micros, table.c.paid_micros
        figures = (table.c.guests, amount, paid, amount - paid, cast(table.c.carried_bytes, Double))
        query = select(
            *key[:3], epoch[0] if epoch else null(), literal(welcome), table.c.reason, func.count()
        )
        query = query.add_columns(*map(sum_of, figures)).group_by(*key)
        query = query.join_from(
            table, epochs, and_(epochs.c.zone == table.c.zone, epochs.c.epoch == table.c.epoch)
        )
        wanted = (*between(epochs.c.closed_at, start, end), *self._owned(table))
        for row in db.execute(query.where(*wanted).execution_options(yield_per=10_000)):
            yield *row[:6], *map(int, row[6:-1]), row[-1]


def between(column: Column[Any], start: float, end: float, kind: type = float) -> list[ColumnElement[bool]]:
    """At or after `start` and before `end`, where they are finite."""
    after = [] if math.isinf(start) else [column >= kind(start)]
    return after + ([] if math.isinf(end) else [column < kind(end)])


def sum_of(column: ColumnElement[Any]) -> ColumnElement[Any]:
    return func.coalesce(func.sum(column), 0)
