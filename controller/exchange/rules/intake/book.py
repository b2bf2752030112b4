"""The bid book: each AP's latest bid, until it lapses."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import Any

from ap_agent.protocol import Bid, Sighting, Station
from controller.auction.market import Link
from controller.files.demand import Heard
from controller.messaging.messages import RefusedError

BID_LIFE_EPOCHS = 2
"""One lost bid is forgiven."""


@dataclass(frozen=True, slots=True)
class BeaconReports(Sequence[tuple[str, Sighting]]):
    """Each line with its customer, packed: a close would spend longer finding the objects than using them."""

    customers: Sequence[str]
    counts: Sequence[int]
    """Of each customer's lines."""
    bssids: str
    """End to end."""
    signals_dbm: Sequence[float]

    @classmethod
    def of(cls, reports: Sequence[tuple[str, Sequence[Sighting | Heard]]]) -> "BeaconReports":
        lines = [line for _, heard in reports for line in heard]
        return cls(
            tuple([customer for customer, _ in reports]),
            tuple([len(heard) for _, heard in reports]),
            "".join([line.bssid for line in lines]),
            array("d", [line.signal_dbm for line in lines]),
        )

    def __len__(self) -> int:
        return len(self.signals_dbm)

    def __iter__(self) -> Iterator[tuple[str, Sighting]]:
        customers = chain.from_iterable(map(repeat, self.customers, self.counts))
        return zip(customers, map(Sighting, re.findall(".{17}", self.bssids), self.signals_dbm), strict=True)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


@dataclass(frozen=True, slots=True)
class Offer:
    bid: Bid
    """Without its stations."""
    links: tuple[Link, ...]
    """To those stations that are customers, at the AP's own estimates."""
    associated: frozenset[tuple[str, str]]
    """Customers, each with its radio."""
    relayed: Sequence[tuple[str, Sighting]]
    """Customers' beacon reports."""
    received_at: float
    earlier_boot_id: str | None = None
    newcomers: tuple[Station, ...] = ()
    """The stations that it serves under welcomes."""

    def relays(self, customer: str, bssid: str) -> bool:
        """Whether it passed on a beacon report of this customer's that names this BSSID."""
        return any(name == customer and line.bssid == bssid for name, line in self.relayed)


class BidBook:
    def __init__(self, currency: str, epoch_seconds: float, heartbeat_seconds: float = 0.0) -> None:
        self._currency = currency
        self._life_seconds = {
            False: BID_LIFE_EPOCHS * epoch_seconds,
            True: BID_LIFE_EPOCHS * (epoch_seconds + 1.1 * heartbeat_seconds),
        }
        """By whether the bid is a heartbeat."""
        self.offers: dict[str, Offer] = {}

    def enter(self, ap: str, bid: Bid, customer_of: Callable[[Station], str | None], now: float) -> Offer:
        if bid.currency not in (None, self._currency):
            raise RefusedError("currency", f"the price is in {bid.currency}, not {self._currency}")
        radios = {radio.name for radio in bid.radios}
        if not len(radios) == len({radio.bssid for radio in bid.radios}) == len(bid.radios):
            raise RefusedError("malformed", "radios: two have the same name or BSSID")
        earlier_boot_id = None
        if last := self.offers.get(ap):
            same_boot = bid.boot_id == last.bid.boot_id
            if bid.boot_id == last.earlier_boot_id or (same_boot and bid.sequence <= last.bid.sequence):
                raise RefusedError("stale", "no newer than the last bid")
            earlier_boot_id = last.earlier_boot_id if same_boot else last.bid.boot_id
        if bid.heartbeat:  # It lives too long to be an offer, or evidence of a link.
            bid = replace(bid, capacity_mbps=0.0, stations=())
        known = [(customer, station) for station in bid.stations if (customer := customer_of(station))]
        # A customer with two addresses has one link to a radio, and an association is the better evidence.
        rates = {
            (customer, station.radio): station.rate_mbps
            for customer, station in sorted(known, key=lambda item: item[1].associated)
            if station.rate_mbps is not None and station.radio in radios
        }
        self.offers[ap] = Offer(
            replace(bid, stations=()),
            tuple([Link(customer, ap, rate, radio) for (customer, radio), rate in rates.items()]),
            frozenset([(customer, station.radio) for customer, station in known if station.associated]),
            BeaconReports.of([(customer, station.hears) for customer, station in known if station.hears]),
            now,
            earlier_boot_id,
            tuple(station for station in bid.stations if station.welcomed_seconds is not None),
        )
        return self.offers[ap]

    def expire(self, now: float) -> None:
        self.offers = {
            ap: o
            for ap, o in self.offers.items()
            if now - o.received_at <= self._life_seconds[o.bid.heartbeat]
        }
