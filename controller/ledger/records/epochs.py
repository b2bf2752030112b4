"""Epochs and leases, as the ledger takes them in and gives them out."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from controller.ledger.records.members import Member

Mode = Literal["live", "shadow", "paused"]


@dataclass(frozen=True, slots=True)
class Standing:
    """The ledger's view of a zone. Nothing in it depends on this epoch's prices."""

    last_epoch: int
    paused: bool
    spent_today_micros: int
    members: Mapping[str, Member]
    leased_elsewhere: frozenset[str]


@dataclass(frozen=True, slots=True)
class EpochSummary:
    zone: str
    epoch: int
    term: int
    seconds: float
    mode: Mode
    mechanism: str
    mechanism_version: int
    fell_back: bool
    bids: int
    winners: int
    customers: int
    offloaded: int
    moves: int
    empty_sectors: int
    demand_mbps: float
    offloaded_mbps: float
    amount_micros: int
    """What the winners were promised, or in shadow mode would have been."""
    clearing_seconds: float
    closed_at: float = 0.0
    """Set by the ledger."""
    welcomes: int = 0
    """Given since the last close, and recorded by this one."""
    welcome_micros: int = 0
    """What those were promised, on top of `amount_micros`."""
    idle: bool = False
    """No sector needed anything, so no market was stored."""


LeaseKey = tuple[int, str]
"""An epoch and an AP."""


@dataclass(frozen=True, slots=True)
class LeaseRecord:
    epoch: int
    ap: str
    guests: int
    bid_micros: int
    amount_micros: int
    paid_micros: int | None
    reason: str | None
    carried_bytes: int | None


@dataclass(slots=True)
class Deliveries:
    short: Counter[str] = field(default_factory=Counter)
    """The leases that fell short, by reason."""
    agreed_micros: int = 0
    withheld_micros: int = 0


@dataclass(frozen=True, slots=True)
class Recent:
    seconds: float
    paid_micros: int
    carried_bytes: int
    """Both of settled leases and welcomes."""
    moves: int
    offloaded_seconds: float
    """Both of live epochs."""
    deliveries: Mapping[str, Deliveries]
    """By AP."""
