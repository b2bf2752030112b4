"""One district's optimum, with VCG payments (equation 9)."""

import math
from collections import defaultdict
from collections.abc import Mapping

from controller.auction.loads import Load
from controller.auction.problem import Award, Floats, Problem
from controller.auction.program import Program


def clear_district(
    problem: Problem,
    bids: Floats,
    offers: Mapping[int, Load],
    deadline: float = math.inf,
    ceilings: Mapping[int, float] | None = None,
) -> Award:
    """An AP with a ceiling is paid no more than that."""
    program = Program(problem, bids, offers, deadline)
    best = program.solve()
    carried: defaultdict[int, float] = defaultdict(float)
    for (ap, _, _), gain in zip(best.seats.values(), problem.gains(best.seats).tolist(), strict=True):
        carried[ap] += gain
    if problem.sectors:
        for ap in carried:
            carried[ap] = problem.value(best.seats) - problem.value(
                {c: s for c, s in best.seats.items() if s[0] != ap}
            )
    payments = {}
    for ap, gain in carried.items():
        # Without the AP its customers could go back to cellular, so only rounding could pass their gain.
        most, others = min(gain, (ceilings or {}).get(ap, math.inf)), best.objective - float(bids[ap])
        payments[ap] = min(program.least_without(ap, others + most) - others, most)
    return Award(payments, best.seats)
