"""From the books at the close to the market that is cleared.

Prices pass through untouched. Nothing else here may depend on that of an AP in the market, or the auction
would not be truthful.
"""

import math
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, compress

import numpy as np

from ap_agent.protocol import MICROS, Directive, Tunnel, WelcomeTerms
from controller.auction.columns import LinkColumns
from controller.auction.market import AccessPoint, Customer, Market
from controller.auction.mechanisms import MECHANISMS
from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.intake.cells import Cells
from controller.exchange.rules.intake.demand import Need
from controller.exchange.rules.market.links import Pair, usable_links
from controller.exchange.rules.market.screening import (
    OFFERING_NOTHING,
    SHUT_OUT,
    STRANGERS,
    Exclusion,
    screen,
)
from controller.exchange.rules.market.signals import Signals, gather_signals
from controller.exchange.rules.market.valuing import Valuation
from controller.exchange.rules.market.welcomes import Welcomed, posted_terms, welcomes_owed
from controller.exchange.rules.service.reception import Lobby
from controller.ledger.records.epochs import Standing
from controller.ledger.records.settlement import Seat, micros_for
from controller.ledger.records.trust import pay_share
from controller.messaging.tunnels import is_gateways
from controller.moved import forward
from controller.settings import Settings
from controller.settings.model import MarketSettings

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
    stuck: Collection[str] = ()
    lobby: Lobby = field(default_factory=Lobby)
    tunnels: Mapping[str, Tunnel] = field(default_factory=dict)
    caught: Collection[str] = ()
    """The APs that have named a guest whom the gateway never saw there."""
    walkers: Collection[str] = ()
    signals: Signals | None = None
    """Of the offers and needs, if that has been worked out already."""
    cells: Cells | None = None
    directives: Mapping[str, Directive] = field(default_factory=dict)
    """With `cells`, the last that each AP was sent."""

    def was_awake(self, ap: str) -> bool:
        """Whether it is known not to have been told to idle."""
        return ap in self.directives and not self.directives[ap].idle_seconds

    def whereabouts(self, customer: str) -> tuple[str, str] | None:
        """The AP and radio that serve it now, under a welcome or else a lease."""
        if visit := self.lobby.present.get(customer):
            return visit.ap, visit.station.radio
        seated = self.seating.get(customer)
        return seated and (seated[0], seated[1].radio)


@dataclass(frozen=True, slots=True)
class Frozen:
    market: Market
    """Its money is per hour."""
    bidders: Mapping[str, Offer]
    """Everyone who gets a directive."""
    left_out: Mapping[str, Exclusion]
    welcomed: Mapping[str, Welcomed] = field(default_factory=dict)
    """By AP. The daily cap pays for these before any lease."""
    terms: WelcomeTerms | None = None
    distrusted: Mapping[str, float] = field(default_factory=dict)
    """The trust of each bidder that has less than all."""
    penalty: float = 1.0
    capped: Collection[str] = ()
    """The customers whom the daily cap kept out."""
    unneeded: Collection[str] = ()
    """The customers whose sectors need nothing."""

    def pay_share(self, ap: str) -> float:
        return pay_share(self.distrusted[ap], self.penalty) if ap in self.distrusted else 1.0


