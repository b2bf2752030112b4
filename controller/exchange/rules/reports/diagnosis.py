"""Why a close left customers on cellular, and what it pays for want of rivals. It only counts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from controller.auction.columns import LinkColumns
from controller.auction.market import Market, Outcome
from controller.auction.problem import SLACK
from controller.exchange.rules.market.freeze import Books, Frozen
from controller.ledger.records.epochs import Standing
from controller.ledger.records.settlement import micros_for
from controller.ledger.records.trust import ORDINARY

Reason = Literal[
    "paused",
    "other-zone",
    "sector-idle",
    "walking",
    "daily-cap",
    "over-reserve",
    "not-worth-it",
    "no-room",
    "backed-off",
    "ap-left-out",
    "no-ap-in-range",
]

_NOBODYS_FAULT = ("no-customer-in-range", "sector-idle")


@dataclass(frozen=True, slots=True)
class Diagnosis:
    epoch: int
    on_cellular: Mapping[Reason, int]
    """Each customer that was not assigned counts once."""
    amount_micros: int
    unrivalled_micros: int
    """The part that goes to winners with a guest whom no other AP within the reserve has a link to."""
    unrivalled_aps: int
    distrusted_aps: int


def diagnose(books: Books, standing: Standing, frozen: Frozen, outcome: Outcome, seconds: float) -> Diagnosis:
    market = frozen.market
    admitted = {ap.id for ap in market.aps if ap.bid <= market.reserve_for(ap)}
    seats = {seat.customer: seat.ap for seat in outcome.assignments}
    links = LinkColumns.of(market)
    number_of = {ap: n for n, (ap, _) in enumerate(links.radios) if ap in admitted}
    host = np.array([number_of.get(seats.get(customer, ""), -1) for customer in links.customers], np.intp)
    holder = np.array([number_of.get(ap, -1) for ap, _ in links.radios], np.intp)[links.radio]
    rivals = np.bincount(
        links.customer[(holder >= 0) & (holder != host[links.customer])], minlength=len(host)
    )
    unrivalled = {links.radios[n][0] for n in host[(host >= 0) & (rivals == 0)].tolist()}
    amounts = {winner.ap: micros_for(winner.payment, seconds) for winner in outcome.winners}

    waiting = books.needs.keys() - seats.keys()
    left = replace(market, links=links.where(host[links.customer] < 0))
    reasons = _kept_out(books, standing, frozen, waiting) | _passed_over(left, admitted, amounts, waiting)
    counts = Counter(reasons.values())
    return Diagnosis(
        epoch=standing.last_epoch + 1,
        on_cellular={reason: counts[reason] for reason in get_args(Reason)},
        amount_micros=sum(amounts.values()),
        unrivalled_micros=sum(amounts[ap] for ap in unrivalled),
        unrivalled_aps=len(unrivalled),
        distrusted_aps=sum(trust < ORDINARY for trust in frozen.distrusted.values()),
    )


def _kept_out(books: Books, standing: Standing, frozen: Frozen, waiting: set[str]) -> dict[str, Reason]:
    """Why each would have no link in the market. Each cause overrides those before it."""
    barred = (books.offers[ap] for ap, why in frozen.left_out.items() if why not in _NOBODYS_FAULT)
    reasons: dict[str, Reason] = dict.fromkeys(waiting, "paused" if standing.paused else "no-ap-in-range")
    causes: dict[Reason, set[str]] = {
        "ap-left-out": {link.customer for offer in barred for link in offer.links},
        "backed-off": {*books.stuck, *(customer for customer, _ in books.blocked)},
        "daily-cap": set(frozen.capped),
        "walking": set(books.walkers),
        "sector-idle": set(frozen.unneeded),
        "other-zone": set(standing.leased_elsewhere),
    }
    for reason, customers in () if standing.paused else causes.items():
        reasons |= dict.fromkeys(customers & waiting, reason)
    return reasons


def _passed_over(
    market: Market, admitted: set[str], winners: Mapping[str, int], waiting: set[str]
) -> dict[str, Reason]:
    """Of those with links, which are all that `market` holds, by the AP that came nearest to serving each."""
    aps, customers = {ap.id: ap for ap in market.aps}, {c.id: c for c in market.customers if c.id in waiting}
    full: set[str] = set()
    dear: set[str] = set()
    lost: set[str] = set()
    for link in market.links:
        ap, customer = aps[link.ap], customers[link.customer]
        room_mbps = min(ap.capacity_mbps, ap.radios[link.radio] * link.rate_mbps)
        fits = customer.demand_mbps <= room_mbps + SLACK and (
            ap.upload_mbps is None or customer.upload_mbps <= ap.upload_mbps + SLACK
        )
        if not fits or ap.id in winners:
            full.add(customer.id)
        else:
            (lost if ap.id in admitted else dear).add(customer.id)
    reasons: dict[str, Reason] = dict.fromkeys(full, "no-room")
    reasons |= dict.fromkeys(dear, "over-reserve")
    reasons |= dict.fromkeys(lost, "not-worth-it")
    return reasons
