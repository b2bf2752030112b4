import random
from dataclasses import replace

import pytest

from controller.auction import compiled, finish
from controller.auction.audit import payment_at
from controller.auction.check import violations
from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.mechanisms import clear
from controller.simulation.scenario import Scenario, hexagonal_market
from tests.support.markets import market_of, next_epoch, payments, random_market, seats
from tests.support.sectors import random_sector_market, street_market

CROWDED = Scenario(cells=2, customers_per_sector=8, demand_spread=0.5, path_loss_exponent=2.7)


@pytest.fixture(autouse=True)
def no_finals(monkeypatch):
    """These are about the descent. test_finish.py has the rest."""
    monkeypatch.setattr(finish, "MOST_APS", 0)


def test_the_invariant_no_winners_bid_affects_anything_but_the_objective():
    """All the winners change their bids at once, to anything below their payments."""
    crowded = [hexagonal_market(CROWDED, seed) for seed in range(20)]
    for number, market in enumerate([*crowded, *(random_market(seed, 30, 50) for seed in range(60))]):
        outcome = clear(market)
        paid, draw = payments(outcome), random.Random(number)
        aps = [
            replace(ap, bid=paid[ap.id] * draw.choice([0, draw.random(), 0.999999])) if ap.id in paid else ap
            for ap in market.aps
        ]
        again = clear(replace(market, aps=aps))
        assert (again.winners, again.assignments) == (outcome.winners, outcome.assignments), number


@pytest.mark.parametrize("seed", range(5))
def test_a_winner_that_asks_a_hair_more_than_its_payment_loses(seed):
    market = hexagonal_market(CROWDED, seed)
    outcome = clear(market)
    assert violations(market, outcome) == []
    assert len(outcome.winners) > 5
    for winner in outcome.winners:
        assert payment_at(market, winner.ap, winner.payment * (1 - 1e-9)) == winner.payment
        assert payment_at(market, winner.ap, winner.payment * (1 + 1e-9)) is None


@pytest.mark.parametrize(("bid", "paid"), [(41, {"a": 42}), (43, {})])
def test_an_ap_with_no_rival_is_paid_the_gain_that_it_brings(bid, paid):
    assert payments(clear(market_of({"a": bid}, {"x": "a", "y": "a"}))) == paid


def test_customers_shift_along_a_chain_to_free_a_dear_ap():
    market = market_of({"dear": 9, "b": 1, "c": 1, "d": 1}, {"x": ["dear", "b"], "y": "bc", "z": "cd"}, 1)
    assert seats(clear(market)) == {"x": "b", "y": "c", "z": "d"}


def test_two_small_customers_make_way_for_a_large_one():
    market = Market(
        21,
        [AccessPoint("dear", 9, 2), AccessPoint("b", 1, 2), AccessPoint("c", 1, 2)],
        [Customer("large", 2), Customer("x", 1), Customer("y", 1)],
        [Link("large", "dear", 54), Link("large", "b", 12)]
        + [Link(small, ap, rate) for small in "xy" for ap, rate in (("b", 54), ("c", 12))],
    )
    assert seats(clear(market)) == {"large": "b", "x": "c", "y": "c"}


def test_scarce_airtime_goes_to_those_who_need_least():
    market = Market(
        21,
        [AccessPoint("a", 1, 100)],
        [Customer(name, 5) for name in ("far", "x", "y", "z")],
        [Link("far", "a", 6), *(Link(name, "a", 18) for name in "xyz")],
    )
    assert list(seats(clear(market))) == ["x", "y", "z"]


def test_the_compiled_search_gives_the_same_outcomes_to_the_bit(monkeypatch):
    markets = [
        *(hexagonal_market(CROWDED, seed) for seed in range(10)),
        *(random_market(seed, 30, 50) for seed in range(60)),
        *(random_sector_market(seed, 20, 30) for seed in range(30)),
        replace(street_market(0, [0.75, 0.9]), shows_rivals=0.63),
    ]
    for market in list(markets):  # And again with customers in place, after the bids have been shuffled.
        bids = random.Random(0).sample([ap.bid for ap in market.aps], len(market.aps))
        seated = next_epoch(market, clear(market), 0.1)
        markets.append(
            replace(seated, aps=[replace(ap, bid=bid) for ap, bid in zip(seated.aps, bids, strict=True)])
        )
    interpreted = [clear(market) for market in markets]
    monkeypatch.setattr(compiled, "FROM_LINKS", 0)
    compiled.prepare()
    prepared = {name: len(function.signatures) for name, function in vars(compiled._compiled()).items()}
    assert [clear(market) for market in markets] == interpreted
    assert {
        name: len(function.signatures) for name, function in vars(compiled._compiled()).items()
    } == prepared


@pytest.mark.parametrize(("stay_gain", "moves"), [(0, 2), (3, 0)])
def test_the_descent_starts_from_the_present_seating_and_counts_moves_as_a_loss(stay_gain, moves):
    market = market_of({"old": 6, "new": 1}, dict.fromkeys("xy", ("old", "new")), stay_gain=stay_gain)
    market = replace(market, customers=[replace(c, current_ap="old") for c in market.customers])
    assert list(seats(clear(market)).values()).count("new") == moves
