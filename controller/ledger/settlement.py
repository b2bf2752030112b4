"""What a lease pays, given the evidence of its delivery. Pure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from ap_agent.protocol import MICROS

# Shares from here up count as whole: message delays blur a lease's edges, and headers eat into a rate.
WHOLE_TIME = 0.9
WHOLE_RATE = 0.95

REASONS = ("delivered", "cut-short", "capacity-short", "observed-short", "vanished", "unacknowledged")


@dataclass(frozen=True, slots=True)
class Seat:
    """One customer's place in a lease."""

    customer: str
    radio: str
    bssid: str
    demand_mbps: float
    seconds: float | None = None
    """How long a welcome lasted. A lease's seats last as long as it does."""


@dataclass(frozen=True, slots=True)
class Lease:
    term: int
    epoch: int
    ap: str
    seconds: float
    bid_micros: int
    amount_micros: int
    seats: tuple[Seat, ...]
    welcome: bool = False
    """It was not auctioned, but records the welcomes since the last close. Its seconds add up its seats'."""


@dataclass(frozen=True, slots=True)
class Evidence:
    """The AP's latest account of a lease, and what the operator saw from the customers' side."""

    acknowledged: bool = False
    final: bool = False
    held_seconds: float = 0.0
    capacity_mbps: float = 0.0
    carried_bytes: int = 0
    cause: str | None = None
    witnessed: Mapping[int, float] = field(default_factory=dict)
    """By seat, the share of what the customer tried to use that got through."""


@dataclass(frozen=True, slots=True)
class Settlement:
    epoch: int
    ap: str
    paid_micros: int
    withheld_micros: int
    reason: str
    carried_bytes: int
    admitted_shortfall: float
    """The share of the capacity needed that the AP itself says it lacked."""
    concealed_shortfall: float
    """How much less the operator saw than the AP reported."""
    welcome: bool = False


def micros_for(price_per_hour: float, seconds: float) -> int:
    """Rounded up, so that rounding never takes a winner below its bid."""
    return math.ceil(round(price_per_hour * MICROS * seconds / 3600, 6))


def settle(lease: Lease, evidence: Evidence) -> Settlement:
    """Pay for capacity held open, whether or not a customer came, unless the operator saw less."""
    if not lease.seats:
        # A winner can be left idle so that customers need not move. It then has nothing to deliver.
        evidence = Evidence(acknowledged=True, final=True, held_seconds=lease.seconds)
    demands = [seat.demand_mbps if seat.seconds is None else seat.seconds for seat in lease.seats]
    needed = sum(demands)
    time_share = _share(evidence.held_seconds, lease.seconds, WHOLE_TIME)
    capacity_share = 1.0 if lease.welcome else _share(evidence.capacity_mbps, needed, WHOLE_RATE)
    reported = time_share * capacity_share

    # Pay falls only for the customers who were observed, but they speak for all when it comes to trust.
    watched = sum(demands[seat] for seat in evidence.witnessed)
    missing = sum(demands[seat] * (1 - share) for seat, share in evidence.witnessed.items())
    observed = _share(needed - missing, needed, WHOLE_RATE)
    sampled = _share(watched - missing, watched, WHOLE_RATE)

    if not evidence.acknowledged:
        reason = "unacknowledged"
    elif observed < reported * WHOLE_RATE:
        reason = "observed-short"
    elif reported == 1:
        reason = "delivered"
    elif not evidence.final and time_share < 1:
        reason = "vanished"
    else:
        reason = "cut-short" if time_share < capacity_share else "capacity-short"
        reason += f":{evidence.cause}" if evidence.cause else ""

    share = observed if reason == "observed-short" else reported
    paid = round(lease.amount_micros * Fraction(share))
    return Settlement(
        epoch=lease.epoch,
        ap=lease.ap,
        paid_micros=paid,
        withheld_micros=lease.amount_micros - paid,
        reason=reason,
        carried_bytes=evidence.carried_bytes,
        admitted_shortfall=1 - capacity_share if evidence.held_seconds else 0.0,
        concealed_shortfall=max(0.0, reported - sampled),
        welcome=lease.welcome,
    )


def _share(part: float, whole: float, enough: float) -> float:
    return 1.0 if part >= whole * enough else max(0.0, part / whole)
