"""Bids, directives and accounts."""

from dataclasses import replace

import pytest

from ap_agent.interfaces import Passage, Rates, Traffic
from ap_agent.protocol import Usage
from tests.ap_agent.bench import ELSEWHERE, EPOCH, GRACE, PHONE, TABLET, Bench, guest


@pytest.fixture
def bench():
    return Bench()


def test_an_idle_agent_bids_each_interval_and_reports_nothing(bench):
    bench.run(10 * EPOCH)
    assert len(bench.bids) in (10, 11)
    bid = bench.bids[-1]
    assert (bid.price_micros_per_hour, bid.capacity_mbps, bid.upload_mbps) == (500_000, 50, 10)
    assert bench.reports == []


def test_it_bids_once_in_the_first_part_of_each_epoch(bench):
    for _ in range(50):
        bench.lease()
        began, before = bench.now, len(bench.bids)
        bench.run(EPOCH)
        assert len(bench.bids) == before + 1
        assert 0.1 * EPOCH <= bench.bid_times[-1] - began <= 0.6 * EPOCH


def test_a_lease_admits_its_guests_and_is_acknowledged_at_once(bench):
    assert not bench.join(PHONE)
    bench.lease(guest(), capacity_mbps=20.0, neighbours=(ELSEWHERE,))
    assert bench.line.passage == Passage(frozenset({PHONE}), 20, 10, pytest.approx(bench.now + EPOCH + GRACE))
    assert bench.account(1).capacity_mbps == 20
    assert bench.bss.neighbours == (ELSEWHERE,)
    assert bench.join(PHONE) and not bench.join(TABLET)


def test_without_a_controller_the_lease_runs_out(bench):
    bench.lease(guest())
    bench.run(5)
    bench.join(PHONE)
    bench.line.pending = {PHONE: Traffic(7000, 300)}
    bench.run(EPOCH + GRACE - 5.01)
    assert PHONE in bench.bss.clients
    bench.run(0.02)
    assert not bench.bss.clients and bench.line.passage == Passage()
    account = bench.account(1)
    assert (account.final, account.held_seconds, account.cause) == (True, EPOCH + GRACE, None)
    assert account.guests == (Usage(True, 35.0, 7000, 300),)


def test_a_late_renewal_drops_nobody_and_loses_no_time(bench):
    bench.lease(guest())
    bench.join(PHONE)
    bench.run(EPOCH)
    renewal = bench.directive(guest())
    bench.run(4)
    assert bench.send(renewal) and PHONE in bench.bss.clients
    assert (bench.account(1).held_seconds, bench.account(1).final) == (EPOCH, True)
    # The four seconds are paid under the renewal, but the guest's were counted with its bytes, before it.
    assert (bench.account(2).held_seconds, bench.account(2).guests[0].connected_seconds) == (4, 0)
    assert bench.account(1).guests[0].connected_seconds == EPOCH + 4


def test_a_guests_rate_is_measured_truly_however_late_the_directives_come(bench):
    first = bench.directive(guest())
    bench.run(8)
    bench.send(first)
    bench.join(PHONE)
    bench.run(EPOCH - 8)
    second = bench.directive(guest())
    bench.run(8)
    bench.line.pending = {PHONE: Traffic(30_000, 0)}
    bench.send(second)
    bench.run(EPOCH - 8)
    bench.line.pending = {PHONE: Traffic(22_000, 0)}
    bench.lease()
    assert [bench.account(epoch).guests for epoch in (1, 2)] == [
        (Usage(True, 30, 30_000),),
        (Usage(True, 22, 22_000),),
    ]


def test_an_agent_that_wakes_from_a_long_sleep_accounts_only_for_its_lease(bench):
    bench.lease(guest())
    bench.join(PHONE)
    bench.now += 1e6
    bench.step()
    assert bench.account(1).held_seconds == bench.account(1).guests[0].connected_seconds == EPOCH + GRACE


def test_accounts_are_repeated_until_they_are_settled(bench):
    bench.lease(guest())
    bench.run(EPOCH)
    bench.lease()
    before = len(bench.reports)
    bench.run(EPOCH)
    assert [account.epoch for account in bench.reports[before].accounts] == [1]
    bench.lease(settled_through=1)
    before = len(bench.reports)
    bench.run(3 * EPOCH)
    assert len(bench.reports) == before


