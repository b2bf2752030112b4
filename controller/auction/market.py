"""A market and its outcome, as plain data. Money is in any one unit, for one and the same period."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

DEFAULT_RADIO = "radio0"
SLEEP_TOLERANCE = 1e-7
"""The share by which traffic may fall short of a sleep's, so that 0.7 and 0.1 make 0.8."""


@dataclass(frozen=True, slots=True)
class AccessPoint:
    id: str
    bid: float
    capacity_mbps: float
    radios: Mapping[str, float] = field(default_factory=lambda: {DEFAULT_RADIO: 1.0})
    """Each radio's free airtime, from 0 to 1."""
    advantage: float = 0.0
    """It competes as if it had bid `bid / (1 + advantage)`, so below 0 it is a handicap."""
    upload_mbps: float | None = None
    """What it can carry from its guests. None is no limit."""
    reserve: float | None = None
    """Its own, which counts where it is lower than the market's."""
    stay_gain: float = 0.0
    """Added to the market's, for the customers who are there."""
    overlap: Mapping[str, float] = field(default_factory=dict)
    """By other AP, the chance from 0 to 1 that a guest of this AP can reach it, on that AP's word."""


@dataclass(frozen=True, slots=True)
class Customer:
    id: str
    demand_mbps: float
    gain: float | None = None
    """What offloading this customer is worth, where that differs from the market's gain."""
    sector: str | None = None
    current_ap: str | None = None
    """Where it is now. Among the winners, it stays there unless a move is needed."""
    current_radio: str | None = None
    upload_mbps: float = 0.0
    traffic_mbps: float | None = None
    """What it is expected to move, where `demand_mbps` is the room that it needs. None is its demand."""
    reported_by: str | None = None
    """The AP that relays its beacon reports, on whose word its links to all other APs rest."""

    @property
    def expected_mbps(self) -> float:
        return self.demand_mbps if self.traffic_mbps is None else self.traffic_mbps


@dataclass(frozen=True, slots=True)
class Link:
    customer: str
    ap: str
    rate_mbps: float
    radio: str = DEFAULT_RADIO


@dataclass(frozen=True, slots=True)
class Relief:
    """The next `mbps` of traffic taken off a sector are each worth `gain_per_mbps`."""

    mbps: float
    gain_per_mbps: float


@dataclass(frozen=True, slots=True)
class Sleep:
    """Earned, whole, only if at least `mbps` of traffic is taken off a sector."""

    mbps: float
    gain: float


@dataclass(frozen=True, slots=True)
class Sector:
    id: str
    relief: Sequence[Relief] = ()
    """In order, with falling gains. Traffic beyond the last step is worth nothing."""
    sleep: Sleep | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "relief", tuple(self.relief))  # So that a list and a tuple are one market.
        for step, following in pairwise(self.relief):
            if following.gain_per_mbps > step.gain_per_mbps:
                raise ValueError(
                    f"sector {self.id[:80]!r}: the gains of its relief must not rise, "
                    f"but {following.gain_per_mbps} follows {step.gain_per_mbps}"
                )

    def sleeps(self, mbps: float) -> bool:
        """Whether taking this much traffic off it earns its sleep gain."""
        return self.sleep is not None and mbps >= self.sleep.mbps * (1 - SLEEP_TOLERANCE)


def sector_value(sector: Sector, mbps: float) -> float:
    """What it is worth to take this much traffic off the sector: its relief, and its sleep if earned."""
    value = sector.sleep.gain if sector.sleep and sector.sleeps(mbps) else 0.0
    for step in sector.relief:
        value += step.gain_per_mbps * min(step.mbps, max(mbps, 0.0))
        mbps -= step.mbps
    return value


@dataclass(frozen=True, slots=True)
class Market:
    gain: float
    aps: Sequence[AccessPoint]
    customers: Sequence[Customer]
    links: Sequence[Link]
    reserve: float | None = None
    """No higher bid wins, and no winner is paid more."""
    stay_gain: float = 0.0
    """What it is worth, on top of its gain, to assign a customer to its `current_ap`."""
    sectors: Sequence[Sector] = ()
    """What it is worth to take traffic off each, on top of its customers' gains."""
    shows_rivals: float | None = None
    """The share of phones presumed to report the other APs in reach. None takes every report as it is."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "sectors", tuple(self.sectors))

    def stay_gains(self) -> dict[str, float]:
        """By AP, where there is one."""
        return {ap.id: gain for ap in self.aps if (gain := self.stay_gain + ap.stay_gain)}

    def gain_of(self, customer: Customer) -> float:
        return self.gain if customer.gain is None else customer.gain

    def stay_gains_by_customer(self) -> dict[str, float]:
        """In a listed sector, the stay gains of customers who have no gain are scaled down, until together
        they are at most what the sector's traffic now on APs is worth. So no lease outlives the need."""
        if not (by_ap := self.stay_gains()):
            return {}
        stays = {c.id: by_ap[c.current_ap] for c in self.customers if c.current_ap in by_ap}
        if not self.sectors:
            return stays
        aps = {ap.id for ap in self.aps}
        present = self.traffic_by_sector(c for c in self.customers if c.current_ap in aps)
        gainless = defaultdict(list)
        for customer in self.customers:
            if customer.id in stays and not self.gain_of(customer):
                gainless[customer.sector].append(customer.id)
        for sector in self.sectors:
            worth = sector_value(sector, present[sector.id]) - sector_value(sector, 0.0)
            if (total := math.fsum(stays[name] for name in gainless[sector.id])) > worth:
                stays |= {name: stays[name] * worth / total for name in gainless[sector.id]}
        return stays

    def traffic_by_sector(self, customers: Iterable[Customer]) -> dict[str, float]:
        """Of these customers, for each listed sector."""
        found: dict[str, list[float]] = {sector.id: [] for sector in self.sectors}
        for customer in customers if found else ():
            if customer.sector in found:
                found[customer.sector].append(customer.expected_mbps)
        return {sector: math.fsum(traffic) for sector, traffic in found.items()}

    def reserve_for(self, ap: AccessPoint) -> float:
        return min(
            math.inf if self.reserve is None else self.reserve, math.inf if ap.reserve is None else ap.reserve
        )


@dataclass(frozen=True, slots=True)
class Winner:
    ap: str
    payment: float


@dataclass(frozen=True, slots=True)
class Assignment:
    customer: str
    ap: str
    radio: str = DEFAULT_RADIO


@dataclass(frozen=True, slots=True)
class Outcome:
    mechanism: str
    version: int
    """Rises whenever the mechanism could clear some market differently."""
    objective: float
    """The winners' bids less the gains and stay gains of the customers assigned, and less sectors' values."""
    winners: Sequence[Winner]
    assignments: Sequence[Assignment]
    empty_sectors: Sequence[str] = ()
    cut_short: bool = False
    """A time limit ended a solve early, so the payments may not be truthful."""
    sleeping_sectors: Sequence[str] = ()
    """Those whose sleep gain is earned."""
