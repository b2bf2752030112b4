"""The zones of one controller, joined to one broker connection and one ledger."""

import asyncio
import json
import secrets
import socket
import time
from dataclasses import replace
from functools import partial

from ap_agent import protocol
from controller.exchange import messages
from controller.exchange.connection import Connection
from controller.exchange.epochs import EpochLoop
from controller.exchange.faults import Faults
from controller.exchange.messages import ObservationBatch, PeerMessage, RefusedError, parse, zone_topic
from controller.exchange.metrics import Metrics
from controller.exchange.zone import Zone
from controller.files.demand import DemandBatch
from controller.ledger.database import Ledger
from controller.settings import Settings

FLUSH_ON_STOP_SECONDS = 5


class Exchange:
    def __init__(self, settings: Settings, ledger: Ledger, metrics: Metrics) -> None:
        self.settings, self.ledger, self.metrics = settings, ledger, metrics
        self.name = f"{socket.gethostname()}:{secrets.token_hex(4)}"
        self.faults = Faults(metrics)
        self._has_peers = ledger.file is None
        longest_wait = min(5.0, settings.market.epoch_seconds / 8)
        self.broker = Connection(settings.broker, (), self.receive, self._connection_changed, longest_wait)
        self.loops = {
            zone: EpochLoop(Zone(zone, settings, metrics), settings, ledger, self.broker, metrics, self.name)
            for zone in settings.zones
        }

    async def _subscribe(self) -> None:
        """Keep the subscriptions in step with who is flooding."""
        while True:
            topics = set()
            for name, loop in self.loops.items():
                for ap in loop.zone.senders(time.monotonic()):
                    topics |= {protocol.topic(name, ap, "bid"), protocol.topic(name, ap, "report")}
                topics |= {zone_topic(name, "demand"), zone_topic(name, "observations")}
                topics |= {zone_topic(name, "peers")} if self._has_peers else set()
            self.broker.set_topics(topics)
            await asyncio.sleep(min(0.5, self.settings.market.epoch_seconds))

    def problems(self) -> list[str]:
        found = [self.broker.problem, *(loop.problem for loop in self.loops.values())]
        return list(dict.fromkeys(problem for problem in found if problem))

    async def run(self, stop: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as tasks:
            broker = [tasks.create_task(self._subscribe()), tasks.create_task(self.broker.run())]
            heartbeats = [tasks.create_task(loop.leadership.run()) for loop in self.loops.values()]
            running = {loop: tasks.create_task(loop.run()) for loop in self.loops.values()}
            await stop.wait()
            await asyncio.gather(*(loop.stop(task) for loop, task in running.items()))
            if self.broker.connected:
                await self.broker.flushed(FLUSH_ON_STOP_SECONDS)
            for task in (*broker, *heartbeats):
                task.cancel()
        await asyncio.gather(*(loop.leadership.resign() for loop in self.loops.values()))

    def submit_demand(self, zone: str, batch: DemandBatch) -> None:
        """Demand that came by HTTP, and so to this controller alone."""
        self.loops[zone].zone.demand.apply(batch.customers, batch.withdraw, time.monotonic())
        if self._has_peers:
            header = {"origin": self.name, "kind": "change"}
            withdrawn = (json.dumps(customer).encode() for customer in batch.withdraw)
            for payload in (
                *messages.in_parts(header, "withdraw", withdrawn),
                *messages.demand_parts(header, batch.customers),
            ):
                self.broker.publish_event(zone_topic(zone, "peers"), payload)

    def submit_observations(self, zone: str, batch: ObservationBatch) -> None:
        """Observations that came by HTTP. Only the leader has use for them."""
        if self.loops[zone].leadership.term is not None:
            self.loops[zone].zone.observe(batch.observations, time.monotonic())
        else:
            for payload in messages.observation_parts(batch.observations):
                self.broker.publish_event(zone_topic(zone, "observations"), payload)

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
                revised = zone.enter_bid(ap, parse(messages.BID, payload), now)
            else:
                revised = zone.take_report(ap, parse(messages.REPORT, payload), now) if leading else {}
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
        elif kind == "observations":
            loop.zone.observe(parse(messages.OBSERVATION_BATCH, payload).observations, now)
        elif (message := parse(messages.PEER_MESSAGE, payload)).origin != self.name:
            self._from_peer(loop.zone, message, now)

    def _from_peer(self, zone: Zone, message: PeerMessage, now: float) -> None:
        needs = zone.demand.needs
        if message.kind == "change":
            zone.demand.apply(message.customers, message.withdraw, now)
        elif message.kind == "catch-up":
            zone.demand.apply([demand for demand in message.customers if demand.id not in needs], (), now)
        else:
            # Stale scans are left out, because the newcomer would take them for fresh ones.
            live = (
                replace(
                    need.demand, ttl_seconds=left, scan=need.demand.scan if need.scan_is_fresh(now) else ()
                )
                for need in needs.values()
                if not need.by_presence and (left := need.seconds_left(now)) > 0
            )
            for payload in messages.demand_parts({"origin": self.name, "kind": "catch-up"}, live):
                self.broker.publish_event(zone_topic(zone.name, "peers"), payload)

    def _connection_changed(self, connected: bool) -> None:
        self.metrics.broker_connected.set(connected)
        if connected and self._has_peers:
            hello = messages.PEER_MESSAGE.dump_json(PeerMessage(self.name, "hello"))
            for zone in self.loops:
                self.broker.publish_event(zone_topic(zone, "peers"), hello)
