"""Reseats customers among the winners so that few have to move. Winners and payments do not change."""

import math
from collections import deque

import numpy as np

from controller.auction.packing import (
    NONE,
    Move,
    Packing,
    empty_packing,
    fits,
    free_seat,
    guests_of,
    move,
    seats_taken,
    squeeze_in,
    undo,
)
from controller.auction.problem import ANY_RADIO, Award, Problem, Seat

_EFFORT = 100


def reseat(problem: Problem, award: Award) -> dict[int, Seat]:
    """Seats that gain at least what the award's do, with customers left where they are if possible."""
    if not (problem.current_ap >= 0).any():
        return award.seats
    links = problem.usable_links
    links = links.where(np.isin(links.ap, list(award.payments)))
    packing = empty_packing(problem, links)

    awarded_radio = np.full(len(problem.gain), NONE)
    awarded_radio[list(award.seats)] = [radio for _, radio, _ in award.seats.values()]
    given = np.flatnonzero(links.radio == awarded_radio[links.customer])
    awarded = dict(zip(links.customer[given].tolist(), given.tolist(), strict=True))
    on_ap = links.ap == problem.current_ap[links.customer]
    radio_now = problem.current_radio[links.customer]
    on_radio = (radio_now == ANY_RADIO) | (radio_now == links.radio)
    same_radio, same_ap = (np.flatnonzero(on_ap & kept).tolist() for kept in (on_radio, ~on_radio))

    # Nobody changes radio until everyone who can keep theirs has it.
    for seat in (*same_radio, *same_ap):
        customer = packing.seats[seat].customer
        if packing.customers[customer].seat == NONE and fits(packing, seat):
            move(packing, customer, seat)
    _make_up_the_gain(packing, awarded)
    _bring_back(packing, same_radio)
    _take_free_seats(packing, awarded)
    return links.seated(seats_taken(packing))


def _take_free_seats(packing: Packing, awarded: dict[int, int]) -> None:
    for customer in awarded:
        if packing.customers[customer].seat == NONE:
            move(packing, customer, free_seat(packing, customer, NONE))


def _make_up_the_gain(packing: Packing, awarded: dict[int, int]) -> None:
    """Seat the award's customers, by the gentlest means that works, until its gain is matched.

    The last resort is a customer's awarded seat, which it then keeps. That always works and must
    end, at worst in the award itself.
    """
    customers = packing.customers
    _take_free_seats(packing, awarded)
    target = math.fsum(customers[customer].gain for customer in awarded)
    shortfall = target - math.fsum(customer.gain for customer in customers if customer.seat != NONE)
    waiting = deque(customer for customer in awarded if customers[customer].seat == NONE)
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
            shortfall += math.fsum(customers[guest].gain for guest in evicted)
            waiting += (guest for guest in evicted if guest in awarded)
        shortfall -= customers[customer].gain


def _squeeze_in(packing: Packing, customer: int, pinned: set[int]) -> bool:
    history: list[Move] = []
    squeeze_in(packing, customer, _EFFORT, history)
    if history and all(packing.customers[mover].seat != NONE and mover not in pinned for mover, _ in history):
        return True
    undo(packing, history, 0)
    return False


def _insist(packing: Packing, customer: int, awarded: dict[int, int]) -> list[int]:
    """Give the customer its awarded seat. Returns those evicted, who were not awarded theirs."""
    seat, evicted = awarded[customer], []
    for guest in guests_of(packing, packing.seats[seat].ap):
        if awarded.get(guest) != packing.customers[guest].seat and not fits(packing, seat):
            move(packing, guest, NONE)
            evicted.append(guest)
    move(packing, customer, seat)
    return evicted


def _bring_back(packing: Packing, current: list[int]) -> None:
    """Undo each move that has turned out not to be needed, which may leave room to undo another."""
    seats, returned = packing.seats, True
    while returned:
        returned = False
        for seat in current:
            now = packing.customers[seats[seat].customer].seat
            if (now == NONE or seats[now].ap != seats[seat].ap) and fits(packing, seat):
                move(packing, seats[seat].customer, seat)
                returned = True
