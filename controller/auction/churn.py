"""Reseats customers among the winners so that few have to move. Winners and payments do not change."""

import math
from collections import deque

import numpy as np

from controller.auction.market import Market
from controller.auction.packing import Move, Packing
from controller.auction.problem import Award, Problem, Seat

_EFFORT = 100


def reseat(market: Market, problem: Problem, award: Award) -> dict[int, Seat]:
    """Seats that gain at least what the award's do, with customers left where they are if possible."""
    if all(customer.current_ap is None for customer in market.customers):
        return award.seats
    links = problem.usable_links
    packing = Packing(problem, links.where(np.isin(links.ap, list(award.payments))))
    same_radio, same_ap = _current_seats(market, problem, packing)

    # Nobody changes radio until everyone who can keep theirs has it.
    for customer, seat in (*same_radio, *same_ap):
        if packing.seat[customer] is None and packing.fits(customer, seat):
            packing.move(customer, seat)
    _make_up_the_gain(packing, award.seats)
    _bring_back(packing, same_radio)
    for customer in award.seats:
        if packing.seat[customer] is None:
            packing.move(customer, packing.free_seat(customer))
    return packing.seated()


def _current_seats(
    market: Market, problem: Problem, packing: Packing
) -> tuple[list[tuple[int, Seat]], list[tuple[int, Seat]]]:
    """Customers' seats on the winners that they are on now: on the same radio, and on another."""
    same_radio: list[tuple[int, Seat]] = []
    same_ap: list[tuple[int, Seat]] = []
    for number, customer in enumerate(market.customers):
        for seat in packing.options[number]:
            if market.aps[seat[0]].id == customer.current_ap:
                unmoved = customer.current_radio in (None, problem.radio_names[seat[1]])
                (same_radio if unmoved else same_ap).append((number, seat))
    return same_radio, same_ap


def _make_up_the_gain(packing: Packing, awarded: dict[int, Seat]) -> None:
    """Seat the award's customers, by the gentlest means that works, until its gain is matched.

    The last resort is a customer's awarded seat, which it then keeps. That always works and must
    end, at worst in the award itself.
    """
    gain = packing.gain
    for customer in awarded:
        if packing.seat[customer] is None:
            packing.move(customer, packing.free_seat(customer))
    target = math.fsum(gain[customer] for customer in awarded)
    shortfall = target - math.fsum(gain[customer] for customer in packing.seated())
    waiting = deque(customer for customer in awarded if packing.seat[customer] is None)
    stuck: deque[int] = deque()
    pinned: set[int] = set()
    while shortfall > target * 1e-12 and (waiting or stuck):
        if waiting:
            customer = waiting.popleft()
            if not _squeeze_in(packing, customer, pinned):
                stuck.append(customer)
                continue
        else:
            customer = stuck.popleft()
            pinned.add(customer)
            evicted = _insist(packing, customer, awarded)
            shortfall += math.fsum(gain[guest] for guest in evicted)
            waiting += (guest for guest in evicted if guest in awarded)
        shortfall -= gain[customer]


def _squeeze_in(packing: Packing, customer: int, pinned: set[int]) -> bool:
    history: list[Move] = []
    packing.squeeze_in(customer, _EFFORT, history)
    if history and all(packing.seat[mover] and mover not in pinned for mover, _ in history):
        return True
    packing.undo(history)
    return False


def _insist(packing: Packing, customer: int, awarded: dict[int, Seat]) -> list[int]:
    """Give the customer its awarded seat. Returns those evicted, who were not awarded theirs."""
    evicted = []
    for guest, seat in list(packing.guests[awarded[customer][0]].items()):
        if awarded.get(guest) != seat and not packing.fits(customer, awarded[customer]):
            packing.move(guest, None)
            evicted.append(guest)
    packing.move(customer, awarded[customer])
    return evicted


def _bring_back(packing: Packing, current: list[tuple[int, Seat]]) -> None:
    """Undo each move that has turned out not to be needed, which may leave room to undo another."""
    returned = True
    while returned:
        returned = False
        for customer, seat in current:
            now = packing.seat[customer]
            if (now is None or now[0] != seat[0]) and packing.fits(customer, seat):
                packing.move(customer, seat)
                returned = True
