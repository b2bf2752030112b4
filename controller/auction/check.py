"""Checks an outcome against its market. It shares no code with the mechanisms, so it shares no fault."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Set

from controller.auction.columns import LinkColumns
from controller.auction.market import Assignment, Market, Outcome, Winner, sector_value

_TOLERANCE = 1e-6


def violations(market: Market, outcome: Outcome) -> list[str]:
    """Every way in which the outcome breaks the market's rules, in words. Empty when it is sound."""
    return Inspector(market).violations(outcome)


class Inspector:
    """The market is indexed first, so that this much can be done while its auction runs."""

    def __init__(self, market: Market) -> None:
        self._reserve = market.reserve
        self._market = market
        self._stay_gains = market.stay_gains_by_customer()
        self._present = {c.id: c.current_ap for c in market.customers} if self._stay_gains else {}
        self._aps = {ap.id: ap for ap in market.aps}
        self._demands = {c.id: c.demand_mbps for c in market.customers}
        self._uploads = {c.id: c.upload_mbps for c in market.customers if c.upload_mbps}
        self._gains = {c.id: market.gain if c.gain is None else c.gain for c in market.customers}
        self._sectors = {c.id: c.sector for c in market.customers if c.sector is not None}
        self._columns = market.links if isinstance(market.links, LinkColumns) else None
        links = () if self._columns is not None else market.links
        self._rates = {(link.customer, link.ap, link.radio): link.rate_mbps for link in links}

    def violations(self, outcome: Outcome) -> list[str]:
        if self._columns is not None:  # These are quick to search, so only the links in use are indexed.
            self._rates = self._columns.rates_among({a.customer: a.ap for a in outcome.assignments})
        winners = Counter([winner.ap for winner in outcome.winners])
        served = Counter([assignment.customer for assignment in outcome.assignments])
        broken = [
            *(f"AP {ap} wins {times} times" for ap, times in winners.items() if times > 1),
            *self._of_payments(outcome.winners),
            *(f"customer {c} is assigned {times} times" for c, times in served.items() if times > 1),
            *self._of_assignments(outcome.assignments, winners.keys() & self._aps.keys()),
        ]
        return broken or list(self._of_totals(outcome, winners.keys(), served.keys()))

    def _of_payments(self, winners: Iterable[Winner]) -> Iterator[str]:
        for winner in winners:
            ap, payment = self._aps.get(winner.ap), winner.payment
            if ap is None:
                yield f"winner {winner.ap} is not in the market"
            elif not math.isfinite(payment):
                yield f"AP {ap.id} is paid {payment}"
            elif payment < ap.bid:
                yield f"AP {ap.id} is paid {payment}, less than its bid of {ap.bid}"
            elif exceeded := [r for r in (self._reserve, ap.reserve) if r is not None and payment > r]:
                yield f"AP {ap.id} is paid {payment}, more than the reserve of {exceeded[0]}"

    def _of_assignments(self, assignments: Iterable[Assignment], winners: Set[str]) -> Iterator[str]:
        uplink: defaultdict[str, float] = defaultdict(float)
        upstream: defaultdict[str, float] = defaultdict(float)
        airtime: defaultdict[tuple[str, str], float] = defaultdict(float)
        for customer, to in {assignment.customer: assignment for assignment in assignments}.items():
            ap, radio = to.ap, to.radio
            if (demand := self._demands.get(customer)) is None:
                yield f"customer {customer} is not in the market"
            elif ap not in winners:
                yield f"customer {customer} is assigned to {ap}, which did not win"
            elif (rate := self._rates.get((customer, ap, radio), 0)) <= 0:
                yield f"customer {customer} has no link to {radio} of {ap}"
            else:
                uplink[ap] += demand
                if customer in self._uploads:
                    upstream[ap] += self._uploads[customer]
                airtime[ap, radio] += demand / rate
        for ap, mbps in uplink.items():
            if _exceeds(mbps, capacity := self._aps[ap].capacity_mbps):
                yield f"AP {ap} carries {mbps:g} Mbit/s on an uplink of {capacity:g}"
        for ap, mbps in upstream.items():
            if (limit := self._aps[ap].upload_mbps) is not None and _exceeds(mbps, limit):
                yield f"AP {ap} carries {mbps:g} Mbit/s upstream and has {limit:g}"
        for (ap, radio), share in airtime.items():
            if _exceeds(share, free := self._aps[ap].radios.get(radio, 0.0)):
                yield f"{radio} of AP {ap} needs {share:g} of the airtime and has {free:g}"

    def _of_totals(self, outcome: Outcome, winners: Set[str], served: Set[str]) -> Iterator[str]:
        bids = math.fsum(self._aps[ap].bid for ap in winners)
        gains = math.fsum(map(self._gains.__getitem__, served))
        stayed = (a.customer for a in outcome.assignments if self._present.get(a.customer) == a.ap)
        gains += math.fsum(self._stay_gains.get(customer, 0.0) for customer in stayed)
        market = self._market
        offloaded = market.traffic_by_sector(c for c in market.customers if c.id in served)
        gains += math.fsum(sector_value(sector, offloaded[sector.id]) for sector in market.sectors)
        if not abs(outcome.objective - (bids - gains)) <= _TOLERANCE * max(1.0, bids, gains):
            yield f"the objective is given as {outcome.objective}, but bids less gains are {bids - gains}"

        empty = set(self._sectors.values()) - {self._sectors[c] for c in self._sectors.keys() - served}
        for sector in sorted(empty.symmetric_difference(outcome.empty_sectors)):
            fault = "empty but not listed" if sector in empty else "wrongly listed as empty"
            yield f"sector {sector} is {fault}"

        asleep = {sector.id for sector in market.sectors if sector.sleeps(offloaded[sector.id])}
        for sector in sorted(asleep.symmetric_difference(outcome.sleeping_sectors)):
            fault = "can sleep but is not listed" if sector in asleep else "is wrongly listed as sleeping"
            yield f"sector {sector} {fault}"


def _exceeds(amount: float, limit: float) -> bool:
    return amount > limit + _TOLERANCE * max(1.0, limit)
