"""The paper's Algorithms 1 and 2, as published and with their faults: for research, not for money."""

import numpy as np

from controller.auction.packing import NONE, empty_packing, fits, move, seats_on, seats_taken
from controller.auction.problem import Award, Floats, Problem


def by_utilization(problem: Problem, bids: Floats) -> Award:
    """G.u ranks APs by bid over the airtime that all the customers in range would need."""
    links = problem.links
    return _run(problem, bids, np.bincount(links.ap, links.airtime, len(bids)).tolist())


def by_customers(problem: Problem, bids: Floats) -> Award:
    """G.m ranks APs by bid over the number of customers in range."""
    in_range = np.unique(problem.links.customer * len(bids) + problem.links.ap) % max(len(bids), 1)
    return _run(problem, bids, np.bincount(in_range, minlength=len(bids)).tolist())


def _run(problem: Problem, bids: Floats, weights: list[float]) -> Award:
    price_per_weight = {ap: bid / weights[ap] for ap, bid in enumerate(bids.tolist()) if weights[ap] > 0}
    # Twelve digits, so that a tie is still a tie once an advantage has scaled both bids.
    ranking = sorted(price_per_weight, key=lambda ap: float(f"{price_per_weight[ap]:.12g}"))
    if not ranking:
        return Award({}, {})

    packing = empty_packing(problem, problem.links)
    winners: list[int] = []
    waiting = len(problem.gain)
    # The last AP can never win, because someone has to set the price.
    for ap in ranking[:-1]:
        if not waiting:
            break
        winners.append(ap)
        for seat in sorted(seats_on(packing, ap), key=lambda seat: packing.seats[seat].airtime):
            customer = packing.seats[seat].customer
            if packing.customers[customer].seat == NONE and fits(packing, seat):
                move(packing, customer, seat)
                waiting -= 1
    critical = ranking[len(winners)]
    return Award(
        {ap: price_per_weight[critical] * weights[ap] for ap in winners},
        problem.links.seated(seats_taken(packing)),
    )
