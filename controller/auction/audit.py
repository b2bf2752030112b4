"""Questions a mechanism from outside, by clearing a market again with one bid changed."""

from dataclasses import replace

from controller.auction.market import Market
from controller.auction.mechanisms import clear

_PRECISION = 1e-9


def payment_at(market: Market, ap_id: str, bid: float, mechanism: str) -> float | None:
    """What the AP would have been paid for this bid, or None if it would have lost."""
    aps = [replace(ap, bid=bid) if ap.id == ap_id else ap for ap in market.aps]
    winners = clear(replace(market, aps=aps), mechanism).winners
    return next((winner.payment for winner in winners if winner.ap == ap_id), None)


def threshold(market: Market, ap_id: str, mechanism: str = "clock") -> float | None:
    """The highest bid at which the AP would have won, or None if it would lose even at 0."""
    paid = payment_at(market, ap_id, 0.0, mechanism)
    if paid is None:
        return None
    wins, loses = 0.0, max(2 * paid, _PRECISION)
    while payment_at(market, ap_id, loses, mechanism) is not None:
        wins, loses = loses, 2 * loses
    while loses - wins > _PRECISION * max(1.0, wins):
        middle = (wins + loses) / 2
        if payment_at(market, ap_id, middle, mechanism) is None:
            loses = middle
        else:
            wins = middle
    return wins
