"""Which customers are on the move, and better left on cellular.

It goes by who hears them, among all bidders, and never by where an auction put them. So no price affects it.
"""

from collections.abc import Callable, Container, Mapping
from itertools import compress, repeat

import numpy as np

from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.market.signals import Signals
from controller.exchange.rules.service.reception import Visit


def aps_near(offers: Mapping[str, Offer], signals: Signals) -> Callable[[Visit], set[str]]:
    """Those that a welcomed phone might join next: what it hears, and what its AP does."""
    ap_at = {radio.bssid: ap for ap, offer in offers.items() for radio in offer.bid.radios}

    def near(visit: Visit) -> set[str]:
        radios = offers[visit.ap].bid.radios if visit.ap in offers else ()
        scanned = (ap_at.get(bss.bssid) for radio in radios for bss in radio.nearby)
        heard = signals.radio[signals.rows_of(visit.customer)].tolist()
        return {*(signals.radios[radio][0] for radio in heard), *filter(None, scanned)}

    return near


class Walkers:
    """A customer *strays* when it is heard, but no longer by its anchor. Twice within the time makes it a
    walker, and it has settled once it has not strayed for as long."""

    def __init__(self, keep_still_seconds: float) -> None:
        self._keep_still_seconds = keep_still_seconds
        self._anchors: dict[str, str] = {}
        """The AP that heard each best when it last strayed."""
        self._strays: dict[str, tuple[float, bool]] = {}
        """When each lately strayed, and whether that made it a walker."""
        self._unheard_since: dict[str, float] = {}
        self._reviewed_at = 0.0

    def review(self, signals: Signals, listening: Container[str], now: float) -> set[str]:
        """Returns the walkers. An AP that is not `listening` names no station, which says nothing of them."""
        names, customer, ap = signals.customers, signals.customer, signals.ap_of_radio[signals.radio]
        number_of = {name: n for n, name in enumerate(signals.aps)}
        anchor = np.fromiter(
            map(number_of.get, map(self._anchors.get, names, repeat("")), repeat(-1)), np.intp
        )
        is_heard = np.bincount(customer, minlength=len(names)) > 0
        is_anchored = np.bincount(customer[ap == anchor[customer]], minlength=len(names)) > 0
        adrift = np.flatnonzero(~is_anchored[customer])
        adrift = adrift[np.lexsort((-signals.rate_mbps[adrift], customer[adrift]))]
        best = adrift[np.unique(customer[adrift], return_index=True)[1]]

        self._strays = {c: stray for c, stray in self._strays.items() if self._is_recent(stray[0], now)}
        for number, best_ap in zip(customer[best].tolist(), ap[best].tolist(), strict=True):
            name = names[number]
            if name in self._anchors and self._anchors[name] in listening:
                self._strays[name] = (now, name in self._strays)
            self._anchors[name] = signals.aps[best_ap]
        self._forget(self._anchors.keys() - compress(names, is_heard.tolist()), now)
        return {c for c, (_, is_walking) in self._strays.items() if is_walking}

    def _forget(self, unheard: set[str], now: float) -> None:
        since = {customer: self._unheard_since.get(customer, self._reviewed_at) for customer in unheard}
        self._unheard_since = {c: time for c, time in since.items() if self._is_recent(time, now)}
        for customer in unheard - self._unheard_since.keys():
            del self._anchors[customer]
        self._reviewed_at = now

    def _is_recent(self, time: float, now: float) -> bool:
        return now - time < self._keep_still_seconds
