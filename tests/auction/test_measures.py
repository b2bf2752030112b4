import pytest

from controller.auction.market import Assignment, Outcome, Winner
from controller.auction.measures import Measures, jain_index, measure
from tests.support.markets import market_of


def test_an_idle_winner_counts_in_cost_and_utilisation_but_not_in_fairness():
    market = market_of({"a": 1, "b": 1, "idle": 1}, {"x": "a", "y": "a", "z": "b"}, capacity_mbps=2)
    winners = [Winner("a", 2), Winner("b", 3), Winner("idle", 4)]
    assignments = [Assignment("x", "a"), Assignment("y", "a"), Assignment("z", "b")]
    outcome = Outcome("greedy-customers", 1, 0, winners, assignments, ("north",))
    assert measure(market, outcome) == Measures(9, 3, 3, 0.8, 0.5, 1)


def test_an_empty_outcome_has_no_ratios():
    assert measure(market_of({}, {}), Outcome("clock", 1, 0, [], [])) == Measures(0, 0, 0, None, None, 0)


@pytest.mark.parametrize(("shares", "index"), [([2, 2, 2], 1), ([5, 0, 0, 0], 0.25), ([0, 0], 1)])
def test_jains_index(shares, index):
    assert jain_index(shares) == index
