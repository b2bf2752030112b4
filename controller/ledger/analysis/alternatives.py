"""A stored market under other rules, or under one posted price in place of an auction. Pure."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from controller.auction.market import AccessPoint, Customer, Market, Outcome, Winner
from controller.auction.mechanisms import clear
from controller.ledger.analysis.conditions import Conditions, Seats


@dataclass(frozen=True, slots=True)
class Alternative:
    """What is None stays as each epoch had it. Money is per hour."""

    mechanism: str | None = None
    reserve: float | None = None
    """Infinite for none."""
    posted_price: float | None = None
    """It takes the place of the mechanism and the reserve."""
    gain: float | None = None
    """Customers with a gain of their own keep it."""
    stay_gain: float | None = None
    advantage: float | None = None


def restate(conditions: Conditions, rules: Alternative, places: Seats, incumbents: Collection[str]) -> Market:
    """The market that these rules would have frozen, with customers in these places."""
    stored = conditions.market
    advantage = conditions.advantage if rules.advantage is None else rules.advantage
    reserve = (
        stored.reserve if rules.reserve is None else None if math.isinf(rules.reserve) else rules.reserve
    )

    def access_point(ap: AccessPoint) -> AccessPoint:
        paid = conditions.pay_shares[ap.id]
        own = ap.reserve if rules.reserve is None else reserve * paid if reserve and paid < 1 else None
        return replace(
            ap, advantage=max((1 + advantage * (ap.id in incumbents)) * paid - 1, -0.99), reserve=own
        )

    def customer(c: Customer) -> Customer:
        ap, radio = places.get(c.id, (None, None))
        is_there = (ap, radio) == (c.current_ap, c.current_radio)
        reporter = c.reported_by and (ap or c.reported_by)  # A phone reports through the AP that it is on.
        return c if is_there else replace(c, current_ap=ap, current_radio=radio, reported_by=reporter)

    return replace(
        stored,
        gain=stored.gain if rules.gain is None else rules.gain,
        aps=[access_point(ap) for ap in stored.aps],
        customers=[customer(c) for c in stored.customers],
        reserve=reserve,
        stay_gain=stored.stay_gain if rules.stay_gain is None else rules.stay_gain,
    )


def at_posted_price(conditions: Conditions, market: Market, price: float, quickly: bool = False) -> Outcome:
    """The clock chooses among the APs that accept, as if each had bid the price, so it knows no bid.

    Distrust cuts the price as it cuts a reserve, and an AP left idle is not paid. No report can raise a
    posted price, so no rival is presumed. `quickly` does without the clock's exact finish.
    """
    offered = {ap: price * share for ap, share in conditions.pay_shares.items()}
    aps = [replace(ap, bid=offered[ap.id], reserve=None) for ap in market.aps if ap.bid <= offered[ap.id]]
    willing = {ap.id for ap in aps}
    links = [link for link in market.links if link.ap in willing]
    market = replace(market, aps=aps, links=links, reserve=None, shows_rivals=None)
    outcome = clear(market, version=1 if quickly else None)
    used = dict.fromkeys(seat.ap for seat in outcome.assignments)
    return replace(outcome, winners=[Winner(ap, offered[ap]) for ap in used])
