from dataclasses import replace

import pytest

from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.mechanisms import clear
from tests.support.markets import market_of, payments, seats

both = pytest.mark.parametrize("mechanism", ["greedy-utilization", "greedy-customers"])


def test_the_two_rank_by_different_weights():
    market = Market(
        21,
        [AccessPoint("near", 2, 10), AccessPoint("far", 3, 10)],
        [Customer("x", 3)],
        [Link("x", "near", 54), Link("x", "far", 6)],
    )
    assert payments(clear(market, "greedy-customers")) == {"near": 3}
    assert payments(clear(market, "greedy-utilization")) == {"far": pytest.approx(2 / (3 / 54) * (3 / 6))}


@both
def test_ties_keep_input_order_and_an_ap_with_no_link_is_left_out(mechanism):
    market = market_of({"deaf": 0, "b": 5, "a": 5}, {"x": "ab"})
    assert payments(clear(market, mechanism)) == {"b": pytest.approx(5)}


@both
def test_when_the_list_runs_out_its_last_ap_sets_the_price_and_serves_nobody(mechanism):
    outcome = clear(market_of({"a": 1, "b": 7}, {"x": "a", "y": "b"}), mechanism)
    assert payments(outcome) == {"a": pytest.approx(7)}
    assert seats(outcome) == {"x": "a"}


@both
def test_an_ap_takes_customers_by_rising_airtime_and_skips_those_that_do_not_fit(mechanism):
    market = market_of({"a": 1, "last": 99}, {"z": ["last"]}, capacity_mbps=5)
    wants = {"slow": (1, 6), "large": (4, 36), "fast": (2, 54), "slowest": (3, 6)}
    market = replace(
        market,
        customers=[*market.customers, *(Customer(name, mbps) for name, (mbps, _) in wants.items())],
        links=[*market.links, *(Link(name, "a", rate) for name, (_, rate) in wants.items())],
    )
    assert set(seats(clear(market, mechanism))) == {"fast", "slow"}


@both
@pytest.mark.parametrize("advantage", [0.05, 0.1, 0.2, 0.3])
@pytest.mark.parametrize("bids", [{"a": 5, "b": 15}, {"b": 15, "a": 5}])
def test_rounding_does_not_break_a_tie(mechanism, advantage, bids):
    market = market_of({**bids, "last": 99}, {"x": "ab", "y": "b", "z": ["b", "last"]})
    market = replace(market, aps=[replace(ap, advantage=advantage) for ap in market.aps])
    assert seats(clear(market, mechanism))["x"] == next(iter(bids))
