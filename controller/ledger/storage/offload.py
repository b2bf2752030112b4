"""What was bought, paid and carried in each sector, by periods of `cells.load_seconds`."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Connection, Select, Table, and_, select

from controller.cells.returns import Returns, SectorPeriod, returns_by_sector
from controller.ledger.records.cells import Purchases
from controller.ledger.records.settlement import Settlement
from controller.ledger.storage.bulk import update_all
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import epochs, load_periods, offload_periods
from controller.ledger.storage.sectors import read_register
from controller.settings.model import CellSettings

_KEY = ("zone", "start", "sector")
_FIGURES = ("seconds", "load_seconds", "megabits", "carried_bytes", "paid_micros")


def record_purchases(
    ledger: Ledger, db: Connection, zone: str, now: float, seconds: float, bought: Purchases
) -> None:
    start = _period_start(now, bought.period_seconds)
    rows = [
        (zone, start, name, seconds, load * seconds, mbps * seconds)
        for name, (load, mbps) in bought.sectors.items()
    ]
    _add(ledger, db, _FIGURES[:3], rows)


def record_payments(
    ledger: Ledger, db: Connection, zone: str, paid: Sequence[Settlement], length: int
) -> None:
    """Each is shared among its customers' sectors by their traffic, to the micro-unit."""
    closes = select(epochs.c.epoch, epochs.c.closed_at).where(epochs.c.zone == zone)
    closed_at = dict(db.execute(closes.where(epochs.c.epoch.in_({s.epoch for s in paid}))).all())
    sums: dict[tuple[str, int, str], list[float]] = defaultdict(lambda: [0.0, 0])
    for settlement in paid:
        start, whole = (
            _period_start(closed_at[settlement.epoch], length),
            sum(m for _, m in settlement.sectors),
        )
        so_far, micros_so_far = 0.0, 0
        for sector, mbps in settlement.sectors:
            share = mbps / whole if whole else 1 / len(settlement.sectors)
            so_far += share
            micros = round(settlement.paid_micros * so_far) - micros_so_far
            micros_so_far += micros
            sums[zone, start, sector][0] += settlement.carried_bytes * share
            sums[zone, start, sector][1] += micros
    _add(ledger, db, _FIGURES[3:], [(*key, *figures) for key, figures in sums.items()])


def _period_start(time: float, length: int) -> int:
    return int(time // length) * length


def _add(ledger: Ledger, db: Connection, figures: Sequence[str], rows: Sequence[tuple[object, ...]]) -> None:
    if rows:
        empty = [dict(zip(_KEY, row, strict=False)) | dict.fromkeys(_FIGURES, 0) for row in rows]
        db.execute(ledger.insert_if_absent(offload_periods), empty)
        update_all(db, offload_periods, (*_KEY, *figures), rows, add=True)


def read_returns(
    ledger: Ledger,
    zone: str,
    rules: CellSettings,
    start: float | None = None,
    end: float | None = None,
    *,
    leased_only: bool = False,
) -> list[Returns]:
    """Of the periods that begin from `start` and before `end`, under today's costs and capacities.

    With `leased_only` the money and bytes are the same, but the times leave out the many idle periods.
    """
    with ledger.reading() as db:
        cell_of = partial(read_register(db, zone).cell, rules=rules)
        return returns_by_sector(_periods(db, zone, start, end, leased_only=leased_only), cell_of)


def read_sector_periods(ledger: Ledger, zone: str, sector: str, start: float) -> list[SectorPeriod]:
    """Oldest first."""
    with ledger.reading() as db:
        return sorted(_periods(db, zone, start, None, sector), key=lambda period: period.start)


def _periods(
    db: Connection,
    zone: str,
    start: float | None,
    end: float | None,
    only_sector: str | None = None,
    leased_only: bool = False,
) -> Iterator[SectorPeriod]:
    def rows_of(table: Table) -> Select[*tuple[Any, ...]]:
        query = select(table).where(table.c.zone == zone, table.c.start >= math.ceil(start or 0))
        query = query if only_sector is None else query.where(table.c.sector == only_sector)
        return query if end is None else query.where(table.c.start < math.ceil(end))

    # Most sectors are idle most of the time, so these are the few.
    leased = {
        (row.start, row.sector): (
            row.seconds,
            row.load_seconds / (row.seconds or 1),
            row.paid_micros,
            row.carried_bytes,
        )
        for row in db.execute(rows_of(offload_periods))
    }
    measured = rows_of(load_periods)
    if leased_only:
        measured = measured.join(
            offload_periods, and_(*(load_periods.c[k] == offload_periods.c[k] for k in _KEY))
        )
    for _, began, sector, seconds, load in db.execute(measured.execution_options(yield_per=10_000)):
        yield SectorPeriod(sector, seconds, load, *leased.pop((began, sector), (0.0, 0.0, 0, 0.0)), began)
    for (began, sector), figures in leased.items():
        yield SectorPeriod(sector, 0.0, 0.0, *figures, began)
