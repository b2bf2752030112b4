import pytest

from ap_agent.protocol import MAX_GUESTS, Sighting, Station
from controller.exchange.rules.intake.book import BidBook
from controller.exchange.rules.intake.demand import DemandBook
from controller.exchange.rules.market.links import LinkHealth
from controller.files.demand import Heard
from controller.legacy.exchange import merge_links
from tests.support.examples import bid, bssid, demand, mac

RELAYED = Station(mac(1), "radio0", 30.0, True, hears=(Sighting(bssid(2), -55), Sighting(bssid(99), -40)))
WEAK_SCAN = (Heard(bssid(2), -75),)


def links(bids, customers, now=0, blocked=()):
    demands, book = DemandBook(1000), BidBook("USD", 30)
    demands.apply(customers, (), 0)
    for ap, offer in bids.items():
        book.enter(ap, offer, demands.customer_of, 0)
    merged = merge_links(book.offers, list(bids), demands.needs, blocked, now)
    assert all(merged.values())
    return [link for own in merged.values() for link in own]


@pytest.mark.parametrize(
    ("at_ap1", "at_ap2", "scan", "now", "rates"),
    [
        ([RELAYED], [], (), 0, {"ap1": 30, "ap2": 50}),
        ([RELAYED], [Station(mac(1), "radio0", 20.0)], (), 0, {"ap1": 30, "ap2": 20}),
        ([RELAYED], [Station(mac(1), "radio0")], (), 0, {"ap1": 30, "ap2": 50}),
        ([], [], WEAK_SCAN, 0, {"ap2": 6}),
        ([1], [1], WEAK_SCAN, 0, {"ap2": 6}),
        ([RELAYED], [], WEAK_SCAN, 0, {"ap1": 30, "ap2": 6}),
        ([1], [], WEAK_SCAN, 200, {"ap1": 50}),
        ([Station(mac(1), "no-such-radio", 9.0)], [], (Heard(bssid(2), -95),), 0, {}),
    ],
    ids=[
        "beacon report",
        "own probe first",
        "unknown is not zero",
        "scan alone",
        "scan corrects claims",
        "association stands",
        "stale scan",
        "out of range",
    ],
)
def test_sources_are_merged(at_ap1, at_ap2, scan, now, rates):
    found = links({"ap1": bid(1, 1, at_ap1), "ap2": bid(2, 1, at_ap2)}, [demand(1, scan=scan)], now)
    assert {link.ap: link.rate_mbps for link in found} == rates


def test_an_ap_is_offered_no_more_customers_than_a_directive_holds():
    crowd = [Station(mac(n), "radio0", 1.0 + n) for n in range(200)]
    found = links({"ap1": bid(1, 1, crowd)}, [demand(n) for n in range(200)])
    assert (len(found), min(link.rate_mbps for link in found)) == (MAX_GUESTS, 201 - MAX_GUESTS)


def test_a_link_that_keeps_failing_is_dropped_and_later_tried_again():
    health, pair = LinkHealth(patience_seconds=90, backoff_seconds=300), ("subscriber1", "ap1")
    for start, unused in [(0, [pair]), (30, [pair]), (60, []), (90, [pair]), (120, [pair])]:
        health.review(unused, start, start + 30)
    assert not health.blocked
    health.review([pair], 150, 180)
    assert links({"ap1": bid(1, 1, [1])}, [demand(1)], blocked=health.blocked) == []
    health.review([], 450, 480)
    assert not health.blocked
