"""The simulated phone punishes what a real one does. If it forgave, a trial's figures would mean nothing."""

import pytest

from ap_agent.interfaces import Access, Farewell, Passage
from controller.simulation.devices import Router
from controller.simulation.phones import RealPhone
from controller.simulation.scheduler import Scheduler
from tests.support.examples import bssid, mac


class Street:
    def __init__(self, access, has_mbo=False, serves=True):
        self.scheduler, self.router = Scheduler(), Router(bssid(1), 1, 20)
        self.phone = RealPhone("customer", mac(1), 1, True, self.scheduler, 1)
        self.phone.hears, self.phone.has_mbo = {self.router: -50}, True
        self.router.in_range, self.router.access, self.router.has_mbo = {mac(1): self.phone}, access, has_mbo
        self.router.passage = Passage(frozenset([mac(1)] if serves else []))


def test_no_ap_can_name_it_until_it_has_joined_which_takes_time():
    street = Street(Access(anyone=True))
    street.scheduler.run_until(1)
    assert street.router.stations(1) == [] and not street.phone.is_online
    street.scheduler.run_until(30)
    assert [station.mac for station in street.router.stations(30)] == [mac(1)] and street.phone.is_online


def test_three_refusals_disable_the_network_and_after_five_times_that_doubles():
    street = Street(Access())
    street.scheduler.run_until(290)
    assert (street.phone.refusals, street.phone.longest_backoff_seconds) == (3, 300)
    street.scheduler.run_until(1800)
    assert (street.phone.refusals, street.phone.longest_backoff_seconds) == (18, 600)
    street.scheduler.run_until(5 * 86_400)
    assert street.phone.longest_backoff_seconds == 18 * 3600


@pytest.mark.parametrize("has_mbo", [True, False])
def test_a_shut_door_costs_it_nothing(has_mbo):
    street = Street(Access(shut=True), has_mbo)
    street.scheduler.run_until(3600)
    street.router.set_access(Access(anyone=True))
    street.scheduler.run_until(3670)
    assert street.phone.is_online and street.phone.refusals == 0


def test_status_17_blocks_the_bssid_for_five_minutes():
    street = Street(Access(shut=True), has_mbo=True)
    street.phone.has_mbo = False
    street.scheduler.run_until(30)
    street.router.set_access(Access(anyone=True))
    street.scheduler.run_until(300)
    assert (street.phone.refusals, street.phone.router) == (1, None)
    street.scheduler.run_until(400)
    assert street.phone.is_online


def test_no_internet_on_a_new_network_is_for_good():
    street = Street(Access(anyone=True), serves=False)
    street.scheduler.run_until(30)
    street.router.set_passage(Passage(frozenset([mac(1)])), 30)
    street.scheduler.run_until(86_400)
    assert street.phone.has_given_up and street.phone.router is None


def test_no_internet_on_a_known_network_is_for_ten_minutes():
    street = Street(Access(anyone=True))
    street.scheduler.run_until(30)
    street.router.set_passage(Passage(), 30)
    street.scheduler.run_until(40)
    street.router.set_passage(Passage(frozenset([mac(1)])), 40)
    street.scheduler.run_until(630)
    assert street.phone.router is None and not street.phone.has_given_up
    street.scheduler.run_until(650)
    assert street.phone.is_online


@pytest.mark.parametrize(("has_mbo", "refusals"), [(True, 0), (False, 3)])
def test_a_farewell_spares_it_refusals_only_where_both_ends_have_mbo(has_mbo, refusals):
    street = Street(Access(anyone=True), has_mbo)
    street.scheduler.run_until(30)
    farewells = frozenset([Farewell(mac(1), 100, True)])
    street.router.set_access(Access(anyone=True, barred=frozenset([mac(1)]), farewells=farewells))
    street.scheduler.run_until(125)
    assert street.phone.refusals == refusals


def test_a_router_whose_agent_stalls_carries_nothing_past_the_lease():
    street = Street(Access(anyone=True))
    street.scheduler.run_until(30)
    street.router.set_passage(Passage(frozenset([mac(1)]), 8, 8, until=75), 30)
    assert street.router.carried(150)[mac(1)].down_bytes == 45 * 125_000
    assert street.router.carried(160)[mac(1)].down_bytes == 0
