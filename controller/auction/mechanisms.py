"""The four mechanisms, and the rules common to them: the reserve, advantages and low churn."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from controller.auction import churn, clock, greedy
from controller.auction.installed import Installed
from controller.auction.market import Assignment, Market, Outcome, Winner, sector_value
from controller.auction.problem import Award, Floats, Problem

Run = Callable[[Problem, Floats, float | None], Award]
"""Takes the problem, the bids, and a time limit that only `optimal` heeds."""


@dataclass(frozen=True, slots=True)
class Mechanism:
    version: int
    """Rises whenever the mechanism could clear some market differently."""
    truthful: bool
    run: Run
    earlier: Mapping[int, Run] = field(default_factory=dict)
    """By version, those that cleared some market of their day differently. Stored epochs replay by them."""


@dataclass(frozen=True, slots=True)
class Lot:
    problem: Problem
    bids: Floats
    """After each AP's advantage."""


def _optimal(problem: Problem, bids: Floats, time_limit_seconds: float | None) -> Award:
    from controller.auction import optimal  # The solver is slow to import, and most markets never need it.

    return optimal.run(problem, bids, time_limit_seconds)


_OWN = {
    "clock": Mechanism(
        2,
        True,
        lambda problem, bids, _: clock.run(problem, bids),
        {1: lambda problem, bids, _: clock.run(problem, bids, finish=False)},
    ),
    "optimal": Mechanism(2, True, _optimal, {1: _optimal}),
    "greedy-utilization": Mechanism(1, False, lambda problem, bids, _: greedy.by_utilization(problem, bids)),
    "greedy-customers": Mechanism(1, False, lambda problem, bids, _: greedy.by_customers(problem, bids)),
}
MECHANISMS = Installed[Mechanism](_OWN)
MECHANISMS.discover(Mechanism)


def register(name: str, mechanism: Mechanism) -> None:
    """Make a mechanism of your own known in this process. An entry point makes it known in all."""
    if name in MECHANISMS:
        raise ValueError(f"a mechanism is already named {name!r}")
    MECHANISMS[name] = mechanism


def clear(
    market: Market,
    mechanism: str = "clock",
    time_limit_seconds: float | None = None,
    version: int | None = None,
) -> Outcome:
    """Choose winners, payments and assignments. Unless cut short, a market always clears the same way.

    With `clock` and `optimal`, no winner is paid more than (1 + its advantage) times the gains and stay
    gains of the customers that the mechanism gave it, and what their sectors would lose without them.
    `spending.most_paid` bounds all payments together.
    A `version` that is not one of the mechanism's earlier ones means the present one.
    """
    lot = pose(market)
    outcome = announce(market, lot, mechanism, decide(lot, mechanism, time_limit_seconds, version))
    return (
        replace(outcome, version=version) if version and version in MECHANISMS[mechanism].earlier else outcome
    )


# The three steps of `clear`. Only `decide` can take long, and a lot is cheap to send to another process.


def pose(market: Market) -> Lot:
    problem = Problem.of(market)
    admitted = np.array([ap.bid <= market.reserve_for(ap) for ap in market.aps], bool)
    if not admitted.all():
        problem = replace(problem, links=problem.links.where(admitted[problem.links.ap]))
    return Lot(problem, np.array([ap.bid / (1 + ap.advantage) for ap in market.aps], float))


def decide(
    lot: Lot, mechanism: str, time_limit_seconds: float | None = None, version: int | None = None
) -> Award:
    run = MECHANISMS[mechanism].earlier.get(version or 0, MECHANISMS[mechanism].run)
    award = run(lot.problem, lot.bids, time_limit_seconds)
    return replace(award, seats=churn.reseat(lot.problem, award))


def announce(market: Market, lot: Lot, mechanism: str, award: Award) -> Outcome:
    problem, seats = lot.problem, award.seats
    busy = {ap for ap, _, _ in seats.values()}
    payments = {}
    for number, price in sorted(award.payments.items()):
        ap = market.aps[number]
        # Scaling and capping a threshold leave it a threshold. Only rounding could put it below the bid.
        payment = max(ap.bid, min(price * (1 + ap.advantage), market.reserve_for(ap)))
        if payment > 0 or number in busy:
            payments[number] = payment

    sectors = {customer.sector for customer in market.customers if customer.sector is not None}
    awake = {customer.sector for number, customer in enumerate(market.customers) if number not in seats}
    offloaded = market.traffic_by_sector(market.customers[number] for number in seats)
    value = math.fsum(problem.gains(seats))
    value += math.fsum(sector_value(sector, offloaded[sector.id]) for sector in market.sectors)
    return Outcome(
        mechanism,
        MECHANISMS[mechanism].version,
        math.fsum(market.aps[number].bid for number in payments) - value,
        [Winner(market.aps[number].id, payment) for number, payment in payments.items()],
        [
            Assignment(market.customers[customer].id, market.aps[ap].id, problem.radio_names[radio])
            for customer, (ap, radio, _) in sorted(seats.items())
        ],
        tuple(sorted(sectors - awake)),
        award.cut_short,
        tuple(sorted(sector.id for sector in market.sectors if sector.sleeps(offloaded[sector.id]))),
    )
