"""What a run of stored markets would have cost under other rules. Pure."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from controller.auction.market import Outcome
from controller.auction.measures import value_to_sectors
from controller.auction.mechanisms import clear
from controller.ledger.analysis.alternatives import Alternative, at_posted_price, restate
from controller.ledger.analysis.conditions import Conditions, Seats, seats_of
from controller.ledger.analysis.replay import own_mechanism

GB_PER_MEGABIT = 1 / 8000


@dataclass(slots=True)
class Totals:
    """Money is as it would have been agreed, and traffic as expected: settlement cannot be played again."""

    epochs: int = 0
    hours: float = 0.0
    spend: float = 0.0
    gains: float = 0.0
    """The stored gains and sectors' values, without stay gains: one yardstick for every alternative."""
    gigabytes: float = 0.0
    customer_hours: float = 0.0
    offloaded_hours: float = 0.0
    moves: int = 0
    drops: int = 0
    """Customers sent back to cellular while they still had demand."""
    cut_short: int = 0

    def add(self, conditions: Conditions, places: Seats, outcome: Outcome) -> None:
        market, seconds, seats = conditions.market, conditions.summary.seconds, seats_of(outcome)
        hours, served = seconds / 3600, [c for c in market.customers if c.id in seats]
        self.epochs += 1
        self.hours += hours
        self.spend += hours * math.fsum(winner.payment for winner in outcome.winners)
        self.gains += hours * math.fsum(map(market.gain_of, served))
        self.gains += hours * value_to_sectors(market, outcome)
        self.gigabytes += seconds * GB_PER_MEGABIT * math.fsum(c.expected_mbps for c in served)
        self.customer_hours += hours * len(market.customers)
        self.offloaded_hours += hours * len(served)
        self.moves += sum(c in seats and seats[c][0] != ap for c, (ap, _) in places.items())
        self.drops += len(places.keys() - seats.keys())
        self.cut_short += outcome.cut_short

    def figures(self) -> dict[str, float | None]:
        """None where there is nothing to divide by."""
        ratios = {
            "spend_per_hour": (self.spend, self.hours),
            "offloaded_share": (self.offloaded_hours, self.customer_hours),
            "gb_per_hour": (self.gigabytes, self.hours),
            "cost_per_gb": (self.spend, self.gigabytes),
            "moves_per_customer_hour": (self.moves, self.offloaded_hours),
            "drops_per_customer_hour": (self.drops, self.offloaded_hours),
            "net_gain_per_hour": (self.gains - self.spend, self.hours),
        }
        return {"spend": self.spend} | {name: a / b if b else None for name, (a, b) in ratios.items()}


class Run:
    """One alternative through time, with its own seating. With none, it follows the stored outcomes."""

    def __init__(self, rules: Alternative | None, time_limit_seconds: float | None = None) -> None:
        self.rules, self.tally = rules, Totals()
        self._time_limit_seconds = time_limit_seconds
        self._seats: Seats = {}

    def step(self, conditions: Conditions) -> Outcome:
        places = self._places(conditions)
        outcome = self._clear(conditions, self.rules, places) if self.rules else conditions.outcome
        self.tally.add(conditions, places, outcome)
        self._seats = seats_of(outcome)
        return outcome

    def _places(self, conditions: Conditions) -> Seats:
        """Its own seats, but for the phones that turned up somewhere by themselves."""
        customers, leased = conditions.market.customers, conditions.leased
        found = {c.id: (c.current_ap, c.current_radio) for c in customers if c.current_ap}
        if leased is None:
            return found
        places = {c.id: self._seats[c.id] for c in customers if c.id in self._seats}
        for customer, place in found.items():
            has_roamed = customer in leased and leased[customer][0] != place[0]
            if has_roamed or (customer not in leased and customer not in places):
                places[customer] = place
        return places

    def _clear(self, conditions: Conditions, rules: Alternative, places: Seats) -> Outcome:
        incumbents = (
            conditions.incumbents if conditions.leased is None else {ap for ap, _ in self._seats.values()}
        )
        market = restate(conditions, rules, places, incumbents)
        if rules.posted_price is not None:
            return at_posted_price(conditions, market, rules.posted_price)
        return clear(market, rules.mechanism or own_mechanism(conditions.summary), self._time_limit_seconds)


def play(
    runs: Sequence[Run], series: Iterable[Conditions], on_step: Callable[[], None] = lambda: None
) -> None:
    """All in step, so that each market is read once and no alternative sees one that another misses."""
    for conditions in series:
        for run in runs:
            run.step(conditions)
            on_step()
