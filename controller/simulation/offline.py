"""The real agents and the daemon's own close and settlement, on made-up time and with no broker."""

import asyncio
import random
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from ap_agent.protocol import Directive
from controller.auction.market import Market
from controller.exchange.clearing import Cleared, clear_here
from controller.exchange.closing import Closer
from controller.exchange.metrics import Metrics
from controller.exchange.rules.award.plan import Plan
from controller.exchange.rules.zone import Zone
from controller.ledger.records.settlement import Settlement
from controller.ledger.storage import terms
from controller.ledger.storage.database import Ledger
from controller.messaging import messages
from controller.messaging.tunnels import GatewayNews
from controller.settings import Settings
from controller.simulation.city import City
from controller.simulation.fleet import make_agent
from controller.simulation.gateway import SimulatedGateway

T = TypeVar("T")


class _ClearsHere:
    def __init__(self, mechanism: str) -> None:
        self._mechanism = mechanism

    async def clear(
        self, market: Market, left_out: Mapping[str, str], meanwhile: Callable[[], T]
    ) -> tuple[Cleared, T]:
        return clear_here(market, left_out, self._mechanism), meanwhile()


class OfflineMarket:
    def __init__(self, city: City, settings: Settings, ledger: Ledger, delay_seconds: float = 0.0) -> None:
        """`delay_seconds` is how long a message takes, and an agent to notice a station."""
        self.city, self._settings = city, settings
        self._scheduler, self._delay_seconds = city.scheduler, delay_seconds
        self.metrics = Metrics(settings)
        self.zone = zone = Zone(settings.zones[0], settings, self.metrics)
        self.on_settled: Callable[[list[Settlement]], None] = lambda _: None
        self._term = terms.take_over(ledger, zone.name, terms.read_pulse(ledger, zone.name), "offline") or 0
        auctioneer = _ClearsHere(settings.market.mechanism)
        self._closer = Closer(
            zone, settings, ledger, self.metrics, auctioneer, self._publish, lambda: self.now
        )
        self._gateway = SimulatedGateway(city, self._from_gateway) if settings.presence.gateway else None
        rng, seconds = random.Random(0), settings.market.epoch_seconds
        self.agents = {home.ap: make_agent(home, zone.name, seconds, self.now, rng) for home in city.homes}
        self._due: dict[str, float] = {}
        for home in city.homes:
            home.router.on_change = partial(self._notice, home.ap)
            self._wake(home.ap, self.now)

    @property
    def now(self) -> float:
        return self._scheduler.now

    def run_epoch(self, city_moves: bool = True) -> Plan:
        """Live through one epoch, and close it. Without `city_moves`, only scheduled events happen."""
        return asyncio.run(self._run_epoch(city_moves))

    async def _run_epoch(self, city_moves: bool) -> Plan:
        seconds, began, zone = self._settings.market.epoch_seconds, self.now, self.zone
        if not (self._settings.presence.realms or self._gateway):
            zone.demand.apply([self.city.demand(w, 2 * seconds) for w in self.city.walkers], (), began)
        self._scheduler.run_until(began + seconds / 4)
        if city_moves:
            self.city.step()
        self._scheduler.run_until(began + seconds / 2)
        await self._closer.wake(self._term)
        if self._closer.is_in_step(self._term):
            self.on_settled(await self._closer.settle(self._term))
        self._scheduler.run_until(began + seconds)
        plan = await self._closer.close(self._term, zone.end_bidding(self.now))
        if self._gateway:
            self._gateway.answer(plan.summary.epoch, plan.roster)
        self._scheduler.run_until(self.now)
        return plan

    def _publish(self, topic: str, payload: bytes) -> None:
        self._send(topic.split("/")[-2], payload)

    def _send(self, ap: str, payload: bytes) -> None:
        self._scheduler.after(self._delay_seconds, partial(self._to_agent, ap, payload))

    def _to_agent(self, ap: str, payload: bytes) -> None:
        if ap in self.agents and self.agents[ap].receive(payload, self.now):
            self._wake(ap, self.now)

    def _to_controller(self, ap: str, topic: str, payload: bytes) -> None:
        revised: Mapping[str, Directive]
        if topic.endswith("/bid"):
            revised = self.zone.enter_bid(ap, messages.read_bid(payload), self.now)
        else:
            revised = self.zone.take_report(ap, messages.read_report(payload), self.now)
        for to, directive in revised.items():
            self._send(to, messages.encode_directive(directive))

    def _from_gateway(self, news: GatewayNews) -> None:
        self._scheduler.after(self._delay_seconds, lambda: self.zone.hear_gateway(news, self.now))

    def _notice(self, ap: str) -> None:
        self._wake(ap, self.now + self._delay_seconds)

    def _wake(self, ap: str, at: float) -> None:
        if ap not in self._due or at < self._due[ap]:
            self._due[ap] = at = max(at, self.now)
            self._scheduler.at(at, partial(self._step, ap))

    def _step(self, ap: str) -> None:
        if ap in self.agents and self._due.get(ap) == self.now:
            del self._due[ap]
            for topic, payload in self.agents[ap].step(self.now):
                self._scheduler.after(self._delay_seconds, partial(self._to_controller, ap, topic, payload))
            self._wake(ap, self.agents[ap].next_step)
