"""Each place where the paper is wrong or silent, as docs/auction.md lists them."""

from dataclasses import replace

import pytest

from controller.auction.audit import payment_at
from controller.auction.market import Customer
from controller.auction.mechanisms import clear
from controller.files.market import read_market
from controller.simulation.scenario import Scenario, hexagonal_market
from tests.support.markets import GAIN_ABOVE_EVERY_BID, REWARDS_A_LIE, market_of, payments, seats, with_bid

GREEDY = ["greedy-utilization", "greedy-customers"]
TRUTHFUL = ["clock", "optimal"]


@pytest.mark.parametrize("mechanism", GREEDY)
def test_the_greedy_auction_rewards_a_lie(mechanism):
    market = read_market(REWARDS_A_LIE)
    assert payment_at(market, "ap1", 4, mechanism) is None
    assert payment_at(market, "ap1", 1, mechanism) == pytest.approx(5)


@pytest.mark.parametrize("mechanism", GREEDY)
def test_one_unreachable_customer_makes_the_greedy_auction_lease_all_but_one(mechanism):
    market = market_of({"a": 1, "b": 2, "c": 3, "d": 19}, {"x": "abcd"})
    assert payments(clear(market, mechanism)) == pytest.approx({"a": 2})
    market = replace(market, customers=[*market.customers, Customer("unreachable", 1)])
    assert payments(clear(market, mechanism)) == pytest.approx({"a": 19, "b": 19, "c": 19})
    assert payments(clear(market, "clock")) == pytest.approx({"a": 2})


@pytest.mark.parametrize("mechanism", TRUTHFUL)
def test_a_gain_set_from_the_highest_bid_would_let_a_bidder_raise_its_own_pay(mechanism):
    def paid(bid, gain):
        return payment_at(market_of({"a": 5, "b": 3}, {"x": "a", "y": "b"}, gain=gain), "a", bid, mechanism)

    assert paid(15, gain=15 + 1) > paid(5, gain=5 + 1)
    assert paid(15, gain=21) == paid(5, gain=21)


def test_a_gain_above_every_bid_does_not_guarantee_the_most_offloading():
    market = read_market(GAIN_ABOVE_EVERY_BID)
    assert market.gain > max(ap.bid for ap in market.aps)
    assert len(seats(clear(market, "optimal"))) == 2
    assert len(seats(clear(replace(market, gain=100), "optimal"))) == 3


@pytest.mark.parametrize("mechanism", TRUTHFUL)
def test_only_the_price_is_truthful_so_overstated_capacity_pays(mechanism):
    honest = market_of({"a": 1}, {"x": "a", "y": "a"}, capacity_mbps=1)
    inflated = replace(honest, aps=[replace(honest.aps[0], capacity_mbps=2)])
    assert clear(with_bid(honest, "a", 9), mechanism).winners == clear(honest, mechanism).winners
    assert payments(clear(inflated, mechanism))["a"] == 2 * payments(clear(honest, mechanism))["a"]


def test_the_unstated_radio_decides_whether_greedy_leases_under_half_the_aps():
    def winners(exponent):
        market = hexagonal_market(Scenario(customers_per_sector=10, path_loss_exponent=exponent), seed=1)
        return len(clear(market, "greedy-customers").winners)

    assert winners(2) < 210 / 2 < winners(3)
