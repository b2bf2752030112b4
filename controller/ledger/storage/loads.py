"""Sectors' loads. They go through the ledger, so that they outlast a restart and a standby has them too."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean

from sqlalchemy import Connection, and_, func, select

from controller.files import InputError
from controller.files.loads import Load
from controller.ledger.records.cells import Reading
from controller.ledger.storage.bulk import delete_all, insert_all
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import DAY_SECONDS, latest_loads, load_periods, offload_periods
from controller.ledger.storage.sectors import note_change
from controller.settings.model import CellSettings

USUAL_DAYS = 7
_REPEAT_SECONDS = 2.0
"""Each controller of a zone hears a load that comes by MQTT, and one record of it is enough."""
_CLOCK_ERROR_SECONDS = 300


def record_loads(
    ledger: Ledger,
    zone: str,
    loads: Sequence[Load],
    rules: CellSettings,
    most_sectors: int,
    age_seconds: float = 0.0,
) -> None:
    """All or none. They came `age_seconds` ago."""
    with ledger.writing() as db:
        now = ledger.now(db) - age_seconds
        note_change(ledger, db, any(x.time and x.time.timestamp() < now - 2 * rules.late for x in loads))
        latest = read_latest(db, zone)
        if len(latest.keys() | {load.sector for load in loads}) > most_sectors:
            raise InputError(f"the zone would exceed limits.sectors_per_zone ({most_sectors})")
        readings, newest = [], {}
        for load in loads:
            last = latest.get(load.sector)
            if reading := _reading(load, last, rules.load_seconds, now):
                readings.append((load.sector, reading))
                if last is None or reading.ended_at >= last.ended_at:
                    latest[load.sector] = newest[load.sector] = reading
        delete_all(db, latest_loads, ("zone", "sector"), [(zone, sector) for sector in newest])
        rows = [(zone, sector, r.ended_at, r.seconds, r.load) for sector, r in newest.items()]
        insert_all(db, latest_loads, latest_loads.c.keys(), rows)
        _add_to_periods(db, zone, readings, rules.load_seconds)


def _reading(load: Load, last: Reading | None, longest_seconds: float, now: float) -> Reading | None:
    if load.time:
        if load.time.timestamp() > now + _CLOCK_ERROR_SECONDS:
            raise InputError(
                f"a load for {load.time:%Y-%m-%d %H:%M %Z} is in the future; check its time zone"
            )
        seconds = load.seconds or longest_seconds
        return Reading(min(load.time.timestamp() + seconds, now), seconds, load.load)
    since = now - last.ended_at if last else longest_seconds
    if last and last.load == load.load and since < _REPEAT_SECONDS:
        return None
    return Reading(now, load.seconds or min(max(since, 0.001), longest_seconds), load.load)


def _add_to_periods(db: Connection, zone: str, readings: Sequence[tuple[str, Reading]], length: int) -> None:
    """Where a period is full, a later load for it displaces what was there. So a file may be sent twice."""
    parts = [(start, sector, s, r.load) for sector, r in readings for start, s in _split(r, length)]
    if not parts:
        return
    within = load_periods.c.start.between(min(parts)[0], max(parts)[0])
    stored = db.execute(select(load_periods).where(load_periods.c.zone == zone, within))
    known = {(row.start, row.sector): (row.seconds, row.load) for row in stored}
    for start, sector, seconds, load in parts:
        old_seconds, old_load = known.get((start, sector), (0.0, 0.0))
        kept = max(0.0, min(old_seconds, length - seconds))
        known[start, sector] = (kept + seconds, load + (old_load - load) * kept / (kept + seconds))
    keys = sorted({(zone, start, sector) for start, sector, _, _ in parts})
    delete_all(db, load_periods, ("zone", "start", "sector"), keys)
    insert_all(db, load_periods, load_periods.c.keys(), [(*key, *known[key[1:]]) for key in keys])


def _split(reading: Reading, length: int) -> Iterator[tuple[int, float]]:
    began_at = reading.ended_at - reading.seconds
    for start in range(int(began_at // length) * length, int(reading.ended_at) + 1, length):
        if (seconds := min(reading.ended_at, start + length) - max(began_at, start)) > 0:
            yield start, seconds


def read_latest(db: Connection, zone: str) -> dict[str, Reading]:
    rows = db.execute(select(latest_loads).where(latest_loads.c.zone == zone))
    return {row.sector: Reading(row.ended_at, row.seconds, row.load) for row in rows}


def read_usual(
    db: Connection, zone: str, sectors: Iterable[str], now: float, length: int
) -> dict[str, tuple[float, float]]:
    """For those that have any, the mean load and offload in Mbit/s at this hour of their last seven days."""
    measured, leased = load_periods.c, offload_periods.c
    same_period = and_(*(measured[name] == leased[name] for name in ("zone", "start", "sector")))
    hour = int(now % DAY_SECONDS) // 3600 * 3600
    query = (
        select(measured.load, func.coalesce(leased.megabits, 0))
        .select_from(load_periods.outerjoin(offload_periods, same_period))
        .where(measured.zone == zone, (measured.start % DAY_SECONDS).between(hour, hour + 3599))
        .order_by(measured.start.desc())
        .limit(USUAL_DAYS * (3600 // length))
    )
    found = {sector: db.execute(query.where(measured.sector == sector)).all() for sector in sectors}
    return {
        sector: (fmean(load for load, _ in rows), fmean(megabits for _, megabits in rows) / length)
        for sector, rows in found.items()
        if rows
    }
