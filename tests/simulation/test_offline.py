"""Real agents against the real market and ledger, on made-up time."""

import pytest

from controller.ledger.billing.statements import imbalances, statement
from controller.ledger.storage import leases
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket
from tests.support.examples import settings


def market_of(ledger, **rules):
    return OfflineMarket(City(scattered_sites(15, 2), 30, 2), settings(**rules), ledger)


def test_an_unchanged_market_moves_nobody_and_pays_in_full(ledger):
    market = market_of(ledger)
    plans = [market.run_epoch(city_moves=False) for _ in range(6)]
    assert [plan.summary.moves for plan in plans] == [0] * 6
    routers = {home.ap: home.router for home in market.city.homes}
    for walker in market.city.walkers:
        assert walker.phone.router is routers.get(market.zone.placement(walker.phone.customer, market.now).ap)
    settled = leases.read_leases(ledger, "default", [1, 2, 3])
    assert settled
    assert all(r.paid_micros == r.amount_micros >= r.bid_micros and r.carried_bytes for r in settled)


def test_an_ap_that_loses_power_is_paid_for_the_time_it_accounted_for(ledger):
    market = market_of(ledger)
    ap = market.run_epoch(city_moves=False).leases[0].ap
    market.run_epoch(city_moves=False)
    del market.agents[ap]
    for _ in range(15):
        market.run_epoch(city_moves=False)
    records = leases.read_leases(ledger, "default", range(1, 20), ap)[::-1]
    assert [r.reason for r in records] == ["delivered", "vanished", "unacknowledged"]
    assert imbalances(ledger) == []


@pytest.mark.ledger
def test_spending_stops_at_the_daily_cap(ledger):
    market = market_of(ledger, gain_per_hour=0.25, daily_cap="0.1")
    offloaded = [market.run_epoch().summary.offloaded for _ in range(25)]
    assert (offloaded[0] > 25, offloaded[-1]) == (True, 0)
    assert 95_000 < sum(line.agreed_micros for line in statement(ledger, "owner", None, None)) <= 100_000
