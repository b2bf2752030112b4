"""The auctions against their targets: `python -m benchmarks.auction [PART]...`.

The clock was tuned on seeds from 1000 up, and on set-cover problems drawn at random; none is used here.
"""

import itertools
import math
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean, median

import numpy as np
import pulp

from benchmarks.figures import report
from controller.auction.check import violations
from controller.auction.market import AccessPoint, Customer, Link, Market, Outcome
from controller.auction.measures import measure
from controller.auction.mechanisms import clear
from controller.auction.optimal import districts
from controller.auction.problem import Problem
from controller.auction.program import Program
from controller.simulation.scenario import Scenario, hexagonal_market
from tests.support.release import RELEASES
from tests.support.system import BIN, ROOT, SAMPLES

SET_COVER = SAMPLES / "set-cover"
SET_COVER_OPTIMA = {"scp41": 429, "scp42": 512, "scp43": 516, "scp44": 494, "scp45": 512}

# Customers per sector, by path-loss exponent. Past these HiGHS takes minutes over each market.
PROVABLE = {3.0: (2, 4, 6, 8, 10), 2.7: (2, 3, 4, 5, 6)}
PRICEABLE = {3.0: (2, 4, 6, 8, 10), 2.7: (2, 3, 4)}
UNPROVABLE = {2.7: (8, 10)}


def main(*parts: str) -> bool:
    held = [PARTS[name]() for name in parts or PARTS]
    return all(held)


def cost() -> bool:
    excesses, paid, vcg = defaultdict(list), [], []
    seconds = []
    for scenario, market in _markets(PROVABLE, repeats=2):
        start, outcome = time.perf_counter(), _cleared(market)
        seconds.append(time.perf_counter() - start)
        exponent = scenario.path_loss_exponent
        if scenario.customers_per_sector in PRICEABLE[exponent]:
            exact = _cleared(market, "optimal")
            optimum, served = exact.objective, len(exact.assignments)
            paid.append(measure(market, outcome).cost)
            vcg.append(measure(market, exact).cost)
        else:
            solutions = [program.solve() for program in _programs(market)]
            optimum, served = sum(s.objective for s in solutions), sum(len(s.seats) for s in solutions)
        excesses[exponent].append(_excess(market, outcome, optimum, served))

    every = [excess for group in excesses.values() for excess in group]
    held = [report(f"clock: mean excess cost, {len(every)} markets", fmean(every), "%", most=1.5)]
    for exponent, group in excesses.items():
        held.append(
            report(f"  at exponent {exponent:g}, at worst {max(group):.1f}%", fmean(group), "%", most=2)
        )
    print(f"  clearing took a median of {median(seconds):.2f} s, and at worst {max(seconds):.2f} s")
    bounds = []
    for _, market in _markets(UNPROVABLE, repeats=1):
        outcome = _cleared(market)
        bound = sum(program.lower_bound() for program in _programs(market))
        bounds.append(_excess(market, outcome, bound, len(outcome.assignments)))
    print(f"  on {len(bounds)} more with no proven optimum: {fmean(bounds):.2f}% above the linear relaxation")
    held.append(report(f"clock: payments over VCG's, {len(paid)} markets", sum(paid) / sum(vcg), most=1.03))
    return all(held)


def set_cover() -> bool:
    if not SET_COVER.is_dir():
        print(f"set cover: skipped, since OR-Library's scp41.txt to scp45.txt are not in {SET_COVER}")
        return True
    excesses, found = [], 0
    for name, known in SET_COVER_OPTIMA.items():
        market = _set_cover_market(SET_COVER / f"{name}.txt")
        optimum = known - market.gain * len(market.customers)
        found += math.isclose(_cleared(market, "optimal").objective, optimum)
        excesses.append(_excess(market, _cleared(market), optimum, len(market.customers)))
    held = report("clock: mean excess cost, scp41 to scp45", fmean(excesses), "%", most=10)
    print("  each:", ", ".join(f"{excess:.1f}%" for excess in excesses))
    return report("optimal: known optima found", found, least=len(SET_COVER_OPTIMA)) and held


