"""Newcomers, from the bid that names them to their settlement. Epochs last 30 s, and bids come at 20 s."""

import pytest

from ap_agent.protocol import Account, Dismissal, Report, Sighting, Station
from controller.exchange.rules.intake.demand import presence_id
from controller.files.demand import Demand
from controller.ledger.records.members import Member
from controller.ledger.records.trust import Reputation
from controller.messaging.messages import Observation
from tests.exchange.desk import Desk, amounts
from tests.support.examples import bssid, demand, mac

RATE = {"rate_per_hour": 3.6}
"""A thousand micro-units a second."""


def newcomer(n=1, seconds=5.0, rivals=(), identity=None):
    hears = tuple(Sighting(bssid(rival), -50) for rival in rivals)
    return Station(mac(n), "radio0", 50.0, True, identity, hears, seconds)


def open_desk(customers=1, welcome=None, presence=None, **market):
    desk = Desk(customers, {"welcome": RATE | (welcome or {}), "presence": presence or {}}, **market)
    desk.close(1, 2, hears=[[], []])
    return desk


def owed(plan):
    return {welcome.ap: welcome.amount_micros for welcome in plan.welcomes}


def test_welcomes_are_off_until_a_rate_is_posted():
    desk = Desk()
    plan = desk.close(1, hears=[[newcomer()]])
    assert (plan.directives["ap1"].welcome, plan.directives["ap1"].shut, plan.welcomes) == (None, None, [])


def test_a_newcomer_is_paid_for_until_the_close_and_sent_to_the_rival_that_it_reported():
    desk = open_desk()
    plan = desk.close(1, 2, hears=[[], [newcomer(rivals=[1])]])
    assert (owed(plan), list(amounts(plan)), plan.summary.welcomes) == ({"ap2": 15_000}, ["ap1"], 1)
    source = plan.directives["ap2"]
    assert (source.welcomed, source.welcome_payment_micros) == ((mac(1),), 15_000)
    assert source.departures[0].target.bssid == bssid(1) and not source.dismissals


@pytest.mark.parametrize("prices", [(0, 9), (9, 0), (3, 3)])
def test_no_bid_affects_what_a_welcome_pays(prices):
    assert owed(open_desk().close(*prices, hears=[[newcomer(rivals=[2])], []])) == {"ap1": 15_000}


@pytest.mark.parametrize(
    ("seconds", "seen", "paid", "reason"),
    [
        (15, None, 15_000, "delivered"),
        (900, None, 15_000, "delivered"),
        (6, None, 6000, "cut-short"),
        (None, None, 0, "unacknowledged"),
        (15, Observation("subscriber1", 2, False, welcomed_by="ap1"), 0, "observed-short"),
        (15, Observation("subscriber1", 2, False, welcomed_by="ap2"), 15_000, "delivered"),
        (15, Observation("subscriber1", 2, False), 15_000, "delivered"),
    ],
)
def test_what_a_welcome_settles_at(seconds, seen, paid, reason):
    desk = open_desk()
    desk.close(1, hears=[[newcomer()]])
    if seconds:
        desk.zone.take_report(
            "ap1", Report("boot", 99, welcomes=(Account(1, 2, seconds, 0, final=True),)), 61
        )
    desk.zone.observe([seen] if seen else [], 62)
    assert desk.close(1).directives["ap1"].settled_through == 1
    assert [(s.paid_micros, s.reason) for s in desk.zone.welcomes.due(20, 12)] == [(paid, reason)]


def test_a_second_of_a_customers_is_paid_once_however_many_aps_claim_it():
    desk = open_desk()
    plan = desk.close(1, 2, hears=[[newcomer(seconds=9000)], [newcomer(seconds=5)]])
    assert owed(plan) == {"ap1": 15_000, "ap2": 15_000}
    # Both go on listing it, as if they had missed their directives.
    assert owed(desk.close(1, 2, hears=[[newcomer(seconds=9030)], [newcomer(seconds=35)]])) == {}


