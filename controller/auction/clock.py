"""A deferred-acceptance auction: reject the AP least worth its bid, until all that remain are worth it.

Each active AP has a *plan* for moving its customers to the others, a *loss*, which is the gain of
those whom the plan cannot place, and a *weight*. Its *score* is (bid - loss) / weight, and the
highest positive score is rejected next. Its *price* is the highest bid with which it would have
come this far, and is what it is paid if it wins.

The invariant: nothing but its own score depends on the bid of an active AP. No plan, weight,
search order, effort limit or moment of re-planning may. That makes each price a threshold, and
bidding one's true cost the best one can do. Bids go only into the `Queue`, and into finals.

Sectors and presumed rivals change only how a loss and a weight are found: see `losses` and `split`.

A district whose survivors are few enough leaves the clock for a *final*, an exact auction among them.
To win, an AP must reach the final and win there, so it is paid the lesser of the two thresholds.
"""

import math

import numpy as np

from controller.auction.compiled import searcher, table_for
from controller.auction.descent import Queue
from controller.auction.finish import Finals, on_their_best_links
from controller.auction.loads import offers_of
from controller.auction.losses import no_losses
from controller.auction.packing import NONE
from controller.auction.prices import Scores, no_rejections, prices_now
from controller.auction.problem import SLACK, Award, Floats, Indices, Problem
from controller.auction.split import Split
from controller.auction.weights import SectorWeights, Weights

_EFFORT = 300
"""Seats looked at in making room for one customer."""
_REWEIGH_AFTER = 0.15
"""The share of the active APs that is rejected between one weighing and the next."""


def run(problem: Problem, bids: Floats, finish: bool = True) -> Award:
    """Without `finish` the clock decides every district itself."""
    clock = _Clock(problem, bids, Finals(problem) if finish else None)
    award = clock.run()
    finals = Award({}, {})
    for prices in clock.finalists:
        # The solver is slow to import, and a large market never needs it.
        from controller.auction.vcg import clear_district

        final = clear_district(problem, bids, offers_of(problem, list(prices)), ceilings=prices)
        finals.payments.update(final.payments)
        finals.seats.update(final.seats)
    if not finals.seats:
        return award
    return Award(award.payments | finals.payments, award.seats | on_their_best_links(problem, finals))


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


class _Clock:
    def __init__(self, problem: Problem, bids: Floats, finals: Finals | None) -> None:
        aps = len(problem.capacity_mbps)
        self._active = np.bincount(problem.usable_links.ap, minlength=aps) > 0
        self._split, self._losses = None, None
        if problem.sectors or problem.rivals:
            self._split = Split.of(problem)
            self._losses = no_losses(problem, self._split, self._active, table_for(self._split.problem))
        self._weights = SectorWeights(problem, self._split) if self._split else Weights(problem)
        problem = self._split.problem if self._split else problem
        self._customers = _by_gain_for_the_room(problem)
        self._bids, self._finals = bids, finals
        self.finalists: list[dict[int, float]] = []
        """For each final, its APs' prices."""
        self._links, self._present = problem.usable_links, np.zeros(0, np.intp)
        if problem.stay_gain is not None:
            # Each customer starts where it is, and prefers that to any other seat.
            self._links = self._links.where(np.lexsort((~problem.stays(self._links), self._links.customer)))
            present = np.flatnonzero(problem.stays(self._links))
            if self._split:
                present = present[self._split.host[self._links.customer[present]] == NONE]
            turn = np.argsort(self._customers)[self._links.customer[present]]
            self._present = present[np.argsort(turn, kind="stable")]
        self._search, self._packing = searcher(problem, self._links)
        self._rejections = no_rejections(aps)
        self._plans = self._search.no_plans(aps)
        self._standing = Scores(np.zeros(aps), np.ones(aps), np.full(aps, math.inf), np.zeros(aps, np.intp))

    def run(self) -> Award:
        """For the districts that reach no final."""
        self._search.take_if_free(self._packing, self._present)
        self._seat_the_waiting(_EFFORT)
        self._reject_some(0, spoilt=np.flatnonzero(self._active))
        while self._reject_some(self._reweigh(), spoilt=np.zeros(0, np.intp)):
            pass
        winners = np.flatnonzero(self._active)
        prices = np.minimum(prices_now(self._standing, self._rejections), self._standing.loss)
        payments = dict(zip(winners.tolist(), prices[winners].tolist(), strict=True))
        self._seat_the_waiting(0)
        seats = self._links.seated(self._search.seats_taken(self._packing))
        if self._split:
            seats = dict(zip(self._split.customer[list(seats)].tolist(), seats.values(), strict=True))
        if self.finalists:
            seats = {customer: seat for customer, seat in seats.items() if seat[0] in payments}
        return Award(payments, seats)

    def _seat_the_waiting(self, effort: int) -> None:
        if not self._split:
            self._search.seat_the_waiting(self._packing, self._customers, effort)
            return
        customer, is_twin = self._split.customer, self._split.host[self._customers] != NONE
        for turn in (self._customers[~is_twin], self._customers[is_twin]):
            seated = customer[
                self._links.customer[np.array(self._search.seats_taken(self._packing), np.intp)]
            ]
            self._search.seat_the_waiting(self._packing, turn[~np.isin(customer[turn], seated)], effort)

    def _reweigh(self) -> int:
        """Returns the number of rejections for which the new weights stand."""
        standing = self._standing
        standing.price[:] = prices_now(standing, self._rejections)
        standing.priced_at[:] = self._rejections.counts[0]
        for aps in self._finals.ready(self._active) if self._finals else ():
            self.finalists.append(dict(zip(aps.tolist(), standing.price[aps].tolist(), strict=True)))
            self._active[aps] = False
        standing.weight[:] = self._weights.among(self._active, needed=standing.loss > 0)
        return 1 + int(_REWEIGH_AFTER * np.count_nonzero(self._active))

    def _reject_some(self, count: int, spoilt: Indices) -> bool:
        """False once no score is positive."""
        state = (self._packing, self._plans, self._standing, self._rejections)
        rejected = self._search.reject_some(*state, self._queue(), spoilt, count, _EFFORT, self._losses)
        self._active[rejected] = False
        return len(rejected) == count

    def _queue(self) -> Queue:
        """In a tie, the AP listed last goes first."""
        scores = np.where(self._active, (self._bids - self._standing.loss) / self._standing.weight, 0.0)
        positive = np.flatnonzero(scores > 0)
        return Queue(self._bids, scores, positive[np.argsort(scores[positive], kind="stable")[::-1]])
