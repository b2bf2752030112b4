"""The gateway's end of its talk with the controllers: rosters in, and sign-ins and tallies out."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from dataclasses import replace

import structlog

from controller.files import InputError
from controller.gateway.access import AccessControl
from controller.gateway.kernel import Kernel
from controller.gateway.metrics import GatewayMetrics
from controller.gateway.settings import GatewaySettings
from controller.gateway.tallies import Tallies
from controller.messaging.connection import Connection
from controller.messaging.messages import RefusedError, in_parts, parse, zone_topic
from controller.messaging.tunnels import ROSTER, SIGN_IN, TALLY, Roster, SignIn
from controller.moved import forward

log = structlog.get_logger()

APS_AT_ONCE = 100
"""Sign-ins get their turn in between."""
_PARTS_QUEUED = 256


class Reporter:
    def __init__(self, settings: GatewaySettings, kernel: Kernel, metrics: GatewayMetrics) -> None:
        self._kernel, self._metrics, self._zones = kernel, metrics, settings.zones
        topics = [zone_topic(zone, "tunnels") for zone in settings.zones]
        self.broker = Connection(settings.broker, topics, self._receive, metrics.broker_connected.set, 2.0)
        self._parts: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(_PARTS_QUEUED)
        self._zone_of: dict[str, str] = {}
        self._counted_for: dict[str, int] = {}

    def announce(self, news: Sequence[SignIn]) -> None:
        """Lost while there is no broker. The next tally says as much."""
        news = [replace(item, nonce=secrets.token_hex(8)) for item in news]
        for zone in self._zones:
            own = (SIGN_IN.dump_json(item) for item in news if self._zone_of.get(item.ap, zone) == zone)
            for payload in in_parts({}, "sign_ins", own):
                self.broker.publish_event(zone_topic(zone, "gateway"), payload)

    async def run(self, access: AccessControl, tallies: Tallies) -> None:
        while True:
            zone, payload = await self._parts.get()
            try:
                roster = parse(ROSTER, payload)
            except RefusedError as error:
                log.warning("roster_refused", zone=zone, cause=str(error))
                continue
            if self._counted_for.get(zone) != roster.epoch:
                self._counted_for[zone] = roster.epoch
                await self._count(access, tallies)
            await self._answer(zone, roster, access, tallies)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if not (retained or self._parts.full()):
            self._parts.put_nowait((topic.split("/")[2], payload))

    async def _count(self, access: AccessControl, tallies: Tallies) -> None:
        began = time.time()
        try:
            down, up, probes = await asyncio.to_thread(self._kernel.counted)
        except InputError as error:
            access.fail(error)
            tallies.faltered(time.time())
            return
        access.register.count(down, up, began)
        tallies.heard_from(probes)
        self._metrics.count_seconds.set(time.time() - began)
        self._metrics.peers_linked.set(len(probes))
        self._metrics.carried.labels("down").inc(sum(down.values()))
        self._metrics.carried.labels("up").inc(sum(up.values()))

    async def _answer(self, zone: str, roster: Roster, access: AccessControl, tallies: Tallies) -> None:
        for start in range(0, len(roster.tunnels), APS_AT_ONCE):
            peers, now = roster.tunnels[start : start + APS_AT_ONCE], time.time()
            for peer in peers:
                access.register.enter(peer, now)
                self._zone_of[peer.ap] = zone
            await access.applied()
            answers = tallies.answer([peer.ap for peer in peers if not peer.revoked], roster.epoch, now)
            items = (TALLY.dump_json(tally, exclude_defaults=True) for tally in answers)
            for payload in in_parts({"epoch": roster.epoch}, "tallies", items):
                self.broker.publish_event(zone_topic(zone, "gateway"), payload)


forward(__name__)
