"""What a zone's latest epochs cost and carried, and whose leases fell short. Read on request."""

from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection, Double, cast, func, select

from controller.ledger.records.epochs import Deliveries, Recent
from controller.ledger.storage.blocks import Sum, Sums
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.packing import read_blocks
from controller.ledger.storage.schema import TABLES, accounts, blocks, epochs


class Pace(NamedTuple):
    seconds_since_close: float
    """0 before the first."""
    mean_bids: float


def read_pace(ledger: Ledger, zone: str, seconds: float) -> Pace:
    """The mean is of the epochs that closed in the last `seconds`."""
    with ledger.reading() as db:
        now, own = ledger.now(db), epochs.c.zone == zone
        last = db.execute(select(epochs).where(own).order_by(epochs.c.epoch.desc()).limit(1)).first()
        if last is None:
            return Pace(0.0, 0.0)
        # The bound on the epoch keeps the primary key from scanning a zone's whole past.
        recent = (
            epochs.c.epoch >= last.epoch - int(seconds / last.seconds),
            epochs.c.closed_at > now - seconds,
        )
        return Pace(
            now - last.closed_at, float(db.scalar(select(func.avg(epochs.c.bids)).where(own, *recent)) or 0)
        )


def read_recent(ledger: Ledger, zone: str, after_epoch: int) -> Recent:
    paid = carried = 0
    deliveries: dict[str, Deliveries] = {}
    with ledger.reading() as db:
        for ap, welcome, reason, total in _settled(db, zone, after_epoch):
            paid, carried = paid + total.paid_micros, carried + int(total.carried_bytes)
            if not welcome:
                own = deliveries.setdefault(ap, Deliveries())
                own.agreed_micros += total.amount_micros
                own.withheld_micros += total.amount_micros - total.paid_micros
                if reason != "delivered":
                    own.short[reason] += total.entries

        closes = select(epochs.c.mode, epochs.c.seconds, epochs.c.moves, epochs.c.offloaded)
        rows = db.execute(closes.where(epochs.c.zone == zone, epochs.c.epoch > after_epoch)).all()
    live = [row for row in rows if row.mode == "live"]
    moves, offloaded_seconds = (
        sum(row.moves for row in live),
        sum(row.offloaded * row.seconds for row in live),
    )
    return Recent(sum(row.seconds for row in rows), paid, carried, moves, offloaded_seconds, deliveries)


def _settled(db: Connection, zone: str, after_epoch: int) -> Iterator[tuple[str, bool, str, Sum]]:
    """Each with its AP, whether it is of welcomes, and its reason."""
    sums = Sums()
    for _, _, block in read_blocks(db, blocks.c.zone == zone, blocks.c.epoch > after_epoch):
        sums.add(block)
    known = {row.account: row for row in db.execute(select(accounts).where(accounts.c.zone == zone))}
    for (account, reason), total in sums.result().items():
        yield known[account].ap, known[account].welcome, reason, total
    for welcome, (table, _) in TABLES.items():
        figures = (
            table.c.guests,
            table.c.amount_micros,
            table.c.paid_micros,
            cast(table.c.carried_bytes, Double),
        )
        query = select(table.c.ap, table.c.reason, func.count(), *map(func.sum, figures))
        query = query.where(table.c.zone == zone, table.c.epoch > after_epoch, table.c.reason.is_not(None))
        for ap, reason, *own in db.execute(query.group_by("ap", "reason")):
            yield ap, welcome, reason, Sum(*map(int, own))
