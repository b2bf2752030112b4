"""Whole epochs on made-up time, with no broker or database."""

import dataclasses
import itertools
import random

import pytest

from ap_agent.protocol import Departure, Directive, Guest, Neighbour, Report, Steering, decode
from controller.auction.mechanisms import MECHANISMS
from controller.files.demand import Demand, Heard
from controller.ledger.records.settlement import Evidence
from controller.ledger.records.trust import Reputation
from controller.messaging.messages import Observation, RefusedError, encode_directive
from tests.exchange.desk import Desk, amounts
from tests.support.examples import bssid, demand, mac


def test_the_cheaper_ap_wins_at_the_other_s_price_and_both_are_told():
    plan = Desk().close(1.2, 2.4)
    assert amounts(plan) == {"ap1": 20_000}
    won, lost = plan.directives["ap1"], plan.directives["ap2"]
    assert (won.guests[0].macs, won.capacity_mbps, won.payment_micros, won.bid_age_seconds) == (
        (mac(1),),
        10,
        20_000,
        10,
    )
    assert (lost.guests, lost.capacity_mbps, lost.payment_micros) == ((), 0, 0)


def test_a_winner_s_neighbours_are_the_other_winners_that_its_guests_reach():
    plan = Desk(customers=3).close(1, 1, 20, hears=[[1, 2], [2, 3], [1, 2, 3]])
    at_ap = {ap: [neighbour.bssid for neighbour in d.neighbours] for ap, d in plan.directives.items()}
    assert at_ap == {"ap1": [bssid(2)], "ap2": [], "ap3": []}


def test_an_incumbent_holds_out_against_a_slightly_lower_bid():
    desk = Desk(incumbent_advantage=0.1)
    desk.close(1, 2)
    assert list(amounts(desk.close(1, 0.95))) == ["ap1"]
    assert list(amounts(desk.close(1, 0.9))) == ["ap2"]


def test_a_move_admits_first_then_asks_and_counts_only_on_the_target_s_word():
    desk = Desk()
    desk.close(1, 2)
    desk.report("ap1", 1, connected=True)
    [departure] = desk.close(5, 2).directives["ap1"].departures
    assert (departure.ready, departure.target.bssid, departure.macs) == (False, bssid(2), (mac(1),))
    assert desk.report("ap1", 2, connected=True) == desk.report("ap2", 2, term=7) == {}

    asked = desk.report("ap2", 2)["ap1"]
    assert (asked.revision, asked.departures[0].ready) == (1, True)
    accepted = Report("boot", 99, steering=(Steering(bssid(2), "accepted"),))
    desk.zone.take_report("ap1", accepted, desk.now), desk.zone.take_report("ap1", accepted, desk.now)
    assert (desk.steered("accepted"), desk.steered("moved")) == (1, 0)

    done = desk.report("ap2", 2, held=1, connected=True)["ap1"]
    assert (done.revision, done.departures, desk.steered("moved"), desk.steered("joined")) == (2, (), 1, 1)
    desk.close(1, 5), desk.close(1, 5)
    assert desk.steered("unconfirmed") == 1


def test_a_customer_that_never_comes_is_sent_to_the_next_ap():
    desk = Desk(link_patience_seconds=60)
    assert [next(iter(amounts(desk.close(1, 2)))) for _ in range(4)] == ["ap1", "ap1", "ap1", "ap2"]


def test_late_repeated_and_reordered_reports_settle_on_the_final_one():
    desk = Desk()
    desk.close(1.2, 2.4), desk.close(1.2, 2.4)
    assert desk.close(1.2, 2.4).directives["ap1"].settled_through == 0
    assert desk.zone.leases.due(3, deadline_epochs=5) == []
    for held, final in [(10, False), (15, True), (30, True), (29, False)]:
        desk.report("ap1", 1, held, final=final)
    desk.report("ap1", 2, 12), desk.report("ap1", 2, 6)
    [first] = desk.zone.leases.due(3, deadline_epochs=5)
    assert (first.epoch, first.paid_micros) == (1, 10_000)
    desk.zone.leases.recorded({}, [first])
    desk.report("ap1", 1, 30, final=True)
    assert [
        (s.epoch, s.reason, s.paid_micros / (s.paid_micros + s.withheld_micros))
        for s in desk.zone.leases.due(7, 5)
    ] == [(2, "vanished", 0.4)]
    assert desk.close(1.2, 2.4).directives["ap1"].settled_through == 1


