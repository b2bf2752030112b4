"""With `presence.passphrase`, a station that gets on is a customer."""

from ap_agent.protocol import Sighting, Station
from controller.files.demand import Demand
from tests.exchange.desk import Desk, amounts
from tests.support.examples import bssid, mac

JOINED = Station(mac(1), "radio0", 50.0, True, hears=(Sighting(bssid(2), -50),))
PASSING = Station(mac(2), "radio0", 50.0)


def market(passphrase=True):
    return Desk(0, {"presence": {"passphrase": passphrase}})


def test_a_station_that_got_on_is_leased_at_the_cheaper_ap_and_one_that_only_probed_is_not():
    plan = market().close(2, 1, hears=[[JOINED, PASSING], []])
    assert list(amounts(plan)) == ["ap2"]
    assert [guest.macs for guest in plan.directives["ap2"].guests] == [(mac(1),)]
    assert not market(passphrase=False).close(2, 1, hears=[[JOINED], []]).leases


def test_its_demand_gives_way_to_a_declared_one_and_lapses_when_it_leaves():
    desk = market()
    desk.close(1, hears=[[JOINED]])
    desk.zone.demand.apply([Demand("laptop", 3, (mac(1),))], (), desk.now)
    desk.close(1, hears=[[JOINED]])
    assert list(desk.zone.demand.needs) == ["laptop"]
    desk.zone.demand.apply([], ["laptop"], desk.now)
    assert desk.close(1, hears=[[JOINED]]).leases
    for _ in range(5):
        desk.close(1, hears=[[]])
    assert not desk.zone.demand.needs and desk.zone.demand.customer_of(JOINED) is None
