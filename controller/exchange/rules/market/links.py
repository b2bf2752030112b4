"""From everything heard to one rate for each customer and radio, and the links not worth trying again."""

from collections.abc import Container, Iterable, Mapping

import numpy as np

from ap_agent.protocol import MAX_GUESTS
from controller.auction.columns import LinkColumns
from controller.auction.problem import Indices
from controller.exchange.rules.backoff import Backoffs
from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.market.signals import BEACON_REPORT, OWN, Signals

Pair = tuple[str, str]
"""A customer and an AP."""

CUSTOMER_PATIENCE, PATIENCE_AGAIN = 1.5, 0.5
"""Times the patience with one link, so that a second AP gets its chance; and after a back-off."""
BAD_SHARE = 0.7
"""A link on which a customer is seen to get less than this is dropped."""
EXCUSE_BACKOFFS = 3


def usable_links(
    signals: Signals,
    bidders: Mapping[str, Offer],
    sellers: Container[str],
    unwanted: Iterable[str],
    blocked: Iterable[Pair],
    stuck: Container[str],
) -> LinkColumns:
    """One rate for each customer and seller's radio. Each source below overrides those before it.

    1. A beacon report, which a rival AP relays.
    2. The AP's own estimate from probes.
    3. The handset's scan, which the operator relays. It caps or strikes out 1 and 2.
    4. The AP's measurement of an associated station.

    A customer that is `stuck` keeps only the link that it is using.
    """
    customers, radios, source = signals.customers, signals.radios, signals.source
    is_wanted = np.ones(len(customers) + 1, bool)
    is_wanted[[signals.number_of.get(customer, -1) for customer in unwanted]] = False
    is_believed = signals.among(bidders)[signals.teller] & ~signals.has_scan[signals.customer]
    rows = np.flatnonzero(
        is_wanted[signals.customer]
        & signals.among(sellers)[signals.ap_of_radio[signals.radio]]
        & (is_believed | (source != BEACON_REPORT))
    )
    pair = signals.customer[rows] * len(radios) + signals.radio[rows]
    last = np.flatnonzero(np.diff(pair, append=-1))
    best = rows[last]
    customer, radio, rate_mbps = signals.customer[best], signals.radio[best], signals.rate_mbps[best]

    def are_idle(links: Indices) -> Indices:
        named = zip(customer[links].tolist(), map(radios.__getitem__, radio[links].tolist()), strict=True)
        return links[[(customers[c], name) not in bidders[ap].associated for c, (ap, name) in named]]

    probed = are_idle(np.flatnonzero(signals.has_scan[customer] & (source[best] == OWN)))
    before = last[probed] - 1
    is_listed = (before >= 0) & (pair[before] == pair[before + 1])
    rate_mbps[probed] = np.minimum(rate_mbps[probed], signals.rate_mbps[rows[before]] * is_listed)

    if stuck:
        is_stuck = np.fromiter(map(stuck.__contains__, customers), bool, len(customers))
        rate_mbps[are_idle(np.flatnonzero(is_stuck[customer]))] = 0
    ap, ap_number = signals.ap_of_radio[radio], {name: n for n, name in enumerate(signals.aps)}
    known = ((c, a) for c, a in blocked if c in signals.number_of and a in ap_number)
    shunned = [signals.number_of[c] * len(ap_number) + ap_number[a] for c, a in known]
    kept = np.flatnonzero((rate_mbps > 0) & ~np.isin(customer * len(ap_number) + ap, shunned))
    links = LinkColumns(customers, radios, customer, radio, rate_mbps)
    return _within_guest_limit(links.where(kept[np.argsort(radio[kept], kind="stable")]), signals.ap_of_radio)


def _within_guest_limit(links: LinkColumns, ap_of_radio: Indices) -> LinkColumns:
    """A directive holds only so many guests, so an AP is offered its fastest that many."""
    ap, kept = ap_of_radio[links.radio], np.ones(len(links), bool)
    for crowded in np.flatnonzero(np.bincount(ap) > MAX_GUESTS):
        own = slice(*np.searchsorted(ap, [crowded, crowded + 1]))
        fastest = links.customer[own][np.argsort(-links.rate_mbps[own], kind="stable")]
        kept[own] = np.isin(links.customer[own], list(dict.fromkeys(fastest.tolist()))[:MAX_GUESTS])
    return links.where(kept)


class LinkHealth:
    """Gives up for a while on a link that a customer is sent to but never uses, and then on the customer."""

    def __init__(self, patience_seconds: float, backoff_seconds: float) -> None:
        self._patience_seconds, self._backoff_seconds = patience_seconds, backoff_seconds
        self._failing_since: dict[Pair, float] = {}
        self._wasted_seconds: dict[str, float] = {}
        self.blocked: dict[Pair, float] = {}
        """Until when."""
        self._excused: dict[str, tuple[str, float]] = {}
        """For each AP, one customer, and until when."""
        self.stuck = Backoffs(backoff_seconds)
        """The customers that do not go where they are sent."""

    def block(self, pair: Pair, now: float) -> None:
        self.blocked[pair] = now + self._backoff_seconds

    def excuse(self, pair: Pair, now: float) -> bool:
        """Whether a bad link is the link's fault. One at a time is; a second customer's is the AP's."""
        customer, ap = pair
        holder, until = self._excused.get(ap, (customer, now))
        if holder != customer and now < until:
            return False
        self._excused[ap] = (customer, now + EXCUSE_BACKOFFS * self._backoff_seconds)
        return True

    def missed(self, pair: Pair, now: float) -> None:
        """The customer has turned up at another AP instead, so there is no use in waiting."""
        self.block(pair, now)
        self._waste(pair[0], self._patience_seconds, now)

    def review(self, unused: Iterable[Pair], since: float, now: float) -> None:
        """`unused` are the assignments, in force from `since`, whose customer was never reported."""
        self._failing_since = {pair: self._failing_since.get(pair, since) for pair in unused}
        before, self._wasted_seconds = self._wasted_seconds, {}
        for pair, start in self._failing_since.items():
            if now - start >= self._patience_seconds:
                self.block(pair, now)
            self._waste(pair[0], before.get(pair[0], 0.0) + now - since, now)
        self.blocked = {pair: until for pair, until in self.blocked.items() if until > now}

    def _waste(self, customer: str, seconds: float, now: float) -> None:
        self._wasted_seconds[customer] = self._wasted_seconds.get(customer, 0.0) + seconds
        patience = PATIENCE_AGAIN if self.stuck.has_waited(customer) else CUSTOMER_PATIENCE
        if self._wasted_seconds[customer] >= patience * self._patience_seconds:
            self.stuck.begin(customer, now)
