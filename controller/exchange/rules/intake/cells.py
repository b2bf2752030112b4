"""A zone's cells: which sectors are open, which APs idle, and what each customer is expected to move."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from statistics import fmean

from controller.cells.coverage import Position
from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.intake.demand import Need
from controller.exchange.rules.intake.doors import PRESUMED_GUESTS, DoorBook
from controller.exchange.rules.intake.sectors import CellNews, SectorBook, SectorState
from controller.exchange.rules.intake.traffic import TrafficBook
from controller.ledger.records.settlement import Lease
from controller.messaging.tunnels import Tally
from controller.settings import Settings
from controller.settings.model import CellSettings


@dataclass(frozen=True, slots=True)
class Cells:
    """At one moment. No price has affected it but those of earlier epochs."""

    rules: CellSettings
    sectors: Mapping[str, SectorState]
    sector_of: Mapping[str, str]
    """By AP."""
    in_use: Collection[str]
    """The sectors that have an AP or a customer."""
    idle_aps: Collection[str]
    """Of those that are online."""
    traffic_mbps: Mapping[str, float]
    """By customer."""
    households: Mapping[str, str]
    """The owner to whose household a customer belongs."""
    presumed_mbps: Mapping[str, float]
    usual_mbps: Mapping[str, float]
    resting: Collection[str]
    gathering: Collection[str]
    """These four are of APs, as `DoorBook` has them."""
    is_idle: bool
    """Nothing at all is wanted."""
    offloaded_mbps: Mapping[str, float]
    """By sector, under the leases in force."""


class CellBooks:
    def __init__(self, rules: CellSettings, settings: Settings) -> None:
        market = settings.market
        self._rules, self._gain = rules, market.gain_per_hour
        self.sectors = SectorBook(rules, market.epoch_seconds + market.grace)
        self.traffic = TrafficBook(rules, settings.limits.customers_per_zone)
        self.doors = DoorBook(rules)
        self._placed_by: tuple[str, Mapping[str, Position]] | None = None
        self._sector_of: Mapping[str, str] = {}

    def reconfigure(self, rules: CellSettings, settings: Settings) -> None:
        self._rules, self._gain = rules, settings.market.gain_per_hour
        self.sectors.reconfigure(rules)

    def take_tally(self, tally: Tally, lease: Lease | None, now: float) -> None:
        """`lease` is the one that it covers."""
        megabits = sum([self.traffic.count(stay, now) for stay in tally.guests])
        if lease and lease.tunnelled and tally.whole:
            self.sectors.note_carried(lease, megabits)

    def review(
        self, news: CellNews, offers: Mapping[str, Offer], needs: Mapping[str, Need], now: float
    ) -> Cells:
        sector_of, demands = self._place(news, offers), [need.demand for need in needs.values()]
        traffic = {demand.id: self.traffic.expected_mbps(demand, now) for demand in demands}
        declared: dict[str, list[float]] = {}
        for demand in demands:
            if demand.sector:
                declared.setdefault(demand.sector, []).append(traffic[demand.id])
        typical: dict[str | None, float] = {name: fmean(own) for name, own in declared.items()}
        default = self._rules.traffic_mbps
        presumed = {ap: PRESUMED_GUESTS * typical.get(sector_of.get(ap), default) for ap in offers}
        usual = self.doors.usual_mbps(presumed, now)

        reach = dict.fromkeys(sector_of.values(), 0.0)
        for ap in offers.keys() & sector_of.keys():
            reach[sector_of[ap]] += usual[ap]
        reach |= {name: max(reach.get(name, 0.0), sum(own)) for name, own in declared.items()}

        # A customer who has a gain of its own, and names no sector, might be at any AP.
        with_gain = {demand.sector for demand in demands if demand.gain_per_hour}
        everywhere = bool(self._gain) or None in with_gain
        sectors = self.sectors.review(news, reach, reach if everywhere else set(filter(None, with_gain)), now)
        opened = {name for name, state in sectors.items() if state.why}
        # An AP in no sector can serve only customers who name their own.
        awake: set[str | None] = {*opened, *([None] if everywhere or opened & declared.keys() else [])}
        homes = news.register.households
        members = ((d.id, homes.get(d.id) or homes.get(d.identity or "")) for d in (demands if homes else ()))
        return Cells(
            rules=self._rules,
            sectors=sectors,
            sector_of=sector_of,
            in_use=reach.keys(),
            idle_aps={ap for ap in offers if sector_of.get(ap) not in awake},
            traffic_mbps=traffic,
            households={customer: owner for customer, owner in members if owner},
            presumed_mbps=presumed,
            usual_mbps=usual,
            resting=self.doors.resting(now),
            gathering=self.doors.gathering(),
            is_idle=not awake,
            offloaded_mbps=self.sectors.offload_now(now),
        )

    def _place(self, news: CellNews, offers: Mapping[str, Offer]) -> Mapping[str, str]:
        reported = {
            ap: (offer.bid.latitude, offer.bid.longitude)
            for ap, offer in (offers.items() if self._rules.reported_positions else ())
            if offer.bid.latitude is not None and offer.bid.longitude is not None
        }
        if self._placed_by != (news.register.revision, reported):
            self._placed_by = (news.register.revision, reported)
            self._sector_of = news.register.sectors_of_aps(reported, self._rules.range_metres)
        return self._sector_of
