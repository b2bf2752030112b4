"""What an owner decides. `ap_agent.config` reads it from a file, and docs/agent.md explains each setting."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Hours:
    """Part of each day, in minutes after local midnight. An end before the start is on the next day."""

    start: int
    end: int

    def __contains__(self, minute: int) -> bool:
        if self.start < self.end:
            return self.start <= minute < self.end
        return minute >= self.start or minute < self.end


@dataclass(frozen=True, slots=True)
class Tariff:
    hours: Hours
    price_per_hour: float


@dataclass(frozen=True, slots=True)
class Settings:
    """The terms on which an AP takes part. How it is wired and reaches the broker is the daemon's concern."""

    ap: str
    zone: str
    price_per_hour: float
    tariffs: tuple[Tariff, ...] = ()
    currency: str | None = None
    max_mbps: float | None = None
    hours: tuple[Hours, ...] = ()
    """When guests may come. None listed means always."""
    monthly_cap_gb: float | None = None
    paused: bool = False
    recognise: Literal["mac", "identity"] = "mac"
    latitude: float | None = None
    longitude: float | None = None
    bid_interval_seconds: float = 30.0
    """The pace of bids, and of every other timer, until a directive tells the epoch's length."""
    welcome: bool = True
    """Whether to serve newcomers at the operator's posted rate, where it offers one."""
