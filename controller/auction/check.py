"""Checks an outcome against its market. It shares no code with the mechanisms, so it shares no fault."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

from controller.auction.market import Market, Outcome

_TOLERANCE = 1e-6


def violations(market: Market, outcome: Outcome) -> list[str]:
    """Every way in which the outcome breaks the market's rules, in words. Empty when it is sound."""
    broken = [*_of_winners(market, outcome), *_of_assignments(market, outcome)]
    return broken or list(_of_totals(market, outcome))


def _exceeds(amount: float, limit: float) -> bool:
    return amount > limit + _TOLERANCE * max(1.0, limit)


def _of_winners(market: Market, outcome: Outcome) -> Iterator[str]:
    bids = {ap.id: ap.bid for ap in market.aps}
    for ap, times in Counter(winner.ap for winner in outcome.winners).items():
        if times > 1:
            yield f"AP {ap} wins {times} times"
    for winner in outcome.winners:
        if winner.ap not in bids:
            yield f"winner {winner.ap} is not in the market"
        elif not math.isfinite(winner.payment):
            yield f"AP {winner.ap} is paid {winner.payment}"
        elif winner.payment < bids[winner.ap]:
            yield f"AP {winner.ap} is paid {winner.payment}, less than its bid of {bids[winner.ap]}"
        elif market.reserve is not None and winner.payment > market.reserve:
            yield f"AP {winner.ap} is paid {winner.payment}, more than the reserve of {market.reserve}"


def _of_assignments(market: Market, outcome: Outcome) -> Iterator[str]:
    aps = {ap.id: ap for ap in market.aps}
    demands = {customer.id: customer.demand_mbps for customer in market.customers}
    winners = {winner.ap for winner in outcome.winners}
    assigned = {assignment.customer: assignment for assignment in outcome.assignments}
    rates = {
        link.customer: link.rate_mbps
        for link in market.links
        if link.ap in winners
        and (to := assigned.get(link.customer))
        and to.ap == link.ap
        and to.radio == link.radio
    }
    for customer, times in Counter(assignment.customer for assignment in outcome.assignments).items():
        if times > 1:
            yield f"customer {customer} is assigned {times} times"

    uplink: defaultdict[str, float] = defaultdict(float)
    airtime: defaultdict[tuple[str, str], float] = defaultdict(float)
    for customer, to in assigned.items():
        if customer not in demands:
            yield f"customer {customer} is not in the market"
        elif to.ap not in winners or to.ap not in aps:
            yield f"customer {customer} is assigned to {to.ap}, which did not win"
        elif rates.get(customer, 0) <= 0:
            yield f"customer {customer} has no link to {to.radio} of {to.ap}"
        else:
            uplink[to.ap] += demands[customer]
            airtime[to.ap, to.radio] += demands[customer] / rates[customer]
    for ap, mbps in uplink.items():
        if _exceeds(mbps, aps[ap].capacity_mbps):
            yield f"AP {ap} carries {mbps:g} Mbit/s on an uplink of {aps[ap].capacity_mbps:g}"
    for (ap, radio), share in airtime.items():
        if _exceeds(share, free := aps[ap].radios.get(radio, 0.0)):
            yield f"{radio} of AP {ap} needs {share:g} of the airtime and has {free:g}"


def _of_totals(market: Market, outcome: Outcome) -> Iterator[str]:
    winners = {winner.ap for winner in outcome.winners}
    served = {assignment.customer for assignment in outcome.assignments}
    bids = math.fsum(ap.bid for ap in market.aps if ap.id in winners)
    gains = math.fsum(market.gain if c.gain is None else c.gain for c in market.customers if c.id in served)
    if not abs(outcome.objective - (bids - gains)) <= _TOLERANCE * max(1.0, bids, gains):
        yield f"the objective is given as {outcome.objective}, but bids less gains are {bids - gains}"

    sectors = {c.sector for c in market.customers if c.sector is not None}
    empty = sectors - {c.sector for c in market.customers if c.id not in served}
    for sector in sorted(empty.symmetric_difference(outcome.empty_sectors)):
        yield f"sector {sector} is {'empty but not listed' if sector in empty else 'wrongly listed as empty'}"
