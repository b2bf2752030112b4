"""The paper's integer program (equations 2 to 8), built once and solved exactly many times.

An AP that can be filled in only a few ways gets one variable for each, in place of one for each
link. The optimum is the same, but the linear relaxation lies so close to it that many solves end
a few pivots from the last one's basis, with no branching.
"""

import math
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import pulp

from controller.auction.loads import Load, full_loads
from controller.auction.problem import Floats, Problem, Seat
from controller.auction.sectors import Sectors

_LARGEST_GAIN = 100.0
"""Money is rescaled to this, because the solver's tolerances are absolute."""
_LEAST_MONEY = 1e-200
"""Rescaling from any less would overflow."""
_WHOLE = 1e-9
_SLEEP_SCALE = 100.0
"""Traffic is rescaled so that a sleep takes this much, and the solver's tolerance is within the market's."""
_GAP = 1e-7
_MOST_BRANCHES = 60
_EXACT_SEARCH = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": _GAP,
    "mip_feasibility_tolerance": _WHOLE,
    # With so tight a relaxation, these cost more time than they save.
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}


class OutOfTime(Exception):
    """The deadline passed before an optimum was proved."""


class _Infeasible(Exception):
    """Only a branch can be."""


@dataclass(frozen=True, slots=True)
class Solution:
    objective: float
    seats: dict[int, Seat]


