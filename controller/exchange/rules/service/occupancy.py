"""The running epoch: where each customer is leased, who has arrived there, and what each AP was told."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from ap_agent.protocol import Directive
from controller.exchange.rules.award.plan import Plan
from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.intake.cells import Cells
from controller.exchange.rules.market.freeze import Seating
from controller.exchange.rules.market.links import LinkHealth
from controller.exchange.rules.service.handover import Handovers
from controller.exchange.rules.service.reception import Lobby
from controller.ledger.records.settlement import Lease, Seat
from controller.settings.model import MarketSettings


class Counters(Protocol):
    """Whoever keeps count of what happens in a zone."""

    def count(self, counter: str, *labels: str, by: float = 1) -> None: ...

    def time_move(self, zone: str, seconds: float) -> None: ...


class Occupancy:
    def __init__(self, zone: str, rules: MarketSettings, metrics: Counters) -> None:
        self._zone, self._rules, self._metrics = zone, rules, metrics
        self.handovers = Handovers({}, {})
        self._seating: Seating = {}
        self._opened_at = 0.0
        self._connected: set[str] = set()
        self._connected_before: set[str] = set()
        self._staying: set[str] = set()
        """The customers who, by their leased AP's latest word, are connected to it."""

    def seating(self, now: float) -> Seating:
        """Empty once the leases have run out with no epoch to renew them."""
        return self._seating if now < self._opened_at + self._rules.epoch_seconds + self._rules.grace else {}

    def end_epoch(self, links: LinkHealth, now: float) -> None:
        unused = [(c, ap) for c, (ap, _) in self._seating.items() if c not in self._connected]
        links.review(unused, max(self._opened_at, now - self._rules.epoch_seconds), now)
        unconfirmed = len(self.handovers.pending.keys() & self._connected_before)
        self._metrics.count("steering", self._zone, "unconfirmed", by=unconfirmed)

    def open_epoch(self, leases: Sequence[Lease], plan: Plan | None, now: float) -> None:
        """There is no plan if the leases were read from the ledger."""
        before, self._opened_at = self._seating, now
        self._seating = {seat.customer: (lease.ap, seat) for lease in leases for seat in lease.seats}
        self._staying = {
            c for c in self._staying & self._seating.keys() if before[c][0] == self._seating[c][0]
        }
        self._connected_before, self._connected = self._connected, set()
        idle_aps = plan.cells.cells.idle_aps if plan and plan.cells else ()
        idle = {ap: d for ap, d in self.handovers.directives.items() if d.idle_seconds and ap in idle_aps}
        self.handovers = Handovers(idle | dict(plan.directives), plan.moves) if plan else Handovers({}, {})

    def follow_guests(self, lease: Lease, here: set[str], now: float) -> dict[str, Directive]:
        """These of the lease's customers are connected. Returns the directives that this revises."""
        for customer in here - self._connected:
            if customer in self.handovers.pending:
                self._metrics.count("steering", self._zone, "moved")
                self._metrics.time_move(self._zone, now - self._opened_at)
            elif customer not in self._connected_before:
                self._metrics.count("steering", self._zone, "joined")
        self._connected |= here
        self._staying.difference_update(seat.customer for seat in lease.seats)
        self._staying |= here
        return self.handovers.acknowledged([seat.customer for seat in lease.seats], here)

    def disputed(self, lobby: Lobby, now: float) -> set[str]:
        """Welcomed customers whose leased AP says that they never left, with no sign-in to decide."""
        return {c for c, _, seat in self._strays(lobby, now) if c in self._staying and not seat.identity}

    def missed_links(self, lobby: Lobby, offers: Mapping[str, Offer], now: float) -> list[tuple[str, str]]:
        """Customers who joined another AP and never reached their own, each with its own."""
        missed, disputed = [], self.disputed(lobby, now)
        for customer, ap, seat in self._strays(lobby, now) if lobby.doors_known else ():
            links = offers[ap].links if ap in offers else ()
            is_in_range = seat.scanned or any(link.customer == customer for link in links)
            is_away = customer not in disputed and customer not in self._connected
            if is_away and (seat.identity or not is_in_range):
                missed.append((customer, ap))
        return missed

    def wake(
        self, cells: Cells, offers: Mapping[str, Offer], term: int, epoch: int, now: float
    ) -> dict[str, Directive]:
        """For the idle APs that are needed now, so that their bids are in by the close."""
        return {
            ap: self.handovers.revise(
                ap,
                term=term,
                epoch=epoch,
                boot_id=offer.bid.boot_id,
                bid_sequence=offer.bid.sequence,
                bid_age_seconds=round(now - offer.received_at, 4),
                welcomed=(),
                idle_seconds=0.0,
            )
            for ap, last in self.handovers.directives.items()
            if last.idle_seconds and ap not in cells.idle_aps and (offer := offers.get(ap))
        }

    def _strays(self, lobby: Lobby, now: float) -> list[tuple[str, str, Seat]]:
        """Leased customers whom another AP has welcomed, each with its own AP and seat."""
        seating = self.seating(now)
        leased = ((visit, *seating[visit.customer]) for visit in lobby.visits if visit.customer in seating)
        return [(visit.customer, ap, seat) for visit, ap, seat in leased if ap != visit.ap]