def test_an_invented_link_is_not_paid_and_not_used_again():
    desk = Desk()
    desk.close(1, 2)
    desk.report("ap1", 1, 30, connected=True, final=True)
    assert (
        desk.zone.observe([Observation("subscriber1", 1, False), Observation("nobody", 1, False)], desk.now)
        == 1
    )
    assert list(amounts(desk.close(1, 2))) == ["ap2"]
    assert [(s.paid_micros, s.reason) for s in desk.zone.leases.due(3, 12)] == [(0, "observed-short")]


def test_traffic_in_a_final_report_refines_the_next_market():
    desk = Desk()
    desk.close(1)
    desk.report("ap1", 1, 30, connected=True, final=True, octets=30 * 125_000)
    assert desk.close(1).leases[0].seats[0].demand_mbps == 1.5


@pytest.mark.parametrize(("declared_since", "mbps"), [(2, 1.5), (3, 3)])
def test_a_standby_carries_on_with_the_leaders_refined_demand(declared_since, mbps):
    leader, standby = Desk(), Desk()
    leader.close(1)
    leader.report("ap1", 1, 30, connected=True, final=True, octets=30 * 125_000)
    [lease] = leader.close(1).leases
    standby.now = leader.now
    standby.zone.demand.apply(
        [dataclasses.replace(demand(1), demand_mbps=declared_since)], (), standby.now + 1
    )
    standby.zone.restore(2, [(lease, Evidence())], standby.now)
    assert standby.close(1).leases[0].seats[0].demand_mbps == mbps


@pytest.mark.parametrize(
    ("change", "reason", "is_told"),
    [
        ({"revoked": True}, "revoked", False),
        ({"bssids": ()}, "bssid-taken", False),
        ({"drained": True}, "drained", True),
        ({"reputation": Reputation(0.6, 0, 50)}, "suspended", True),
    ],
)
def test_who_is_left_out(change, reason, is_told):
    desk = Desk()
    desk.members["ap1"] = dataclasses.replace(desk.members["ap1"], **change)
    plan = desk.close(1, 2)
    assert (list(amounts(plan)), desk.left_out, "ap1" in plan.directives) == (
        ["ap2"],
        {"ap1": reason},
        is_told,
    )


def test_distrust_discounts_capacity_and_pay():
    desk = Desk()
    desk.members["ap1"] = dataclasses.replace(desk.members["ap1"], reputation=Reputation(0.25, 1))
    assert amounts(desk.close(1.2, 2.4)) == {"ap1": 15_000}
    assert desk.market.aps[0].capacity_mbps == 7.5


def test_a_penalty_takes_more_off_the_pay_and_nothing_more_off_the_capacity():
    desk = Desk(1, {"settlement": {"penalty": 3}})
    desk.members["ap1"] = dataclasses.replace(desk.members["ap1"], reputation=Reputation(0.1, 1))
    desk.members["ap3"] = dataclasses.replace(desk.members["ap3"], reputation=Reputation(0.03, 1))
    assert amounts(desk.close(1.2, 2.4, 9)) == {"ap1": 15_200}
    assert [(ap.capacity_mbps, round(ap.advantage, 2)) for ap in desk.market.aps] == [
        (9, -0.24),
        (10, 0),
        (9.7, -0.03),
    ]


def test_shadow_clears_but_steers_and_pays_nothing():
    plan = Desk(shadow=True).close(1.2, 2.4)
    assert (plan.summary.mode, plan.summary.winners, plan.summary.amount_micros, plan.leases) == (
        "shadow",
        1,
        20_000,
        [],
    )
    assert not any(
        d.guests or d.payment_micros or d.departures or d.neighbours for d in plan.directives.values()
    )


def test_nothing_is_leased_while_paused_or_for_a_customer_of_another_zone():
    assert Desk().close(1, paused=True).leases == Desk().close(1, elsewhere={"subscriber1"}).leases == []


def test_the_reserve_bounds_bids_and_payments():
    assert amounts(Desk(reserve_per_hour=1.8).close(1.2, 2.4)) == {"ap1": 15_000}
    assert amounts(Desk(reserve_per_hour=1).close(1.2, 2.4)) == {}


def capped_market(seed, mechanism):
    rng = random.Random(seed)
    hears = [rng.sample(range(1, 9), rng.randint(1, 5)) for _ in range(5)]
    spent = rng.randint(300_000, 1_000_000)

    def run(prices):
        desk = Desk(8, mechanism=mechanism, daily_cap=1)
        return amounts(desk.close(*prices, hears=hears, spent=spent))

    return run, [round(rng.uniform(0, 12), 3) for _ in hears], 1_000_000 - spent


