"""The bid book: each AP's latest bid, until it lapses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ap_agent.protocol import Bid, Station
from controller.exchange.messages import RefusedError

BID_LIFE_EPOCHS = 2
"""One lost bid is forgiven."""


@dataclass(frozen=True, slots=True)
class Offer:
    bid: Bid
    """Without its stations."""
    stations: tuple[tuple[str, Station], ...]
    """Those that are customers, each with the customer's id."""
    received_at: float
    earlier_boot_id: str | None = None


class BidBook:
    def __init__(self, currency: str, epoch_seconds: float) -> None:
        self._currency = currency
        self._life_seconds = BID_LIFE_EPOCHS * epoch_seconds
        self.offers: dict[str, Offer] = {}

    def enter(self, ap: str, bid: Bid, customer_of: Callable[[Station], str | None], now: float) -> None:
        if bid.currency not in (None, self._currency):
            raise RefusedError("currency", f"the price is in {bid.currency}, not {self._currency}")
        if len({r.name for r in bid.radios}) < len(bid.radios) or len({r.bssid for r in bid.radios}) < len(
            bid.radios
        ):
            raise RefusedError("malformed", "radios: two have the same name or BSSID")
        earlier_boot_id = None
        if last := self.offers.get(ap):
            same_boot = bid.boot_id == last.bid.boot_id
            if bid.boot_id == last.earlier_boot_id or (same_boot and bid.sequence <= last.bid.sequence):
                raise RefusedError("stale", "no newer than the last bid")
            earlier_boot_id = last.earlier_boot_id if same_boot else last.bid.boot_id
        stations = tuple((customer, s) for s in bid.stations if (customer := customer_of(s)) is not None)
        self.offers[ap] = Offer(replace(bid, stations=()), stations, now, earlier_boot_id)

    def expire(self, now: float) -> None:
        self.offers = {ap: o for ap, o in self.offers.items() if now - o.received_at <= self._life_seconds}
