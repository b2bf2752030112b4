"""Changed settings reach the next close, and no earlier promise is broken."""

from controller.exchange.rules.service.reception import _HourlyLimit
from tests.exchange.test_cells import Town
from tests.exchange.test_welcomes import newcomer, open_desk, owed
from tests.support.examples import settings


def test_a_welcome_is_paid_at_the_rate_that_was_posted_when_it_was_given():
    desk = open_desk(customers=3)
    desk._closer.reconfigure(settings({"welcome": {"rate_per_hour": 7.2}}))
    plan = desk.close(1, hears=[[newcomer(1)]])
    assert (owed(plan), plan.directives["ap1"].welcome.price_micros_per_hour) == ({"ap1": 15_000}, 7_200_000)
    desk._closer.reconfigure(settings())
    plan = desk.close(1, hears=[[newcomer(2)]])
    assert (owed(plan), plan.directives["ap1"].welcome) == ({"ap1": 30_000}, None)
    assert owed(desk.close(1, hears=[[newcomer(3)]])) == {}


def test_a_lowered_limit_counts_the_welcomes_already_given():
    limit = _HourlyLimit(5)
    for at in (0, 1000, 2000):
        limit.add("ap1", at)
    assert not limit.is_reached("ap1", 2001)
    limit.most = 2
    assert limit.is_reached("ap1", 4000) and not limit.is_reached("ap1", 4601)


def test_new_cell_costs_set_the_next_payment(tmp_path):
    town = Town(f"sqlite:///{tmp_path}/ledger.db")
    town.load(0.92)
    assert town.close(0.1) == {"ap1": 0.9}
    cheaper = town.settings.cells.model_copy(update={"cost_per_gb": ((0, 0.02), (0.7, 1.0))})
    town.closer.reconfigure(town.settings.model_copy(update={"cells": cheaper}))
    assert town.close(0.1) == {"ap1": 0.45}
    town.ledger.engine.dispose()
