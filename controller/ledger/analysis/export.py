"""The ledger as flat tables, a row at a time, so that a ledger of any size fits in memory."""

import hmac
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Protocol

from sqlalchemy import ColumnElement, Connection, Row, Table, and_, select, union

from controller.files import InputError
from controller.ledger.analysis.history import read_market
from controller.ledger.billing.lines import between
from controller.ledger.storage.archive import Archive
from controller.ledger.storage.database import Ledger, LedgerUnavailableError
from controller.ledger.storage.owners import spans_of_ownership
from controller.ledger.storage.packing import read_blocks
from controller.ledger.storage.schema import (
    TABLES,
    accounts,
    blocks,
    epochs,
    load_periods,
    offload_periods,
    zones,
)

_PAGE_EPOCHS = 200
_EPOCH = {"zone": str, "epoch": int, "time": datetime}
_SUMMARY = {
    "seconds": float,
    "mode": str,
    "idle": bool,
    "mechanism": str,
    "mechanism_version": int,
    "fell_back": bool,
    **dict.fromkeys(("bids", "winners", "customers", "offloaded", "moves", "welcomes"), int),
    **dict.fromkeys(("demand_mbps", "offloaded_mbps", "clearing_seconds"), float),
    **dict.fromkeys(("amount_micros", "welcome_micros"), int),
}
_PAYMENT = {
    **dict.fromkeys(("guests", "bid_micros", "amount_micros", "paid_micros"), int),
    "reason": str,
    "carried_bytes": int,
}
COLUMNS: Mapping[str, Mapping[str, type]] = {
    "epochs": _EPOCH | _SUMMARY,
    "bids": {
        **_EPOCH,
        "ap": str,
        "won": bool,
        "left_out": str,
        **dict.fromkeys(("price_per_hour", "payment_per_hour", "advantage", "capacity_mbps"), float),
        "customers_in_range": int,
    },
    "leases": _EPOCH | {"ap": str, "owner": str, "welcome": bool} | _PAYMENT,
    "assignments": {
        **_EPOCH,
        **dict.fromkeys(("customer", "sector", "ap", "radio", "previous_ap"), str),
        **dict.fromkeys(("demand_mbps", "rate_mbps"), float),
    },
    "sectors": {
        "zone": str,
        "time": datetime,
        "sector": str,
        **dict.fromkeys(
            ("load", "measured_seconds", "open_seconds", "leased_megabits", "carried_bytes"), float
        ),
        "paid_micros": int,
    },
}
"""By table. A time is given in Unix seconds, and any value may be None."""


class Writer(Protocol):
    def add(self, table: str, row: Sequence[object]) -> None: ...


@dataclass(slots=True)
class Gap:
    """Some of one zone's epochs."""

    count: int
    first: int
    last: int


@dataclass(slots=True)
class Missing:
    markets: dict[tuple[str, str], Gap] = field(default_factory=dict)
    """The epochs with no bids or assignments, by zone and by `expired` or `damaged`."""
    unsettled: int = 0
    """Leases and welcomes whose pay is not yet known."""

    def note(self, zone: str, cause: str, epoch: int) -> None:
        gap = self.markets.setdefault((zone, cause), Gap(0, epoch, epoch))
        gap.count, gap.last = gap.count + 1, epoch


def export(
    ledger: Ledger, writer: Writer, key: bytes, start: float = -math.inf, end: float = math.inf
) -> Missing:
    """The epochs that closed from `start` and before `end`. The same key gives the same pseudonyms."""
    missing, span = Missing(), between(epochs.c.closed_at, start, end)
    with ledger.reading() as db:
        last_epochs = dict(db.execute(select(zones.c.zone, zones.c.epoch).order_by(zones.c.zone)).all())
        payments = _Payments(db)
        for zone, last in last_epochs.items():
            after = 0
            while page := _page(db, zone, after, last, span):
                for row in page:
                    writer.add("epochs", (*_when(row), *(getattr(row, name) for name in _SUMMARY)))
                for lease, is_settled in payments.of(page):
                    writer.add("leases", lease)
                    missing.unsettled += not is_settled
                after = page[-1].epoch
        for sector in _sectors(db, start, end):
            writer.add("sectors", sector)
    # Markets take far longer, and a snapshot held for so long would swell the database's log.
    for zone, last in last_epochs.items():
        for row in _auctions(ledger, zone, last, span):
            if archive := _market(ledger, row, missing):
                for bid in _bids(archive):
                    writer.add("bids", (*_when(row), *bid))
                for assignment in _assignments(archive, key):
                    writer.add("assignments", (*_when(row), *assignment))
    return missing


def _page(
    db: Connection, zone: str, after: int, last: int, conditions: Sequence[ColumnElement[bool]]
) -> Sequence[Row[Any]]:
    query = select(epochs).where(epochs.c.zone == zone, epochs.c.epoch.between(after + 1, last), *conditions)
    return db.execute(query.order_by(epochs.c.epoch).limit(_PAGE_EPOCHS)).all()


