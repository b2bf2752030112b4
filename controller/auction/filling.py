"""Seats customers for a mechanism that only chooses APs."""

from collections.abc import Iterable

from controller.auction import packing
from controller.auction.problem import Problem, Seat


def fill(problem: Problem, aps: Iterable[int]) -> dict[int, Seat]:
    """Each AP in turn takes the customers who have no seat yet, as far as its capacity and airtime allow."""
    room = packing.empty_packing(problem, problem.links)
    for ap in aps:
        for seat in packing.seats_on(room, ap):
            customer = room.seats[seat].customer
            if room.customers[customer].seat == packing.NONE and packing.fits(room, seat):
                packing.move(room, customer, seat)
    return problem.links.seated(packing.seats_taken(room))
