"""What a zone's controllers tell each other, so that each holds the demand that any was given.

A change is passed on as it happens. One made while a controller was off the broker is not, so on every
connection each sends all that it knows, with ages, and the later word on a customer stands.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import fields, replace

from controller.exchange.rules.intake.demand import DemandBook, Need
from controller.files.demand import Demand, DemandBatch
from controller.messaging import messages
from controller.messaging.messages import PeerDemand, PeerMessage

_FIELDS = [field.name for field in fields(Demand)]


def hello(origin: str) -> bytes:
    return messages.PEER_MESSAGE.dump_json(PeerMessage(origin, "hello"))


def change(origin: str, batch: DemandBatch) -> Iterator[bytes]:
    header = {"origin": origin, "kind": "change"}
    yield from messages.in_parts(header, "withdraw", (json.dumps(name).encode() for name in batch.withdraw))
    yield from messages.demand_parts(header, batch.customers)


def catch_up(origin: str, book: DemandBook, now: float) -> Iterator[bytes]:
    header = {"origin": origin, "kind": "catch-up"}
    withdrawn = (json.dumps([name, round(now - at, 3)]).encode() for name, at in book.withdrawn_at.items())
    yield from messages.in_parts(header, "withdrawn", withdrawn)
    live = (
        _aged(need, now)
        for need in book.needs.values()
        if not need.by_presence and need.seconds_left(now) > 0
    )
    parts = (messages.PEER_DEMAND.dump_json(demand, exclude_defaults=True) for demand in live)
    yield from messages.in_parts(header, "customers", parts)


def take(message: PeerMessage, book: DemandBook, now: float) -> None:
    """A change or a catch-up."""
    if message.kind == "change":
        book.apply([_plain(demand) for demand in message.customers], message.withdraw, now)
        return
    for customer, age in message.withdrawn:
        if now - age > book.last_word_at(customer):
            book.apply((), [customer], now - age)
    for demand in message.customers:
        age = demand.age_seconds or 0.0
        known_at = book.last_word_at(demand.id)
        # With no age, it is from an older peer, and can only fill a gap.
        if known_at == -math.inf or (demand.age_seconds is not None and now - age > known_at):
            book.apply([replace(_plain(demand), ttl_seconds=demand.ttl_seconds + age)], (), now - age)


def _aged(need: Need, now: float) -> PeerDemand:
    """An older peer ignores the age, and would take a stale scan for a fresh one."""
    values = {name: getattr(need.demand, name) for name in _FIELDS}
    values |= {
        "ttl_seconds": need.seconds_left(now),
        "scan": need.demand.scan if need.scan_is_fresh(now) else (),
    }
    return PeerDemand(**values, age_seconds=round(now - need.received_at, 3))


def _plain(demand: Demand) -> Demand:
    return Demand(**{name: getattr(demand, name) for name in _FIELDS})
