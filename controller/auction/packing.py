"""Customers seated on APs, within each AP's airtime and uplink. Nothing here knows a bid."""

from controller.auction.problem import SLACK, Links, Problem, Seat

Move = tuple[int, Seat | None]


class Packing:
    def __init__(self, problem: Problem, links: Links) -> None:
        self.options = problem.seats(links)
        self.demand_mbps: list[float] = problem.demand_mbps.tolist()
        self.gain: list[float] = problem.gain.tolist()
        self.spare_mbps: list[float] = (problem.capacity_mbps + SLACK).tolist()
        self.spare_airtime: list[float] = (problem.free_airtime + SLACK).tolist()
        self.seat: list[Seat | None] = [None] * len(self.gain)
        self.guests: list[dict[int, Seat]] = [{} for _ in self.spare_mbps]

    def fits(self, customer: int, seat: Seat) -> bool:
        ap, radio, airtime = seat
        return self.demand_mbps[customer] <= self.spare_mbps[ap] and airtime <= self.spare_airtime[radio]

    def move(self, customer: int, seat: Seat | None) -> None:
        """Put the customer in this seat, or with None back on cellular."""
        demand = self.demand_mbps[customer]
        if old := self.seat[customer]:
            ap, radio, airtime = old
            self.spare_mbps[ap] += demand
            self.spare_airtime[radio] += airtime
            del self.guests[ap][customer]
        if seat:
            ap, radio, airtime = seat
            self.spare_mbps[ap] -= demand
            self.spare_airtime[radio] -= airtime
            self.guests[ap][customer] = seat
        self.seat[customer] = seat

    def free_seat(self, customer: int) -> Seat | None:
        """The seat of least airtime that the customer could take with nobody else moving."""
        return next((seat for seat in self.options[customer] if self.fits(customer, seat)), None)

    def chain(self, customer: int, seen: set[int], effort: int) -> list[tuple[int, Seat]]:
        """The shortest run of moves that seats the customer, each making room for the next; or none.

        It avoids the APs in `seen` and adds those that it looks at, giving up past `effort` of them.
        """
        spare_mbps, spare_airtime, demands = self.spare_mbps, self.spare_airtime, self.demand_mbps
        queue: list[tuple[int, list[tuple[int, Seat]]]] = [(customer, [])]
        for mover, moves in queue:
            demand = demands[mover]
            options = [seat for seat in self.options[mover] if seat[0] not in seen]
            for seat in options:
                if demand <= spare_mbps[seat[0]] and seat[2] <= spare_airtime[seat[1]]:
                    return [(mover, seat), *moves]
            for seat in options:
                ap, radio, airtime = seat
                if len(seen) > effort:
                    break
                seen.add(ap)
                for guest, (_, its_radio, its_airtime) in self.guests[ap].items():
                    freed = its_airtime if its_radio == radio else 0.0
                    if demand <= spare_mbps[ap] + demands[guest] and airtime <= spare_airtime[radio] + freed:
                        queue.append((guest, [(mover, seat), *moves]))
        return []

    def seated(self) -> dict[int, Seat]:
        return {customer: seat for customer, seat in enumerate(self.seat) if seat}