@pytest.mark.ledger
@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_daily_cap_is_never_exceeded(mechanism):
    markets = [capped_market(seed, mechanism) for seed in range(25)]
    used = [sum(run(prices).values()) / max(left, 1) for run, prices, left in markets]
    assert 0.2 < max(used) <= 1


@pytest.mark.ledger
@pytest.mark.parametrize("seed", range(8))
def test_under_the_cap_no_false_bid_pays(seed):
    run, prices, _ = capped_market(seed, "clock")
    for n, cost in enumerate(prices):

        def profit(asked, n=n, cost=cost):
            paid = run([*prices[:n], asked, *prices[n + 1 :]]).get(f"ap{n + 1}")
            return 0 if paid is None else paid - cost * 1e6 / 120

        assert max(map(profit, (0, cost / 2, cost * 1.3, cost * 2, 25))) <= profit(cost) + 1


def test_a_phone_that_never_joins_is_backed_off_however_many_aps_take_turns():
    desk = Desk()
    leased = [
        bool(desk.close(*(1 if n == epoch % 4 else 2 for n in range(4))).leases) for epoch in range(120)
    ]
    assert [(paid, len(list(run))) for paid, run in itertools.groupby(leased)][:5] == [
        (True, 7),
        (False, 9),
        (True, 3),
        (False, 19),
        (True, 3),
    ]


@pytest.mark.parametrize("names", [{"macs": (mac(1),)}, {"identity": "alice@example.net"}])
def test_one_station_under_two_ids_gets_one_seat(names):
    desk, scan = Desk(0), (Heard(bssid(1), -50),)
    for name in ("first", "second"):
        desk.zone.demand.apply([Demand(name, 1, scan=scan, **names)], (), 0)
    assert [seat.customer for seat in desk.close(1).leases[0].seats] == ["second"]


def test_a_customer_keeps_the_names_that_nobody_else_has_taken():
    desk = Desk(0)
    desk.zone.demand.apply([demand(1, macs=(mac(1), mac(2)))], (), 0)
    desk.zone.demand.apply([demand(2)], (), 0)
    assert [guest.macs for guest in desk.close(1, hears=[[1, 2]]).directives["ap1"].guests] == [
        (mac(1),),
        (mac(2),),
    ]


def test_an_observation_that_comes_while_its_lease_is_being_paid_is_late():
    desk = Desk()
    desk.close(1), desk.close(1), desk.close(1)
    desk.zone.leases.being_paid = {(1, "ap1")}
    fates = [
        desk.zone.take_observation(Observation("subscriber1", n, True, 1, 1), desk.now) for n in range(1, 5)
    ]
    assert fates == ["late", "counted", "counted", "unmatched"]


def test_a_standbys_observation_is_joined_to_the_account_that_the_leader_stored():
    [lease] = Desk().close(1).leases
    standby = Desk()
    standby.zone.restore(1, [(lease, Evidence())], 30)
    standby.zone.observe([Observation("subscriber1", 1, True, 2, 1)], 40)
    standby.zone.restore(2, [(lease, Evidence(True, True, 30, 10))], 60)
    assert [s.paid_micros / lease.amount_micros for s in standby.zone.leases.due(3, 12)] == [
        pytest.approx(0.5, 1e-3)
    ]


def test_the_largest_directive_fits_in_a_message_with_all_its_guests():
    names = [(tuple(mac(8 * n + k) for k in range(8)), f"{n:03}" + "\x01" * 250) for n in range(128)]
    guests = tuple(Guest("r" * 64, 0.1234567890123456, *name) for name in names)
    departures = tuple(Departure(Neighbour(bssid(1), 1, 81), True, *name) for name in names)
    directive = Directive(1, 1, "boot", 1, 0, 30, 15, guests=guests, departures=departures)
    sent = decode(Directive, encode_directive(directive))
    assert sent.guests == guests and 0 < len(sent.departures) < 128


def test_an_ap_may_send_a_mebibyte_in_an_epoch_and_no_more():
    throttle = Desk().zone.throttle
    for _ in range(4):
        throttle.charge("ap1", 256 * 1024 - 1, 0)
    throttle.charge("ap1", 4, 0)
    with pytest.raises(RefusedError):
        throttle.charge("ap1", 1, 0)
