"""What a lease pays, given the evidence of its delivery. Pure."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from ap_agent.protocol import MICROS, TUNNEL_DOWN

# Shares from here up count as whole: message delays blur a lease's edges, and headers eat into a rate.
WHOLE_TIME = 0.9
WHOLE_RATE = 0.95
OWN_WORD_WEIGHT = 0.03
"""What the AP's account of a guest weighs as evidence, where the operator's observation weighs 1."""
IDLE_WEIGHT, FULL_WEIGHT = 0.25, 4.0
"""A lease tests a claim of capacity only as far as it fills it. Its weight rises steeply between these."""
NOTHING_WEIGHT = 4.0
"""What it weighs that a guest got nothing at all. Ordinary WiFi is slow at times, but not that."""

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
    upload_mbps: float | None = None
    """If the customer declared it."""
    claimed: bool = True
    """Whether the AP itself named this link. If not, it rests on a rival's beacon report or a scan."""
    scanned: bool = False
    """The AP did not name it, and it rests on the handset's scan, which is no rival's word."""
    identity: str | None = None
    """The gateway's name for the customer, if it goes through the gateway."""
    declared_mbps: float | None = None
    """Set where this AP's own counts have brought the demand below it."""

    @property
    def due_mbps(self) -> float:
        """What the customer may use, and so what an observation is held against."""
        return self.declared_mbps or self.demand_mbps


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
    upload_mbps: float | None = None
    """What the AP offered upstream, where that is less than downstream."""
    discount: float = 1.0
    """What distrust has already made of the amount, as a share of what it would have been."""
    capacity_mbps: float | None = None
    """What the auction took the AP to have."""
    tunnelled: bool = False
    """Its guests go through the gateway."""
    sectors: tuple[tuple[str, float], ...] = ()
    """The Mbit/s that it is expected to take off each. Its pay is shared among them in that proportion."""

    @property
    def demand_mbps(self) -> float:
        return sum([seat.demand_mbps for seat in self.seats])

    def upload_due_mbps(self, seat: Seat) -> float:
        """What it declared. Those who declared nothing share what is left of the AP's own offer."""
        if seat.upload_mbps is not None:
            return seat.upload_mbps
        if self.upload_mbps is None:
            return seat.demand_mbps
        left = self.upload_mbps - sum(other.upload_mbps or 0 for other in self.seats)
        return min(seat.demand_mbps, left / sum(other.upload_mbps is None for other in self.seats))


@dataclass(frozen=True, slots=True)
class GatewayView:
    """What the gateway saw of a lease, having worked throughout it."""

    linked: bool
    carried_bytes: int
    absent: frozenset[int] = frozenset()
    """The seats whose customers were not signed in at this AP, then or just before."""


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
    witnessed_up: Mapping[int, float] = field(default_factory=dict)
    """The same, upstream."""
    excused: frozenset[int] = frozenset()
    """The seats whose shortfall is put down to the link, and not to the AP."""
    upload_mbps: float | None = None
    came: frozenset[int] = frozenset()
    """The seats whose customers the AP says were connected, of those that are tunnelled or not claimed."""
    gateway: GatewayView | None = None
    unreached: frozenset[int] = frozenset()
    """The seats that the AP did not claim, and whose customers could not hear it."""

    def with_observations_of(self, other: "Evidence") -> "Evidence":
        return replace(
            self,
            witnessed={**self.witnessed, **other.witnessed},
            witnessed_up={**self.witnessed_up, **other.witnessed_up},
            excused=self.excused | other.excused,
            gateway=other.gateway or self.gateway,
            unreached=self.unreached | other.unreached,
        )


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
    shortfall: float = 0.0
    """The best estimate of the share of its own claims that the AP did not deliver."""
    weight: float = 0.0
    """The evidence for that, in leases whose every guest was observed."""
    time_share: float = 1.0
    """Of the lease, for which the AP held it."""
    suspends_at_trust: float | None = None
    """Set by the ledger, if this settlement suspends the AP."""
    sectors: tuple[tuple[str, float], ...] = ()
    """As its lease has them."""


def micros_for(price_per_hour: float, seconds: float) -> int:
    """Rounded up, so that rounding never takes a winner below its bid."""
    return math.ceil(round(price_per_hour * MICROS * seconds / 3600, 6))