def test_a_welcome_ends_with_the_first_bid_that_lacks_it():
    desk = open_desk()
    desk.bid(1, [newcomer(seconds=2)], at=10)
    plan = desk.close(1, hears=[[]])
    assert (owed(plan), plan.directives["ap1"].dismissals) == ({"ap1": 12_000}, ())


def test_a_stranger_is_dismissed_at_once_earns_nothing_and_is_let_in_when_its_demand_comes():
    desk = open_desk()
    revised = desk.bid(1, [newcomer(7)], at=2)["ap1"]
    assert (revised.revision, revised.dismissals) == (1, (Dismissal(mac(7), 90),))
    plan = desk.close(1, hears=[[newcomer(7)]])
    assert (plan.welcomes, plan.directives["ap1"].dismissals) == ([], (Dismissal(mac(7), 62),))
    desk.zone.demand.apply([demand(7)], (), desk.now)
    assert desk.close(1, hears=[[]]).directives["ap1"].dismissals == ()
    assert owed(desk.close(1, hears=[[newcomer(7)]])) == {"ap1": 15_000}


def test_a_customer_whom_no_ap_wins_is_sent_back_for_ever_longer():
    desk, welcomed_in = open_desk(), []
    for epoch in range(40):
        desk.zone.demand.apply([demand(1)], (), desk.now)
        plan = desk.close(50, hears=[[newcomer()]])  # It comes straight back, and the AP lets it in.
        assert not plan.leases
        if plan.welcomes:
            welcomed_in.append(epoch)
            assert [d.mac for d in plan.directives["ap1"].dismissals] == [mac(1)]
    assert welcomed_in == [0, 3, 8, 17, 34]


def test_one_who_was_sent_back_may_still_be_won_by_an_ap_that_had_no_link_to_it():
    desk = open_desk()
    desk.close(50, 1, hears=[[newcomer()], []])
    plan = desk.close(50, 1, hears=[[], [newcomer(rivals=[1])]])
    assert (list(owed(plan)), list(amounts(plan))) == (["ap2"], ["ap2"])


def test_welcomes_are_bounded_for_each_ap_and_each_customer():
    plan = open_desk(5, {"guests_per_ap": 2}).close(1, hears=[[newcomer(n) for n in range(1, 6)]])
    assert (owed(plan), len(plan.directives["ap1"].dismissals)) == ({"ap1": 30_000}, 3)

    desk = open_desk(5, {"per_ap_per_hour": 3})
    plans = [desk.close(1, 2, hears=[[newcomer(n)], []]) for n in range(1, 6)]
    assert [len(plan.welcomes) for plan in plans] == [1, 1, 1, 0, 0]
    assert (plans[2].directives["ap1"].shut, plans[2].directives["ap2"].shut) == ("welcome-limit", None)
    desk.now += 3600
    assert desk.close(1).directives["ap1"].shut is None

    desk = open_desk(1, {"per_customer_per_hour": 2})
    plans = [desk.close(1, 1, hears=[[newcomer()], []][:: -1 if n % 2 else 1]) for n in range(4)]
    assert [len(plan.welcomes) for plan in plans] == [1, 1, 0, 0]


@pytest.mark.ledger
@pytest.mark.parametrize("left", [0, 10_000, 20_000, 110_000, 300_000])
def test_welcomes_and_leases_together_stay_within_the_cap(left):
    desk = open_desk(3, daily_cap=1)
    plan = desk.close(1, hears=[[newcomer(n) for n in (1, 2, 3)]], spent=1_000_000 - left)
    assert sum(owed(plan).values()) == min(left, 45_000)
    assert sum(owed(plan).values()) + sum(amounts(plan).values()) <= left
    assert plan.directives["ap1"].shut == ("daily-cap" if plan.budget_micros < 121_668 else None)


def test_no_more_welcomes_are_accepted_than_the_cap_has_room_for():
    desk = Desk(9, {"welcome": RATE | {"guests_per_ap": 9}}, daily_cap=1)
    desk.close(1, hears=[[]], spent=850_000)
    assert len(desk.bid(1, [newcomer(n) for n in range(1, 10)], at=2)["ap1"].dismissals) == 4


