"""From the books at the close to the market that is cleared. Pure.

Prices pass through untouched. Nothing else here may depend on one, or the auction would not be truthful.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ap_agent.protocol import MICROS
from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.mechanisms import MECHANISMS
from controller.exchange.book import Offer
from controller.exchange.demand import Need
from controller.exchange.links import Pair, merge_links
from controller.exchange.screening import STRANGERS, Exclusion, screen
from controller.ledger.epochs import Standing
from controller.ledger.settlement import Seat, micros_for
from controller.settings import Settings

Seating = Mapping[str, tuple[str, Seat]]
"""Each offloaded customer's AP and seat."""


@dataclass(frozen=True, slots=True)
class Books:
    """A zone at one moment. Later messages do not change it, so another thread may read it."""

    now: float
    offers: Mapping[str, Offer]
    needs: Mapping[str, Need]
    seating: Seating
    blocked: Collection[Pair]


@dataclass(frozen=True, slots=True)
class Frozen:
    market: Market
    """Its money is per hour."""
    bidders: Mapping[str, Offer]
    """Everyone who gets a directive."""
    left_out: Mapping[str, Exclusion]


def freeze(books: Books, standing: Standing, settings: Settings) -> Frozen:
    epoch, rules = standing.last_epoch + 1, settings.market
    left_out: dict[str, Exclusion] = {}
    for ap, offer in books.offers.items():
        if reason := screen(offer, standing.members.get(ap), epoch, settings.enrolment.required):
            left_out[ap] = reason
    bidders = {ap: books.offers[ap] for ap in sorted(books.offers) if left_out.get(ap) not in STRANGERS}
    sellers = [ap for ap in bidders if ap not in left_out]

    needs = {customer: books.needs[customer] for customer in sorted(books.needs)}
    here = {
        c: need for c, need in needs.items() if c not in standing.leased_elsewhere and not standing.paused
    }
    links = merge_links(bidders, sellers, here, books.blocked, books.now)
    reserve = rules.reserve_per_hour
    if rules.daily_cap_micros is not None:
        budget = max(0, rules.daily_cap_micros - standing.spent_today_micros)
        links = _affordable(links, books, settings, budget)
        if not MECHANISMS[rules.mechanism].truthful and links:
            # Gains do not bound a greedy payment, so each AP is held to an equal share of what is left.
            share = (
                max(0, budget // len({link.ap for link in links}) - 1) / MICROS * 3600 / rules.epoch_seconds
            )
            reserve = min(share, math.inf if reserve is None else reserve)

    incumbents = {ap for ap, _ in books.seating.values()}
    linked = {link.ap for link in links}
    aps = {}
    for ap in sellers:
        if ap not in linked:
            left_out[ap] = "no-customer-in-range"
            continue
        trust = standing.members[ap].reputation.trust(epoch, settings.settlement.recovery_epochs)
        aps[ap] = _access_point(ap, bidders[ap], trust, rules.incumbent_advantage if ap in incumbents else 0)

    grown = {
        c: books.seating[c]
        for c, need in needs.items()
        if need.mbps > need.demand.demand_mbps and c in books.seating
    }
    room = _room_where_seated(grown, aps, links)
    customers = [_customer(need, books.seating.get(c), room.get(c, math.inf)) for c, need in needs.items()]
    return Frozen(
        Market(rules.gain_per_hour, list(aps.values()), customers, links, reserve), bidders, left_out
    )


def _access_point(ap: str, offer: Offer, trust: float, advantage: float) -> AccessPoint:
    """Distrust shrinks both what an AP is believed to have and the most that it can be paid."""
    return AccessPoint(
        ap,
        offer.bid.price_micros_per_hour / MICROS,
        offer.bid.capacity_mbps * trust,
        {radio.name: radio.free_airtime * trust for radio in offer.bid.radios},
        max((1 + advantage) * trust - 1, -0.99),
    )


def _customer(need: Need, seated: tuple[str, Seat] | None, room_mbps: float) -> Customer:
    demand = need.demand
    # A customer is not turned out just for using all that its AP could give it.
    mbps = min(need.mbps, max(demand.demand_mbps, room_mbps))
    ap, radio = (seated[0], seated[1].radio) if seated else (None, None)
    return Customer(demand.id, mbps, demand.gain_per_hour, demand.sector, ap, radio)


def _room_where_seated(
    seating: Seating, aps: Mapping[str, AccessPoint], links: list[Link]
) -> dict[str, float]:
    return {
        link.customer: min(aps[link.ap].capacity_mbps, aps[link.ap].radios[link.radio] * link.rate_mbps)
        for link in (links if seating else ())
        if link.customer in seating
        and (link.ap, link.radio) == (seating[link.customer][0], seating[link.customer][1].radio)
    }


def _affordable(links: list[Link], books: Books, settings: Settings, budget_micros: int) -> list[Link]:
    """Admit customers only while the most that they could cost still fits the budget.

    Winners are never paid more than their customers' gains, times their advantage. Dropping winners
    once payments were known would instead reward a bid chosen to stay under the cap.
    """
    rules = settings.market

    def gain(customer: str) -> float:
        own = books.needs[customer].demand.gain_per_hour
        return rules.gain_per_hour if own is None else own

    admitted = set()
    for customer in sorted(
        {link.customer for link in links}, key=lambda c: (c not in books.seating, -gain(c), c)
    ):
        worst = micros_for(gain(customer) * (1 + rules.incumbent_advantage), rules.epoch_seconds) + 1
        if worst <= budget_micros:
            budget_micros -= worst
            admitted.add(customer)
    return [link for link in links if link.customer in admitted]
