"""Questions a mechanism from outside, by clearing a market again with one bid or report changed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from controller.auction.market import Market
from controller.auction.mechanisms import clear
from controller.auction.spending import most_paid

_PRECISION = 1e-7
_LEAST_PROFIT = 1e-6
"""As a share of the money at stake. Anything less may be the solver's rounding."""
_TEMPTING_FACTORS = (0.25, 0.5, 0.75, 0.95, 1.05, 1.5)


@dataclass(frozen=True, slots=True)
class Lie:
    ap: str
    true_cost: float
    honest_payment: float | None
    """None where the AP loses."""
    false_bid: float
    false_payment: float | None
    profit: float
    """How much better off the lie leaves the owner."""


@dataclass(frozen=True, slots=True)
class Concealment:
    ap: str
    honest_payment: float | None
    payment: float | None
    """If it passes on none of its guests' beacon reports. None where the AP loses."""
    profit: float


def payment_at(
    market: Market, ap_id: str, bid: float, mechanism: str = "clock", version: int | None = None
) -> float | None:
    """What the AP would have been paid for this bid, or None if it would have lost."""
    if all(ap.id != ap_id for ap in market.aps):
        raise ValueError(f"no AP in the market has the id {ap_id!r}")
    aps = [replace(ap, bid=bid) if ap.id == ap_id else ap for ap in market.aps]
    winners = clear(replace(market, aps=aps), mechanism, version=version).winners
    return next((winner.payment for winner in winners if winner.ap == ap_id), None)


def threshold(
    market: Market, ap_id: str, mechanism: str = "clock", version: int | None = None
) -> float | None:
    """The highest bid at which the AP would have won, or None if it would lose even at 0."""
    paid = payment_at(market, ap_id, 0.0, mechanism, version)
    if paid is None:
        return None

    def wins_at(bid: float) -> bool:
        return payment_at(market, ap_id, bid, mechanism, version) is not None

    step = _PRECISION * (paid or max(ap.bid for ap in market.aps) or 1.0)
    # A truthful mechanism pays the threshold, so bracketing the payment usually ends the search.
    wins, loses = paid - step if paid and wins_at(paid - step) else 0.0, paid + step
    while wins_at(loses):
        wins, loses = loses, 2 * loses
    while loses - wins > 3 * max(step, _PRECISION * wins):
        middle = (wins + loses) / 2
        wins, loses = (middle, loses) if wins_at(middle) else (wins, middle)
    return paid if wins <= paid <= loses else wins


def best_lies(market: Market, ap_ids: Iterable[str], mechanism: str, tries: int = 12) -> Iterator[Lie | None]:
    """For each AP in turn, the best false bid found, or None. The market's bids are taken as true costs.

    It tries multiples of the true cost, bids either side of the honest payment, and `tries` more in
    even steps from 0 to twice the highest bid. So finding none is evidence, and not a proof.
    """
    costs = {ap.id: ap.bid for ap in market.aps}
    honest = {winner.ap: winner.payment for winner in clear(market, mechanism).winners}
    ceiling = 2 * max(costs.values(), default=0.0) or market.gain or most_paid(market, "clock")
    for ap in ap_ids:
        cost, paid = costs[ap], honest.get(ap)
        bids = {cost * factor for factor in _TEMPTING_FACTORS}
        bids |= {ceiling * step / tries for step in range(tries + 1)}
        bids |= {paid * 0.999, paid * 1.001} if paid else set()
        best = None
        for bid in sorted(bids - {cost}, key=lambda bid: (abs(bid - cost), bid)):
            payment = payment_at(market, ap, bid, mechanism)
            profit = _utility(payment, cost) - _utility(paid, cost)
            noise = _LEAST_PROFIT * max(market.gain, market.stay_gain, cost, paid or 0.0, payment or 0.0)
            if profit > (best.profit if best else 0.0) + noise:
                best = Lie(ap, cost, paid, bid, payment, profit)
        yield best


def hiding_rivals(market: Market, ap_id: str) -> Market:
    """The market if this AP passed on none of its guests' beacon reports."""
    guests = {customer.id for customer in market.customers if customer.reported_by == ap_id}
    return replace(
        market, links=[link for link in market.links if link.ap == ap_id or link.customer not in guests]
    )


def concealments(market: Market, ap_ids: Iterable[str], mechanism: str) -> Iterator[Concealment]:
    """Those of these APs that would earn more by hiding their guests' other choices."""
    reporters = {customer.reported_by for customer in market.customers}
    costs = {ap.id: ap.bid for ap in market.aps if ap.id in reporters}
    honest = {winner.ap: winner.payment for winner in clear(market, mechanism).winners} if costs else {}
    for ap in filter(costs.__contains__, ap_ids):
        payment = payment_at(hiding_rivals(market, ap), ap, costs[ap], mechanism)
        profit = _utility(payment, costs[ap]) - _utility(honest.get(ap), costs[ap])
        if profit > _LEAST_PROFIT * (payment or 0.0):
            yield Concealment(ap, honest.get(ap), payment, profit)


def _utility(payment: float | None, cost: float) -> float:
    return 0.0 if payment is None else payment - cost
