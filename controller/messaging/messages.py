"""The operator's messages, and the checking of everything that arrives."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Literal, TypeVar

from pydantic import Field, TypeAdapter, ValidationError, with_config

from ap_agent import protocol
from ap_agent.protocol import MAX_MBPS, MAX_MESSAGE_BYTES, Bid, Directive, Report
from controller.files import InputError
from controller.files.demand import DEMAND, FINITE, Demand, DemandBatch, Label, first_problem

T = TypeVar("T")

ZoneChannel = Literal[
    "demand", "observations", "assignments", "welcomes", "peers", "tunnels", "gateway", "loads", "sleep"
]
Fate = Literal["counted", "late", "unmatched"]
"""Of an observation."""
Refusal = Literal["too-large", "malformed", "rate", "retained", "stale", "full", "currency"]


class RefusedError(InputError):
    def __init__(self, reason: Refusal, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@with_config(FINITE)
@dataclass(frozen=True, slots=True)
class Observation:
    """What the operator saw of one customer's lease, from the handset or its own gateway.

    The rates are for the time that the customer was connected. `reachable` is false only if the handset
    heard nothing of the AP in this epoch or the one before: a customer who walked away is nobody's fault.
    """

    customer: Label
    epoch: Annotated[int, Field(ge=0, strict=True)]
    reachable: Annotated[bool, Field(strict=True)] = True
    offered_mbps: Annotated[float, Field(ge=0, le=MAX_MBPS, strict=True)] | None = None
    delivered_mbps: Annotated[float, Field(ge=0, le=MAX_MBPS, strict=True)] | None = None
    welcomed_by: Label | None = None
    """The AP, if this is about a welcome that the epoch recorded and not about a lease."""
    direction: Literal["down", "up"] = "down"

    def __post_init__(self) -> None:
        if self.reachable and (self.offered_mbps is None or self.delivered_mbps is None):
            raise ValueError("needs offered_mbps and delivered_mbps, unless reachable is false")

    def share(self, leased_mbps: float, most: float = 1.0) -> float:
        """How much got through, of what the customer tried to use and was entitled to.

        More than it tried can only be an error of measurement. Allowing it up to `most` keeps a mean fair.
        """
        if not self.reachable:
            return 0.0
        offered, delivered = self.offered_mbps or 0, self.delivered_mbps or 0
        if (due := min(offered, leased_mbps)) <= 0:
            return 1.0
        return min(delivered / due, max(1.0, delivered / offered), most)


@dataclass(frozen=True, slots=True)
class ObservationBatch:
    observations: tuple[Observation, ...]


@dataclass(frozen=True, slots=True)
class Placement:
    """Where a customer belongs. With no AP, it belongs on cellular."""

    customer: str
    ap: str | None = None
    bssid: str | None = None
    demand_mbps: float | None = None


@dataclass(frozen=True, slots=True)
class Welcome:
    """What an AP says that it did for a newcomer between the last two closes."""

    customer: str
    ap: str
    bssid: str
    seconds: float


@with_config(FINITE)
@dataclass(frozen=True)
class PeerDemand(Demand):
    age_seconds: Annotated[float, Field(ge=0)] | None = None
    """Since the operator sent it. `ttl_seconds` is what is left."""


@dataclass(frozen=True, slots=True)
class PeerMessage:
    """Between the controllers of a zone, so that each holds the demand that any was given."""

    origin: str
    kind: Literal["hello", "change", "catch-up"]
    customers: tuple[PeerDemand, ...] = ()
    withdraw: tuple[Label, ...] = ()
    withdrawn: tuple[tuple[Label, float], ...] = ()
    """In a catch-up: each with its age in seconds."""


BID = TypeAdapter(Bid)
_DIRECTIVE = TypeAdapter(Directive)
REPORT = TypeAdapter(Report)
DEMAND_BATCH = TypeAdapter(DemandBatch)
OBSERVATION = TypeAdapter(Observation)
OBSERVATION_BATCH = TypeAdapter(ObservationBatch)
PLACEMENT = TypeAdapter(Placement)
WELCOME = TypeAdapter(Welcome)
PEER_MESSAGE = TypeAdapter(PeerMessage)
PEER_DEMAND = TypeAdapter(PeerDemand)


def zone_topic(zone: str, channel: ZoneChannel) -> str:
    return f"{protocol.PREFIX}/{zone}/{channel}"


def parse(kind: TypeAdapter[T], payload: bytes) -> T:
    try:
        protocol.check_envelope(payload)
        return kind.validate_json(payload)
    except protocol.ProtocolError as error:
        raise RefusedError(
            "too-large" if len(payload) > MAX_MESSAGE_BYTES else "malformed", str(error)
        ) from None
    except ValidationError as error:
        raise RefusedError("malformed", first_problem(error.errors(include_input=False))) from None


def read_bid(payload: bytes) -> Bid:
    return parse(BID, payload)


def read_report(payload: bytes) -> Report:
    return parse(REPORT, payload)


def encode_directive(directive: Directive) -> bytes:
    """What `protocol.encode` gives, several times faster.

    The guests always fit in a message. Departures that do not are left out, and so released unsteered.
    """
    while len(payload := _DIRECTIVE.dump_json(directive, exclude_defaults=True)) > MAX_MESSAGE_BYTES:
        if not directive.departures:
            break
        directive = replace(directive, departures=directive.departures[: len(directive.departures) * 3 // 4])
    return payload


def in_parts(header: Mapping[str, object], name: str, items: Iterable[bytes]) -> Iterator[bytes]:
    """Payloads within the size limit, each the header plus a list of as many JSON items as fit."""
    opening = json.dumps({**header, name: []}, separators=(",", ":")).encode().removesuffix(b"]}")
    part: list[bytes] = []
    size = 0
    for item in items:
        if len(opening) + size + len(item) + 2 > MAX_MESSAGE_BYTES:
            yield opening + b",".join(part) + b"]}"
            part, size = [], 0
        part.append(item)
        size += len(item) + 1
    if part:
        yield opening + b",".join(part) + b"]}"


def demand_parts(header: Mapping[str, object], customers: Iterable[Demand]) -> Iterator[bytes]:
    return in_parts(header, "customers", (DEMAND.dump_json(c, exclude_defaults=True) for c in customers))


def observation_parts(observations: Iterable[Observation]) -> Iterator[bytes]:
    return in_parts(
        {}, "observations", (OBSERVATION.dump_json(o, exclude_defaults=True) for o in observations)
    )
