import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ap_agent.protocol import MAX_MESSAGE_BYTES, Station
from controller.exchange.rules.intake.book import BidBook
from controller.exchange.rules.intake.demand import DemandBook
from controller.exchange.rules.intake.throttle import Throttle
from controller.messaging import messages
from controller.messaging.messages import RefusedError, parse
from tests.support.examples import bid, demand, mac
from tests.support.mutations import mutated


@pytest.fixture
def customers():
    book = DemandBook(limit=2)
    book.apply([demand(1, ttl_seconds=60), demand(2, macs=(), identity="bob@example.net")], (), now=0)
    return book


@pytest.mark.security
def test_stations_that_are_no_customers_are_never_stored(customers):
    book = BidBook("USD", 30)
    heard = [
        1,
        99,
        Station(mac(77), "radio0", 9.0, identity="bob@example.net"),
        Station(mac(98), "radio0", identity="eve"),
    ]
    book.enter("ap1", bid(1, 1, heard), customers.customer_of, 0)
    assert [link.customer for link in book.offers["ap1"].links] == ["subscriber1", "subscriber2"]
    assert not any(secret in repr(vars(book)) for secret in (mac(99), mac(98), "eve"))


def test_only_a_newer_bid_replaces_the_last(customers):
    book = BidBook("USD", 30)
    book.enter("ap1", bid(1, 1, sequence=5), customers.customer_of, 0)
    book.enter("ap1", bid(1, 2, sequence=2, boot_id="restarted"), customers.customer_of, 1)
    for late in (
        bid(1, 3, sequence=6),
        bid(1, 3, sequence=2, boot_id="restarted"),
        bid(1, 3, boot_id="restarted"),
    ):
        with pytest.raises(RefusedError, match="no newer"):
            book.enter("ap1", late, customers.customer_of, 2)
    with pytest.raises(RefusedError, match="in EUR, not USD"):
        book.enter("ap2", bid(2, 1, currency="EUR"), customers.customer_of, 2)
    book.expire(61)
    assert book.offers["ap1"].bid.price_micros_per_hour == 2_000_000
    book.expire(61.1)
    assert not book.offers


def test_demand_lapses_and_a_batch_over_the_limit_changes_nothing(customers):
    with pytest.raises(RefusedError, match="customers_per_zone"):
        customers.apply([demand(1, 9.0), demand(3)], (), 1)
    assert customers.needs["subscriber1"].mbps == 2
    customers.expire(60, {})
    assert list(customers.needs) == ["subscriber2"]
    assert customers.customer_of(Station(mac(1), "radio0")) is None


def test_a_mac_follows_the_customer_that_declared_it_last(customers):
    customers.apply([demand(2, macs=(mac(1),))], (), 1)
    customers.apply([], ["subscriber1"], 2)
    assert customers.customer_of(Station(mac(1), "radio0")) == "subscriber2"


def test_measured_traffic_refines_demand_within_bounds(customers):
    def after(measured):
        for _ in range(20):
            customers.refine("subscriber1", measured)
        return customers.needs["subscriber1"].mbps

    assert after(2.3) == 2
    assert 3 < after(1000) <= 4
    assert 0.5 <= (low := after(0)) < 0.7
    customers.apply([demand(1)], (), 1)
    assert customers.needs["subscriber1"].mbps == low
    customers.expire(2, offloaded={})
    assert customers.needs["subscriber1"].mbps == 2


@pytest.mark.security
def test_each_ap_has_its_own_allowance_and_the_aps_are_bounded():
    throttle = Throttle(messages_per_epoch=5, aps=2, epoch_seconds=30)
    for _ in range(5):
        throttle.charge("chatty", 100, 0)
    for _ in range(4):
        throttle.charge("bulky", MAX_MESSAGE_BYTES, 0)
    for ap, reason in [
        ("chatty", "rate"),
        ("bulky", "rate"),
        ("third", "full"),
        ("<b>", "malformed"),
        ("a\n", "malformed"),
    ]:
        with pytest.raises(RefusedError) as refusal:
            throttle.charge(ap, 1, 29)
        assert refusal.value.reason == reason
    throttle.charge("chatty", 100, 30)


def test_a_long_list_is_sent_in_parts_that_each_parse():
    everyone = [demand(n, sector="ü" * 100) for n in range(3000)]
    parts = list(messages.demand_parts({}, everyone))
    assert len(parts) > 2
    assert [c for part in parts for c in parse(messages.DEMAND_BATCH, part).customers] == everyone


_CUSTOMER = {
    "id": "secret",
    "demand_mbps": 2,
    "macs": [mac(1)],
    "identity": "secret@example.net",
    "scan": [{"bssid": mac(2), "signal_dbm": -50}],
    "latitude": 1,
    "longitude": 2,
}


@pytest.mark.security
@pytest.mark.parametrize(
    ("kind", "document"),
    [
        (messages.DEMAND_BATCH, {"customers": [_CUSTOMER], "withdraw": ["secret2"]}),
        (messages.PEER_MESSAGE, {"origin": "a", "kind": "change", "customers": [_CUSTOMER]}),
        (
            messages.OBSERVATION_BATCH,
            {"observations": [{"customer": "secret", "epoch": 1, "offered_mbps": 2, "delivered_mbps": 1}]},
        ),
    ],
    ids=["demand", "peers", "observations"],
)
@given(data=st.data())
def test_a_damaged_message_is_read_soundly_or_refused_without_quoting_it(kind, document, data):
    assert parse(kind, json.dumps(document).encode())
    try:
        message = parse(kind, data.draw(mutated(document)))
    except RefusedError as error:
        assert "secret" not in str(error)
        assert mac(1) not in str(error)
    else:
        assert parse(kind, kind.dump_json(message)) == message


def test_a_demand_feed_is_silent_once_all_its_demand_has_lapsed_but_not_once_it_is_withdrawn():
    book = DemandBook(limit=2)
    assert (book.feed_is_silent(is_required=True), book.feed_is_silent(is_required=False)) == (True, False)
    book.apply([demand(1, ttl_seconds=10), demand(2, ttl_seconds=20)], (), now=0)
    book.expire(15, {})
    assert not book.feed_is_silent(is_required=True)
    book.expire(25, {})
    assert book.feed_is_silent(is_required=False)
    book.apply([demand(1)], (), now=30)
    book.apply((), ["subscriber1"], now=31)
    assert not book.feed_is_silent(is_required=True)


def test_the_latest_sectors_that_customers_left_are_remembered_for_a_day():
    book = DemandBook(limit=2)
    for now, sector in enumerate("abc"):
        book.apply([demand(1, sector=sector, ttl_seconds=10)], (), now)
    book.expire(100, {})
    assert list(book.sectors_left_at) == ["b", "c"]
    book.expire(86_450, {})
    assert list(book.sectors_left_at) == ["c"]