def _when(epoch: Row[Any]) -> tuple[str, int, float]:
    return epoch.zone, epoch.epoch, epoch.closed_at


class _Payments:
    def __init__(self, db: Connection) -> None:
        self._db, self._ownership = db, spans_of_ownership(db, -math.inf, math.inf)
        names = select(accounts.c.account, accounts.c.ap, accounts.c.owner, accounts.c.welcome)
        self._accounts = {account: rest for account, *rest in db.execute(names)}

    def of(self, page: Sequence[Row[Any]]) -> Iterator[tuple[Sequence[object], bool]]:
        """Each row of these epochs, under the owner whom a statement names, and whether it is settled."""
        known = {
            row.epoch: (_when(row), next(passed for _, end, passed in self._ownership if row.closed_at < end))
            for row in page
        }
        for epoch, ap, owner, welcome, *terms, paid, reason, carried in self._stored(page[0].zone, [*known]):
            when, passed = known[epoch]
            yield (*when, ap, passed.get(ap, owner), welcome, *terms, paid, reason, carried), paid is not None

    def _stored(self, zone: str, wanted: list[int]) -> Iterator[Sequence[Any]]:
        for _, epoch, block in read_blocks(self._db, blocks.c.zone == zone, blocks.c.epoch.in_(wanted)):
            for entry in block.entries():
                yield epoch, *self._accounts[entry.account], *(getattr(entry, name) for name in _PAYMENT)
        for welcome, (journal, _) in TABLES.items():
            query = select(*(journal.c[name] for name in ("epoch", "ap", "owner", *_PAYMENT)))
            query = query.where(journal.c.zone == zone, journal.c.epoch.in_(wanted))
            for row in self._db.execute(query.execution_options(yield_per=10_000)):
                yield *row[:3], welcome, *row[3:]


def _sectors(db: Connection, start: float, end: float) -> Iterator[Sequence[object]]:
    """A period may have a load, an offload, or both."""
    names, loads, bought = ("zone", "start", "sector"), load_periods, offload_periods
    periods = (
        select(*(table.c[name] for name in names)).where(*between(table.c.start, start, end, int))
        for table in (loads, bought)
    )
    keys = union(*periods).subquery()

    def same(table: Table) -> ColumnElement[bool]:
        return and_(*(table.c[name] == keys.c[name] for name in names))

    figures = (bought.c[name] for name in ("seconds", "megabits", "carried_bytes", "paid_micros"))
    query = select(*keys.c, loads.c.load, loads.c.seconds, *figures)
    query = query.select_from(keys.outerjoin(loads, same(loads)).outerjoin(bought, same(bought)))
    for row in db.execute(query.order_by(*keys.c).execution_options(yield_per=10_000)):
        yield *row[:4], *(figure or 0 for figure in row[4:])


def _auctions(
    ledger: Ledger, zone: str, last: int, span: Sequence[ColumnElement[bool]]
) -> Iterator[Row[Any]]:
    after = 0
    while True:
        with ledger.reading() as db:
            page = _page(db, zone, after, last, [*span, ~epochs.c.idle])
        if not page:
            return
        yield from page
        after = page[-1].epoch


def _market(ledger: Ledger, epoch: Row[Any], missing: Missing) -> Archive | None:
    try:
        archive, cause = read_market(ledger, epoch.zone, epoch.epoch), "expired"
    except LedgerUnavailableError:
        raise
    except InputError:
        archive, cause = None, "damaged"
    if archive is None:
        missing.note(epoch.zone, cause, epoch.epoch)
    return archive


def _bids(archive: Archive) -> Iterator[Sequence[object]]:
    payments = {winner.ap: winner.payment for winner in archive.outcome.winners}
    in_range = Counter(ap for ap, _ in {(link.ap, link.customer) for link in archive.market.links})
    for ap in archive.market.aps:
        terms = (ap.bid, payments.get(ap.id), ap.advantage, ap.capacity_mbps, in_range[ap.id])
        yield ap.id, ap.id in payments, None, *terms
    for name, reason in archive.left_out.items():
        yield name, False, reason, None, None, None, None, None


def _assignments(archive: Archive, key: bytes) -> Iterator[Sequence[object]]:
    customers = {customer.id: customer for customer in archive.market.customers}
    rates = {(link.customer, link.ap, link.radio): link.rate_mbps for link in archive.market.links}
    rows = []
    for seat in archive.outcome.assignments:
        customer = customers[seat.customer]
        # A plain hash of a phone number or a MAC address is undone by trying them all.
        pseudonym = hmac.digest(key, customer.id.encode(errors="surrogatepass"), "sha256")[:10].hex()
        place = (customer.sector, seat.ap, seat.radio, customer.current_ap)
        rows.append((pseudonym, *place, customer.demand_mbps, rates.get((customer.id, seat.ap, seat.radio))))
    # The market's own order follows the real ids.
    yield from sorted(rows, key=lambda row: row[0])
