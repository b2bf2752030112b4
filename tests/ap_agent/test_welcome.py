"""Newcomers: the welcome, the door, and that nobody is kept without service."""

import itertools
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ap_agent.interfaces import Farewell, Rates, Traffic
from ap_agent.protocol import Departure, Dismissal, Guest, Usage, WelcomeTerms
from tests.ap_agent.bench import ELSEWHERE, EPOCH, GRACE, PHONE, TABLET, Bench, guest

TERMS = WelcomeTerms(guests=2, mbps=1.0, seconds=90.0, price_micros_per_hour=50_000)
THIRD = "02:00:00:00:04:00"


def welcoming(**settings):
    bench = Bench(**settings)
    bench.offer = bench.lease(welcome=TERMS)
    return bench


@pytest.mark.parametrize(("recognise", "identity"), [("mac", None), ("identity", "alice@example.org")])
def test_a_newcomer_is_served_at_once_and_named_within_two_seconds(recognise, identity):
    bench = welcoming(recognise=recognise)
    assert bench.join(PHONE, identity)
    assert (bench.line.passage.macs, bench.line.passage.down_mbps) == ({PHONE}, 1)
    assert bench.line.passage.until == pytest.approx(bench.now + EPOCH + GRACE)
    bench.run(2)
    [station] = bench.bids[-1].stations
    assert (station.mac, station.identity, station.welcomed_seconds) == (PHONE, identity, 2)


def test_a_late_beacon_report_brings_on_another_bid_for_a_newcomer_only():
    bench = welcoming()
    bench.join(PHONE)
    bench.run(2)
    bids = len(bench.bids)
    bench.agent.heard_of_rival(TABLET, bench.now)
    bench.run(5)
    assert len(bench.bids) == bids
    bench.agent.heard_of_rival(PHONE, bench.now)
    bench.run(0.5)
    assert len(bench.bids) == bids + 1


def test_a_welcome_becomes_a_lease_with_no_break_and_is_accounted_for_until_settled():
    bench = welcoming()
    bench.run(10)
    bench.join(PHONE)
    bench.line.pending = {PHONE: Traffic(9000, 100)}
    bench.run(20)
    bench.lease(guest(), welcome=TERMS, welcomed=(PHONE,), welcome_payment_micros=278)
    assert PHONE in bench.bss.clients and bench.line.passage.down_mbps == 4
    [account] = bench.reports[-1].welcomes
    assert (account.epoch, account.held_seconds, account.guests) == (2, 20, (Usage(True, 20, 9000, 100),))
    bench.run(EPOCH)
    assert bench.bids[-1].stations[0].welcomed_seconds is None and bench.reports[-1].welcomes == (account,)
    bench.lease(guest(), welcome=TERMS, settled_through=2)
    assert bench.reports[-1].welcomes == ()


def test_a_guest_that_comes_too_late_for_the_bid_is_welcomed_when_its_lease_ends():
    bench = welcoming()
    bench.lease(guest(), guest(TABLET), welcome=TERMS)
    bench.join(TABLET)
    bench.run(EPOCH - 1)
    bench.join(PHONE)
    bench.run(1)
    bench.lease(welcome=TERMS)
    assert set(bench.bss.clients) == bench.line.passage.macs == {PHONE}


def test_a_welcome_that_began_too_late_for_the_bid_runs_on_through_the_close():
    bench = welcoming()
    bench.run(EPOCH - 1)
    bench.join(PHONE)
    bench.run(1)
    bench.lease(welcome=TERMS)
    bench.run(1)
    assert bench.bids[-1].stations[0].welcomed_seconds == 2


def test_a_welcomed_customer_is_steered_to_the_winner_and_served_meanwhile():
    bench = welcoming()
    bench.join(PHONE)
    bench.run(EPOCH)
    lost = bench.lease(welcome=TERMS, welcomed=(PHONE,), departures=(Departure(ELSEWHERE, True, (PHONE,)),))
    assert bench.bss.asked == [(PHONE, ELSEWHERE)] and bench.line.passage.macs == {PHONE}
    bench.send(replace(lost, revision=1, departures=()))
    assert not bench.bss.clients and not bench.join(PHONE)
    assert bench.bss.access.farewells == {Farewell(PHONE, 30, to_cellular=False)}


def test_a_dismissed_station_is_told_how_long_to_stay_away_and_kept_out_while_it_is_listed():
    bench = welcoming()
    bench.join(PHONE)
    bench.send(replace(bench.offer, revision=1, dismissals=(Dismissal(PHONE, 90),)))
    assert not bench.bss.clients and not bench.line.passage.macs
    assert bench.bss.access.farewells == {Farewell(PHONE, 90, to_cellular=True)}
    assert not bench.join(PHONE) and bench.join(TABLET)
    bench.run(EPOCH)
    bench.lease(welcome=TERMS)
    assert bench.join(PHONE)


def test_a_welcome_that_nobody_answers_ends_in_time():
    bench = welcoming()
    bench.join(PHONE)
    for _ in range(3):
        assert PHONE in bench.line.passage.macs
        bench.run(EPOCH)
        bench.lease(welcome=TERMS)
    assert not bench.bss.clients and not bench.join(PHONE)


def test_the_door_shuts_when_the_welcomes_are_taken_and_drops_nobody():
    bench = welcoming()
    assert bench.join(PHONE) and not bench.bss.access.shut
    assert bench.join(TABLET) and bench.bss.access.shut and not bench.join(THIRD)
    assert bench.line.passage.macs == bench.bss.clients.keys() == {PHONE, TABLET}