@pytest.mark.parametrize(
    "change",
    [{"boot_id": "other"}, {"bid_sequence": 99}, {"epoch": 4}, {"epoch": 5}, {"term": 0, "epoch": 9}],
)
def test_old_and_foreign_directives_are_ignored(bench, change):
    bench.lease(epoch=5)
    assert not bench.send(replace(bench.directive(guest(), epoch=6), **change))
    assert not bench.join(PHONE)


def test_a_delayed_directive_cannot_stretch_its_lease(bench):
    directive = bench.directive(guest())
    bench.run(EPOCH + GRACE)
    assert not bench.send(directive)


def test_time_spent_measuring_does_not_come_out_of_the_lease(bench):
    bench.run(2)
    bench.agent.bid_leaves(bench.now)
    bench.run(3)
    bench.lease(guest(), bid_age_seconds=3.0)
    assert bench.line.passage.until == pytest.approx(bench.now + EPOCH + GRACE)


def test_a_lease_never_begins_in_the_future(bench):
    bench.lease(guest(), bid_age_seconds=80_000.0)
    assert bench.line.passage.until == bench.now + EPOCH + GRACE


def test_a_controller_restored_from_backup_is_obeyed_once_the_last_lease_is_over(bench):
    old = bench.lease(guest(), epoch=500)
    bench.run(EPOCH)
    assert not bench.send(bench.directive(guest(), epoch=3))
    bench.run(2 * EPOCH)
    assert not bench.send(replace(old, bid_age_seconds=3 * EPOCH))
    bench.lease(guest(), epoch=4)
    assert [account.epoch for account in bench.reports[-1].accounts] == [4]


def test_rubbish_is_logged_and_dropped(bench, caplog):
    assert not bench.agent.receive(b'{"term": "x"}', bench.now)
    assert "directive.term" in caplog.text


def test_the_owners_traffic_takes_capacity_back_and_the_account_says_so(bench):
    bench.lease(guest())
    bench.run(EPOCH / 2)
    bench.line.rates = Rates(2.0, 1.0)
    bench.step()
    assert (bench.line.passage.down_mbps, bench.line.passage.up_mbps) == (2, 1)
    bench.run(EPOCH / 2)
    bench.lease()
    account = bench.account(1)
    assert (account.held_seconds, account.capacity_mbps, account.cause) == (EPOCH, 3, "owner-traffic")


def test_a_lease_is_acknowledged_only_once_the_radio_has_admitted_its_guests(bench):
    bench.bss.up = False
    bench.lease(guest())
    bench.run(19)
    assert bench.reports == [] and bench.bids[-1].capacity_mbps == 0
    bench.bss.up = True
    bench.step()
    assert (bench.account(1).held_seconds, bench.account(1).cause) == (0, "radio-down")
    assert bench.join(PHONE)


def test_a_radio_that_cannot_be_measured_is_left_out_and_named_once(caplog):
    bench = Bench(radios=2)
    bench.radios[1].up = False
    bench.run(3 * EPOCH)
    assert [radio.name for radio in bench.bids[-1].radios] == ["wlan0"] and bench.bids[-1].capacity_mbps
    assert caplog.text.count("wlan1 is left out of the bid") == 1


def test_a_station_is_released_when_it_cannot_be_served(bench):
    bench.lease(guest())
    bench.join(PHONE)
    bench.line.up = False
    bench.run(EPOCH)
    assert not bench.bss.clients
    assert bench.account(1).cause == "gate-down" and bench.bids[-1].capacity_mbps == 0


def test_a_flapping_guest_cannot_flood_the_controller(bench):
    bench.lease(guest())
    for _ in range(300):
        bench.join(PHONE)
        bench.run(0.05)
        bench.bss.clients.clear()
        bench.step()
        bench.run(0.05)
    assert 10 < len(bench.reports) + len(bench.bids) <= 20


def test_stopping_releases_guests_withdraws_the_offer_and_closes_the_account(bench):
    bench.lease(guest())
    bench.join(PHONE)
    bench.run(12)
    bench.take(bench.agent.stop(bench.now))
    assert not bench.bss.clients and bench.bids[-1].capacity_mbps == 0
    assert (bench.account(1).final, bench.account(1).held_seconds) == (True, 12)


def test_the_account_says_when_the_owner_took_the_upstream_alone(bench):
    bench.lease(guest())
    bench.run(EPOCH / 2)
    bench.line.rates = Rates(50.0, 1.0)
    bench.step()
    bench.run(EPOCH / 2)
    bench.lease()
    assert (bench.account(1).capacity_mbps, bench.account(1).upload_mbps) == (4, 2.5)
