"""The posted price that would have left the operator most: the value bought, less its spend. Pure."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from ap_agent.protocol import MICROS
from controller.auction.problem import Problem
from controller.auction.spending import worth_to_sectors
from controller.ledger.analysis.alternatives import Alternative, at_posted_price, restate
from controller.ledger.analysis.conditions import Conditions
from controller.ledger.analysis.what_if import Totals

T = TypeVar("T")

SAMPLE_MARKETS = 6
PRICES_A_ROUND, ROUNDS = 12, 2


def spread(items: Sequence[T], most: int) -> list[T]:
    """Evenly spaced, with both ends."""
    if len(items) <= most:
        return list(items)
    return [items[round(n * (len(items) - 1) / (most - 1))] for n in range(most)]


def best_posted_price(sample: Callable[[], Iterable[Conditions]]) -> float | None:
    """None if nobody bid. The sample is read afresh for each round, to hold one market at a time.

    Between two bids a higher price buys no more APs, so only bids are tried: first across those that any
    AP could be worth, and then around the best. Each market is cleared from no seating.
    """
    prices = sorted({price for conditions in sample() for price in _asks(conditions)})
    net: dict[float, float] = {}
    for _ in range(ROUNDS):
        tried = spread(prices, PRICES_A_ROUND)
        net |= _net_gains(sample(), [price for price in tried if price not in net])
        if not net:
            return None
        best = max(sorted(net), key=net.__getitem__)
        below = max((price for price in net if price < best), default=-math.inf)
        above = min((price for price in net if price > best), default=math.inf)
        prices = [price for price in prices if below < price < above]
    return best


def _asks(conditions: Conditions) -> Iterable[float]:
    """The least price that each AP would accept, unless that is more than all its customers are worth."""
    market = conditions.market
    gain = {c.id: market.gain if c.gain is None else c.gain for c in market.customers}
    relief, sleep = worth_to_sectors(Problem.of(market))
    worth = dict(zip((ap.id for ap in market.aps), (relief + sleep).tolist(), strict=True))
    for link in market.links:
        worth[link.ap] += gain[link.customer]
    for ap in market.aps:
        if ap.bid <= worth[ap.id]:
            yield math.ceil(round(ap.bid / conditions.pay_shares[ap.id] * MICROS, 3)) / MICROS


def _net_gains(sample: Iterable[Conditions], prices: Sequence[float]) -> dict[float, float]:
    tallies = {price: Totals() for price in prices}
    for conditions in sample if prices else ():
        market = restate(conditions, Alternative(), {}, ())
        for price, tally in tallies.items():
            tally.add(conditions, {}, at_posted_price(conditions, market, price, quickly=True))
    return {price: tally.gains - tally.spend for price, tally in tallies.items()}
