"""Walkers and the stay gain, in whole epochs of 30 s."""

import pytest

from ap_agent.protocol import Dismissal, Sighting, Station
from controller.ledger.records.settlement import micros_for
from tests.exchange.desk import Desk
from tests.support.examples import bssid, mac


def walk(desk, *places, prices=(1, 2, 3)):
    """Each place is the APs that hear the customer. Returns whether it was offloaded in each epoch."""
    plans = (desk.close(*prices, hears=[[1] * (n in place) for n in (1, 2, 3)]) for place in places)
    return [plan.summary.offloaded for plan in plans]


def desk(**market):
    return Desk(link_patience_seconds=9999, **market)


def test_a_customer_who_keeps_changing_aps_waits_on_cellular_until_it_settles():
    assert walk(desk(keep_still_seconds=100), [1], [2], [3], [1], [1], [1], [1], [1]) == [
        1,
        1,
        0,
        0,
        0,
        0,
        0,
        1,
    ]


def test_the_rule_is_off_until_it_is_asked_for():
    assert walk(desk(), [1], [2], [3], [1]) == [1] * 4


def test_changing_rooms_now_and_then_is_not_walking():
    assert walk(desk(keep_still_seconds=100), [1], *[[2]] * 4, *[[3]] * 4, [1]) == [1] * 10


def test_moves_that_prices_cause_are_not_walking():
    town = desk(keep_still_seconds=100)
    offloaded = [walk(town, [1, 2, 3], prices=p) for p in ((1, 5, 5), (5, 1, 5), (5, 5, 1), (1, 5, 5))]
    assert offloaded == [[1]] * 4 and town.zone.seating(town.now)["subscriber1"][0] == "ap1"


def test_the_stay_gain_keeps_a_customer_from_a_slightly_cheaper_ap():
    town = desk(stay_gain_per_hour=0.5, incumbent_advantage=0)
    winners = [town.close(*prices).leases[0].ap for prices in ((1, 2), (1, 0.6), (1, 0.4))]
    assert winners == ["ap1", "ap1", "ap2"]


@pytest.mark.parametrize(
    ("forcing", "setting", "second"), [((1,), 0.5, "ap1"), ((2,), 0.5, "ap2"), ((1,), 0, "ap2")]
)
def test_a_move_that_would_be_forced_needs_a_larger_saving(forcing, setting, second):
    town = desk(forced_stay_gain_per_hour=setting, incumbent_advantage=0)
    town.forcing = forcing
    winners = [town.close(*prices).leases[0].ap for prices in ((1, 2), (1, 0.6), (1, 0.4))]
    assert winners[:2] == ["ap1", second] and winners[2] == "ap2"


@pytest.mark.parametrize("setting", ["stay_gain_per_hour", "forced_stay_gain_per_hour"])
def test_the_daily_cap_allows_for_the_stay_gain(setting):
    for spent, leases in ((1_000_000 - micros_for(15, 30) - 1, 1), (1_000_000 - micros_for(14, 30), 0)):
        town = desk(**{setting: 5}, incumbent_advantage=0, daily_cap=1)
        town.forcing = (1,)
        town.close(1)
        plan = town.close(1, spent=spent)
        assert [lease.amount_micros for lease in plan.leases] == [micros_for(15, 30)] * leases


def test_a_walker_who_joins_by_itself_is_barred_from_the_aps_that_it_hears_too():
    town = desk(sections={"welcome": {"rate_per_hour": 1}}, keep_still_seconds=100)
    walk(town, [1], [2])
    phone = Station(mac(1), "radio0", 50.0, True, None, (Sighting(bssid(1), -60),), 5.0)
    directives = town.close(1, 2, 3, hears=[[], [], [phone]]).directives
    assert {ap: d.dismissals for ap, d in directives.items() if d.dismissals} == dict.fromkeys(
        ("ap1", "ap3"), (Dismissal(mac(1), 100 + 30),)
    )
