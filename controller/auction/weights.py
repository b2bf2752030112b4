"""How useful each AP looks, judged without its bid. The clock lets a useful AP ask for more.

Only operations that IEEE 754 rounds exactly are used, so that a stored market clears the same way
on any machine.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.auction.packing import NONE
from controller.auction.problem import SLACK, Floats, Indices, Links, Problem
from controller.auction.split import Split

# Both were tuned on seeded markets, where the cost is flat around them.
_RIVALRY_FLOOR = 2.0
"""Added to the rivalry for each customer, so that one with no other AP does not outweigh the rest."""
_PULL_OF_THE_NEEDED = 5.0
"""A needed AP will probably be leased anyway, which makes its room nearly free and a strong rival."""
_TINY = 1e-9


class Weights:
    """An AP's weight is the root of the customers it could carry, each divided by the rivalry for it."""

    def __init__(self, problem: Problem) -> None:
        self._aps = len(problem.capacity_mbps)
        links, would_fit = _room(problem)
        # An AP gives its room to each customer in this proportion.
        chance = np.minimum(1.0, would_fit / np.bincount(links.ap)[links.ap])
        self._all_links: tuple[NDArray[Any], ...] = (links.ap, links.customer, chance)
        self._live = np.ones(self._aps, bool)
        self._links: tuple[NDArray[Any], ...] = self._all_links
        """Those of the last weighing, from which the next usually takes only some."""

    def among(self, active: NDArray[np.bool_], needed: NDArray[np.bool_]) -> Floats:
        """Every AP's weight, given those still in the auction and those whose leaving would lose gain."""
        if (active & ~self._live).any():
            self._links = self._all_links
        live, self._live = np.flatnonzero(active[self._links[0]]), active.copy()
        ap, customer, chance = self._links = tuple(column[live] for column in self._links)
        pull = chance * (1 + _PULL_OF_THE_NEEDED * needed[ap] * chance * chance)
        rivalry = np.bincount(customer, pull)[customer] - pull + _RIVALRY_FLOOR
        return np.sqrt(np.bincount(ap, chance / rivalry, self._aps)) + _TINY


class SectorWeights:
    """For a market with sectors or presumed rivals. Traffic counts in proportion, since a sector buys Mbit/s.

    An active AP's reports are not read, even for its rivals' weights. Overlaps stand in for them.
    """

    def __init__(self, problem: Problem, split: Split) -> None:
        self._aps, self._rivals = len(problem.capacity_mbps), problem.rivals
        links, would_fit = _room(split.problem)
        customer, gain = split.customer[links.customer], problem.gain
        traffic = problem.sectors.rough_gains if problem.sectors else np.zeros(len(gain))
        if not (mean := math.fsum((gain + traffic).tolist()) / len(gain)):
            gain, mean = np.ones(len(gain)), 1.0
        # Both are relative, so that the unit of money does not matter.
        self._gain, self._traffic = gain[customer] / mean, traffic[customer] / mean
        self._links, self._would_fit = links, would_fit
        self._host, self._is_reported = split.host[links.customer], split.twin[links.customer] != NONE

    def among(self, active: NDArray[np.bool_], needed: NDArray[np.bool_]) -> Floats:
        """As `Weights.among`."""
        live = np.flatnonzero(active[self._links.ap] & ~np.append(active, False)[self._host])
        weights = self._carried(live, active, self._traffic[live], np.zeros(self._aps), 1.0)
        if (gain := self._gain[live]).any():
            weights += np.sqrt(
                self._carried(live, active, gain, _PULL_OF_THE_NEEDED * needed.astype(float), _RIVALRY_FLOOR)
            )
        return weights + _TINY

    def _carried(
        self, live: Indices, active: NDArray[np.bool_], worth: Floats, extra_pull: Floats, floor: float
    ) -> Floats:
        """By AP, the worth of the customers it could carry, each divided by the rivalry for it."""
        ap, customer, rivals = self._links.ap[live], self._links.customer[live], self._rivals
        chance = np.minimum(1.0, self._would_fit[live] / self._by_ap(ap)[ap])
        pull = chance * (1 + extra_pull[ap] * chance * chance)
        rivalry = np.bincount(customer, pull)[customer] - pull + floor
        if not rivals:
            return self._by_ap(ap, worth * chance / rivalry)
        near, shown = rivals.chance * active[rivals.other], rivals.shown * self._is_reported[live]
        presumed = rivalry + self._by_ap(rivals.ap, near * (1 + extra_pull[rivals.other]))[ap]
        own = self._by_ap(ap, worth * chance * ((1 - shown) / rivalry + shown / presumed))
        within_reach = self._by_ap(ap, worth * shown / (presumed + 1))
        return own + self._by_ap(rivals.other, near * within_reach[rivals.ap])

    def _by_ap(self, ap: Indices, amounts: Floats | None = None) -> Floats:
        return np.bincount(ap, amounts, self._aps).astype(float, copy=False)


def _room(problem: Problem) -> tuple[Links, Floats]:
    """Each AP's best link to each customer, and how many such customers would fill the AP."""
    links = problem.usable_links
    pairs = links.customer * len(problem.capacity_mbps) + links.ap
    order = np.argsort(pairs, kind="stable")
    links = links.where(order[np.diff(pairs[order], prepend=-1) != 0])  # Each AP's best radio.
    demand = np.maximum(problem.demand_mbps[links.customer], _TINY)
    would_fit = np.minimum(
        np.floor((problem.capacity_mbps[links.ap] + 2 * SLACK) / demand),
        (problem.free_airtime[links.radio] + SLACK) / np.maximum(links.airtime, _TINY),
    )
    up_mbps = np.maximum(problem.up.demand_mbps[links.customer], _TINY * _TINY)
    would_fit = np.minimum(would_fit, np.floor((problem.up.capacity_mbps[links.ap] + 2 * SLACK) / up_mbps))
    return links, would_fit
