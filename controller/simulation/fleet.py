"""A real agent for each home of a city, and the operator's demand feed, on a real broker."""

import asyncio
import itertools
import random
import time
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial

from ap_agent import protocol
from ap_agent.agent import Agent
from ap_agent.interfaces import Access
from ap_agent.settings import Settings
from controller.messaging.connection import Connection
from controller.messaging.messages import demand_parts, zone_topic
from controller.settings.model import BrokerSettings
from controller.simulation.city import STEP_SECONDS, City, Home, Walker
from controller.simulation.gateway import SimulatedTunnel

RENEW_EPOCHS = 4
"""The operator renews a quarter of the demand in each epoch."""
_TICK_SECONDS = 0.25


def make_agent(home: Home, zone: str, epoch_seconds: float, now: float, rng: random.Random) -> Agent:
    site, router = home.site, home.router
    settings = Settings(
        home.ap,
        zone,
        home.price_per_hour,
        latitude=site.latitude,
        longitude=site.longitude,
        recognise="identity" if router.knows_identities else "mac",
        bid_interval_seconds=epoch_seconds,
    )
    tunnel = SimulatedTunnel(home.ap) if router.name_at_gateway else None
    agent = Agent(settings, [router], router, router, now=now, rng=rng, gateway=tunnel)
    router.on_answer = agent.transition_answered
    return agent


class Fleet:
    """The agents share the operator's connection, except those named in `own_connections`."""

    def __init__(
        self,
        city: City,
        zone: str,
        epoch_seconds: float,
        broker: BrokerSettings,
        own_connections: Mapping[str, BrokerSettings] | None = None,
    ) -> None:
        self.city, self._zone, self._epoch_seconds = city, zone, epoch_seconds
        self.agents: dict[str, Agent] = {}
        self._rng = random.Random()
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._homes = {home.ap: home for home in city.homes}
        own = own_connections or {}
        sharing = [ap for ap in self._homes if ap not in own]
        topics = [protocol.topic(zone, "+", "directive")] if sharing else [zone_topic(zone, "assignments")]
        wait = epoch_seconds / 4
        self._shared = Connection(
            broker,
            topics,
            self._deliver if sharing else lambda *_: None,
            partial(self._shared_changed, sharing),
            wait,
        )
        self._own = {
            ap: Connection(
                settings,
                [protocol.topic(zone, ap, "directive")],
                self._deliver,
                partial(self._changed, [ap]),
                wait,
            )
            for ap, settings in own.items()
        }

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                for connection in (self._shared, *self._own.values()):
                    tasks.create_task(connection.run())
                began = time.monotonic()
                tasks.create_task(self._follow_schedule(began))
                for turn in itertools.count():
                    # The whole city steps at once, so it does that away from the close, which needs the CPU.
                    await asyncio.sleep(began + (turn + 0.7) * self._epoch_seconds - time.monotonic())
                    self.live_one_epoch(turn)
        finally:
            for ap in list(self.agents):
                self.power_off(ap)

    async def _follow_schedule(self, began: float) -> None:
        """Phones live as much faster than the clock as the city does."""
        pace = STEP_SECONDS / self._epoch_seconds
        while True:
            self.city.scheduler.run_until((time.monotonic() - began) * pace)
            await asyncio.sleep(max(_TICK_SECONDS / pace, 0.01))

    def live_one_epoch(self, turn: int) -> None:
        self.city.step()
        self.send_demand(self.city.walkers[turn % RENEW_EPOCHS :: RENEW_EPOCHS])

    def send_demand(self, walkers: Sequence[Walker]) -> None:
        ttl_seconds = min(3 * RENEW_EPOCHS * self._epoch_seconds, 86_400)
        for payload in demand_parts({}, (self.city.demand(walker, ttl_seconds) for walker in walkers)):
            self._shared.publish_event(zone_topic(self._zone, "demand"), payload)

    def power_on(self, ap: str) -> None:
        home = self._homes[ap]
        self.agents[ap] = make_agent(home, self._zone, self._epoch_seconds, time.monotonic(), self._rng)
        home.router.on_change = partial(self.wake, ap)
        self.wake(ap)

    def power_off(self, ap: str) -> None:
        """With no goodbye, as in a power cut."""
        del self.agents[ap]
        self._timers.pop(ap).cancel()
        self._homes[ap].router.set_access(Access(shut=True))

    def wake(self, ap: str, at: float = 0.0) -> None:
        if ap in self.agents:
            if ap in self._timers:
                self._timers[ap].cancel()
            self._timers[ap] = asyncio.get_running_loop().call_at(at, self._step, ap)

    def wall_clock(self) -> datetime:
        return datetime.now()

    def connection_of(self, ap: str) -> Connection:
        return self._own.get(ap, self._shared)

    def send(self, ap: str, topic: str, payload: bytes) -> None:
        self.connection_of(ap).publish_event(topic, payload)

    def receive(self, ap: str, payload: bytes) -> None:
        if ap in self.agents and self.agents[ap].receive(payload, time.monotonic()):
            self.wake(ap)

    def _step(self, ap: str) -> None:
        agent, timer = self.agents[ap], self._timers[ap]
        for topic, payload in agent.step(time.monotonic(), self.wall_clock()):
            self.send(ap, topic, payload)
        if self._timers[ap] is timer:  # Otherwise a station came or went during the step, and woke it again.
            self.wake(ap, agent.next_step)

    def _deliver(self, topic: str, payload: bytes, retained: bool) -> None:
        self.receive(topic.split("/")[-2], payload)

    def _shared_changed(self, aps: list[str], connected: bool) -> None:
        if connected:
            self.send_demand(self.city.walkers)
        self._changed(aps, connected)

    def _changed(self, aps: list[str], connected: bool) -> None:
        for ap in aps if connected else ():
            if ap in self.agents:
                self.agents[ap].connected(time.monotonic())
                self.wake(ap)
            else:
                self.power_on(ap)
