"""The exact auction: the integer program's optimum, with VCG payments (equation 9)."""

import math
import time
from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from controller.auction import clock
from controller.auction.loads import Load
from controller.auction.problem import Award, Floats, Problem, Seat
from controller.auction.program import OutOfTime, Program


def run(problem: Problem, bids: Floats, time_limit_seconds: float | None = None) -> Award:
    """Clear each district exactly. Those that the time limit leaves unfinished get the clock's result."""
    deadline = time.monotonic() + (math.inf if time_limit_seconds is None else time_limit_seconds)
    # The clock goes first so that its time counts against the limit.
    fallback = Award({}, {}) if time_limit_seconds is None else clock.run(problem, bids)
    payments: dict[int, float] = {}
    seats: dict[int, Seat] = {}
    unfinished: set[int] = set()
    for district in districts(problem):
        try:
            award = _clear(problem, bids, district, deadline)
        except OutOfTime:
            unfinished.update(district)
        else:
            payments |= award.payments
            seats |= award.seats
    payments |= {ap: payment for ap, payment in fallback.payments.items() if ap in unfinished}
    seats |= {customer: seat for customer, seat in fallback.seats.items() if seat[0] in unfinished}
    return Award(payments, seats, cut_short=bool(unfinished))


def districts(problem: Problem) -> list[dict[int, Load]]:
    """Groups of APs that share no customer with any other group, smallest first, with each AP's seats."""
    links, aps = problem.usable_links, len(problem.capacity_mbps)
    nodes = aps + len(problem.gain)
    graph = coo_array((np.ones(len(links)), (links.ap, aps + links.customer)), shape=(nodes, nodes))
    district_of = connected_components(graph, directed=False)[1].tolist()
    offers = defaultdict(list)
    for customer, seats in enumerate(problem.seats(links)):
        for seat in seats:
            offers[seat[0]].append((customer, seat))
    groups: defaultdict[int, dict[int, Load]] = defaultdict(dict)
    for ap, offer in sorted(offers.items()):
        groups[district_of[ap]][ap] = tuple(offer)
    return sorted(groups.values(), key=len)


def _clear(problem: Problem, bids: Floats, district: dict[int, Load], deadline: float) -> Award:
    program = Program(problem, bids, district, deadline)
    best = program.solve()
    carried: defaultdict[int, float] = defaultdict(float)
    for customer, (ap, _, _) in best.seats.items():
        carried[ap] += float(problem.gain[customer])
    payments = {
        # Without the AP its customers could go back to cellular, so only rounding could pass their gain.
        ap: min(program.solve(without=ap).objective - best.objective + float(bids[ap]), gain)
        for ap, gain in carried.items()
    }
    return Award(payments, best.seats)
