"""Which of the clock's districts to finish exactly, and the seating afterwards. Nothing here knows a bid."""

import numpy as np
from numpy.typing import NDArray

from controller.auction.packing import NONE, empty_packing, free_seat, move, seats_taken
from controller.auction.problem import Award, Indices, Links, Problem, Seat

MOST_APS, MOST_LINKS = 70, 300
"""Of one district's survivors."""
MOST_LINKS_PER_AP = 5
"""With more, an AP can be filled in so many ways that even a small district takes seconds."""
BUDGET_LINKS = 2000
"""Of all that one auction finishes."""
LARGEST_MARKET_LINKS = 30_000
"""Beyond this the budget would buy too little to be worth the search for districts."""


class Finals:
    def __init__(self, problem: Problem) -> None:
        self._links, self._budget = problem.usable_links, BUDGET_LINKS
        if len(self._links) >= LARGEST_MARKET_LINKS:
            self._budget = 0
        # VCG would pay a whole sleep gain to each AP that is needed, and pay an AP for hiding its rivals.
        self._bars_a_final = np.zeros(len(problem.gain), bool)
        if problem.sectors:
            self._bars_a_final |= problem.sectors.of_customer >= 0
        if problem.rivals:
            self._bars_a_final |= problem.rivals.reporter >= 0
        if self._bars_a_final.all():
            self._budget = 0

    def ready(self, active: NDArray[np.bool_]) -> list[Indices]:
        """The APs of each district that is to be finished now. A lone AP has the clock's own answer."""
        if not self._budget:
            return []
        links = self._links.where(active[self._links.ap])
        district = _districts(links, len(active))
        aps, sizes = (
            np.bincount(district[active], minlength=len(active)),
            np.bincount(district[links.ap], minlength=len(active)),
        )
        aps[district[links.ap[self._bars_a_final[links.customer]]]] = 0
        ready = []
        for number in np.flatnonzero(
            (aps > 1) & (aps <= MOST_APS) & (sizes <= np.minimum(MOST_LINKS, MOST_LINKS_PER_AP * aps))
        ).tolist():
            if sizes[number] <= self._budget:
                self._budget -= int(sizes[number])
                ready.append(np.flatnonzero(active & (district == number)))
        return ready


def on_their_best_links(problem: Problem, award: Award) -> dict[int, Seat]:
    """A solver cares only that a customer fits. Each moves to a faster link among the winners, if it can."""
    links = problem.usable_links
    links = links.where(np.isin(links.ap, list(award.payments)) & np.isin(links.customer, list(award.seats)))
    packing = empty_packing(problem, links)
    for number, seat in enumerate(packing.seats):
        if award.seats[seat.customer][1] == seat.radio:
            move(packing, seat.customer, number)
    for number, customer in enumerate(packing.customers):
        if customer.seat != NONE and not packing.seats[customer.seat].stay_gain:
            _, old = move(packing, number, NONE)
            best = free_seat(packing, number, NONE)
            move(packing, number, old if best == NONE else best)
    return links.seated(seats_taken(packing))


def _districts(links: Links, aps: int) -> Indices:
    """For each AP, the first that it shares a customer with, however indirectly."""
    district = np.arange(aps)
    while True:
        least = np.full(links.customer.max(initial=0) + 1, aps)
        np.minimum.at(least, links.customer, district[links.ap])
        merged = district.copy()
        np.minimum.at(merged, links.ap, least[links.customer])
        if np.array_equal(merged := merged[merged], district):
            return district
        district = merged