@pytest.mark.parametrize(
    ("member", "market", "close", "cause"),
    [
        ({"drained": True}, {}, {}, "drained"),
        ({"reputation": Reputation(0.6, 0, 50)}, {}, {}, "suspended"),
        ({}, {"reserve_per_hour": 0.9}, {}, "reserve"),
        ({}, {"shadow": True}, {}, "shadow"),
        ({}, {}, {"paused": True}, "market-paused"),
    ],
)
def test_an_ap_that_cannot_win_is_told_to_shut_and_is_paid_for_no_welcome(member, market, close, cause):
    desk = Desk(1, {"welcome": RATE}, **market)
    desk.members["ap1"] = Member("owner", bssids=(bssid(1),), **member)
    directive = desk.close(1, hears=[[]], **close).directives["ap1"]
    assert (directive.shut, directive.welcome) == (cause, None)
    assert desk.close(1, hears=[[newcomer()]], **close).welcomes == []


def test_a_standby_pays_only_from_the_leaders_last_close():
    standby = Desk(2, {"welcome": RATE})
    standby.bid(1, [newcomer(1)], at=20)
    standby.now = 30
    standby.zone.restore(1, [], 30)
    [welcome] = standby.close(1, hears=[[newcomer(1, 35), newcomer(2, 25)]]).welcomes
    assert [(seat.customer, seat.seconds) for seat in welcome.seats] == [("subscriber2", 30)]


def test_a_customer_that_turns_up_elsewhere_is_not_sent_the_same_way_again():
    desk = open_desk()
    assert list(amounts(desk.close(1, 2, 3, hears=[[], [newcomer(rivals=[1, 3])], []]))) == ["ap1"]
    assert list(amounts(desk.close(1, 2, 3, hears=[[], [], [newcomer(rivals=[1])]]))) == ["ap3"]


def test_a_rival_cannot_unseat_an_ap_by_claiming_its_guest():
    desk = open_desk()
    desk.close(1, 2)
    desk.report("ap1", 2, connected=True)
    assert list(amounts(desk.close(1, 2, hears=[[1], [newcomer()]]))) == ["ap1"]


@pytest.mark.parametrize(
    ("identity", "is_customer"),
    [
        ("alice@example.net", True),
        ("0234150999999999@Example.NET", True),
        ("alice@example.net.evil.test", False),
        ("alice@sub.example.net", False),
        ("example.net", False),
        ("Anonymous@example.net", False),
        ("@example.net", False),
    ],
)
def test_demand_by_presence(identity, is_customer):
    desk = open_desk(0, presence={"realms": ["example.net"], "demand_mbps": 1.5})
    plan = desk.close(1, hears=[[newcomer(identity=identity)]])
    guests = [(guest.identity, guest.demand_mbps) for guest in plan.directives["ap1"].guests]
    assert (guests, len(plan.welcomes)) == (([(identity, 1.5)], 1) if is_customer else ([], 0))
    assert identity not in str(plan.leases)
    for _ in range(5):
        desk.close(1, hears=[[]])
    assert not desk.zone.demand.needs


@pytest.mark.parametrize("names", [{"identity": "alice@example.net"}, {"macs": (mac(1),)}])
def test_declared_demand_overrides_presence_until_it_is_withdrawn(names):
    desk, here = (
        open_desk(0, presence={"realms": ["example.net"]}),
        newcomer(1, None, (), "alice@example.net"),
    )

    def seats():
        return [
            (s.customer, s.demand_mbps) for lease in desk.close(1, hears=[[here]]).leases for s in lease.seats
        ]

    by_presence = [(presence_id("alice@example.net", ["example.net"]), 1)]
    assert seats() == by_presence
    desk.zone.demand.apply([Demand("alice", 3, **names)], (), desk.now)
    assert seats() == [("alice", 3)]
    desk.zone.demand.apply([], ["alice"], desk.now)
    assert seats() == by_presence
