"""What the controller and the gateway say to each other.

After each close the controller publishes a roster, and the gateway answers each part of it with a tally
of the epoch that has ended. So the two agree on an epoch's bounds without agreeing on the time.
"""

import hashlib
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from ap_agent.protocol import KEY_PATTERN, NAME_PATTERN, Tunnel

CUSTOMER_PREFIX = "gateway-"

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Customer = Annotated[str, Field(pattern=rf"^{CUSTOMER_PREFIX}[0-9a-f]{{24}}$")]
"""A keyed hash of who signed in. No AP ever learns it."""
Count = Annotated[int, Field(ge=0, le=2**53)]


def is_gateways(identity: str | None) -> bool:
    return identity is not None and identity.startswith(CUSTOMER_PREFIX)


def token_at(customer: str, ap: str) -> str:
    """What an AP knows a guest by. The controller can name it to an AP that the guest has yet to join."""
    return hashlib.sha256(f"{customer} {ap}".encode()).hexdigest()[:24]


def identity_at(identity: str | None, ap: str) -> str | None:
    return token_at(identity, ap) if identity and is_gateways(identity) else identity


@dataclass(frozen=True, slots=True)
class Peer:
    ap: Name
    key: Annotated[str, Field(pattern=KEY_PATTERN)] | None = None
    """None leaves it as it is."""
    revoked: bool = False


@dataclass(frozen=True, slots=True)
class Roster:
    epoch: Count
    tunnels: tuple[Peer, ...]


@dataclass(frozen=True, slots=True)
class SignIn:
    customer: Customer
    ap: Name
    state: Literal["in", "out", "revoked"] = "in"
    nonce: Annotated[str, Field(max_length=32)] | None = None
    """Tells a repeat of this message from a new sign-in at the same AP."""


@dataclass(frozen=True, slots=True)
class Stay:
    """One guest at one AP, since the last roster. Bytes are an upper bound: an AP can drop or send them."""

    customer: Customer
    seconds: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    down_bytes: Count = 0
    up_bytes: Count = 0
    ended: bool = False


@dataclass(frozen=True, slots=True)
class Tally:
    ap: Name
    tunnel: Tunnel | None = None
    whole: bool = True
    """Whether the gateway worked throughout the epoch. If not, this is evidence against nobody."""
    linked: bool = True
    """Whether anything came through the AP's tunnel."""
    guests: tuple[Stay, ...] = ()


@dataclass(frozen=True, slots=True)
class GatewayNews:
    epoch: Count = 0
    """Of the roster that the tallies answer."""
    tallies: tuple[Tally, ...] = ()
    sign_ins: tuple[SignIn, ...] = ()


PEER, ROSTER = TypeAdapter(Peer), TypeAdapter(Roster)
SIGN_IN, TALLY, GATEWAY_NEWS = TypeAdapter(SignIn), TypeAdapter(Tally), TypeAdapter(GatewayNews)
