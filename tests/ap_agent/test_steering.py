"""Moves between APs and radios, and customers known by identity."""

from dataclasses import replace

import pytest

from ap_agent.enforce.steering import ASKS
from ap_agent.protocol import Departure, Guest
from tests.ap_agent.bench import ELSEWHERE, EPOCH, GRACE, PHONE, TABLET, Bench, guest

ALICE = Guest("wlan0", 4.0, identity="alice@example.org")


@pytest.fixture
def bench():
    """An AP that has just lost its one guest to another, which has not admitted it yet."""
    bench = Bench()
    bench.lease(guest())
    bench.join(PHONE)
    bench.run(EPOCH)
    bench.lost = bench.lease(departures=(Departure(ELSEWHERE, False, (PHONE,)),))
    return bench


def make_ready(bench):
    assert bench.send(replace(bench.lost, revision=1, departures=(Departure(ELSEWHERE, True, (PHONE,)),)))


def test_nobody_is_asked_to_go_before_the_target_has_admitted_it(bench):
    bench.run(GRACE - 0.1)
    assert bench.bss.asked == [] and PHONE in bench.bss.clients
    assert bench.line.passage.macs == {PHONE} and bench.line.passage.down_mbps == 4


def test_a_departing_guest_stays_for_the_grace_at_most(bench):
    bench.run(GRACE - 1)
    assert bench.send(replace(bench.lost, revision=1, bid_age_seconds=500.0))
    bench.run(1.01)
    assert not bench.bss.clients and not bench.line.passage.macs


def test_a_station_that_agrees_is_asked_once_and_let_go_when_the_target_has_it(bench):
    make_ready(bench)
    bench.agent.transition_answered(PHONE, True)
    bench.step()
    bench.run(2)
    assert bench.bss.asked == [(PHONE, ELSEWHERE)] and bench.steering == ["accepted"]
    assert PHONE in bench.bss.access.admitted
    assert bench.send(replace(bench.lost, revision=2, departures=()))
    assert not bench.bss.access.admitted


def test_refusals_are_retried_a_bounded_number_of_times_and_reported(bench):
    make_ready(bench)
    for _ in range(ASKS):
        bench.agent.transition_answered(PHONE, False)
        bench.step()
        assert PHONE in bench.bss.clients  # A refusal alone drops nobody.
        bench.run(GRACE / 4)
    assert not bench.bss.clients and not bench.join(PHONE)
    bench.run(EPOCH)
    assert len(bench.bss.asked) == ASKS and bench.steering == ["refused", "forced"]


def test_a_station_without_802_11v_is_forced_without_a_wait(bench):
    bench.bss.speaks_11v = False
    make_ready(bench)
    assert not bench.bss.clients
    bench.run(2)
    assert bench.steering == ["forced"]


def test_a_station_that_has_already_left_is_reported_gone_and_cannot_come_back(bench):
    bench.bss.clients.clear()
    make_ready(bench)
    bench.run(2)
    assert bench.steering == ["gone"]
    assert not bench.join(PHONE)


def test_a_departure_admits_nobody_who_was_no_guest(bench):
    assert bench.send(replace(bench.lost, revision=1, departures=(Departure(ELSEWHERE, False, (TABLET,)),)))
    assert not bench.join(TABLET)


def test_a_phone_is_not_bounced_between_bands():
    bench = Bench(radios=2)
    bench.lease(guest(radio="wlan0"))
    bench.join(PHONE)
    bench.run(EPOCH)
    bench.lease(guest(radio="wlan1"))
    bench.run(EPOCH - 1)
    assert bench.bss.asked == [] and PHONE in bench.bss.clients
    bench.lease(guest(radio="wlan1"))
    bench.run(6)
    assert bench.bss.asked[0][1].bssid == bench.radios[1].bssid
    assert PHONE in bench.radios[1].access.admitted


def test_an_unchanged_lease_moves_nobody():
    bench = Bench(radios=2)
    for _ in range(10):
        bench.lease(guest(), neighbours=(ELSEWHERE,))
        assert PHONE in bench.bss.clients or (bench.epoch == 1 and bench.join(PHONE))
        bench.run(EPOCH)
    assert bench.bss.asked == []


def test_an_identity_is_served_under_any_mac():
    bench = Bench(recognise="identity")
    bench.lease(ALICE)
    assert bench.join(PHONE, ALICE.identity) and bench.line.passage.macs == {PHONE}
    del bench.bss.clients[PHONE]
    assert bench.join(TABLET, ALICE.identity) and bench.line.passage.macs == {TABLET}


def test_an_identity_is_released_the_moment_its_lease_ends():
    bench = Bench(recognise="identity")
    bench.lease(ALICE)
    bench.join(PHONE, ALICE.identity)
    bench.run(EPOCH + GRACE + 0.01)
    assert not bench.bss.clients


def test_a_paused_ap_lets_no_identity_wait():
    bench = Bench(recognise="identity")
    bench.change(paused=True)
    assert not bench.join(PHONE, ALICE.identity)
