"""A sector's load, and what was bought to relieve it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True, slots=True)
class Reading:
    """A load, with its period on the database's clock."""

    ended_at: float
    seconds: float
    load: float


class Purchases(NamedTuple):
    period_seconds: int
    sectors: Mapping[str, tuple[float, float]]
    """For each that is open, its expected load, and the Mbit/s that an epoch's leases take off it."""
