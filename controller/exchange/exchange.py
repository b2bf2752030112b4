"""The zones of one controller, joined to one broker connection and one ledger."""

import asyncio
import secrets
import socket
import time
from collections import Counter, deque
from collections.abc import Iterable
from functools import partial

from ap_agent import protocol
from controller.exchange.contacts import ContactRecorder
from controller.exchange.declarations import DemandKeeper
from controller.exchange.epochs import EpochLoop
from controller.exchange.faults import Faults
from controller.exchange.loads import LoadFeeds
from controller.exchange.metrics import Metrics
from controller.exchange.rules.intake import peers
from controller.exchange.rules.intake.losses import lost_between
from controller.exchange.rules.zone import Zone
from controller.files import InputError
from controller.files.demand import DemandBatch
from controller.files.loads import LOAD_BATCH
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.declarations import forget_declarations
from controller.messaging import messages
from controller.messaging.connection import Connection
from controller.messaging.messages import Fate, Observation, ObservationBatch, RefusedError, parse, zone_topic
from controller.messaging.tunnels import GATEWAY_NEWS
from controller.settings import Settings

FLUSH_ON_STOP_SECONDS = 5


class LeaderUnreachableError(InputError):
    """What a standby was given would be lost."""


class Exchange:
    def __init__(self, settings: Settings, ledger: Ledger, metrics: Metrics) -> None:
        self.settings, self.ledger, self.metrics = settings, ledger, metrics
        self.name = f"{socket.gethostname()}:{secrets.token_hex(4)}"
        self.faults = Faults(metrics)
        self._has_peers = ledger.file is None
        longest_wait = min(5.0, settings.market.epoch_seconds / 8)
        probe_seconds = min(max(settings.market.takeover_seconds / 5, 0.5), 3.0)
        self.broker = Connection(
            settings.broker, (), self.receive, self._connection_changed, longest_wait, probe_seconds
        )
        self.loops = {
            zone: EpochLoop(Zone(zone, settings, metrics), settings, ledger, self.broker, metrics, self.name)
            for zone in settings.zones
        }
        self.loads = LoadFeeds(
            settings, ledger, metrics, self.faults, lambda z: self.loops[z].leadership.term is not None
        )
        self._contacts = [
            ContactRecorder(loop, settings, ledger, self.broker, metrics) for loop in self.loops.values()
        ]
        self._keepers: dict[str, DemandKeeper] = {}
        self.broker.on_dropped = metrics.dropped.inc
        most = settings.limits.customers_per_zone
        self._early: dict[str, deque[Observation]] = {zone: deque(maxlen=most) for zone in self.loops}
        self._unheard: dict[str, set[str]] = {zone: set() for zone in self.loops}
        """The APs that have not bid since the broker came back, and may have missed a directive."""
        for loop in self.loops.values():
            loop.on_caught_up = partial(self._observe_early, loop)

    def restore_demand(self) -> None:
        """Before `run`. From then on, demand is kept in the ledger, unless the settings forbid it."""
        for zone, loop in self.loops.items():
            if self.settings.ledger.keep_demand:
                keeper = DemandKeeper(zone, loop.zone.demand, self.ledger, partial(self._is_standby, loop))
                keeper.restore()
                self._keepers[zone] = keeper
            else:
                forget_declarations(self.ledger, zone)

    async def store_demand(self, zone: str) -> None:
        if keeper := self._keepers.get(zone):
            await keeper.save_now()

    def reconfigure(self, settings: Settings) -> None:
        """They may differ from the running ones only as `take_changes` allows."""
        self.settings = settings
        for loop in self.loops.values():
            loop.reconfigure(settings)

    def _is_standby(self, loop: EpochLoop) -> bool:
        return self._has_peers and loop.leadership.term is None

    async def _subscribe(self) -> None:
        """Keep the subscriptions in step with who is flooding."""
        while True:
            topics = set()
            for name, loop in self.loops.items():
                for ap in loop.zone.senders(time.monotonic()):
                    topics |= {protocol.topic(name, ap, "bid"), protocol.topic(name, ap, "report")}
                topics |= {zone_topic(name, "demand"), zone_topic(name, "observations")}
                topics |= {zone_topic(name, "loads")} if self.settings.cells else set()
                topics |= {zone_topic(name, "peers")} if self._has_peers else set()
                topics |= {zone_topic(name, "gateway")} if self.settings.presence.gateway else set()
            self.broker.set_topics(topics)
            await asyncio.sleep(min(0.5, self.settings.market.epoch_seconds))

    def problems(self) -> list[str]:
        found = [self.broker.problem, self.broker.refusal]
        found += (loop.problem or loop.stall for loop in self.loops.values())
        return list(dict.fromkeys(problem for problem in found if problem))

    async def run(self, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as tasks:
            broker = [tasks.create_task(self._subscribe()), tasks.create_task(self.broker.run())]
            feeds = tasks.create_task(self.loads.run())
            heartbeats = [tasks.create_task(loop.leadership.run()) for loop in self.loops.values()]
            records = [tasks.create_task(recorder.run()) for recorder in self._contacts]
            records += (tasks.create_task(keeper.run()) for keeper in self._keepers.values())
            running = {loop: tasks.create_task(loop.run()) for loop in self.loops.values()}
            await stop.wait()
            await asyncio.gather(*(loop.stop(task) for loop, task in running.items()))
            if self.broker.connected:
                await self.broker.flushed(FLUSH_ON_STOP_SECONDS)
            await asyncio.gather(
                *(recorder.finish() for recorder in self._contacts), *map(self.store_demand, self.loops)
            )
            for task in (feeds, *records, *broker, *heartbeats):
                task.cancel()
        await asyncio.gather(*(loop.leadership.resign() for loop in self.loops.values()))

    def submit_demand(self, zone: str, batch: DemandBatch) -> None:
        """Demand that came by HTTP, and so to this controller alone."""
        self.loops[zone].zone.demand.apply(batch.customers, batch.withdraw, time.monotonic())
        self._tell_peers(zone, peers.change(self.name, batch))

    def submit_observations(self, zone: str, batch: ObservationBatch) -> Counter[Fate]:
        """Observations that came by HTTP. A standby judges them by its own copy, and passes them on."""
        loop = self.loops[zone]
        passes_on = self._is_standby(loop)
        if passes_on and not self.broker.connected:
            raise LeaderUnreachableError(
                "this standby cannot reach the leader; send them there, or again later"
            )
        for payload in messages.observation_parts(batch.observations) if passes_on else ():
            self.broker.publish_event(zone_topic(zone, "observations"), payload)
        return self._observe(loop, batch.observations, time.monotonic())

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        name, *path, kind = topic.split("/")[2:]
        ap = path[1] if path else None
        loop, now = self.loops[name], time.monotonic()
        try:
            if retained:
                raise RefusedError("retained", "a retained message may be of any age")
            if ap is None:
                self._from_operator(loop, kind, payload, now)
            else:
                loop.zone.throttle.charge(ap, len(payload), now)
                loop.backlog.submit(partial(self._from_ap, loop, ap, kind, payload, now), len(payload))
        except RefusedError as error:
            self.faults.note(name, ap, kind, error, now)

    def _from_ap(self, loop: EpochLoop, ap: str, kind: str, payload: bytes, now: float) -> None:
        zone, leading = loop.zone, loop.leadership.term is not None
        try:
            if kind == "bid":
                bid, last = messages.read_bid(payload), zone.bids.offers.get(ap)
                revised = zone.enter_bid(ap, bid, now)
                if last and (lost := lost_between(last.bid, bid)):
                    self.metrics.count("bids_lost", zone.name, by=lost)
                if ap in self._unheard[zone.name] and (directive := zone.directive(ap)):
                    revised[ap] = directive
                self._unheard[zone.name].discard(ap)
            else:
                revised = zone.take_report(ap, messages.read_report(payload), now) if leading else {}
        except RefusedError as error:
            self.faults.note(zone.name, ap, kind, error, now)
            return
        for to, directive in revised.items() if leading else ():
            topic = protocol.topic(zone.name, to, "directive")
            self.broker.publish_state(topic, messages.encode_directive(directive))

    def _from_operator(self, loop: EpochLoop, kind: str, payload: bytes, now: float) -> None:
        if kind == "demand":
            batch = parse(messages.DEMAND_BATCH, payload)
            loop.zone.demand.apply(batch.customers, batch.withdraw, now)
        elif kind == "loads":
            self.loads.hear(loop.zone.name, parse(LOAD_BATCH, payload).loads)
        elif kind == "gateway":
            loop.zone.hear_gateway(parse(GATEWAY_NEWS, payload), now)
            self.metrics.gateway_heard.labels(loop.zone.name).set_to_current_time()
        elif kind == "observations":
            observations = parse(messages.OBSERVATION_BATCH, payload).observations
            if loop.leadership.term is None or not loop.zone.epoch:
                # It may not have read that epoch from the ledger yet.
                self._early[loop.zone.name].extend(o for o in observations if o.epoch > loop.zone.epoch)
                observations = tuple(o for o in observations if o.epoch <= loop.zone.epoch)
            self._observe(loop, observations, now)
        elif (message := parse(messages.PEER_MESSAGE, payload)).origin == self.name:
            return
        elif message.kind == "hello":
            self._tell_peers(loop.zone.name, peers.catch_up(self.name, loop.zone.demand, now))
        else:
            peers.take(message, loop.zone.demand, now)

    def _observe(self, loop: EpochLoop, observations: Iterable[Observation], now: float) -> Counter[Fate]:
        fates = Counter(loop.zone.take_observation(observation, now) for observation in observations)
        if loop.leadership.term is not None or not self._has_peers:  # Or a sum would count each twice.
            for fate, count in fates.items():
                self.metrics.observations.labels(loop.zone.name, fate).inc(count)
        return fates

    def _observe_early(self, loop: EpochLoop) -> None:
        early = self._early[loop.zone.name]
        self._observe(loop, [early.popleft() for _ in range(len(early))], time.monotonic())

    def _tell_peers(self, zone: str, payloads: Iterable[bytes]) -> None:
        """Sent again, a message would pass for newer than it is. The next catch-up says all that it did."""
        for payload in payloads if self._has_peers else ():
            self.broker.publish_event(zone_topic(zone, "peers"), payload, resend=False)

    def _connection_changed(self, connected: bool) -> None:
        self.metrics.broker_connected.set(connected)
        for zone, loop in self.loops.items() if connected else ():
            self._unheard[zone] = set(loop.zone.bids.offers)
            self._tell_peers(zone, [peers.hello(self.name)])
            self._tell_peers(zone, peers.catch_up(self.name, loop.zone.demand, time.monotonic()))
