"""Closing an epoch: what must be known before the auction, and the one transaction that records it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields

from sqlalchemy import Connection, delete, insert, select, update

from controller.ledger.records.cells import Purchases
from controller.ledger.records.epochs import EpochSummary, Standing
from controller.ledger.records.settlement import Lease
from controller.ledger.storage import leases, offload, packing
from controller.ledger.storage import markets as stored_markets
from controller.ledger.storage.bulk import delete_all, insert_all, read_columns
from controller.ledger.storage.database import ConflictError, Ledger
from controller.ledger.storage.markets import read_archive as read_archive
from controller.ledger.storage.registry import read_members
from controller.ledger.storage.schema import DAY_SECONDS as DAY_SECONDS
from controller.ledger.storage.schema import epochs, facts, markets, placements, spending, zones
from controller.ledger.storage.terms import fence

SEAL = facts.c.name == "sealed_until"


def sealed_until(db: Connection) -> float:
    """No epoch may be dated before this, even if the clock goes back. Ask while holding the zone's row."""
    return float(db.scalar(select(facts.c.value).where(SEAL)) or -math.inf)


def read_standing(ledger: Ledger, zone: str) -> Standing:
    with ledger.reading() as db:
        now = ledger.now(db)
        row = db.execute(select(zones.c.epoch, zones.c.paused).where(zones.c.zone == zone)).first()
        spent = db.scalar(select(spending.c.amount_micros).where(spending.c.day == int(now // DAY_SECONDS)))
        others = select(zones.c.zone).where(zones.c.zone != zone, zones.c.leased_until > now)
        [elsewhere] = read_columns(db, select(placements.c.customer).where(placements.c.zone.in_(others)))
        last_epoch, paused = row or (0, False)
        return Standing(last_epoch, paused, spent or 0, read_members(db, zone, now), frozenset(elsewhere))


def commit_epoch(
    ledger: Ledger,
    summary: EpochSummary,
    archive: bytes,
    granted: Sequence[Lease],
    grace_seconds: float,
    daily_cap_micros: int | None,
    purchases: Purchases | None = None,
) -> None:
    """Record the epoch, its market, and its leases and welcomes, all or nothing.

    Raises ConflictError if another zone took a customer, or the day's budget, since `read_standing`.
    """
    zone = summary.zone
    with ledger.writing() as db:
        if fence(db, zone, summary.term) != summary.epoch - 1:
            raise ConflictError(f"epoch {summary.epoch} does not follow the last one recorded")
        now = ledger.now(db)
        until = now + summary.seconds + grace_seconds
        db.execute(update(zones).where(zones.c.zone == zone).values(epoch=summary.epoch, leased_until=until))
        db.execute(insert(epochs), asdict(summary) | {"closed_at": max(now, sealed_until(db))})
        if not summary.idle:
            stored = {"zone": zone, "epoch": summary.epoch, "closed_at": now, "archive": archive}
            db.execute(insert(markets), stored)
        if purchases:
            offload.record_purchases(ledger, db, zone, now, summary.seconds, purchases)
        leases.insert_leases(db, zone, granted)
        # Taking the day's row first also queues the zones, so their placements cannot deadlock.
        _spend(ledger, db, int(now // DAY_SECONDS), sum(g.amount_micros for g in granted), daily_cap_micros)
        _place(db, zone, {s.customer for lease in granted if not lease.welcome for s in lease.seats}, now)


def _spend(ledger: Ledger, db: Connection, day: int, amount_micros: int, cap_micros: int | None) -> None:
    db.execute(ledger.insert_if_absent(spending), {"day": day, "amount_micros": 0})
    add = (
        update(spending)
        .where(spending.c.day == day)
        .values(amount_micros=spending.c.amount_micros + amount_micros)
    )
    spent = db.execute(add.returning(spending.c.amount_micros)).scalar_one()
    if amount_micros and cap_micros is not None and spent > cap_micros:
        raise ConflictError("the epoch would exceed the daily cap")


def _place(db: Connection, zone: str, customers: set[str], now: float) -> None:
    lapsed = select(zones.c.zone).where(zones.c.leased_until <= now)
    db.execute(delete(placements).where(placements.c.zone.in_(lapsed)))
    before: set[str] = set(*read_columns(db, select(placements.c.customer).where(placements.c.zone == zone)))
    delete_all(db, placements, ["customer"], [(gone,) for gone in before - customers])
    insert_all(db, placements, ["customer", "zone"], [(new, zone) for new in sorted(customers - before)])


def compact(ledger: Ledger, zone: str, keep_seconds: float, most_bytes: float = math.inf) -> None:
    """Delete old markets, thin the last one, and pack settled epochs. Each is a short transaction."""
    stored_markets.expire(ledger, zone, keep_seconds, most_bytes)
    stored_markets.thin(ledger, zone)
    packing.pack(ledger, zone)


def read_epochs(ledger: Ledger, zone: str, count: int, until: int | None = None) -> list[EpochSummary]:
    """The latest `count` epochs, up to and including `until`, oldest first."""
    query = select(*(epochs.c[field.name] for field in fields(EpochSummary))).where(epochs.c.zone == zone)
    if until is not None:
        query = query.where(epochs.c.epoch <= until)
    with ledger.reading() as db:
        rows = db.execute(query.order_by(epochs.c.epoch.desc()).limit(count)).all()
    return [EpochSummary(*row) for row in reversed(rows)]


def seconds_since_close(ledger: Ledger, zone: str, epoch: int) -> float:
    with ledger.reading() as db:
        closed_at = db.scalar(
            select(epochs.c.closed_at).where(epochs.c.zone == zone, epochs.c.epoch == epoch)
        )
        return max(0.0, ledger.now(db) - (closed_at or 0.0))