def test_a_welcome_takes_no_room_that_the_lease_needs():
    bench = welcoming(max_mbps=4.5)
    bench.lease(guest(), welcome=TERMS)
    assert not bench.bss.access.shut and not bench.join(TABLET)  # Ajar, for the guest alone.
    assert bench.join(PHONE) and bench.bss.access.shut


@pytest.mark.parametrize(
    ("cause", "bring_about"),
    [
        ("paused", lambda bench: bench.change(paused=True)),
        ("declined", lambda bench: bench.change(welcome=False)),
        ("data-cap", lambda bench: bench.change(monthly_cap_gb=0)),
        ("full", lambda bench: bench.change(max_mbps=0.5)),
        ("reserve", lambda bench: bench.lease(shut="reserve")),
        ("suspended", lambda bench: bench.lease(shut="suspended")),
        ("cut-off", lambda bench: bench.run(EPOCH + GRACE + 0.01)),
        ("gate-down", lambda bench: (setattr(bench.line, "up", False), bench.step())),
    ],
)
@pytest.mark.parametrize("recognise", ["mac", "identity"])
def test_an_ap_that_cannot_serve_a_newcomer_shuts(cause, bring_about, recognise):
    bench = welcoming(recognise=recognise)
    assert not bench.bss.access.shut
    bring_about(bench)
    assert (bench.agent.enforcer.door.cause, bench.bss.access.shut) == (cause, True)
    assert not bench.join(PHONE, "alice@example.org")


def test_the_door_is_shut_until_the_first_directive_and_after_a_stop():
    bench = Bench()
    assert bench.bss.access.shut
    bench.lease(welcome=TERMS)
    assert not bench.bss.access.shut
    bench.agent.stop(bench.now)
    assert bench.bss.access.shut


def test_the_door_does_not_flap_with_the_owners_traffic():
    bench, states = welcoming(), []
    for second in range(1200):
        bench.line.rates = Rates(50.0, 10.0) if second % 4 < 2 else Rates(0.0, 0.0)
        bench.lease(welcome=TERMS) if second % EPOCH == 0 else bench.step()
        bench.run(1)
        states.append(bench.bss.access.shut)
    spells = [len(list(run)) for shut, run in itertools.groupby(states) if shut]
    assert [round(seconds / EPOCH) for seconds in spells[:5]] == [1, 2, 4, 8, 8]


def test_with_no_welcome_on_offer_an_identity_is_turned_away_named_in_bids_and_then_leased():
    bench, alice = Bench(recognise="identity"), Guest("wlan0", 4.0, identity="alice@example.org")
    bench.lease()
    assert bench.join(PHONE, alice.identity) and not bench.line.passage.macs
    bench.run(1)
    assert not bench.bss.clients and not bench.join(PHONE, alice.identity)
    bench.run(EPOCH - 5)
    [station] = bench.bids[-1].stations
    assert (station.identity, station.rate_mbps, station.associated) == (alice.identity, 30, False)
    bench.lease(alice)
    assert bench.join(PHONE, alice.identity) and bench.line.passage.macs == {PHONE}


def test_a_crowd_of_newcomers_cannot_flood_the_controller():
    bench = Bench()
    bench.lease(guest(), welcome=replace(TERMS, guests=100))
    before = len(bench.bids) + len(bench.reports)
    for n in range(300):
        bench.bss.clients.clear()
        bench.join(f"02:00:00:01:00:{n % 256:02x}" if n % 2 else PHONE)
        bench.run(0.1)
    assert 20 < len(bench.bids) + len(bench.reports) - before <= 40


MACS = st.sampled_from([PHONE, TABLET, THIRD])
DIRECTIVES = st.fixed_dictionaries(
    {
        "guests": st.lists(MACS, unique=True, max_size=2).map(lambda macs: tuple(map(guest, macs))),
        "welcome": st.sampled_from([None, TERMS]),
        "epoch_seconds": st.sampled_from([5.0, 30.0, 3600.0]),
        "dismissals": st.lists(MACS.map(lambda mac: Dismissal(mac, 60)), max_size=1).map(tuple),
        "welcomed": st.lists(MACS, max_size=1).map(tuple),
    }
)
EVENTS = st.one_of(
    MACS,
    DIRECTIVES,
    st.integers(1, 50),
    st.tuples(st.sampled_from(["paused", "welcome"]), st.booleans()),
    st.tuples(st.just("max_mbps"), st.sampled_from([0.5, 5.0, None])),
)


@given(st.sampled_from(["mac", "identity"]), st.lists(EVENTS, min_size=10, max_size=40))
def test_whatever_happens_no_station_stays_unserved_for_three_seconds(recognise, events):
    bench, unserved_since = Bench(recognise=recognise), {}
    for event in [*events, 5]:
        if isinstance(event, str):
            bench.join(event, f"{event}@example.org")
        elif isinstance(event, dict):
            bench.lease(**event)
        elif isinstance(event, tuple):
            bench.change(**dict([event]))
        for _ in range(2 * event if isinstance(event, int) else 1):
            served = bench.line.passage.macs if bench.now < bench.line.passage.until else ()
            unserved = (mac for mac in bench.bss.clients if mac not in served)
            unserved_since = {mac: unserved_since.get(mac, bench.now) for mac in unserved}
            assert all(bench.now - since < 3 for since in unserved_since.values())
            bench.run(0.5)
