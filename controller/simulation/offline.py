"""The real agents, auction and ledger on made-up time and with no broker: hours of market in seconds."""

import heapq
import random
from collections.abc import Mapping
from functools import partial

from ap_agent import protocol
from ap_agent.protocol import Directive
from controller.exchange import messages
from controller.exchange.clearing import clear_here
from controller.exchange.epochs import admit_bidders
from controller.exchange.freeze import freeze
from controller.exchange.metrics import Metrics
from controller.exchange.plan import Groundwork, Plan, make_plan
from controller.exchange.zone import Zone
from controller.ledger import epochs, leases, terms
from controller.ledger.database import Ledger
from controller.settings import Settings
from controller.simulation.city import City
from controller.simulation.fleet import make_agent


class OfflineMarket:
    def __init__(self, city: City, settings: Settings, ledger: Ledger) -> None:
        self.city, self._settings, self._ledger = city, settings, ledger
        self.metrics = Metrics(settings)
        self.zone = Zone(settings.zones[0], settings, self.metrics)
        self.now = 0.0
        self._term = (
            terms.take_over(ledger, self.zone.name, terms.read_pulse(ledger, self.zone.name), "offline") or 0
        )
        rng, seconds = random.Random(0), settings.market.epoch_seconds
        self.agents = {home.ap: make_agent(home, self.zone.name, seconds, 0.0, rng) for home in city.homes}
        self._due: dict[str, float] = {}
        self._queue: list[tuple[float, str]] = []
        for home in city.homes:
            home.router.on_change = partial(self._wake, home.ap)
            self._wake(home.ap)

    def run_epoch(self, city_moves: bool = True) -> Plan:
        """Live through one epoch, and close it."""
        seconds = self._settings.market.epoch_seconds
        self.zone.demand.apply([self.city.demand(w, 2 * seconds) for w in self.city.walkers], (), self.now)
        self._run_until(self.now + seconds / 4)
        if city_moves:
            self.city.step()
        self._run_until(self.now + seconds / 4)
        self._settle()
        self._run_until(self.now + seconds / 2)
        return self._close()

    def _close(self) -> Plan:
        zone, rules = self.zone, self._settings.market
        books = zone.books(self.now)
        standing = admit_bidders(self._ledger, zone.name, books, self._settings)
        frozen = freeze(books, standing, self._settings)
        cleared = clear_here(frozen.market, frozen.left_out, rules.mechanism)
        plan = make_plan(
            zone.name,
            self._term,
            Groundwork(books, frozen),
            standing,
            cleared,
            zone.leases.oldest_by_ap(),
            rules,
        )
        epochs.commit_epoch(
            self._ledger, plan.summary, cleared.archive, plan.leases, rules.grace, rules.daily_cap_micros
        )
        zone.open_epoch(plan, self.now)
        self._direct(plan.directives)
        self._run_until(self.now)
        return plan

    def _settle(self) -> None:
        rules, zone = self._settings.settlement, self.zone
        due = zone.leases.due(zone.epoch, rules.deadline_epochs)
        leases.record_delivery(self._ledger, zone.name, self._term, {}, due, rules.recovery_epochs)
        zone.leases.recorded({}, due)

    def _direct(self, directives: Mapping[str, Directive]) -> None:
        for ap, directive in directives.items():
            if ap in self.agents and self.agents[ap].receive(protocol.encode(directive), self.now):
                self._wake(ap)

    def _wake(self, ap: str, at: float = 0.0) -> None:
        self._due[ap] = max(at, self.now)
        heapq.heappush(self._queue, (self._due[ap], ap))

    def _run_until(self, end: float) -> None:
        while self._queue and self._queue[0][0] <= end:
            self.now, ap = heapq.heappop(self._queue)
            if ap not in self.agents or self._due.get(ap) != self.now:
                continue
            del self._due[ap]
            for topic, payload in self.agents[ap].step(self.now):
                if topic.endswith("/bid"):
                    self.zone.enter_bid(ap, messages.parse(messages.BID, payload), self.now)
                else:
                    self._direct(
                        self.zone.take_report(ap, messages.parse(messages.REPORT, payload), self.now)
                    )
            if ap not in self._due:
                self._wake(ap, self.agents[ap].next_step)
        self.now = end
