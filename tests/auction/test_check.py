import math
from dataclasses import replace

import pytest

from controller.auction.check import violations
from controller.auction.market import AccessPoint, Assignment, Customer, Link, Market, Outcome, Winner

AP = AccessPoint("a", 4, 5, {"radio0": 0.5})
MARKET = Market(
    10,
    [AP, AccessPoint("b", 6, 5)],
    [
        Customer("x", 2, sector="north"),
        Customer("y", 3, gain=7, sector="north"),
        Customer("z", 1, sector="south"),
    ],
    [Link("x", "a", 10), Link("y", "a", 10), Link("z", "b", 10)],
    reserve=9,
)
X, Y = Assignment("x", "a"), Assignment("y", "a")
SOUND = Outcome("clock", 1, -13, [Winner("a", 6)], [X, Y], ("north",))


def test_an_outcome_that_just_fits_is_sound():
    assert violations(MARKET, SOUND) == []


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"winners": [Winner("a", 3.999)]}, "less than its bid"),
        ({"winners": [Winner("a", 9.001)]}, "more than the reserve"),
        ({"winners": [Winner("a", math.nan)]}, "paid nan"),
        ({"winners": [Winner("a", 6)] * 2}, "wins 2 times"),
        ({"winners": [Winner("a", 6), Winner("ghost", 6)]}, "ghost is not in the market"),
        ({"assignments": [X, Y, X]}, "assigned 2 times"),
        ({"assignments": [X, Y, Assignment("ghost", "a")]}, "ghost is not in the market"),
        ({"assignments": [X, Y, Assignment("z", "b")]}, "did not win"),
        ({"assignments": [X, Y, Assignment("z", "a")]}, "z has no link"),
        ({"assignments": [X, Assignment("y", "a", "5g")]}, "no link to 5g"),
        ({"objective": -13.01}, "bids less gains are -13"),
        ({"objective": math.nan}, "bids less gains are -13"),
        ({"empty_sectors": ()}, "north is empty but not listed"),
        ({"empty_sectors": ("north", "south")}, "south is wrongly listed"),
    ],
)
def test_each_fault_in_an_outcome_is_named(change, complaint):
    (found,) = violations(MARKET, replace(SOUND, **change))
    assert complaint in found


@pytest.mark.parametrize(
    ("change", "complaint"), [({"capacity_mbps": 4.99}, "uplink"), ({"radios": {"radio0": 0.49}}, "airtime")]
)
def test_an_overloaded_ap_is_named(change, complaint):
    (found,) = violations(replace(MARKET, aps=[replace(AP, **change)]), SOUND)
    assert complaint in found
