"""From everything heard to one rate for each customer and radio, and the links not worth trying again."""

from collections.abc import Collection, Container, Iterable, Mapping

from ap_agent.protocol import MAX_GUESTS, Radio
from controller.auction.market import Link
from controller.exchange.book import Offer
from controller.exchange.demand import Need

Pair = tuple[str, str]
"""A customer and an AP."""


def rate_at(radio: Radio, signal_dbm: float) -> float:
    best = 0.0
    for step in radio.rates:
        if step.signal_dbm <= signal_dbm and step.rate_mbps > best:
            best = step.rate_mbps
    return best


def merge_links(
    offers: Mapping[str, Offer],
    sellers: Collection[str],
    needs: Mapping[str, Need],
    blocked: Container[Pair],
    now: float,
) -> list[Link]:
    """The links to `sellers`. Each source below overrides those before it.

    1. A beacon report, which a rival AP relays.
    2. The AP's own estimate from probes.
    3. The handset's scan, which the operator relays. It caps or strikes out 1 and 2.
    4. The AP's measurement of an associated station.
    """
    radios = {radio.bssid: (ap, radio) for ap in sellers for radio in offers[ap].bid.radios}
    relayed: dict[str, dict[str, float]] = {}
    probed: dict[str, dict[str, float]] = {}
    measured: dict[str, dict[str, float]] = {}
    for offer in offers.values():
        bssids = {radio.name: radio.bssid for radio in offer.bid.radios}
        for customer, station in offer.stations:
            if station.rate_mbps is not None and bssids.get(station.radio) in radios:
                source = measured if station.associated else probed
                source.setdefault(customer, {})[bssids[station.radio]] = station.rate_mbps
            for heard in station.hears:
                if heard.bssid in radios:
                    rate = rate_at(radios[heard.bssid][1], heard.signal_dbm)
                    relayed.setdefault(customer, {})[heard.bssid] = rate

    by_ap: dict[str, list[Link]] = {ap: [] for ap in sellers}
    for customer, need in needs.items():
        claimed = probed.get(customer, {})
        if need.scan_is_fresh(now):
            rates = {}
            for line in need.demand.scan:
                if line.bssid in radios:
                    rate = rate_at(radios[line.bssid][1], line.signal_dbm)
                    rates[line.bssid] = min(rate, claimed.get(line.bssid, rate))
        else:
            rates = relayed.get(customer, {}) | claimed
        for bssid, rate in sorted((rates | measured.get(customer, {})).items()):
            ap, radio = radios[bssid]
            if rate > 0 and (customer, ap) not in blocked:
                by_ap[ap].append(Link(customer, ap, rate, radio.name))
    return [link for links in by_ap.values() for link in _within_guest_limit(links)]


def _within_guest_limit(links: list[Link]) -> list[Link]:
    """A directive holds only so many guests, so an AP is offered its fastest that many."""
    if len(links) <= MAX_GUESTS:
        return links
    fastest = dict.fromkeys(link.customer for link in sorted(links, key=lambda link: -link.rate_mbps))
    kept = set(list(fastest)[:MAX_GUESTS])
    return [link for link in links if link.customer in kept]


class LinkHealth:
    """Gives up for a while on a link that a customer is assigned to but never uses."""

    def __init__(self, patience_seconds: float, backoff_seconds: float) -> None:
        self._patience_seconds, self._backoff_seconds = patience_seconds, backoff_seconds
        self._failing_since: dict[Pair, float] = {}
        self.blocked: dict[Pair, float] = {}
        """Until when."""

    def block(self, pair: Pair, now: float) -> None:
        self.blocked[pair] = now + self._backoff_seconds

    def review(self, unused: Iterable[Pair], since: float, now: float) -> None:
        """`unused` are the assignments, in force from `since`, whose customer was never reported."""
        self._failing_since = {pair: self._failing_since.get(pair, since) for pair in unused}
        for pair, start in self._failing_since.items():
            if now - start >= self._patience_seconds:
                self.block(pair, now)
        self.blocked = {pair: until for pair, until in self.blocked.items() if until > now}