class Program:
    def __init__(self, problem: Problem, bids: Floats, offers: Mapping[int, Load], deadline: float) -> None:
        """`offers` holds every usable seat of each AP, and `deadline` is on the monotonic clock."""
        self._problem, self._bids, self._deadline = problem, bids, deadline
        self._seconds_left()
        self._model = pulp.LpProblem("offload")
        self._load_of: dict[str, Load] = {}
        customers = sorted({customer for offer in offers.values() for customer, _ in offer})
        largest = float(problem.gain[customers].max() + problem.stay_gains.max())
        largest += max(problem.sectors.values(customers).values(), default=0.0) if problem.sectors else 0.0
        self._scale = _LARGEST_GAIN / max(largest or 1.0, _LEAST_MONEY)
        self._sleeps: list[Any] = []
        leased = self._formulate(offers, customers)
        self._model.solve(pulp.HiGHS(mip=False, msg=False, timeLimit=self._seconds_left()))

        # From here on HiGHS is driven directly, since PuLP 3 would build it afresh for every solve.
        self._relaxation = self._model.solverModel
        column = {variable.name: number for number, variable in enumerate(self._model.variables())}
        self._lease_column = {ap: column[variable.name] for ap, variable in leased.items()}
        self._load_columns = np.array([column[name] for name in self._load_of])
        self._lease_columns = np.array([column[each.name] for each in (*leased.values(), *self._sleeps)])
        self._whole_columns = np.append(self._load_columns, self._lease_columns)
        self._loads = list(self._load_of.values())
        self._costs = np.array(self._relaxation.getLp().col_cost_)
        self._found = [np.zeros(len(column))]
        self._least, self._branches = 0.0, 0

    def lower_bound(self) -> float:
        """No outcome has a lower objective. Quick even where the optimum is out of reach."""
        self._run(self._relaxation)
        return float(self._relaxation.getObjectiveValue()) / self._scale

    def solve(self, without: int | None = None) -> Solution:
        """The optimum, or the optimum if this AP were absent."""
        if without is None:
            values = self._minimise(self._found)
        else:
            column = self._lease_column[without]
            self._relaxation.changeColBounds(column, 0, 0)
            values = self._minimise([found for found in self._found if found[column] < 0.5])
            self._relaxation.changeColBounds(column, 0, 1)
        self._found.append(values)
        return self._solution(values)

    def _solution(self, values: Floats) -> Solution:
        chosen = np.flatnonzero(values[self._load_columns] > 0.5)
        # A customer in two chosen loads needs only one of them. Its present AP comes last, and so counts.
        pairs = [pair for number in chosen.tolist() for pair in self._loads[number]]
        seats = dict(sorted(pairs, key=lambda pair: self._stays(pair[0], pair[1][0])))
        winners = list({ap for ap, _, _ in seats.values()})
        return Solution(math.fsum(self._bids[winners]) - self._problem.value(seats), seats)

    def least_without(self, ap: int, below: float) -> float:
        """The optimum's objective if this AP were absent. Where that is not `below` this, it may be any more.

        A few branches on the warm relaxation usually settle it, sooner than HiGHS can start a search.
        """
        column = self._lease_column[ap]

        def best_known() -> Floats:
            return min((found for found in self._found if found[column] < 0.5), key=self._costs.dot)

        self._least, self._branches = min(below * self._scale, self._costs.dot(best_known())), 0
        return (self._solution(best_known()) if self._branch(column, 0) else self.solve(without=ap)).objective

    def _branch(self, column: int, value: int) -> bool:
        """Find the best with this column so fixed, if it is under `_least`. False if that takes too long."""
        self._branches += 1
        if self._branches > _MOST_BRANCHES:
            return False
        highs = self._relaxation
        highs.changeColBounds(column, value, value)
        try:
            values = self._run(highs)
            if (objective := highs.getObjectiveValue()) >= self._least - _GAP:
                return True
            # Which APs are leased, and which sectors sleep, decides more than how each is filled.
            for columns in (self._lease_columns, self._load_columns):
                if (doubt := np.minimum(values, 1 - values)[columns]).max() > _WHOLE:
                    chosen = int(columns[np.argmax(doubt * (1 + np.abs(self._costs[columns])))])
                    return self._branch(chosen, 1) and self._branch(chosen, 0)
            self._least = objective
            self._found.append(values)
            return True
        except _Infeasible:
            return True
        finally:
            highs.changeColBounds(column, 0, 1)

    def _stays(self, customer: int, ap: int) -> bool:
        return bool(self._problem.stay_gains[customer] and self._problem.current_ap[customer] == ap)

    def _formulate(self, offers: Mapping[int, Load], customers: list[int]) -> dict[int, Any]:
        model, gain = self._model, self._problem.gain
        leased = {ap: model.add_variable(f"lease{ap}", 0, 1) for ap in offers}
        served = {customer: model.add_variable(f"serve{customer}", 0, 1) for customer in customers}
        carriers, keepers = defaultdict(list), defaultdict(list)
        for ap, offer in offers.items():
            self._seconds_left()
            loads = full_loads(self._problem, offer)
            for variable in (
                self._by_load(leased[ap], loads) if loads else self._by_link(ap, leased[ap], offer)
            ):
                for customer, _ in self._load_of[variable.name]:
                    carriers[customer].append(variable)
                    if self._stays(customer, ap):
                        keepers[customer].append(variable)
        for customer in customers:
            model += served[customer] <= pulp.lpSum(carriers[customer])
        stayed = {customer: model.add_variable(f"stay{customer}", 0, 1) for customer in keepers}
        for customer, variable in stayed.items():
            model += variable <= pulp.lpSum(keepers[customer])
        # A bid above all the gains together loses whatever it is, and a huge one would upset the solver.
        hopeless = 2 * _LARGEST_GAIN * len(customers)
        values = self._sector_values(sectors, served) if (sectors := self._problem.sectors) else []
        bids = pulp.lpSum(min(self._scale * float(self._bids[ap]), hopeless) * leased[ap] for ap in offers)
        gains = pulp.lpSum(self._scale * float(gain[c]) * served[c] for c in customers)
        stays = pulp.lpSum(self._scale * float(self._problem.stay_gains[c]) * stayed[c] for c in stayed)
        model += bids - gains - stays - pulp.lpSum(values)
        return leased

    def _sector_values(self, sectors: Sectors, served: Mapping[int, Any]) -> list[Any]:
        """The objective's terms. Gains fall from step to step, so the steps fill in order by themselves."""
        model, traffic, values = self._model, defaultdict(list), []
        for customer, variable in served.items():
            traffic[int(sectors.of_customer[customer])].append(
                (float(sectors.traffic_mbps[customer]), variable)
            )
        for number, most in sectors.offloaded_mbps(served).items():
            if not most:
                continue
            sector, filled, left = sectors.terms[number], [], most
            for place, step in enumerate(sector.relief):
                if (mbps := min(step.mbps, left)) > 0:
                    share, left = model.add_variable(f"relief{number}_{place}", 0, 1), left - mbps
                    filled.append((mbps, share))
                    values.append(self._scale * (step.gain_per_mbps * mbps) * share)
            if filled:
                # No customer can do more than fill every step, and saying so tightens the relaxation.
                wanted = math.fsum(mbps for mbps, _ in filled)
                model += _in_shares(filled, wanted) <= _in_shares(traffic[number], wanted)
            if sector.sleep and sector.sleep.mbps and sector.sleeps(most):
                self._sleeps.append(sleeps := model.add_variable(f"sleep{number}", 0, 1))
                model += _SLEEP_SCALE * sleeps <= _SLEEP_SCALE * _in_shares(
                    traffic[number], sector.sleep.mbps
                )
                values.append(self._scale * sector.sleep.gain * sleeps)
        return values

    def _by_load(self, leased: Any, loads: list[Load]) -> list[Any]:
        variables = [self._variable_for(load) for load in loads]
        self._model += pulp.lpSum(variables) == leased
        return variables

    def _by_link(self, ap: int, leased: Any, offer: Load) -> list[Any]:
        """Equations 3, 5 and 6, each divided by its limit so that the solver's tolerance is relative."""
        problem = self._problem
        variables = [self._variable_for((pair,)) for pair in offer]
        uplink, upstream, airtimes = [], [], defaultdict(list)
        for variable, (customer, (_, radio, airtime)) in zip(variables, offer, strict=True):
            self._model += variable <= leased
            uplink.append(_share(problem.demand_mbps[customer], problem.capacity_mbps[ap]) * variable)
            if share := _share(problem.up.demand_mbps[customer], problem.up.capacity_mbps[ap]):
                upstream.append(share * variable)
            airtimes[radio].append(_share(airtime, problem.free_airtime[radio]) * variable)
        for shares in filter(None, (uplink, upstream, *airtimes.values())):
            self._model += pulp.lpSum(shares) <= leased
        return variables

    def _variable_for(self, load: Load) -> Any:
        variable = self._model.add_variable(f"load{len(self._load_of)}", 0, 1)
        self._load_of[variable.name] = load
        return variable

    def _minimise(self, feasible: list[Floats]) -> Floats:
        relaxed = self._run(self._relaxation)
        if np.all(np.minimum(relaxed, 1 - relaxed)[self._whole_columns] <= _WHOLE):
            return relaxed

        search = highspy.Highs()
        for option, value in _EXACT_SEARCH.items():
            search.setOptionValue(option, value)
        search.passModel(self._relaxation.getLp())
        whole = self._whole_columns
        search.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        start = highspy.HighsSolution()
        start.col_value = min(feasible, key=lambda values: math.fsum(values * self._costs))
        search.setSolution(start)
        return self._run(search)

    def _run(self, highs: Any) -> Floats:
        # HiGHS counts its limit over all the runs of one model.
        highs.setOptionValue("time_limit", highs.getRunTime() + self._seconds_left())
        highs.run()
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kTimeLimit:
            raise OutOfTime
        if status == highspy.HighsModelStatus.kInfeasible:
            raise _Infeasible
        if status != highspy.HighsModelStatus.kOptimal:
            raise RuntimeError(f"HiGHS failed: {highs.modelStatusToString(status)}")
        return np.array(highs.getSolution().col_value)

    def _seconds_left(self) -> float:
        if (seconds := self._deadline - time.monotonic()) <= 0:
            raise OutOfTime
        return seconds


def _in_shares(terms: list[tuple[float, Any]], whole: float) -> Any:
    return pulp.lpSum(min(amount / whole, 1.0) * variable for amount, variable in terms)


def _share(amount: float, limit: float) -> float:
    return float(amount / limit) if limit else 0.0
