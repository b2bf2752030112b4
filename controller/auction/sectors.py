"""What the traffic taken off each sector is worth, with sectors and customers by number."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from controller.auction.market import Market, Sector, sector_value


@dataclass(frozen=True)
class Sectors:
    """Those of a market's sectors in which offloading could earn something."""

    terms: Sequence[Sector]
    of_customer: NDArray[np.intp]
    """Negative for a customer who is in none of them."""
    traffic_mbps: NDArray[np.float64]

    @classmethod
    def of(cls, market: Market) -> "Sectors | None":
        if not market.sectors:
            return None
        most = market.traffic_by_sector(market.customers)
        terms = [sector for sector in market.sectors if value_bought(sector, most[sector.id]) > 0]
        number: dict[str | None, int] = {sector.id: n for n, sector in enumerate(terms)}
        of_customer = np.array([number.get(c.sector, -1) for c in market.customers], np.intp)
        traffic_mbps = np.array([customer.expected_mbps for customer in market.customers], float)
        return cls(terms, of_customer, traffic_mbps) if terms else None

    def offloaded_mbps(self, customers: Iterable[int]) -> dict[int, float]:
        """By sector, for those that these customers are in."""
        chosen, found = np.fromiter(customers, np.intp), defaultdict(list)
        for sector, mbps in zip(
            self.of_customer[chosen].tolist(), self.traffic_mbps[chosen].tolist(), strict=True
        ):
            found[sector].append(mbps)
        return {sector: math.fsum(traffic) for sector, traffic in found.items() if sector >= 0}

    def values(self, customers: Iterable[int]) -> dict[int, float]:
        """By sector, what it is worth to offload these customers."""
        return {n: value_bought(self.terms[n], mbps) for n, mbps in self.offloaded_mbps(customers).items()}

    @cached_property
    def rough_gains(self) -> NDArray[np.float64]:
        """Each customer's share, by traffic, of its sector's value. It only guides searches."""
        value, wanted_mbps = np.zeros(len(self.terms) + 1), np.ones(len(self.terms) + 1)
        for number, most in self.offloaded_mbps(range(len(self.of_customer))).items():
            sector = self.terms[number]
            relief_mbps = math.fsum(step.mbps for step in sector.relief if step.gain_per_mbps)
            sleep_mbps = (
                sector.sleep.mbps if sector.sleep and sector.sleep.gain and sector.sleeps(most) else 0.0
            )
            value[number], wanted_mbps[number] = (
                value_bought(sector, most),
                min(most, max(relief_mbps, sleep_mbps)),
            )
        wanted = wanted_mbps[self.of_customer]
        return np.minimum(self.traffic_mbps, wanted) / wanted * value[self.of_customer]


def value_bought(sector: Sector, mbps: float) -> float:
    """Without the gain of a sector that can sleep as it is."""
    return sector_value(sector, mbps) - sector_value(sector, 0.0)
