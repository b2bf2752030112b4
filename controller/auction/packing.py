"""Customers seated on APs, within each AP's airtime and uplink. Nothing here knows a bid."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from controller.auction.problem import SLACK, Links, Problem, Seat

Move = tuple[int, Seat | None]
"""A customer and its new seat, which is None for cellular."""

# What evicting a guest costs, where 1 is added for each time that this search has had to seat it.
_COST_WITH_A_FREE_SEAT = 0.1
_COST_WITHOUT = 1.0
_COST_OF_AIRTIME = 0.01


class Packing:
    def __init__(self, problem: Problem, links: Links) -> None:
        self.options = problem.seats(links)
        self.gain: list[float] = problem.gain.tolist()
        self.seat: list[Seat | None] = [None] * len(self.gain)
        self.guests: list[dict[int, Seat]] = [{} for _ in problem.capacity_mbps]
        self._demand_mbps: list[float] = problem.demand_mbps.tolist()
        self._spare_mbps: list[float] = (problem.capacity_mbps + SLACK).tolist()
        self._spare_airtime: list[float] = (problem.free_airtime + SLACK).tolist()

        by_ap = np.argsort(links.ap, kind="stable")
        seats = [seat for options in self.options for seat in options]
        self._seats_by_ap = [seats[link] for link in by_ap.tolist()]
        self._customers_by_ap: list[int] = links.customer[by_ap].tolist()
        self._first_link: list[int] = np.searchsorted(links.ap[by_ap], range(len(self.guests) + 1)).tolist()

    def seated(self) -> dict[int, Seat]:
        return {customer: seat for customer, seat in enumerate(self.seat) if seat}

    def in_range(self, ap: int) -> Iterator[tuple[int, Seat]]:
        """The customers that have a link to the AP, each with its seat."""
        links = slice(self._first_link[ap], self._first_link[ap + 1])
        return zip(self._customers_by_ap[links], self._seats_by_ap[links], strict=True)

    def close(self, ap: int) -> None:
        """Offer the AP's seats no more."""
        for customer, seat in self.in_range(ap):
            self.options[customer].remove(seat)

    def fits(self, customer: int, seat: Seat) -> bool:
        ap, radio, airtime = seat
        return self._demand_mbps[customer] <= self._spare_mbps[ap] and airtime <= self._spare_airtime[radio]

    def free_seat(self, customer: int, avoiding: int = -1) -> Seat | None:
        """The seat of least airtime that the customer could take with nobody else moving."""
        demand, spare_mbps = self._demand_mbps[customer], self._spare_mbps
        for seat in self.options[customer]:
            ap, radio, airtime = seat
            if demand <= spare_mbps[ap] and airtime <= self._spare_airtime[radio] and ap != avoiding:
                return seat
        return None

    def move(self, customer: int, seat: Seat | None) -> Move:
        """Make the move, and return the one that undoes it."""
        demand = self._demand_mbps[customer]
        if old := self.seat[customer]:
            ap, radio, airtime = old
            self._spare_mbps[ap] += demand
            self._spare_airtime[radio] += airtime
            del self.guests[ap][customer]
        if seat:
            ap, radio, airtime = seat
            self._spare_mbps[ap] -= demand
            self._spare_airtime[radio] -= airtime
            self.guests[ap][customer] = seat
        self.seat[customer] = seat
        return customer, old

    def undo(self, history: list[Move], keep: int = 0) -> None:
        while len(history) > keep:
            self.move(*history.pop())

    def squeeze_in(self, customer: int, effort: int, history: list[Move]) -> float:
        """Seat a waiting customer, if need be evicting others who are then seated in turn.

        Keeps the arrangement that leaves out the least gain, and returns that gain. `effort` bounds
        the seats looked at, and `history` is extended with what `undo` needs.
        """
        homeless = [customer]
        least_loss, best = self.gain[customer], len(history)
        struggles: dict[int, int] = {}
        while homeless:
            mover = homeless.pop()
            if not (seat := self.free_seat(mover)):
                if effort <= 0:
                    break
                struggles[mover] = struggles.get(mover, 0) + 1
                seat, evicted, work = self._cheapest_eviction(mover, struggles, least_loss)
                if not seat:
                    break
                effort -= work
                history += [self.move(guest, None) for guest in evicted]
                homeless += evicted
            history.append(self.move(mover, seat))
            loss = math.fsum(map(self.gain.__getitem__, homeless))
            if loss < least_loss or not homeless:
                least_loss, best = loss, len(history)
        self.undo(history, keep=best)
        return least_loss

    def plan_to_empty(self, ap: int, effort: int, enough_loss: float) -> tuple[list[Move], float]:
        """Moves that would take every customer off the AP, and the gain that they would lose.

        Nothing is changed. Once the loss reaches `enough_loss`, the search ends with no moves.
        """
        moves, awkward = self._direct_moves(ap)
        if awkward is None:
            return moves, 0.0
        spare_mbps, self._spare_mbps[ap] = self._spare_mbps[ap], -math.inf
        history: list[Move] = []
        loss = 0.0
        # The guest that found no free seat goes first, so that a hopeless plan fails soonest.
        for guest in sorted(self.guests[ap], key=awkward.__ne__):
            history.append(self.move(guest, seat := self.free_seat(guest)))
            if not seat and (loss := loss + self.squeeze_in(guest, effort, history)) >= enough_loss:
                break
        origins = dict(reversed(history))
        moves = [(customer, self.seat[customer]) for customer in origins] if loss < enough_loss else []
        for customer, origin in origins.items():
            self.move(customer, origin)
        self._spare_mbps[ap] = spare_mbps
        return moves, loss

    def _direct_moves(self, ap: int) -> tuple[list[Move], int | None]:
        """Free seats elsewhere for the AP's guests, and the first guest that has none, if any.

        Most plans need no more, so this reserves the room without the cost of moving anyone.
        """
        spare_mbps, spare_airtime, demand = self._spare_mbps, self._spare_airtime, self._demand_mbps
        reserved, awkward = [], None
        for guest in self.guests[ap]:
            if not (seat := self.free_seat(guest, ap)):
                awkward = guest
                break
            spare_mbps[seat[0]] -= demand[guest]
            spare_airtime[seat[1]] -= seat[2]
            reserved.append((guest, seat))
        for guest, (other, radio, airtime) in reserved:
            spare_mbps[other] += demand[guest]
            spare_airtime[radio] += airtime
        return [*reserved], awkward

    def _cheapest_eviction(
        self, customer: int, struggles: Mapping[int, int], worth: float
    ) -> tuple[Seat | None, list[int], int]:
        """A seat, the guests who would have to leave it, and the work done in finding them.

        Guests who were hard to seat cost more to evict, which keeps the search from circling. One with
        nowhere else to go is evicted only if its gain is less than `worth`.
        """
        demand, options = self._demand_mbps, self.options
        least_cost, best_seat, best_evicted, work = math.inf, None, [], 0
        for seat in options[customer]:
            ap, radio, airtime = seat
            mbps_short = demand[customer] - self._spare_mbps[ap]
            airtime_short = airtime - self._spare_airtime[radio]
            if mbps_short == math.inf:
                continue
            too_small = []
            for guest, (_, its_radio, its_airtime) in self.guests[ap].items():
                work += len(options[guest])
                if len(options[guest]) == 1 and self.gain[guest] >= worth:
                    continue
                freed = its_airtime if its_radio == radio else 0.0
                elsewhere = self.free_seat(guest, ap)
                cost = _COST_WITH_A_FREE_SEAT if elsewhere else _COST_WITHOUT
                cost += struggles.get(guest, 0) + _COST_OF_AIRTIME * (airtime - freed)
                if demand[guest] < mbps_short or freed < airtime_short:
                    too_small.append((cost, guest, freed))
                elif elsewhere:
                    return seat, [guest], work
                elif cost < least_cost:
                    least_cost, best_seat, best_evicted = cost, seat, [guest]

            total, evicted = 0.0, []
            for cost, guest, freed in sorted(too_small):
                if (total := total + cost) >= least_cost:
                    break
                evicted.append(guest)
                mbps_short -= demand[guest]
                airtime_short -= freed
                if mbps_short <= 0 and airtime_short <= 0:
                    least_cost, best_seat, best_evicted = total, seat, evicted
                    break
        return best_seat, best_evicted, work
