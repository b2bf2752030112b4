"""Telling the gateway and the operator what a close decided, once every AP has its directive."""

import asyncio
import json
from collections.abc import Iterable, Mapping

from controller.exchange.rules.award.plan import Plan
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.zone import Zone
from controller.messaging.connection import Connection
from controller.messaging.messages import PLACEMENT, WELCOME, ZoneChannel, in_parts, zone_topic
from controller.messaging.tunnels import PEER
from controller.settings import Settings


async def announce(plan: Plan, books: Books, zone: Zone, settings: Settings, broker: Connection) -> None:
    async def publish(channel: ZoneChannel, header: Mapping[str, object], items: Iterable[bytes]) -> None:
        payloads = await asyncio.to_thread(list, in_parts(header, channel, items))
        if channel == "sleep" and not payloads:  # That none may sleep is news too.
            payloads = [json.dumps({**header, channel: []}).encode()]
        for n, payload in enumerate(payloads):
            broker.publish_state(zone_topic(zone.name, channel), payload, n)

    summary = plan.summary
    if settings.presence.gateway:
        peers = (PEER.dump_json(peer, exclude_defaults=True) for peer in plan.roster)
        await publish("tunnels", {"epoch": summary.epoch}, peers)
    if summary.mode != "shadow":
        header = {"term": summary.term, "epoch": summary.epoch}
        placements = (zone.placement(customer, books.now) for customer in books.needs)
        valid = {"valid_seconds": summary.seconds + settings.market.grace}
        await publish("assignments", header | valid, map(PLACEMENT.dump_json, placements))
        await publish("welcomes", header, map(WELCOME.dump_json, zone.recorded_welcomes()))
        if plan.cells:
            await publish(
                "sleep", header | valid, (json.dumps(name).encode() for name in plan.cells.may_sleep)
            )
