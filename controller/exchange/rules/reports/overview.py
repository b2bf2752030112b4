"""What an operator sees of a zone. No customer's id, MAC address or identity is in it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from controller.exchange.rules.intake.sectors import LoadSource, SectorState
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.market.screening import STRANGERS
from controller.exchange.rules.reports.fleet import ApRow as ApRow
from controller.exchange.rules.reports.fleet import LastClose, describe_fleet
from controller.exchange.rules.reports.sectors import SectorRow as SectorRow
from controller.exchange.rules.reports.sectors import (
    count_load_sources,
    describe_sectors,
    estimate_avoided_per_hour,
)
from controller.ledger.records.contacts import FleetRecords
from controller.ledger.records.epochs import Standing
from controller.settings import Settings


@dataclass(frozen=True, slots=True)
class Overview:
    aps: list[ApRow]
    sectors: list[SectorRow]
    customers: list[tuple[float, float, bool]]
    """Latitude, longitude, and whether offloaded."""
    paused: bool
    spent_today_micros: int
    hosts: Mapping[str, Collection[str]] = field(default_factory=dict)
    """By sector, the APs that serve the customers who name it."""
    sector_states: Mapping[str, SectorState] = field(default_factory=dict)
    load_sources: Mapping[LoadSource, int] = field(default_factory=dict)
    estimated_avoided_per_hour: float | None = None
    """These three need [cells]."""

    @property
    def aps_online(self) -> int:
        """Those whose bid counts, as in the metric of this name."""
        return sum(row.capacity_mbps is not None and row.state not in STRANGERS for row in self.aps)


def make_overview(
    books: Books,
    standing: Standing,
    settings: Settings,
    records: FleetRecords | None = None,
    last_close: LastClose | None = None,
    emptied_sectors: Collection[str] = (),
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
    hosts: dict[str, set[str]] = {}
    for customer, (ap, _) in books.seating.items():
        if (need := books.needs.get(customer)) and need.demand.sector:
            hosts.setdefault(need.demand.sector, set()).add(ap)
    return Overview(
        aps=aps,
        sectors=describe_sectors(books, emptied_sectors),
        customers=customers,
        paused=standing.paused,
        spent_today_micros=standing.spent_today_micros,
        hosts=hosts,
        sector_states=books.cells.sectors if books.cells else {},
        load_sources=count_load_sources(books.cells) if books.cells else {},
        estimated_avoided_per_hour=estimate_avoided_per_hour(books.cells) if books.cells else None,
    )
