"""Customers seated on APs, within each AP's airtime and its line each way. Nothing here knows a bid.

A *seat* is a link's number. These functions run as they stand on lists of objects, and `compiled` has
Numba run the same ones on arrays of records. So they keep to loops, numbers, tuples and lists, and
sets are chains of numbers that end in NONE.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.auction.problem import SLACK, Links, Problem

NONE = -1

Move = tuple[int, int]
"""A customer and its new seat, which is NONE for cellular."""

# What evicting a guest costs, where 1 is added for each time that this search has had to seat it.
_COST_WITH_A_FREE_SEAT = 0.1
_COST_WITHOUT = 1.0
_COST_OF_AIRTIME = 0.01
_COST_OF_A_STAY = 1.0


@dataclass(slots=True)
class _Seat:
    customer: int
    ap: int
    radio: int
    airtime: float
    next_option: int
    """The customer's next seat on an AP that is still open, in the order of the links."""
    next_on_ap: int
    stay_gain: float


@dataclass(slots=True)
class _Customer:
    demand_mbps: float
    up_mbps: float
    gain: float
    first_option: int
    options: int
    seat: int
    previous_guest: int
    next_guest: int
    struggles: int
    """How often the present search has found it no free seat."""
    listed: int
    """1 while the plan being drawn up has it."""


@dataclass(slots=True)
class _Ap:
    spare_mbps: float
    spare_up_mbps: float
    first_seat: int
    first_guest: int
    last_guest: int


@dataclass(slots=True)
class _Radio:
    spare_airtime: float


class Packing(NamedTuple):
    seats: Sequence[_Seat]
    customers: Sequence[_Customer]
    aps: Sequence[_Ap]
    radios: Sequence[_Radio]


Table = Callable[[Any, Sequence[NDArray[Any]]], Any]
"""Makes a sequence of one of the classes above from a column for each field."""


def as_objects(kind: Any, columns: Sequence[NDArray[Any]]) -> list[Any]:
    return list(map(kind, *(column.tolist() for column in columns)))


def empty_packing(problem: Problem, links: Links, table: Table = as_objects) -> Packing:
    customers, aps = len(problem.gain), len(problem.capacity_mbps)
    first_option, next_option = chains(links.customer, customers)
    first_seat, next_on_ap = chains(links.ap, aps)
    options = np.bincount(links.customer, minlength=customers)
    none, zero, empty = np.full(customers, NONE), np.zeros(customers, int), np.full(aps, NONE)
    stay = problem.stay_gains[links.customer] * problem.stays(links)
    return Packing(
        table(_Seat, [links.customer, links.ap, links.radio, links.airtime, next_option, next_on_ap, stay]),
        table(
            _Customer,
            [
                problem.demand_mbps,
                problem.up.demand_mbps,
                problem.gain,
                first_option,
                options,
                none,
                none,
                none,
                zero,
                zero,
            ],
        ),
        table(
            _Ap, [problem.capacity_mbps + SLACK, problem.up.capacity_mbps + SLACK, first_seat, empty, empty]
        ),
        table(_Radio, [problem.free_airtime + SLACK]),
    )


