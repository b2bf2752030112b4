"""The paper's experiment: every mechanism on the same seeded markets, as customers per sector rise."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from statistics import fmean, stdev

from scipy.stats import t as student

from controller.auction.measures import Measures, measure
from controller.auction.mechanisms import clear
from controller.simulation.scenario import Scenario, hexagonal_market

CUSTOMERS_PER_SECTOR = range(2, 11)


@dataclass(frozen=True, slots=True)
class Trial:
    mechanism: str
    customers_per_sector: int
    measures: Measures
    cut_short: bool


@dataclass(frozen=True, slots=True)
class Estimate:
    mean: float
    margin: float
    """Half the width of the mean's 95% confidence interval. NaN with fewer than two values."""


@dataclass(frozen=True, slots=True)
class Point:
    mechanism: str
    customers_per_sector: int
    markets: int
    cut_short: int
    """How many of the markets ran into the time limit."""
    estimates: dict[str, Estimate]
    """By the name of the measure."""


def trials(
    scenario: Scenario, mechanisms: Sequence[str], seeds: Sequence[int], time_limit_seconds: float | None
) -> Iterator[Trial]:
    for seed in seeds:
        for customers in CUSTOMERS_PER_SECTOR:
            market = hexagonal_market(replace(scenario, customers_per_sector=customers), seed)
            for mechanism in mechanisms:
                outcome = clear(market, mechanism, time_limit_seconds)
                yield Trial(mechanism, customers, measure(market, outcome), outcome.cut_short)


def summarise(results: Iterable[Trial]) -> list[Point]:
    groups = defaultdict(list)
    for trial in results:
        groups[trial.mechanism, trial.customers_per_sector].append(trial)
    points = []
    for (mechanism, customers), group in sorted(groups.items()):
        rows = [asdict(trial.measures) for trial in group]
        estimates = {name: estimate([row[name] for row in rows if row[name] is not None]) for name in rows[0]}
        points.append(Point(mechanism, customers, len(group), sum(t.cut_short for t in group), estimates))
    return points


def estimate(values: Sequence[float]) -> Estimate:
    if len(values) < 2:
        return Estimate(values[0] if values else math.nan, math.nan)
    error = stdev(values) / math.sqrt(len(values))
    return Estimate(fmean(values), float(student.ppf(0.975, len(values) - 1)) * error)
