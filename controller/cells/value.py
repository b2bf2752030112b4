"""What a sector's load costs the operator, and so what taking traffic off it is worth. Money is per hour."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from controller.auction.market import Relief, Sector, Sleep
from controller.files.sectors import SectorFacts
from controller.settings.model import CellSettings

GB_PER_MBPS_HOUR = 0.45


@dataclass(frozen=True, slots=True)
class Cell:
    """One sector under the operator's costs. A load is a share of its capacity."""

    facts: SectorFacts
    rules: CellSettings

    @property
    def capacity_mbps(self) -> float:
        return self.facts.capacity_mbps or self.rules.capacity_mbps

    def is_busy(self, load: float) -> bool:
        return load > self.rules.busy

    def can_sleep(self, load: float) -> bool:
        return self.facts.sleep_load is not None and load <= self.facts.sleep_load

    def avoided(self, load: float, offloaded_mbps: float) -> float:
        """What the operator saves by taking this much off a sector that would have had this load."""
        left = load - offloaded_mbps / self.capacity_mbps
        saved = sum(max(0.0, high - max(low, left)) * gain for low, high, gain in self._steps(load))
        slept = self.can_sleep(left) and not self.can_sleep(load)
        return saved * self.capacity_mbps + slept * (self.facts.sleep_gain_per_hour or 0.0)

    def need(self, load: float, reach_mbps: float) -> Sector | None:
        """Its terms in a market, if it is busy, or its APs can take off enough for it to sleep."""
        facts, share, sleep = self.facts, self.rules.offered_share, None
        if facts.sleep_gain_per_hour and facts.sleep_load is not None:
            mbps = round((load - facts.sleep_load) * self.capacity_mbps, 6)
            sleep = Sleep(mbps, facts.sleep_gain_per_hour * share) if 0 < mbps <= reach_mbps else None
        if not (sleep or self.is_busy(load)):
            return None
        relief = [
            Relief((high - low) * self.capacity_mbps, gain * share) for low, high, gain in self._steps(load)
        ]
        return Sector(facts.id, relief, sleep)

    def _steps(self, load: float) -> Iterator[tuple[float, float, float]]:
        """From this load down: the lower and upper load of each step, and what a Mbit/s in it costs."""
        top = math.inf
        for floor, cost in reversed(self.rules.cost_per_gb):
            if cost and load > floor:
                yield floor, min(load, top), cost * GB_PER_MBPS_HOUR
            top = floor
