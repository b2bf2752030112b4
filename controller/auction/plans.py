"""Each AP's plan for moving its customers to the others. Like `packing`, it can be compiled."""

import math
from typing import NamedTuple

from controller.auction.packing import NONE, Move, Packing, close, gain_carried, move, no_moves, plan_to_empty
from controller.auction.problem import Floats, Indices


class Evacuation(NamedTuple):
    moves: list[Move]
    relying: list[int]
    """The APs whose plans would send this one a customer, once for each customer."""


def no_plans(aps: int) -> list[Evacuation]:
    return [Evacuation([], []) for _ in range(aps)]


def draw_up(
    packing: Packing, plans: list[Evacuation], losses: Floats, aps: Indices, prices: Floats, effort: int
) -> list[int]:
    """Plan afresh for these APs, and return those whose loss has changed.

    An AP that loses at least its price cannot be rejected. Its loss becomes infinite and it needs no plan,
    for as long as its guests are worth the price, which keeps payments within the gains.
    """
    changed = []
    for number in range(len(aps)):
        ap, price = int(aps[number]), float(prices[number])
        if losses[ap] == math.inf and gain_carried(packing, ap) >= price:
            continue
        moves, loss = plan_to_empty(packing, ap, effort, price)
        if loss >= price:
            moves, loss = no_moves(), math.inf
        adopt(packing, plans, ap, moves)
        if loss != losses[ap]:
            losses[ap] = loss
            changed.append(ap)
    return changed


def carry_out(packing: Packing, plans: list[Evacuation], ap: int) -> list[int]:
    """Close the AP and empty it. Returns, with repeats, the APs whose own plans that may have spoilt."""
    close(packing, ap)
    touched = [NONE for _ in range(0)]
    for customer, seat in plans[ap].moves:
        move(packing, customer, seat)
        if seat != NONE:
            touched.append(packing.seats[seat].ap)
    adopt(packing, plans, ap, no_moves())
    spoilt = spoilt_by(plans, touched)
    for planner in plans[ap].relying:
        spoilt.append(planner)
    return spoilt


def spoilt_by(plans: list[Evacuation], touched: list[int]) -> list[int]:
    """These APs, whose guests have changed, and those whose plans rely on them."""
    spoilt = touched[:]
    for target in touched:
        for planner in plans[target].relying:
            spoilt.append(planner)
    return spoilt


def adopt(packing: Packing, plans: list[Evacuation], ap: int, moves: list[Move]) -> None:
    plan = plans[ap].moves
    while len(plan):
        _, seat = plan.pop()
        if seat != NONE:
            plans[packing.seats[seat].ap].relying.remove(ap)
    for customer, seat in moves:
        plan.append((customer, seat))
        if seat != NONE:
            plans[packing.seats[seat].ap].relying.append(ap)


Plan = Evacuation
"""Its earlier name."""
