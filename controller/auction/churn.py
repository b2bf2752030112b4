"""Reseats customers among the winners so that few have to move. Winners and payments do not change."""

import math
from collections import deque

import numpy as np

from controller.auction.market import Market
from controller.auction.packing import Packing
from controller.auction.problem import Award, Problem, Seat

_CHAIN_EFFORT = 30


def reseat(market: Market, problem: Problem, award: Award) -> dict[int, Seat]:
    """Seats that gain at least what the award's do, with customers left where they are if possible."""
    if all(customer.current_ap is None for customer in market.customers):
        return award.seats
    links = problem.usable_links
    packing = Packing(problem, links.where(np.isin(links.ap, list(award.payments))))
    _seat_where_they_are(market, problem, packing)
    _make_up_the_gain(packing, award.seats)
    for customer in award.seats:
        if packing.seat[customer] is None:
            packing.move(customer, packing.free_seat(customer))
    return packing.seated()


def _seat_where_they_are(market: Market, problem: Problem, packing: Packing) -> None:
    # Nobody changes radio until everyone who can keep theirs has it.
    for any_radio in (False, True):
        for number, customer in enumerate(market.customers):
            for seat in packing.options[number]:
                if (
                    packing.seat[number] is None
                    and market.aps[seat[0]].id == customer.current_ap
                    and (any_radio or problem.radio_names[seat[1]] == customer.current_radio)
                    and packing.fits(number, seat)
                ):
                    packing.move(number, seat)


def _make_up_the_gain(packing: Packing, awarded: dict[int, Seat]) -> None:
    """Seat the award's customers, by the gentlest means that works, until its gain is matched.

    The last resort is a customer's awarded seat, which it then keeps. That always works and must
    end, at worst in the award itself.
    """
    gain = packing.gain
    target = math.fsum(gain[customer] for customer in awarded)
    shortfall = target - math.fsum(gain[customer] for customer in packing.seated())
    waiting = deque(customer for customer in awarded if packing.seat[customer] is None)
    stuck: deque[int] = deque()
    insisted: set[int] = set()
    while shortfall > target * 1e-12 and (waiting or stuck):
        if waiting:
            customer = waiting.popleft()
            moves = packing.chain(customer, set(), _CHAIN_EFFORT)
            if not moves or any(mover in insisted for mover, _ in moves):
                stuck.append(customer)
                continue
        else:
            customer = stuck.popleft()
            moves = [(customer, awarded[customer])]
            insisted.add(customer)
            for evicted in _make_room(packing, customer, awarded):
                shortfall += gain[evicted]
                if evicted in awarded:
                    waiting.append(evicted)
        for mover, seat in moves:
            packing.move(mover, seat)
        shortfall -= gain[customer]


def _make_room(packing: Packing, customer: int, awarded: dict[int, Seat]) -> list[int]:
    """Unseat guests who were awarded some other seat, until the customer's own is free."""
    evicted = []
    for guest, seat in list(packing.guests[awarded[customer][0]].items()):
        if awarded.get(guest) != seat and not packing.fits(customer, awarded[customer]):
            packing.move(guest, None)
            evicted.append(guest)
    return evicted
