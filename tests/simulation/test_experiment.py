import math

import pytest

from controller.auction.measures import Measures
from controller.simulation.experiment import Trial, estimate, summarise
from controller.simulation.figure import draw
from controller.simulation.scenario import Scenario


def test_the_interval_is_students():
    found = estimate([1, 2, 3, 4, 5])
    assert (found.mean, found.margin) == (3, pytest.approx(2.776 * math.sqrt(2.5 / 5), rel=1e-3))


def test_undefined_measures_are_left_out_and_a_cut_short_curve_says_so():
    results = [
        Trial("optimal", 2, Measures(10, 1, 1, 0.5, 1, 0), cut_short=True),
        Trial("optimal", 2, Measures(0, 0, 0, None, None, 0), cut_short=False),
    ]
    (point,) = summarise(results)
    assert (point.markets, point.cut_short) == (2, 1)
    assert (point.estimates["cost"].mean, point.estimates["fairness"].mean) == (5, 0.5)
    (legend,) = draw([point], Scenario()).legends
    assert [text.get_text() for text in legend.get_texts()] == ["optimal (Opt.), some cut short"]
