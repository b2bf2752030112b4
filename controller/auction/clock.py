"""A deferred-acceptance auction: reject the AP least worth its bid, until all that remain are worth it.

Each active AP has a *plan* for moving its customers to the others, a *loss*, which is the gain of
those whom the plan cannot place, and a *weight*. Its *score* is (bid - loss) / weight, and the
highest positive score is rejected next. Its *price* is the highest bid with which it would have
come this far, and is what it is paid if it wins.

The invariant: nothing but its own score depends on the bid of an active AP. No plan, weight,
search order, effort limit or moment of re-planning may. That makes each price a threshold, and
bidding one's true cost the best one can do. To keep it plain, only `_Queue` is given the bids.
"""

import heapq
import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from controller.auction.collector import collector_paused
from controller.auction.compiled import searcher
from controller.auction.problem import SLACK, Award, Floats, Indices, Problem
from controller.auction.weights import Weights

_EFFORT = 300
"""Seats looked at in making room for one customer."""
_REWEIGH_AFTER = 0.15
"""The share of the active APs that is rejected between one weighing and the next."""


@collector_paused()
def run(problem: Problem, bids: Floats) -> Award:
    return _Clock(problem, _Queue(bids)).run()


def _by_gain_for_the_room(problem: Problem) -> Indices:
    """The order of a knapsack, which matters where there is not room for everyone."""
    links = problem.usable_links
    share_of_ap = np.maximum(
        (problem.demand_mbps[links.customer] + SLACK) / (problem.capacity_mbps[links.ap] + SLACK),
        links.airtime / (problem.free_airtime[links.radio] + SLACK),
    )
    upstream = problem.up.demand_mbps[links.customer] / (problem.up.capacity_mbps[links.ap] + SLACK)
    share_of_ap = np.maximum(share_of_ap, upstream)
    best = np.zeros(len(problem.gain))
    np.maximum.at(best, links.customer, problem.gain[links.customer] / share_of_ap)
    return np.argsort(-best, kind="stable")


class _Queue:
    """The active APs by score. It gives away nothing about an AP until it rejects that AP."""

    def __init__(self, bids: Floats) -> None:
        self._bids = bids
        self._scores = [0.0] * len(bids)
        # Entries are (-score, -AP). A ranking feeds the heap an entry at a time, which keeps it small.
        self._heap: list[tuple[float, int]] = []
        self._ranking: Iterator[tuple[float, int]] = iter(())

    def score(self, ap: int, loss: float, weight: float) -> None:
        score = (self._bids.item(ap) - loss) / weight
        if score > 0 and score != self._scores[ap]:
            heapq.heappush(self._heap, (-score, -ap))
        self._scores[ap] = score

    def score_all(self, active: NDArray[np.bool_], losses: Floats, weights: Floats) -> None:
        scores = np.where(active, (self._bids - losses) / weights, 0.0)
        positive = np.flatnonzero(scores > 0)
        ranked = positive[np.argsort(scores[positive], kind="stable")][::-1]
        self._scores = scores.tolist()
        self._heap = []
        self._ranking = zip((-scores[ranked]).tolist(), (-ranked).tolist(), strict=True)

    def reject(self) -> tuple[int, float] | None:
        """The AP with the highest positive score, the last listed in a tie, and that score."""
        while (fed := next(self._ranking, None)) or self._heap:
            negated_score, negated_ap = (
                heapq.heappushpop(self._heap, fed) if fed else heapq.heappop(self._heap)
            )
            if self._scores[-negated_ap] == -negated_score:
                self._scores[-negated_ap] = 0.0
                return -negated_ap, -negated_score
        return None


class _Rejections:
    """The scores rejected so far, kept so that the least since any moment is found by bisection."""

    def __init__(self) -> None:
        self.count = 0
        self._moments: list[int] = []
        self._scores: list[float] = []

    def add(self, score: float) -> None:
        while self._scores and self._scores[-1] >= score:
            del self._moments[-1], self._scores[-1]
        self._moments.append(self.count)
        self._scores.append(score)
        self.count += 1

    def least_since(self, moment: int) -> float:
        return self._scores[bisect_left(self._moments, moment)] if moment < self.count else math.inf

    def least_since_each(self, moments: list[int]) -> Floats:
        return np.append(self._scores, math.inf)[np.searchsorted(self._moments, moments)]


class _Clock:
    def __init__(self, problem: Problem, queue: _Queue) -> None:
        aps = len(problem.capacity_mbps)
        self._customers = _by_gain_for_the_room(problem)
        self._queue = queue
        self._links = problem.usable_links
        self._search, self._packing = searcher(problem, self._links)
        self._weights = Weights(problem)
        self._rejections = _Rejections()
        self._active = np.bincount(problem.usable_links.ap, minlength=aps) > 0
        self._plans = self._search.no_plans(aps)
        self._loss = np.zeros(aps)
        """Infinite for an AP that is sure to win."""
        self._weight = [1.0] * aps
        self._price = [math.inf] * aps
        self._priced_at = [0] * aps

    def run(self) -> Award:
        self._search.seat_the_waiting(self._packing, self._customers, _EFFORT)
        self._replan(self._active_aps())
        while self._reject_some(self._reweigh()):
            pass
        payments = {ap: min(self._update_price(ap), self._loss.item(ap)) for ap in self._active_aps()}
        self._search.seat_the_waiting(self._packing, self._customers, 0)
        return Award(payments, self._links.seated(self._search.seats_taken(self._packing)))

    def _active_aps(self) -> list[int]:
        aps: list[int] = np.flatnonzero(self._active).tolist()
        return aps

    def _reweigh(self) -> int:
        """Returns the number of rejections for which the new weights stand."""
        offers = self._loss + np.array(self._weight) * self._rejections.least_since_each(self._priced_at)
        self._price = np.minimum(self._price, offers).tolist()
        self._priced_at = [self._rejections.count] * len(self._loss)
        weights = self._weights.among(self._active, needed=self._loss > 0)
        self._weight = weights.tolist()
        self._queue.score_all(self._active, self._loss, weights)
        return 1 + int(_REWEIGH_AFTER * np.count_nonzero(self._active))

    def _reject_some(self, count: int) -> bool:
        """False once no score is positive."""
        for _ in range(count):
            if not (rejected := self._queue.reject()):
                return False
            ap, score = rejected
            self._rejections.add(score)
            self._active[ap] = False
            self._replan(sorted(set(self._search.carry_out(self._packing, self._plans, ap)) - {ap}))
        return True

    def _replan(self, aps: list[int]) -> None:
        prices = np.array([self._update_price(ap) for ap in aps], float)
        which = np.array(aps, np.intp)
        for ap in self._search.draw_up(self._packing, self._plans, self._loss, which, prices, _EFFORT):
            self._queue.score(ap, self._loss.item(ap), self._weight[ap])

    def _update_price(self, ap: int) -> float:
        """Lower the price by the rejections since the last update. Due before its loss or weight changes."""
        offer = self._loss.item(ap) + self._weight[ap] * self._rejections.least_since(self._priced_at[ap])
        self._priced_at[ap] = self._rejections.count
        if offer < self._price[ap]:
            self._price[ap] = offer
        return self._price[ap]
