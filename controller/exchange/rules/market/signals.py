"""Every word on who hears whom, in columns: a city has too many for an object each."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ap_agent.protocol import Radio, Sighting
from controller.auction.problem import Floats, Indices
from controller.exchange.rules.intake.book import BeaconReports, Offer
from controller.exchange.rules.intake.demand import Need

BEACON_REPORT, SCAN, OWN = range(3)
"""Where a rate comes from: a rival AP, the handset, or the AP itself."""


@dataclass(frozen=True, eq=False)
class Signals:
    customers: Sequence[str]
    aps: Sequence[str]
    radios: Sequence[tuple[str, str]]
    """Each with its AP first. The arrays below hold places in these three."""
    number_of: Mapping[str, int]
    """Of each customer."""
    ap_of_radio: Indices
    has_scan: NDArray[np.bool_]
    """By customer."""
    customer: Indices
    radio: Indices
    rate_mbps: Floats
    source: Indices
    teller: Indices
    """The AP whose word it is, unless it is a scan. Rows are in order of customer, radio and source."""

    def rows_of(self, customer: str) -> slice:
        number = self.number_of.get(customer, -1)
        return slice(*np.searchsorted(self.customer, [number, number + 1]))

    def among(self, aps: Container[str]) -> NDArray[np.bool_]:
        """By AP."""
        return np.fromiter(map(aps.__contains__, self.aps), bool, len(self.aps))


def gather_signals(offers: Mapping[str, Offer], needs: Mapping[str, Need], now: float) -> Signals:
    """A heartbeat names no station and offers nothing, so its AP is left out."""
    customers, aps = sorted(needs), sorted(ap for ap, offer in offers.items() if not offer.bid.heartbeat)
    number_of = dict(zip(customers, range(len(customers)), strict=True))
    told = [offers[ap] for ap in aps]
    radios = [radio for offer in told for radio in offer.bid.radios]
    names = [(ap, radio.name) for ap, offer in zip(aps, told, strict=True) for radio in offer.bid.radios]
    ap_of_radio = _owners(offer.bid.radios for offer in told)

    relayed = [_packed(offer.relayed) for offer in told]
    scans = {c: need.demand.scan for c, need in needs.items() if need.demand.scan and need.scan_is_fresh(now)}
    reports = [*relayed, BeaconReports.of(list(scans.items()))]
    row, seen = _radios_named("".join([each.bssids for each in reports]), radios)
    counts = np.fromiter(chain.from_iterable([each.counts for each in reports]), np.intp)
    seen_by = _numbers(number_of, chain.from_iterable([each.customers for each in reports])).repeat(counts)[
        row
    ]
    signals_dbm = [each.signals_dbm for each in reports]
    seen_mbps = _rates_at(radios, seen, np.fromiter(chain.from_iterable(signals_dbm), float)[row])
    teller = _owners(signals_dbm)[row]
    teller[teller == len(aps)] = -1

    links = list(chain.from_iterable(offer.links for offer in told))
    own = _numbers(dict(zip(names, range(len(names)), strict=True)), map(attrgetter("ap", "radio"), links))
    customer = np.concatenate([seen_by, _numbers(number_of, map(attrgetter("customer"), links))])
    radio = np.concatenate([seen, own])
    source = np.concatenate([np.where(teller >= 0, BEACON_REPORT, SCAN), np.full(len(own), OWN)])
    # The last of a source counts. Of beacon reports that is the best, so one AP cannot undo another's.
    rate_mbps = np.concatenate([seen_mbps, _column(links, "rate_mbps")])
    order = np.lexsort((rate_mbps, (customer * len(radios) + radio) * 3 + source))
    order = order[customer[order] >= 0]
    has_scan = np.zeros(len(customers), bool)
    has_scan[_numbers(number_of, scans)] = True
    return Signals(
        *(customers, aps, names, number_of, ap_of_radio, has_scan, customer[order], radio[order]),
        rate_mbps[order],
        source[order],
        np.concatenate([teller, ap_of_radio[own]])[order],
    )


def _packed(lines: Sequence[tuple[str, Sighting]]) -> BeaconReports:
    return lines if type(lines) is BeaconReports else BeaconReports.of([(c, [line]) for c, line in lines])


def _numbers(number_of: Mapping[Any, int], names: Iterable[object]) -> Indices:
    return np.fromiter(map(number_of.get, names, repeat(-1)), np.intp)


def _column(items: Sequence[object], name: str) -> Floats:
    return np.fromiter(map(attrgetter(name), items), float, len(items))


def _owners(groups: Iterable[Sequence[object]]) -> Indices:
    """For each item of each group, the group's number."""
    sizes = np.fromiter(map(len, groups), np.intp)
    return np.repeat(np.arange(len(sizes)), sizes)


def _radios_named(bssids: str, radios: Sequence[Radio]) -> tuple[Indices, Indices]:
    """Pairs of a place in `bssids` and a radio. Until bids are screened, an impostor may share a BSSID."""
    named, held = _addresses(bssids), _addresses("".join([radio.bssid for radio in radios]))
    in_order = np.argsort(held, kind="stable")
    first = np.searchsorted(held[in_order], named)
    counts = np.searchsorted(held[in_order], named, side="right") - first
    row = np.repeat(np.arange(len(named)), counts)
    nth = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    return row, in_order[first[row] + nth]


def _addresses(macs: str) -> NDArray[np.int64]:
    octets = np.frombuffer(bytes.fromhex(macs.replace(":", "")), np.uint8).reshape(-1, 6)
    return octets @ 256 ** np.arange(6, dtype=np.int64)


def _rates_at(radios: Sequence[Radio], radio: Indices, signal_dbm: Floats) -> Floats:
    """What `protocol.rate_at` gives for each."""
    steps = list(chain.from_iterable(each.rates for each in radios))
    least_dbm, step_mbps = _column(steps, "signal_dbm"), _column(steps, "rate_mbps")
    sizes = np.fromiter((len(each.rates) for each in radios), np.intp)
    first, size, best = (np.cumsum(sizes) - sizes)[radio], sizes[radio], np.zeros(len(radio))
    for n in range(sizes.max(initial=0)):
        step = np.minimum(first + n, len(steps) - 1)
        np.maximum(best, step_mbps[step], out=best, where=(n < size) & (signal_dbm >= least_dbm[step]))
    return best