def scale() -> bool:
    def city(cells: int) -> Scenario:
        return Scenario(cells=cells, customers_per_sector=10, path_loss_exponent=2.7)

    # Each in a process of its own, so that the peak memory is that market's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        dense, _ = pool.submit(
            _timed_clock, Scenario(customers_per_sector=10, path_loss_exponent=2), 5
        ).result()
        tenth, _ = pool.submit(_timed_clock, city(334), 5).result()
        whole, peak_gb = pool.submit(_timed_clock, city(3340), 3).result()
    held = [
        report("clock: the paper's dense free-space case", dense, "s", most=1),
        report("clock: 100,000 APs", whole, "s", most=12),
        report("clock: peak memory at 100,000 APs", peak_gb, "GB", most=2),
        report("clock: time for ten times the market", whole / tenth, "times", most=13),
    ]
    return all(held)


def command() -> bool:
    """`airlease clear --json` on a file, in turn with the first release's. The first runs compile."""
    with tempfile.TemporaryDirectory() as folder:
        file, released = Path(folder, "market.json"), Path(folder, "release")
        released.mkdir()
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASES[0]])
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        city = ("--cells=3340", "--customers-per-sector=10", "--path-loss-exponent=2.7", "--seed=1")
        subprocess.run([BIN / "airlease", "scenario", *city, "-o", file], check=True)
        rounds = [[_timed_command(tree, file) for tree in (released, ROOT)] for _ in range(4)][1:]
    (old, old_gb), (new, new_gb) = (
        map(median, zip(*runs, strict=True)) for runs in zip(*rounds, strict=True)
    )
    print(f"  {new:.1f} s and {new_gb:.2f} GB, against the release's {old:.1f} s and {old_gb:.2f} GB")
    held = [
        report("airlease clear: speed over the release's", old / new, "times", least=2),
        report("airlease clear: memory over the release's", new_gb / old_gb, most=1),
    ]
    return all(held)


def optimal() -> bool:
    _cleared(Market(0, [], [], []), "optimal")  # Importing the solver is not what is timed.
    ours, plain = [], []
    for customers in PROVABLE[3.0]:
        market = hexagonal_market(Scenario(customers_per_sector=customers), seed=customers)
        start = time.perf_counter()
        outcome = clear(market, "optimal")
        middle = time.perf_counter()
        payments = _plain_vcg(market)
        ours.append(middle - start)
        plain.append(time.perf_counter() - middle)
        if not math.isclose(sum(payments), measure(market, outcome).cost, rel_tol=1e-6):
            raise AssertionError(f"the two versions pay differently with {customers} customers a sector")
        print(f"  {customers} customers a sector: {ours[-1]:.2f} s against {plain[-1]:.2f} s")
    return report("optimal: speed over a fresh solve per winner", sum(plain) / sum(ours), "times", least=5)


def _markets(grid: dict[float, tuple[int, ...]], repeats: int) -> list[tuple[Scenario, Market]]:
    scenarios = [
        Scenario(path_loss_exponent=exponent, customers_per_sector=customers, demand_spread=spread)
        for exponent, counts in grid.items()
        for customers, spread, _ in itertools.product(counts, (0, 0.5), range(repeats))
    ]
    return [(scenario, hexagonal_market(scenario, seed)) for seed, scenario in enumerate(scenarios, start=1)]


def _cleared(market: Market, mechanism: str = "clock") -> Outcome:
    outcome = clear(market, mechanism)
    if broken := violations(market, outcome):
        raise AssertionError(f"{mechanism}: {broken[0]}")
    return outcome


def _programs(market: Market) -> list[Program]:
    problem, bids = Problem.of(market), np.array([ap.bid for ap in market.aps])
    return [Program(problem, bids, district, deadline=math.inf) for district in districts(problem)]