def freeze(books: Books, standing: Standing, settings: Settings) -> Frozen:
    epoch, rules = standing.last_epoch + 1, settings.market
    left_out: dict[str, Exclusion] = {}
    idle = books.cells.idle_aps if books.cells else ()
    for ap, offer in books.offers.items():
        reason = screen(offer, standing.members.get(ap), epoch, settings.enrolment.required)
        if ap in idle and reason in (None, *OFFERING_NOTHING):
            left_out[ap] = "sector-idle"
        elif reason:
            left_out[ap] = reason
        elif ap in books.caught:
            left_out[ap] = "invented-guest"
    bidders = {ap: books.offers[ap] for ap in sorted(books.offers) if left_out.get(ap) not in STRANGERS}
    sellers = [ap for ap in bidders if ap not in left_out]
    books = replace(books, lobby=_credible(books.lobby, bidders, left_out, standing.paused, rules))

    signals = books.signals or gather_signals(books.offers, books.needs, books.now)
    unwanted = books.needs if standing.paused else chain(standing.leased_elsewhere, books.walkers)
    at_home = _at_home(books, standing, sellers)
    links = usable_links(signals, bidders, set(sellers), unwanted, chain(books.blocked, at_home), books.stuck)
    if settings.presence.gateway:
        links = _by_the_same_way_out(links, books)
    valuation, unneeded = None, set[str]()
    if books.cells:
        hosts = {customer: place[0] for customer in books.needs if (place := books.whereabouts(customer))}
        valuation = Valuation(books.cells, books.needs, hosts, links, settings)
        links = valuation.of_the_wanted(links)
        unneeded = books.needs.keys() - links.customers
    reserve = rules.reserve_per_hour
    cap = rules.daily_cap_micros
    left = math.inf if cap is None else max(0, cap - standing.spent_today_micros)
    wanted = (v for v in books.lobby.visits if v.ap not in idle or books.was_awake(v.ap))
    lobby = replace(books.lobby, visits=[v for v in wanted if (v.customer, v.ap) not in at_home])
    welcomed = welcomes_owed(lobby, bidders, settings, left, books.now)
    capped: set[str] = set()
    if cap is not None:
        budget = int(left) - sum(owed.amount_micros for owed in welcomed.values())
        links, capped = _affordable(links, books, settings, budget, valuation)
        if not MECHANISMS[rules.mechanism].truthful and links:
            # Gains do not bound a greedy payment, so each AP is held to an equal share of what is left.
            share = max(0, budget // len(_aps_of(links)) - 1) / MICROS * 3600 / rules.epoch_seconds
            reserve = min(share, math.inf if reserve is None else reserve)

    incumbents = {ap for ap, _ in books.seating.values()}
    trusts = (
        (ap, standing.members[ap].reputation.trust(epoch, settings.settlement.recovery_epochs))
        for ap in bidders
    )
    distrusted = {ap: trust for ap, trust in trusts if trust < 1}
    penalty = settings.settlement.penalty
    upstream = any(need.demand.upload_mbps for need in books.needs.values())
    aps, linked = {}, _aps_of(links)
    for ap in sellers:
        if ap not in linked:
            left_out[ap] = "no-customer-in-range"
            continue
        trust = distrusted.get(ap, 1.0)
        advantage = rules.incumbent_advantage if ap in incumbents else 0
        aps[ap] = _access_point(
            ap, bidders[ap], trust, pay_share(trust, penalty), advantage, reserve, upstream, rules
        )

    customers, links = _customers(books, aps, links), _only_at(aps, links)
    market = Market(
        rules.gain_per_hour, list(aps.values()), customers, links, reserve, rules.stay_gain_per_hour
    )
    if valuation:
        market = valuation.applied_to(market, {ap: bidders[ap] for ap in sellers}, signals)
    terms = posted_terms(settings)
    return Frozen(market, bidders, left_out, welcomed, terms, distrusted, penalty, capped, unneeded)


def _at_home(books: Books, standing: Standing, sellers: Iterable[str]) -> set[Pair]:
    """Customers, each with the APs of its own household, where it would have used the WiFi anyway."""
    if not (books.cells and books.cells.households):
        return set()
    aps_of: dict[str, list[str]] = {}
    for ap in {*sellers, *(visit.ap for visit in books.lobby.visits)} & standing.members.keys():
        aps_of.setdefault(standing.members[ap].owner, []).append(ap)
    return {(c, ap) for c, owner in books.cells.households.items() for ap in aps_of.get(owner, ())}


def _credible(
    lobby: Lobby,
    bidders: Mapping[str, Offer],
    left_out: Mapping[str, Exclusion],
    paused: bool,
    rules: MarketSettings,
) -> Lobby:
    """A disputed customer stays its leased AP's. After a restart, an AP that is shut now was shut before."""

    def could_welcome(ap: str) -> bool:
        if ap not in bidders or lobby.doors_known:
            return ap in bidders
        price, reserve = bidders[ap].bid.price_micros_per_hour / MICROS, rules.reserve_per_hour
        return not (paused or left_out.get(ap) in SHUT_OUT or (reserve is not None and price > reserve))

    visits = [visit for visit in lobby.visits if could_welcome(visit.ap)]
    present = {c: v for c, v in lobby.present.items() if could_welcome(v.ap) and c not in lobby.disputed}
    return replace(lobby, visits=visits, present=present)


def _access_point(
    ap: str,
    offer: Offer,
    trust: float,
    paid: float,
    advantage: float,
    reserve: float | None,
    upstream: bool,
    rules: MarketSettings,
) -> AccessPoint:
    """Distrust shrinks both what an AP is believed to have and the most that it can be paid."""
    upload_mbps = offer.bid.capacity_mbps if offer.bid.upload_mbps is None else offer.bid.upload_mbps
    return AccessPoint(
        ap,
        offer.bid.price_micros_per_hour / MICROS,
        offer.bid.capacity_mbps * trust,
        {radio.name: radio.free_airtime * trust for radio in offer.bid.radios},
        max((1 + advantage) * paid - 1, -0.99),
        upload_mbps * trust if upstream else None,
        reserve * paid if reserve and paid < 1 else None,
        rules.forced_stay_gain_per_hour if any(radio.forces_moves for radio in offer.bid.radios) else 0.0,
    )


def _aps_of(links: LinkColumns) -> set[str]:
    return {links.radios[radio][0] for radio in np.flatnonzero(np.bincount(links.radio)).tolist()}


def _only_at(aps: Container[str], links: LinkColumns) -> LinkColumns:
    """The same links, without the radios of other APs, which have none."""
    is_kept = [ap in aps for ap, _ in links.radios]
    radio = (np.cumsum(is_kept, dtype=np.intp) - 1)[links.radio]
    return replace(links, radios=list(compress(links.radios, is_kept)), radio=radio)


def _customers(books: Books, aps: Mapping[str, AccessPoint], links: LinkColumns) -> list[Customer]:
    customers: list[Customer] = []
    hungry = {}
    for name in links.customers:
        need, (ap, radio) = books.needs[name], books.whereabouts(name) or (None, None)
        demand = need.demand
        if ap and radio and need.mbps > demand.demand_mbps:
            hungry[len(customers)] = (name, ap, radio)
        customers.append(
            Customer(
                name, need.mbps, demand.gain_per_hour, demand.sector, ap, radio, demand.upload_mbps or 0.0
            )
        )
    # A customer is not turned out just for using all that its AP could give it.
    rates = links.rates_among({name: ap for name, ap, _ in hungry.values()}) if hungry else {}
    for n, (name, ap, radio) in hungry.items():
        if rate_mbps := rates.get((name, ap, radio)):
            need, room_mbps = books.needs[name], min(aps[ap].capacity_mbps, aps[ap].radios[radio] * rate_mbps)
            customers[n] = replace(
                customers[n], demand_mbps=min(need.mbps, max(need.demand.demand_mbps, room_mbps))
            )
    return customers


def _by_the_same_way_out(links: LinkColumns, books: Books) -> LinkColumns:
    """A tunnelled AP can serve only the gateway's customers, and no other AP can sign those in."""
    is_signed_in = np.array([is_gateways(books.needs[c].demand.identity) for c in links.customers], bool)
    is_tunnelled = np.array([bool(books.offers[ap].bid.tunnel_key) for ap, _ in links.radios], bool)
    return links.where(is_signed_in[links.customer] == is_tunnelled[links.radio])


def _affordable(
    links: LinkColumns, books: Books, settings: Settings, budget_micros: int, valuation: Valuation | None
) -> tuple[LinkColumns, set[str]]:
    """Admit customers only while the most that they could cost still fits the budget. Returns the rest too.

    Winners are never paid more than their customers' gains and stay gains, times their advantage. Dropping
    winners once payments were known would instead reward a bid chosen to stay under the cap.
    """
    rules = settings.market

    def gain(customer: str) -> float:
        if valuation:
            return valuation.most_gain(customer)
        own = books.needs[customer].demand.gain_per_hour
        return rules.gain_per_hour if own is None else own

    @cache
    def worst_micros(gain: float, is_somewhere: bool) -> int:
        most = gain + (rules.most_stay_gain if is_somewhere else 0)
        return micros_for(most * (1 + rules.incumbent_advantage), rules.epoch_seconds) + 1

    dearest = max(map(gain, links.customers), default=0.0)
    if len(links.customers) * worst_micros(dearest, True) <= budget_micros:
        return links, set()
    linked = map(links.customers.__getitem__, np.unique(links.customer).tolist())
    refused = set()
    for customer in sorted(linked, key=lambda c: (c not in books.seating, -gain(c), c)):
        if (worst := worst_micros(gain(customer), bool(books.whereabouts(customer)))) <= budget_micros:
            budget_micros -= worst
        else:
            refused.add(customer)
    is_admitted = np.array([customer not in refused for customer in links.customers], bool)
    return links.where(is_admitted[links.customer]), refused


forward(__name__)
