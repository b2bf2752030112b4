"""A market as the mechanisms see it: APs, radios and customers by number, and links in arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from controller.auction.columns import LinkColumns
from controller.auction.market import Market
from controller.auction.rivals import Rivals
from controller.auction.sectors import Sectors

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

Seat = tuple[int, int, float]
"""A place for one customer: the AP, its radio, and the share of that radio's airtime needed."""

ANY_RADIO = -2

SLACK = 1e-9
"""Added to every limit, so that rounding cannot keep three thirds from fitting in one."""


@dataclass(frozen=True)
class Links:
    """Parallel arrays, ordered by customer and then by rising airtime."""

    customer: Indices
    ap: Indices
    radio: Indices
    airtime: Floats

    def __len__(self) -> int:
        return len(self.ap)

    def where(self, chosen: NDArray[np.bool_] | Indices) -> "Links":
        if chosen.dtype == bool and chosen.all():
            return self
        return Links(self.customer[chosen], self.ap[chosen], self.radio[chosen], self.airtime[chosen])

    def seated(self, taken: list[int]) -> dict[int, Seat]:
        """By customer, the seats that these links are."""
        chosen = self.where(np.array(taken, np.intp))
        seats = zip(chosen.ap.tolist(), chosen.radio.tolist(), chosen.airtime.tolist(), strict=True)
        return dict(zip(chosen.customer.tolist(), seats, strict=True))


@dataclass(frozen=True)
class Upstream:
    capacity_mbps: Floats
    """By AP, and infinite where there is no limit."""
    demand_mbps: Floats


@dataclass(frozen=True)
class Problem:
    """Everything about a market except its bids. Whatever is worked out from this alone is bid-free."""

    capacity_mbps: Floats
    free_airtime: Floats
    radio_names: list[str]
    demand_mbps: Floats
    gain: Floats
    links: Links
    current_ap: Indices
    current_radio: Indices
    """Where each customer is now, or a negative number: ANY_RADIO, or one that matches nothing."""
    upstream: Upstream | None = None
    stay_gain: Floats | None = None
    """By customer, if any has one."""
    sectors: Sectors | None = None
    rivals: Rivals | None = None

    @classmethod
    def of(cls, market: Market) -> "Problem":
        """Numbers follow the market's own order."""
        radio_names = [name for ap in market.aps for name in ap.radios]
        links = LinkColumns.of(market)
        radio_number: dict[tuple[str | None, str], int] = {radio: n for n, radio in enumerate(links.radios)}
        ap_of_radio = np.array([n for n, ap in enumerate(market.aps) for _ in ap.radios], np.intp)
        demand_mbps = np.array([customer.demand_mbps for customer in market.customers], float)
        ap_number = {ap.id: n for n, ap in enumerate(market.aps)}
        current_radio = [
            ANY_RADIO if c.current_radio is None else radio_number.get((c.current_ap, c.current_radio), -1)
            for c in market.customers
        ]
        customer, radio, rate_mbps = links.customer, links.radio, links.rate_mbps
        heard = rate_mbps > 0
        customer, radio, rate_mbps = customer[heard], radio[heard], rate_mbps[heard]
        airtime = demand_mbps[customer] / np.maximum(rate_mbps, 1e-100)
        stays = market.stay_gains_by_customer()
        return cls(
            np.array([ap.capacity_mbps for ap in market.aps], float),
            np.array([share for ap in market.aps for share in ap.radios.values()], float),
            radio_names,
            demand_mbps,
            np.array([market.gain if c.gain is None else c.gain for c in market.customers], float),
            Links(customer, ap_of_radio[radio], radio, airtime).where(np.lexsort((airtime, customer))),
            np.array([ap_number.get(c.current_ap or "", -1) for c in market.customers], np.intp),
            np.array(current_radio, np.intp),
            Upstream(
                np.array([np.inf if ap.upload_mbps is None else ap.upload_mbps for ap in market.aps], float),
                np.array([customer.upload_mbps for customer in market.customers], float),
            ),
            np.array([stays.get(c.id, 0.0) for c in market.customers]) if market.stay_gains() else None,
            Sectors.of(market),
            Rivals.of(market),
        )

    @cached_property
    def up(self) -> Upstream:
        return self.upstream or Upstream(np.full(len(self.capacity_mbps), np.inf), np.zeros(len(self.gain)))

    @cached_property
    def stay_gains(self) -> Floats:
        return np.zeros(len(self.gain)) if self.stay_gain is None else self.stay_gain

    @cached_property
    def rough_gains(self) -> Floats:
        """With a rough value for each customer's traffic. They guide searches, and set no price."""
        return self.gain + self.sectors.rough_gains if self.sectors else self.gain

    @cached_property
    def usable_links(self) -> Links:
        """The links on which the customer would fit if it had the AP to itself."""
        links = self.links
        return links.where(
            (links.airtime <= self.free_airtime[links.radio] + SLACK)
            & (self.demand_mbps[links.customer] <= self.capacity_mbps[links.ap] + SLACK)
            & (self.up.demand_mbps[links.customer] <= self.up.capacity_mbps[links.ap] + SLACK)
        )

    def stays(self, links: Links) -> NDArray[np.bool_]:
        """Which of these links leave their customers at their present APs."""
        stays: NDArray[np.bool_] = links.ap == self.current_ap[links.customer]
        return stays

    def gains(self, seats: Mapping[int, Seat]) -> Floats:
        """What each of these seats is worth, with its stay gain."""
        customers = np.fromiter(seats, np.intp, len(seats))
        aps = np.fromiter((ap for ap, _, _ in seats.values()), np.intp, len(seats))
        gains: Floats = self.gain[customers] + self.stay_gains[customers] * (
            aps == self.current_ap[customers]
        )
        return gains

    def value(self, seats: Mapping[int, Seat]) -> float:
        """All that these seats buy: gains, stay gains and sectors' values."""
        return math.fsum(self.gains(seats)) + math.fsum(
            self.sectors.values(seats).values() if self.sectors else ()
        )

    def seats(self, links: Links) -> list[list[Seat]]:
        """For each customer, the seats that these links give it."""
        # Seats share their integers, so that more of a large market stays in the processor's cache.
        numbers = np.arange(max(len(self.capacity_mbps), len(self.free_airtime))).astype(object)
        aps, radios = numbers[links.ap].tolist(), numbers[links.radio].tolist()
        seats = list(zip(aps, radios, links.airtime.tolist(), strict=True))
        starts = np.searchsorted(links.customer, np.arange(len(self.gain) + 1)).tolist()
        return [seats[start:end] for start, end in pairwise(starts)]


@dataclass(frozen=True)
class Award:
    """What a mechanism decides."""

    payments: dict[int, float]
    """By winning AP."""
    seats: dict[int, Seat]
    """By offloaded customer."""
    cut_short: bool = False
