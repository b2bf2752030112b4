"""The figures by which the paper judges an outcome."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from controller.auction.market import Market, Outcome
from controller.auction.sectors import value_bought


@dataclass(frozen=True, slots=True)
class Measures:
    cost: float
    """The sum of the payments."""
    winners: int
    customers: int
    """Those offloaded."""
    fairness: float | None
    """Jain's index of payment per customer, over the winners that have a customer."""
    utilisation: float | None
    """The mean share of a winner's uplink that its customers use."""
    empty_sectors: int
    sector_value: float = 0.0
    """What the offloaded traffic is worth to the sectors, sleep included."""
    sleeping_sectors: int = 0


def measure(market: Market, outcome: Outcome) -> Measures:
    demand_mbps = {customer.id: customer.demand_mbps for customer in market.customers}
    capacity_mbps = {ap.id: ap.capacity_mbps for ap in market.aps}
    guests = Counter(assignment.ap for assignment in outcome.assignments)
    carried_mbps: defaultdict[str, float] = defaultdict(float)
    for assignment in outcome.assignments:
        carried_mbps[assignment.ap] += demand_mbps[assignment.customer]
    used = [carried_mbps[w.ap] / capacity_mbps[w.ap] for w in outcome.winners if capacity_mbps[w.ap]]
    return Measures(
        cost=math.fsum(winner.payment for winner in outcome.winners),
        winners=len(outcome.winners),
        customers=len(outcome.assignments),
        fairness=jain_index([w.payment / guests[w.ap] for w in outcome.winners if guests[w.ap]]),
        utilisation=fmean(used) if used else None,
        empty_sectors=len(outcome.empty_sectors),
        sector_value=value_to_sectors(market, outcome),
        sleeping_sectors=len(outcome.sleeping_sectors),
    )


def offloaded_mbps(market: Market, outcome: Outcome) -> dict[str, float]:
    """The traffic taken off each listed sector."""
    served = {assignment.customer for assignment in outcome.assignments}
    return market.traffic_by_sector(customer for customer in market.customers if customer.id in served)


def value_to_sectors(market: Market, outcome: Outcome) -> float:
    offloaded = offloaded_mbps(market, outcome)
    return math.fsum(value_bought(sector, offloaded[sector.id]) for sector in market.sectors)


def jain_index(shares: Sequence[float]) -> float | None:
    """1 when all shares are equal, down to 1/n when one of n has everything."""
    if not shares:
        return None
    squares = math.fsum(share * share for share in shares)
    return math.fsum(shares) ** 2 / (len(shares) * squares) if squares else 1.0
