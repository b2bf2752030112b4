"""Who else could serve an AP's guests, judged without that AP's word. Hiding rivals then gains it little."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.market.signals import BEACON_REPORT, OWN, Signals

MOST_OVERLAP, MOST_IN_ALL = 0.7, 4.0
"""What one AP can claim of one neighbour, and of all. This bounds the harm of a lie."""

_EDGE_DBM = -82
"""The weakest signal at which an AP is of use to a phone."""
_DB_PER_DECADE = 30


def overlaps(offers: Mapping[str, Offer], signals: Signals) -> dict[str, dict[str, float]]:
    """For each AP, the chance that a guest of its own reaches each other AP, on that other's word alone.

    That is how loudly the other hears it, or how many of the other's guests do, whichever says more.
    """
    ap_at = {radio.bssid: ap for ap, offer in offers.items() for radio in offer.bid.radios}
    by_guests = _heard_by_guests(signals)
    found: dict[str, dict[str, float]] = {ap: {} for ap in offers}
    for rival, offer in offers.items():
        claims = {ap: share for ap, share in by_guests.get(rival, {}).items() if ap in offers}
        for bss in (bss for radio in offer.bid.radios for bss in radio.nearby):
            if (ap := ap_at.get(bss.bssid, rival)) != rival:
                claims[ap] = max(_shared_area(round(bss.signal_dbm)), claims.get(ap, 0.0))
        claims = {ap: min(share, MOST_OVERLAP) for ap, share in claims.items()}
        scale = MOST_IN_ALL / max(sum(claims.values()), MOST_IN_ALL)
        for ap, share in claims.items():
            if share := round(share * scale, 2):
                found[ap][rival] = share
    return found


def _heard_by_guests(signals: Signals) -> dict[str, dict[str, float]]:
    """For each AP, the share of its reporting guests that hear each other AP."""
    rows, count = (
        np.flatnonzero((signals.source == BEACON_REPORT) & (signals.rate_mbps > 0)),
        len(signals.aps),
    )
    guest = signals.customer[rows] * count + signals.teller[rows]
    reporting = np.bincount(np.unique(guest) % max(count, 1), minlength=count).tolist()
    lines = np.unique(guest * count + signals.ap_of_radio[signals.radio[rows]])
    pairs, guests = np.unique(lines % max(count * count, 1), return_counts=True)
    found: dict[str, dict[str, float]] = {}
    for pair, hearers in zip(pairs.tolist(), guests.tolist(), strict=True):
        host, other = divmod(pair, count)
        if host != other:
            found.setdefault(signals.aps[host], {})[signals.aps[other]] = hearers / reporting[host]
    return found


@cache
def _shared_area(signal_dbm: int) -> float:
    """Of one AP's coverage, taken as a disc, with that of another which hears it this loud."""
    half_distance = min(1.0, 10 ** ((_EDGE_DBM - signal_dbm) / _DB_PER_DECADE) / 2)
    lens = math.acos(half_distance) - half_distance * math.sqrt(1 - half_distance**2)
    return round(lens * 2 / math.pi, 2)


def known_otherwise(signals: Signals, host_of: Mapping[str, str]) -> set[str]:
    """The customers whose choices are known without their host: by a scan, or from another AP's bid."""
    number_of = {ap: n for n, ap in enumerate(signals.aps)}
    host = np.array([number_of.get(host_of.get(customer, ""), -1) for customer in signals.customers], np.intp)
    is_known = signals.has_scan.copy()
    is_known[signals.customer[(signals.source == OWN) & (signals.teller != host[signals.customer])]] = True
    return {signals.customers[n] for n in np.flatnonzero(is_known).tolist()}
