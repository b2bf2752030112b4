"""The exact auction: the integer program's optimum, with VCG payments (equation 9)."""

import math
import time
from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from controller.auction import clock
from controller.auction.loads import Load, offers_of
from controller.auction.problem import Award, Floats, Problem, Seat
from controller.auction.program import OutOfTime
from controller.auction.vcg import clear_district


def run(problem: Problem, bids: Floats, time_limit_seconds: float | None = None) -> Award:
    """Clear each district exactly. Those that the time limit leaves unfinished get the clock's result."""
    deadline = time.monotonic() + (math.inf if time_limit_seconds is None else time_limit_seconds)
    # The clock goes first so that its time counts against the limit. A final could not heed that.
    fallback = Award({}, {}) if time_limit_seconds is None else clock.run(problem, bids, finish=False)
    payments: dict[int, float] = {}
    seats: dict[int, Seat] = {}
    unfinished: set[int] = set()
    for district in districts(problem):
        try:
            award = clear_district(problem, bids, district, deadline)
        except OutOfTime:
            unfinished.update(district)
        else:
            payments |= award.payments
            seats |= award.seats
    payments |= {ap: payment for ap, payment in fallback.payments.items() if ap in unfinished}
    seats |= {customer: seat for customer, seat in fallback.seats.items() if seat[0] in unfinished}
    return Award(payments, seats, cut_short=bool(unfinished))


def districts(problem: Problem) -> list[dict[int, Load]]:
    """Groups of APs that share no customer or sector with any other, smallest first, with each AP's seats."""
    links, aps = problem.usable_links, len(problem.capacity_mbps)
    nodes, shared = aps + len(problem.gain), aps + links.customer
    if problem.sectors:
        sector = problem.sectors.of_customer[links.customer]
        nodes, shared = nodes + len(problem.sectors.terms), np.where(sector < 0, shared, nodes + sector)
    graph = coo_array((np.ones(len(links)), (links.ap, shared)), shape=(nodes, nodes))
    district_of = connected_components(graph, directed=False)[1].tolist()
    groups: defaultdict[int, dict[int, Load]] = defaultdict(dict)
    for ap, offer in offers_of(problem).items():
        groups[district_of[ap]][ap] = offer
    return sorted(groups.values(), key=len)
