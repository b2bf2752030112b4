"""Stored markets. Most are kept only as their difference from the next, so the oldest can always go."""

import itertools
import math
from contextlib import suppress

from sqlalchemy import delete, func, select, update

from controller.files import InputError
from controller.ledger.storage import market_tables
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.int_columns import DAMAGE
from controller.ledger.storage.schema import markets

WHOLE_EVERY = 20
"""Epochs. It bounds the work of reading a market, and how many are lost with a damaged one."""


def read_archive(ledger: Ledger, zone: str, epoch: int) -> bytes | None:
    """Whole, as `archive.unpack` reads it."""
    chain: list[bytes] = []
    with ledger.reading() as db:
        while not chain or chain[-1].startswith(market_tables.DIFFERENCE):
            wanted = (markets.c.zone == zone, markets.c.epoch == epoch + len(chain))
            chain.append(db.scalar(select(markets.c.archive).where(*wanted)) or b"")
    if len(chain) == 1:
        return chain[0] or None
    try:
        restored = market_tables.unpack(chain.pop())
        for difference in reversed(chain):
            restored = market_tables.restore(difference, restored)
    except DAMAGE:
        raise InputError(f"the market of epoch {epoch} is damaged") from None
    return market_tables.pack(restored)


def thin(ledger: Ledger, zone: str) -> None:
    """Replace the last market but one by its difference from the last, once that is seen to restore it."""
    latest = select(markets).where(markets.c.zone == zone).order_by(markets.c.epoch.desc()).limit(2)
    with ledger.reading() as db:
        rows = db.execute(latest).all()
    if len(rows) < 2:
        return
    last, row = rows
    # If the clock went back, the last would expire first.
    if row.epoch % WHOLE_EVERY == 0 or last.epoch != row.epoch + 1 or last.closed_at < row.closed_at:
        return
    with suppress(*DAMAGE):  # Or it is thin already, or a release's. Each stays as it is.
        whole, base = market_tables.unpack(row.archive), market_tables.unpack(last.archive)
        difference = market_tables.difference(whole, base)
        if len(difference) < len(row.archive) and market_tables.are_same(
            market_tables.restore(difference, base), whole
        ):
            with ledger.writing() as db:
                own = update(markets).where(markets.c.zone == zone, markets.c.epoch == row.epoch)
                db.execute(own.values(archive=difference))


def expire(ledger: Ledger, zone: str, keep_seconds: float, most_bytes: float) -> None:
    """Oldest first. Two go whatever their size, so that a backlog shrinks while each epoch adds one."""
    with ledger.writing() as db:
        expired = (markets.c.zone == zone, markets.c.closed_at < ledger.now(db) - keep_seconds)
        sizes = select(markets.c.epoch, func.length(markets.c.archive)).where(*expired)
        rows = db.execute(
            sizes.order_by(markets.c.closed_at).limit(None if most_bytes == math.inf else 500)
        ).all()
        totals = itertools.accumulate(size for _, size in rows)
        if count := min(len(rows), max(2, sum(total <= most_bytes for total in totals))):
            last = max(epoch for epoch, _ in rows[:count])
            db.execute(delete(markets).where(*expired, markets.c.epoch <= last))