def chains(owner: NDArray[np.intp], owners: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each owner's first seat, and each seat's next with the same owner."""
    order = np.argsort(owner, kind="stable")
    first, following = np.full(owners, NONE), np.full(len(owner), NONE)
    owner = owner[order]
    starts = np.flatnonzero(np.diff(owner, prepend=NONE))
    first[owner[starts]] = order[starts]
    continues = owner[:-1] == owner[1:]
    following[order[:-1][continues]] = order[1:][continues]
    return first, following


def seats_taken(packing: Packing) -> list[int]:
    return [customer.seat for customer in packing.customers if customer.seat != NONE]


def seats_on(packing: Packing, ap: int) -> list[int]:
    found, seat = [], packing.aps[ap].first_seat
    while seat != NONE:
        found.append(seat)
        seat = packing.seats[seat].next_on_ap
    return found


def guests_of(packing: Packing, ap: int) -> list[int]:
    """In the order in which they came."""
    found, guest = [], packing.aps[ap].first_guest
    while guest != NONE:
        found.append(guest)
        guest = packing.customers[guest].next_guest
    return found


def gain_of(packing: Packing, customers: list[int]) -> float:
    total = 0.0
    for customer in customers:  # Not `sum`, whose rounding differs between versions of Python.
        total += packing.customers[customer].gain
    return total


def gain_carried(packing: Packing, ap: int) -> float:
    guests = guests_of(packing, ap)
    total = gain_of(packing, guests)
    for guest in guests:
        total += cost_of_moving(packing, guest, NONE)
    return total


def cost_of_moving(packing: Packing, customer: int, seat: int) -> float:
    """In stay gain. It is negative for a move back."""
    old = packing.customers[customer].seat
    lost = 0.0 if old == NONE else packing.seats[old].stay_gain
    return lost if seat == NONE else lost - packing.seats[seat].stay_gain


def fits(packing: Packing, seat: int) -> bool:
    seats, customers, aps, radios = packing
    it = seats[seat]
    return (
        customers[it.customer].demand_mbps <= aps[it.ap].spare_mbps
        and customers[it.customer].up_mbps <= aps[it.ap].spare_up_mbps
        and it.airtime <= radios[it.radio].spare_airtime
    )


def free_seat(packing: Packing, customer: int, avoiding: int) -> int:
    """The first seat that the customer could take with nobody else moving."""
    seats, customers, aps, radios = packing
    demand, seat = customers[customer].demand_mbps, customers[customer].first_option
    while seat != NONE:
        it = seats[seat]
        if (
            demand <= aps[it.ap].spare_mbps
            and it.airtime <= radios[it.radio].spare_airtime
            and it.ap != avoiding
            and customers[customer].up_mbps <= aps[it.ap].spare_up_mbps
        ):
            break
        seat = it.next_option
    return seat


def move(packing: Packing, customer: int, seat: int) -> Move:
    """Make the move, and return the one that undoes it."""
    seats, customers, aps, radios = packing
    mover = customers[customer]
    old = mover.seat
    if old != NONE:
        ap = aps[seats[old].ap]
        ap.spare_mbps += mover.demand_mbps
        ap.spare_up_mbps += mover.up_mbps
        radios[seats[old].radio].spare_airtime += seats[old].airtime
        if mover.previous_guest == NONE:
            ap.first_guest = mover.next_guest
        else:
            customers[mover.previous_guest].next_guest = mover.next_guest
        if mover.next_guest == NONE:
            ap.last_guest = mover.previous_guest
        else:
            customers[mover.next_guest].previous_guest = mover.previous_guest
    if seat != NONE:
        ap = aps[seats[seat].ap]
        ap.spare_mbps -= mover.demand_mbps
        ap.spare_up_mbps -= mover.up_mbps
        radios[seats[seat].radio].spare_airtime -= seats[seat].airtime
        if ap.last_guest == NONE:
            ap.first_guest = customer
        else:
            customers[ap.last_guest].next_guest = customer
        mover.previous_guest, mover.next_guest, ap.last_guest = ap.last_guest, NONE, customer
    mover.seat = seat
    return customer, old


def undo(packing: Packing, history: list[Move], keep: int) -> None:
    while len(history) > keep:
        customer, seat = history.pop()
        move(packing, customer, seat)


def close(packing: Packing, ap: int) -> None:
    """Offer the AP's seats no more."""
    seats, customers = packing.seats, packing.customers
    for seat in seats_on(packing, ap):
        customer = customers[seats[seat].customer]
        customer.options -= 1
        if customer.first_option == seat:
            customer.first_option = seats[seat].next_option
            continue
        before = customer.first_option
        while seats[before].next_option != seat:
            before = seats[before].next_option
        seats[before].next_option = seats[seat].next_option


def take_if_free(packing: Packing, seats: NDArray[np.intp]) -> None:
    for seat in seats:
        customer = packing.seats[seat].customer
        if packing.customers[customer].seat == NONE and fits(packing, int(seat)):
            move(packing, customer, int(seat))


def seat_the_waiting(packing: Packing, order: NDArray[np.intp], effort: int) -> None:
    for customer in order:
        if packing.customers[customer].seat == NONE:
            squeeze_in(packing, int(customer), effort, no_moves())


def squeeze_in(packing: Packing, customer: int, effort: int, history: list[Move]) -> float:
    """Seat a waiting customer, if need be evicting others who are then seated in turn.

    Keeps the arrangement that loses the least, in gains and stay gains, and returns that loss. `effort`
    bounds the seats looked at, and `history` is extended with what `undo` needs.
    """
    customers = packing.customers
    homeless, struggled = [customer], [customer]
    least_loss, best = customers[customer].gain, len(history)
    stays_lost = 0.0
    while homeless:
        mover = homeless.pop()
        seat = free_seat(packing, mover, NONE)
        if seat == NONE:
            if effort <= 0:
                break
            customers[mover].struggles += 1
            struggled.append(mover)
            seat, evicted, work = _cheapest_eviction(packing, mover, least_loss)
            if seat == NONE:
                break
            effort -= work
            for guest in evicted:
                stays_lost += cost_of_moving(packing, guest, NONE)
                history.append(move(packing, guest, NONE))
                homeless.append(guest)
        stays_lost += cost_of_moving(packing, mover, seat)
        history.append(move(packing, mover, seat))
        loss = gain_of(packing, homeless) + stays_lost
        if loss < least_loss or (loss == least_loss and not homeless):
            least_loss, best = loss, len(history)
    undo(packing, history, best)
    for mover in struggled:
        customers[mover].struggles = 0
    return least_loss


def plan_to_empty(packing: Packing, ap: int, effort: int, enough_loss: float) -> tuple[list[Move], float]:
    """Moves that would take every customer off the AP, and the gain that they would lose.

    Nothing is changed. Once the loss reaches `enough_loss` the search ends, and the moves mean nothing.
    """
    guests = guests_of(packing, ap)
    moves = _direct_moves(packing, ap, guests)
    loss = 0.0
    if len(moves) == len(guests):
        for guest, seat in moves:
            loss += cost_of_moving(packing, guest, seat)
        return moves, max(loss, 0.0)
    # The guest that found no free seat goes first, so that a hopeless plan fails soonest.
    guests.insert(0, guests.pop(len(moves)))
    spare_mbps, packing.aps[ap].spare_mbps = packing.aps[ap].spare_mbps, -math.inf
    history = no_moves()
    for guest in guests:
        seat = free_seat(packing, guest, NONE)
        loss += cost_of_moving(packing, guest, seat)
        history.append(move(packing, guest, seat))
        if seat == NONE:
            loss += squeeze_in(packing, guest, effort, history)
            if loss >= enough_loss:
                break
    moves.clear()
    for customer, _ in history[::-1]:
        if not packing.customers[customer].listed:
            packing.customers[customer].listed = 1
            moves.append((customer, packing.customers[customer].seat))
    for customer, origin in history:
        if packing.customers[customer].listed:
            packing.customers[customer].listed = 0
            move(packing, customer, origin)
    packing.aps[ap].spare_mbps = spare_mbps
    return moves, max(loss, 0.0)


def no_moves() -> list[Move]:
    return [(NONE, NONE) for _ in range(0)]  # Numba cannot tell what a bare [] is to hold.


def _direct_moves(packing: Packing, ap: int, guests: list[int]) -> list[Move]:
    """Free seats elsewhere for the guests, up to the first that has none.

    Most plans need no more, so this reserves the room without the cost of moving anyone.
    """
    seats, customers, aps, radios = packing
    moves = no_moves()
    for guest in guests:
        seat = free_seat(packing, guest, ap)
        if seat == NONE:
            break
        aps[seats[seat].ap].spare_mbps -= customers[guest].demand_mbps
        aps[seats[seat].ap].spare_up_mbps -= customers[guest].up_mbps
        radios[seats[seat].radio].spare_airtime -= seats[seat].airtime
        moves.append((guest, seat))
    for guest, seat in moves:
        aps[seats[seat].ap].spare_mbps += customers[guest].demand_mbps
        aps[seats[seat].ap].spare_up_mbps += customers[guest].up_mbps
        radios[seats[seat].radio].spare_airtime += seats[seat].airtime
    return moves


def _cheapest_eviction(packing: Packing, customer: int, worth: float) -> tuple[int, list[int], int]:
    """A seat, the guests who would have to leave it, and the work done in finding them.

    Guests who were hard to seat cost more to evict, which keeps the search from circling. One with
    nowhere else to go is evicted only if its gain is less than `worth`.
    """
    seats, customers, aps, radios = packing
    least_cost, best_seat, best_evicted, work = math.inf, NONE, [NONE], 0
    # The lists are reused, because making one is the dearest thing that compiled code does here.
    too_small, evicted = [(0.0, NONE, 0.0)], [NONE]
    following = customers[customer].first_option
    while following != NONE:
        seat, it = following, seats[following]
        following = it.next_option
        mbps_short = customers[customer].demand_mbps - aps[it.ap].spare_mbps
        up_short = customers[customer].up_mbps - aps[it.ap].spare_up_mbps
        airtime_short = it.airtime - radios[it.radio].spare_airtime
        if mbps_short == math.inf:
            continue
        too_small.clear()
        next_guest = aps[it.ap].first_guest
        while next_guest != NONE:
            number, guest = next_guest, customers[next_guest]
            next_guest = guest.next_guest
            work += guest.options
            if guest.options == 1 and guest.gain >= worth:
                continue
            freed = seats[guest.seat].airtime if seats[guest.seat].radio == it.radio else 0.0
            can_leave = free_seat(packing, number, it.ap) != NONE
            cost = _COST_WITH_A_FREE_SEAT if can_leave else _COST_WITHOUT
            cost += guest.struggles + _COST_OF_AIRTIME * (it.airtime - freed)
            if seats[guest.seat].stay_gain:
                cost, can_leave = cost + _COST_OF_A_STAY, False
            if guest.demand_mbps < mbps_short or freed < airtime_short or guest.up_mbps < up_short:
                too_small.append((cost, number, freed))
            elif can_leave:
                return seat, [number], work
            elif cost < least_cost:
                least_cost, best_seat = cost, seat
                best_evicted.clear()
                best_evicted.append(number)

        total = 0.0
        evicted.clear()
        while too_small:
            cost, number, freed = cheapest = min(too_small)
            too_small.remove(cheapest)
            total += cost
            if total >= least_cost:
                break
            evicted.append(number)
            mbps_short -= customers[number].demand_mbps
            up_short -= customers[number].up_mbps
            airtime_short -= freed
            if mbps_short <= 0 and airtime_short <= 0 and up_short <= 0:
                least_cost, best_seat = total, seat
                best_evicted, evicted = evicted, best_evicted
                break
    return best_seat, best_evicted, work
