"""The owner's limits, which override any directive.

`wall` is the local time, or None while the router's clock cannot be trusted. Each limit then errs on
the owner's side.
"""

import math
from datetime import datetime
from typing import NamedTuple

from ap_agent.interfaces import DeviceError, Rates, Store
from ap_agent.protocol import MAX_MBPS, MICROS
from ap_agent.settings import Settings

LEAST_USEFUL_MBPS = 0.1
"""Below this a guest is better off on cellular."""

_MONTHS_KEPT = 3
_WRITES_PER_CAP = 50


class Allowance(NamedTuple):
    down_mbps: float
    up_mbps: float
    cause: str
    """The tightest limit."""


def price_micros_per_hour(settings: Settings, wall: datetime | None) -> int:
    if wall is None:
        price = max([settings.price_per_hour, *(tariff.price_per_hour for tariff in settings.tariffs)])
    else:
        prices = (tariff.price_per_hour for tariff in settings.tariffs if _minute(wall) in tariff.hours)
        price = next(prices, settings.price_per_hour)
    return round(price * MICROS)


def allowance(settings: Settings, wall: datetime | None, spare: Rates, cap_mbps: float) -> Allowance:
    """The most that guests may have now. It is zero both ways, or useful both ways."""
    if settings.paused:
        return Allowance(0.0, 0.0, "paused")
    if settings.hours and (wall is None or not any(_minute(wall) in hours for hours in settings.hours)):
        return Allowance(0.0, 0.0, "out-of-hours")
    most = MAX_MBPS if settings.max_mbps is None else settings.max_mbps
    down, cause = min((spare.down_mbps, "owner-traffic"), (cap_mbps, "data-cap"), (most, "owner-limit"))
    up = min(spare.up_mbps, down)
    if up < LEAST_USEFUL_MBPS:
        return Allowance(0.0, 0.0, cause if down < LEAST_USEFUL_MBPS else "owner-traffic")
    return Allowance(down, up, cause)


def _minute(wall: datetime) -> int:
    return wall.hour * 60 + wall.minute


class DataCap:
    """Guests' bytes this month.

    What is stored runs ahead of what was used by up to a fiftieth of the cap. So flash is written about
    fifty times a month, and a power cut can cost guests a little of the cap but never hand any back.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._used = store.load()
        self._stored = dict(self._used)
        self._unwritable = False

    def used_bytes(self, wall: datetime | None) -> int:
        # Later months count too, so that a clock set back does not refill the cap.
        month = self._month(wall)
        return sum(used for key, used in self._used.items() if key >= month)

    def most_mbps(self, cap_gb: float | None, wall: datetime | None, seconds: float) -> float:
        """The rate, each way, that cannot overrun the cap within `seconds`."""
        if cap_gb is None:
            return math.inf
        if self._unwritable:
            return 0.0
        return max(cap_gb * 1e9 - self.used_bytes(wall), 0) * 8 / 1e6 / (2 * seconds)

    def charge(self, cap_gb: float | None, wall: datetime | None, count: int) -> None:
        if cap_gb is None or not (count or self._unwritable):
            return
        month = self._month(wall)
        self._used[month] = self._used.pop(month, 0) + count
        while len(self._used) > _MONTHS_KEPT:
            del self._used[next(iter(self._used))]
        if self._used[month] > self._stored.get(month, 0):
            self._write({**self._used, month: self._used[month] + int(cap_gb * 1e9 / _WRITES_PER_CAP)})

    def close(self) -> None:
        """Store the exact count."""
        if self._used != self._stored:
            self._write(dict(self._used))

    def _write(self, bytes_by_month: dict[str, int]) -> None:
        try:
            self._store.save(bytes_by_month)
        except DeviceError:
            self._unwritable = True
        else:
            self._stored, self._unwritable = bytes_by_month, False

    def _month(self, wall: datetime | None) -> str:
        return max(self._used, default="0000-00") if wall is None else f"{wall.year:04}-{wall.month:02}"
