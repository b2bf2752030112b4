"""What a zone or one of its APs was paid on each day, and an AP's latest leases and welcomes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Connection, and_, func, select

from controller.ledger.storage.database import Ledger
from controller.ledger.storage.packing import read_blocks
from controller.ledger.storage.schema import DAY_SECONDS, TABLES, accounts, blocks, epochs, totals


@dataclass(frozen=True, slots=True)
class Payment:
    """A lease, or the welcomes that one close recorded."""

    epoch: int
    closed_at: float
    seconds: float
    """Of the epoch."""
    welcome: bool
    guests: int
    bid_micros: int
    amount_micros: int
    paid_micros: int | None
    reason: str | None
    """These two are None until it is settled."""


def read_paid_by_day(ledger: Ledger, zone: str, first_day: int, ap: str | None = None) -> Counter[int]:
    """Settled micro-units, by the day on which the epoch closed, as in a statement. Days count from 1970."""
    packed = select(totals.c.day, func.sum(totals.c.paid_micros)).group_by(totals.c.day)
    packed = packed.join_from(totals, accounts, accounts.c.account == totals.c.account)
    packed = packed.where(accounts.c.zone == zone, totals.c.day >= first_day)
    paid: Counter[int] = Counter()
    with ledger.reading() as db:
        for day, micros in db.execute(packed if ap is None else packed.where(accounts.c.ap == ap)):
            paid[day] += int(micros)
        for table, _ in TABLES.values():
            query = select(epochs.c.closed_at, func.sum(table.c.paid_micros)).group_by(epochs.c.closed_at)
            same_epoch = and_(epochs.c.zone == table.c.zone, epochs.c.epoch == table.c.epoch)
            query = query.join_from(table, epochs, same_epoch).where(table.c.zone == zone)
            query = query.where(epochs.c.closed_at >= first_day * DAY_SECONDS)
            for closed_at, micros in db.execute(query if ap is None else query.where(table.c.ap == ap)):
                paid[int(closed_at // DAY_SECONDS)] += int(micros or 0)
    return paid


def read_payments(ledger: Ledger, zone: str, ap: str, after_epoch: int) -> list[Payment]:
    """Newest first. An epoch's welcomes were given before its lease began."""
    with ledger.reading() as db:
        return sorted(_payments(db, zone, ap, after_epoch), key=lambda own: (-own.epoch, own.welcome))


def _payments(db: Connection, zone: str, ap: str, after_epoch: int) -> Iterator[Payment]:
    closes = select(epochs.c.epoch, epochs.c.closed_at, epochs.c.seconds)
    closes = closes.where(epochs.c.zone == zone, epochs.c.epoch > after_epoch)
    times = {epoch: (closed_at, seconds) for epoch, closed_at, seconds in db.execute(closes)}
    for welcome, (table, _) in TABLES.items():
        figures = (
            table.c[name] for name in ("guests", "bid_micros", "amount_micros", "paid_micros", "reason")
        )
        # Naming the epochs lets the primary key find one AP's rows without a scan.
        own = (table.c.zone == zone, table.c.epoch.in_(times), table.c.ap == ap)
        for epoch, *rest in db.execute(select(table.c.epoch, *figures).where(*own)):
            yield Payment(epoch, *times[epoch], welcome, *rest)
    kinds = select(accounts.c.account, accounts.c.welcome).where(accounts.c.zone == zone, accounts.c.ap == ap)
    is_welcome = dict(db.execute(kinds).all())
    for _, epoch, block in read_blocks(db, blocks.c.zone == zone, blocks.c.epoch.in_(times)):
        for account, reason, guests, bid, amount, paid, _ in block.entries(
            np.array(list(is_welcome), np.int64)
        ):
            yield Payment(epoch, *times[epoch], is_welcome[account], guests, bid, amount, paid, reason)