def _excess(market: Market, outcome: Outcome, optimum: float, served: int) -> float:
    """As a percentage of the optimum's sum of bids."""
    return 100 * (outcome.objective - optimum) / (optimum + market.gain * served)


def _timed_clock(scenario: Scenario, runs: int) -> tuple[float, float]:
    """The median seconds of `clear`, and the process's peak memory in GB."""
    market = hexagonal_market(scenario, seed=1)
    seconds = []
    for _ in range(runs):
        start, cpu_start = time.perf_counter(), time.process_time()
        outcome = clear(market)
        seconds.append((time.perf_counter() - start, time.process_time() - cpu_start))
    if broken := violations(market, outcome):
        raise AssertionError(broken[0])
    wall, cpu = map(median, zip(*seconds, strict=True))
    sizes = f"{len(market.aps):,} APs, {len(market.customers):,} customers, {len(market.links):,} links"
    print(f"  {sizes}: {wall:.2f} s, with {cpu:.2f} s of CPU", flush=True)
    return wall, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def _timed_command(tree: Path, file: Path) -> tuple[float, float]:
    """Seconds, and peak memory in GB."""
    start, script = time.perf_counter(), "from controller.cli import main; main()"
    words = [sys.executable, "-c", script, "clear", "--json", file]
    _, status, usage = os.wait4(subprocess.Popen(words, cwd=tree, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def _set_cover_market(path: Path) -> Market:
    """A column is an AP that bids its cost, and a row is a customer worth more than any column."""
    numbers = map(int, path.read_text().split())
    rows, columns = next(numbers), next(numbers)
    aps = [AccessPoint(str(column + 1), next(numbers), 1000) for column in range(columns)]
    links = [Link(str(row), str(next(numbers)), 1000) for row in range(rows) for _ in range(next(numbers))]
    return Market(101, aps, [Customer(str(row), 1) for row in range(rows)], links)


def _plain_vcg(market: Market) -> list[float]:
    optimum, winners = _plain_solve(market, None)
    return [_plain_solve(market, ap)[0] - optimum + ap.bid for ap in winners]


def _plain_solve(market: Market, without: AccessPoint | None) -> tuple[float, list[AccessPoint]]:
    """Equations 2 to 8 just as the paper writes them."""
    model = pulp.LpProblem("plain")
    aps = [ap for ap in market.aps if ap is not without]
    demand = {customer.id: customer.demand_mbps for customer in market.customers}
    x = {ap.id: model.add_variable(f"x_{ap.id}", cat="Binary") for ap in aps}
    y = {k: model.add_variable(f"y_{k.customer}_{k.ap}", cat="Binary") for k in market.links if k.ap in x}
    model += pulp.lpSum(ap.bid * x[ap.id] for ap in aps) - market.gain * pulp.lpSum(y.values())
    of_customer, of_ap = defaultdict(list), defaultdict(list)
    for link in y:
        model += y[link] <= x[link.ap]
        of_customer[link.customer].append(y[link])
        of_ap[link.ap].append(link)
    for variables in of_customer.values():
        model += pulp.lpSum(variables) <= 1
    for ap in aps:
        model += pulp.lpSum(demand[k.customer] / k.rate_mbps * y[k] for k in of_ap[ap.id]) <= x[ap.id]
        model += pulp.lpSum(demand[k.customer] * y[k] for k in of_ap[ap.id]) <= ap.capacity_mbps * x[ap.id]
    model.solve(pulp.HiGHS(msg=False, gapRel=0))
    return pulp.value(model.objective), [ap for ap in aps if x[ap.id].value() > 0.5]


PARTS: dict[str, Callable[[], bool]] = {
    "cost": cost,
    "set-cover": set_cover,
    "scale": scale,
    "command": command,
    "optimal": optimal,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part named {unknown.pop()}; choose from {', '.join(PARTS)}.")
    sys.exit(not main(*sys.argv[1:]))
