"""A period's stored markets, read one at a time so that any period fits in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import and_, select

from controller.files import InputError
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage.archive import Archive, unpack
from controller.ledger.storage.database import Ledger, LedgerUnavailableError
from controller.ledger.storage.epochs import read_archive, read_epochs
from controller.ledger.storage.int_columns import DAMAGE
from controller.ledger.storage.schema import epochs, markets


@dataclass(frozen=True, slots=True)
class Period:
    stored: list[int]
    """The epochs that have a market to clear, oldest first."""
    expired: int
    paused: int
    idle: int = 0


def find_period(ledger: Ledger, zone: str, start: datetime | None, end: datetime | None) -> Period:
    kept = epochs.outerjoin(markets, and_(markets.c.zone == epochs.c.zone, markets.c.epoch == epochs.c.epoch))
    query = select(epochs.c.epoch, epochs.c.mode, epochs.c.idle, markets.c.epoch).select_from(kept)
    query = query.where(epochs.c.zone == zone).order_by(epochs.c.epoch)
    if start:
        query = query.where(epochs.c.closed_at >= start.timestamp())
    if end:
        query = query.where(epochs.c.closed_at < end.timestamp())
    stored, expired, paused, idle = [], 0, 0, 0
    with ledger.reading() as db:
        for epoch, mode, is_idle, market in db.execute(query.execution_options(yield_per=10_000)):
            if mode == "paused":
                paused += 1
            elif is_idle:
                idle += 1
            elif market is None:
                expired += 1
            else:
                stored.append(epoch)
    return Period(stored, expired, paused, idle)


def read_markets(ledger: Ledger, zone: str, wanted: Iterable[int]) -> Iterator[tuple[EpochSummary, Archive]]:
    """Each in a short transaction, beside a controller that may expire some of them meanwhile."""
    for epoch in wanted:
        if archive := read_market(ledger, zone, epoch, "; choose a period without it"):
            yield read_epochs(ledger, zone, 1, until=epoch)[0], archive


def read_market(ledger: Ledger, zone: str, epoch: int, advice: str = "") -> Archive | None:
    """None if it has expired."""
    try:
        packed = read_archive(ledger, zone, epoch)
        return None if packed is None else unpack(packed)
    except LedgerUnavailableError:
        raise
    except (*DAMAGE, InputError):
        raise InputError(f"the market of epoch {epoch} is damaged{advice}") from None
