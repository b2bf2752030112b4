"""The paper's integer program, with VCG payments."""

import time
from collections import defaultdict

import pulp

from controller.auction.problem import Award, Floats, Problem, Seat


def run(problem: Problem, bids: Floats, time_limit_seconds: float | None) -> Award:
    deadline = None if time_limit_seconds is None else time.monotonic() + time_limit_seconds
    options = problem.seats(problem.usable_links)
    cut_short = False

    def solve(without: int | None) -> tuple[float, dict[int, Seat]]:
        nonlocal cut_short
        left = None if deadline is None else deadline - time.monotonic()
        if left is not None and left <= 0:
            cut_short = True
            return 0.0, {}
        model = pulp.LpProblem("offload")
        pairs = [(c, seat) for c, seats in enumerate(options) for seat in seats if seat[0] != without]
        if not pairs:
            return 0.0, {}
        x = {ap: model.add_variable(f"x{ap}", cat="Binary") for ap in sorted({s[0] for _, s in pairs})}
        y = {pair: model.add_variable(f"y{n}", cat="Binary") for n, pair in enumerate(pairs)}
        model += pulp.lpSum(float(bids[ap]) * x[ap] for ap in x) - pulp.lpSum(
            float(problem.gain[c]) * v for (c, _), v in y.items()
        )
        once, uplink, air = defaultdict(list), defaultdict(list), defaultdict(list)
        for (c, (ap, radio, airtime)), v in y.items():
            model += v <= x[ap]
            once[c].append(v)
            uplink[ap].append(float(problem.demand_mbps[c]) * v)
            air[ap, radio].append(airtime * v)
        for terms in once.values():
            model += pulp.lpSum(terms) <= 1
        for ap, terms in uplink.items():
            model += pulp.lpSum(terms) <= float(problem.capacity_mbps[ap]) * x[ap]
        for (ap, radio), terms in air.items():
            model += pulp.lpSum(terms) <= float(problem.free_airtime[radio]) * x[ap]
        model.solve(pulp.HiGHS(msg=False, gapRel=0, gapAbs=0, timeLimit=left, threads=1))
        cut_short |= deadline is not None and time.monotonic() >= deadline
        seats = dict(pair for pair, v in y.items() if (v.value() or 0) > 0.5)
        used = sorted({seat[0] for seat in seats.values()})
        return float(bids[used].sum() - problem.gain[list(seats)].sum()), seats

    best, seats = solve(None)
    carried: defaultdict[int, float] = defaultdict(float)
    for customer, seat in seats.items():
        carried[seat[0]] += float(problem.gain[customer])
    payments = {
        ap: min(gain, solve(ap)[0] - best + float(bids[ap]))
        for ap, gain in carried.items()
        if gain >= bids[ap]
    }
    return Award(payments, {c: seat for c, seat in seats.items() if seat[0] in payments}, cut_short)
