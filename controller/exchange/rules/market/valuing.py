"""What the cells make of a market: each customer's sector and worth, and each AP's presumed rivals."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from ap_agent.protocol import MICROS
from controller.auction.columns import LinkColumns
from controller.auction.market import Customer, Market, Sector
from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.intake.cells import Cells
from controller.exchange.rules.intake.demand import Need
from controller.exchange.rules.intake.doors import Candidate, against_those_shut
from controller.exchange.rules.market.rivals import known_otherwise, overlaps
from controller.exchange.rules.market.signals import Signals
from controller.settings import Settings


class Valuation:
    def __init__(
        self,
        cells: Cells,
        needs: Mapping[str, Need],
        host_of: Mapping[str, str],
        links: LinkColumns,
        settings: Settings,
    ) -> None:
        """`host_of` has the AP that serves each customer now."""
        self._cells, self._needs, self._host_of, self._settings = cells, needs, host_of, settings
        by_rate = np.argsort(links.rate_mbps, kind="stable")
        best = dict(zip(links.customer[by_rate].tolist(), links.radio[by_rate].tolist(), strict=True))
        nearest = {links.customers[customer]: links.radios[radio][0] for customer, radio in best.items()}
        self.sector_of = {
            name: need.demand.sector or cells.sector_of.get(host_of.get(name) or nearest.get(name, ""))
            for name, need in needs.items()
        }
        """The declared one, or else that of the AP which serves it, or which hears it best."""

    def gain(self, customer: str) -> float:
        """Its own. While an AP's guests gather, each is worth keeping at the rate that a welcome costs."""
        own = self._needs[customer].demand.gain_per_hour
        gain = self._settings.market.gain_per_hour if own is None else own
        if self._host_of.get(customer) in self._cells.gathering and self._terms(customer):
            return max(gain, self._settings.welcome.rate_per_hour or 0.0)
        return gain

    def most_gain(self, customer: str) -> float:
        """That it can add to what winners are paid. Under VCG each of them may get a whole sleep gain."""
        if (terms := self._terms(customer)) is None:
            return self.gain(customer)
        dearest = max((step.gain_per_mbps for step in terms.relief), default=0.0)
        relief = self._traffic_mbps(customer) * dearest
        return self.gain(customer) + relief + (terms.sleep.gain if terms.sleep else 0.0)

    def is_wanted(self, customer: str) -> bool:
        return bool(self._terms(customer) or self.gain(customer))

    def of_the_wanted(self, links: LinkColumns) -> LinkColumns:
        """Without the other customers, whom not even a stay gain may keep."""
        is_kept = np.array([self.is_wanted(customer) for customer in links.customers], bool)
        links = links.where(is_kept[links.customer])
        number = np.cumsum(is_kept, dtype=np.intp) - 1
        return replace(
            links, customers=list(compress(links.customers, is_kept)), customer=number[links.customer]
        )

    def applied_to(self, market: Market, sellers: Mapping[str, Offer], signals: Signals) -> Market:
        near = overlaps({ap.id: sellers[ap.id] for ap in market.aps}, signals)
        independent = known_otherwise(signals, self._host_of)
        outside = {ap: offer for ap, offer in sellers.items() if ap not in near}

        def valued(customer: Customer) -> Customer:
            is_reported = customer.current_ap in near and customer.id not in independent
            return replace(
                customer,
                gain=gain if (gain := self.gain(customer.id)) != market.gain else customer.gain,
                sector=self.sector_of[customer.id],
                traffic_mbps=self._traffic_mbps(customer.id),
                reported_by=customer.current_ap if is_reported else None,
            )

        return replace(
            market,
            aps=[replace(ap, overlap=near[ap.id]) for ap in market.aps],
            customers=list(map(valued, market.customers)),
            sectors=self._sectors(outside, market.reserve),
            shows_rivals=self._cells.rules.shows_rivals,
        )

    def _sectors(self, outside: Mapping[str, Offer], reserve: float | None) -> list[Sector]:
        """The prices read here are of APs `outside` the market, which cannot win it whatever they ask."""
        cells, shut = self._cells, defaultdict(list)
        for ap, offer in outside.items() if self._settings.welcome.rate_per_hour is not None else ():
            price = offer.bid.price_micros_per_hour / MICROS
            if ap not in cells.resting and (reserve is None or price <= reserve):
                shut[cells.sector_of.get(ap)].append(Candidate(ap, price, cells.usual_mbps[ap]))
        return [
            against_those_shut(state.terms, shut[name])
            for name, state in cells.sectors.items()
            if state.terms
        ]

    def _terms(self, customer: str) -> Sector | None:
        state = self._cells.sectors.get(self.sector_of[customer] or "")
        return state.terms if state else None

    def _traffic_mbps(self, customer: str) -> float:
        demand = self._needs[customer].demand
        if demand.traffic_mbps is None and self.sector_of[customer] in self._cells.rules.open_sectors:
            return demand.demand_mbps
        return self._cells.traffic_mbps[customer]