def settle(lease: Lease, evidence: Evidence, epoch_seconds: float | None = None) -> Settlement:
    """Pay for capacity held open, whether or not a customer came, unless the operator saw less.

    A welcome weighs as evidence by the share of `epoch_seconds` that it lasted.
    """
    if not lease.seats:
        # A winner can be left idle so that customers need not move. It then has nothing to deliver.
        evidence = Evidence(acknowledged=True, final=True, held_seconds=lease.seconds)
    elif lease.tunnelled:
        evidence = _as_far_as_the_gateway_saw(lease, evidence)
    time_share = _share(evidence.held_seconds, lease.seconds, WHOLE_TIME)
    capacity_share = 1.0 if lease.welcome else _capacity_share(lease, evidence)
    sizes = [seat.demand_mbps if seat.seconds is None else seat.seconds for seat in lease.seats]
    whole = sum(sizes)
    parts = [size / whole if whole else 0.0 for size in sizes]
    seen = dict(evidence.witnessed)
    for seat, share in evidence.witnessed_up.items():
        seen[seat] = min(share, seen.get(seat, share))
    # A rival may have invented the link, unless a scan showed it or the AP says that the customer came.
    seen |= {seat: 0.0 for seat in evidence.unreached if lease.seats[seat].scanned or seat in evidence.came}

    # Pay falls only for the customers who were observed, and only by more than distrust has taken already.
    missing = sum(parts[seat] * (1 - share / lease.discount) for seat, share in seen.items())
    observed = _share(1 - missing, 1, WHOLE_RATE)
    reported = time_share * capacity_share

    shortfall, weight, concealed = _estimate(lease, evidence, parts, seen, capacity_share)
    weight *= time_share * (min(1.0, lease.seconds / epoch_seconds) if epoch_seconds else 1.0)

    if not evidence.acknowledged:
        reason = "unacknowledged"
    elif time_share and observed < capacity_share * WHOLE_RATE:
        reason = "observed-short"
    elif reported == 1:
        reason = "delivered"
    elif not evidence.final and time_share < 1:
        reason = "vanished"
    else:
        reason = "cut-short" if time_share < capacity_share else "capacity-short"
        reason += f":{evidence.cause}" if evidence.cause else ""

    share = time_share * min(observed, capacity_share)
    paid = lease.amount_micros if share == 1 else round(lease.amount_micros * Fraction(share))
    return Settlement(
        epoch=lease.epoch,
        ap=lease.ap,
        paid_micros=paid,
        withheld_micros=lease.amount_micros - paid,
        reason=reason,
        carried_bytes=evidence.carried_bytes,
        admitted_shortfall=1 - capacity_share if evidence.held_seconds else 0.0,
        concealed_shortfall=concealed,
        welcome=lease.welcome,
        shortfall=shortfall,
        weight=weight,
        time_share=time_share,
        sectors=lease.sectors,
    )


def _as_far_as_the_gateway_saw(lease: Lease, evidence: Evidence) -> Evidence:
    """The gateway can only lower an account. Where it was itself out, the owner bears none of that."""
    if (view := evidence.gateway) is None:
        evidence = replace(evidence, witnessed={}, witnessed_up={}, unreached=frozenset())
        if evidence.cause == TUNNEL_DOWN:
            return replace(evidence, held_seconds=lease.seconds, capacity_mbps=math.inf, upload_mbps=None)
        return evidence
    if not view.linked:
        evidence = replace(evidence, held_seconds=0.0, cause=TUNNEL_DOWN)
    return replace(
        evidence,
        carried_bytes=min(evidence.carried_bytes, view.carried_bytes),
        witnessed={**evidence.witnessed, **dict.fromkeys(evidence.came & view.absent, 0.0)},
    )


def _estimate(
    lease: Lease, evidence: Evidence, parts: Sequence[float], seen: Mapping[int, float], admitted: float
) -> tuple[float, float, float]:
    """The share of its claims that the AP did not deliver, the weight of that, and the share concealed.

    The customers observed speak for all, but only on links that it answers for. What it `admitted`
    to delivering weighs as its own word, so owning up costs less than being caught.
    """
    test = 1.0
    if lease.capacity_mbps:
        load = min(1.0, lease.demand_mbps / lease.capacity_mbps)
        test = IDLE_WEIGHT + (FULL_WEIGHT - IDLE_WEIGHT) * load**4
    watched = short = 0.0
    for seat, share in seen.items():
        if _answers_for(lease, evidence, seat) and seat not in evidence.excused and admitted:
            weight = parts[seat] * (test if share else NOTHING_WEIGHT)
            watched += weight
            short += weight * (1 - min(share / admitted, max(share, 1.0)))
    own_word = OWN_WORD_WEIGHT * test * sum(parts)
    shortfall = (short + own_word * (1 - admitted)) / (watched + own_word) if own_word else 0.0
    return shortfall, watched + own_word, max(0.0, short / watched * admitted) if watched else 0.0


def _answers_for(lease: Lease, evidence: Evidence, seat: int) -> bool:
    """A scan can be stale, so an AP that was not heard answers only for having said otherwise."""
    own = lease.seats[seat]
    return own.claimed or (seat in evidence.came if seat in evidence.unreached else own.scanned)


def _capacity_share(lease: Lease, evidence: Evidence) -> float:
    """Of the scarcer direction."""
    down = _share(evidence.capacity_mbps, lease.demand_mbps, WHOLE_RATE)
    if evidence.upload_mbps is None:
        return down
    return min(down, _share(evidence.upload_mbps, sum(s.upload_mbps or 0 for s in lease.seats), WHOLE_RATE))


def _share(part: float, whole: float, enough: float) -> float:
    return 1.0 if part >= whole * enough else max(0.0, part / whole)
