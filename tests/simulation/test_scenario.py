from collections import Counter
from dataclasses import replace

import pytest

from controller.files.sites import Site
from controller.simulation.scenario import Scenario, hexagonal_market, market_on_sites


def test_the_default_is_the_papers_layout():
    market = hexagonal_market(Scenario(customers_per_sector=4), seed=1)
    assert len(market.aps) == 210
    assert list(Counter(customer.sector for customer in market.customers).values()) == [4] * 21
    assert {customer.demand_mbps for customer in market.customers} == {5}
    assert all(0 <= ap.bid <= 20 and 5 <= ap.capacity_mbps <= 20 for ap in market.aps)
    assert {link.rate_mbps for link in market.links} == {6, 9, 12, 18, 24, 36, 48, 54}


def test_the_seed_decides_the_market():
    assert hexagonal_market(Scenario(), 1) == hexagonal_market(Scenario(), 1)
    assert hexagonal_market(Scenario(), 1).links != hexagonal_market(Scenario(), 2).links


def test_aps_cover_the_plane_evenly_and_the_rate_falls_with_distance():
    market = hexagonal_market(Scenario(cells=300), seed=1)
    aps_per_square_metre = 30 / (500**2 * 3**0.5 / 2)
    for least_mbps, dbm in ((6, -88), (54, -71)):
        metres = 10 ** ((18 - 46.7 - dbm) / 30)
        in_range = sum(link.rate_mbps >= least_mbps for link in market.links) / len(market.customers)
        assert in_range == pytest.approx(3.1416 * metres**2 * aps_per_square_metre, rel=0.06)


def test_demands_spread_about_the_even_share():
    market = hexagonal_market(Scenario(customers_per_sector=10, demand_spread=0.5), seed=1)
    demands = [customer.demand_mbps for customer in market.customers]
    assert 1 <= min(demands) < 1.1
    assert 2.9 < max(demands) <= 3


@pytest.mark.parametrize("nobody", ["aps_per_sector", "customers_per_sector"])
def test_a_scenario_may_be_empty(nobody):
    assert hexagonal_market(replace(Scenario(), **{nobody: 0}), seed=1).links == []


def test_on_real_sites_each_sector_with_an_ap_gets_customers_in_range():
    sites = [Site("twin", 50, 8), Site("twin", 50, 8), Site("far off", 50.1, 8)]
    market = market_on_sites(Scenario(customers_per_sector=5), sites, seed=1)
    assert len(market.aps) == 3
    assert list(Counter(customer.sector for customer in market.customers).values()) == [5, 5]
    assert Counter(link.ap for link in market.links) == {"ap1": 5, "ap2": 5, "ap3": 5}
