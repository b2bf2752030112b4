"""What an operator sees of a zone. No customer's id, MAC address or identity is in it."""

from collections import Counter
from dataclasses import dataclass

from controller.exchange.rules.intake.sectors import LoadSource
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.reports.fleet import ApRow as ApRow
from controller.exchange.rules.reports.fleet import LastClose, describe_fleet
from controller.ledger.records.contacts import FleetRecords
from controller.ledger.records.epochs import Standing
from controller.settings import Settings


@dataclass(frozen=True, slots=True)
class SectorRow:
    sector: str
    customers: int
    offloaded: int
    may_sleep: bool = False
    """With no [cells], it may once all its customers are offloaded. The fields below need [cells]."""
    state: str | None = None
    """`idle`, or why it is open: `busy`, `sleep`, `hold`, `always` or `gain`."""
    aps: int | None = None
    load_source: LoadSource | None = None
    measured_load: float | None = None
    """The last, however late."""
    estimated_load: float | None = None
    """Without offload."""
    estimated_offload_mbps: float | None = None


@dataclass(frozen=True, slots=True)
class Overview:
    aps: list[ApRow]
    sectors: list[SectorRow]
    """The open and the busiest first; with no [cells], those with the fewest customers left on cellular."""
    customers: list[tuple[float, float, bool]]
    """Latitude, longitude, and whether offloaded."""
    paused: bool
    spent_today_micros: int


def make_overview(
    books: Books,
    standing: Standing,
    settings: Settings,
    records: FleetRecords | None = None,
    last_close: LastClose | None = None,
) -> Overview:
    records = records or FleetRecords(books.now, {})
    aps = describe_fleet(books, standing, settings, records, last_close or LastClose())
    demands = [need.demand for need in books.needs.values()]
    # Four decimals are about ten metres, and sorting leaves no order by which to follow one customer.
    customers = sorted(
        (round(demand.latitude, 4), round(demand.longitude, 4), demand.id in books.seating)
        for demand in demands
        if demand.latitude is not None and demand.longitude is not None
    )
    return Overview(aps, _sectors(books), customers, standing.paused, standing.spent_today_micros)


def _sectors(books: Books) -> list[SectorRow]:
    cells = books.cells
    present: Counter[str] = Counter()
    offloaded: Counter[str] = Counter()
    for customer, need in books.needs.items():
        ap, _ = books.whereabouts(customer) or ("", "")
        if sector := need.demand.sector or (cells.sector_of.get(ap) if cells else None):
            present[sector] += 1
            offloaded[sector] += customer in books.seating
    if cells is None:
        rows = [
            SectorRow(name, count, offloaded[name], count == offloaded[name])
            for name, count in present.items()
        ]
        return sorted(rows, key=lambda row: (row.customers - row.offloaded, row.sector))

    rows, aps = [], Counter(cells.sector_of.values())
    for name, state in cells.sectors.items():
        mbps = cells.offloaded_mbps.get(name, 0.0)
        loads = (state.source, state.reading.load if state.reading else None, state.load, round(mbps, 3))
        rows.append(
            SectorRow(
                name,
                present[name],
                offloaded[name],
                state.may_sleep(mbps),
                state.why or "idle",
                aps[name],
                *loads,
            )
        )
    return sorted(rows, key=lambda row: (row.state == "idle", -(row.estimated_load or 0)))
