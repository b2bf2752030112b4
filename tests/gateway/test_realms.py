"""Who is asked about each name."""

import pytest

from controller.gateway.realms import Realms
from tests.gateway.rig import REALM, settings_with

SIM = "wlan.mnc015.mcc234.3gppnetwork.org"
HUB = {"default_route": True}
FAST = "4" + "5a" * 10


def realms(*carriers):
    return Realms(settings_with(*({"host": "192.0.2.1", "secret": "s"} | carrier for carrier in carriers)))


@pytest.mark.parametrize(
    ("realm", "without_hub", "with_hub"),
    [
        (SIM, SIM, SIM),
        (f"aaa1.{SIM}", SIM, SIM),
        ("a.b.example.net", SIM, SIM),
        ("a.mvno.example.net", "mvno.example.net", "mvno.example.net"),
        (f"x{SIM}", None, "default-route"),
        (f"{SIM}.example.com", None, "default-route"),
        (f"a.{REALM}", None, None),
        ("nodot", None, None),
        ("a..com", None, None),
    ],
)
def test_the_longest_listed_realm_wins_and_then_the_default_route(realm, without_hub, with_hub):
    listed = {"realms": [SIM, "example.net"]}, {"realms": ["mvno.example.net"]}
    routes = realms(*listed).route(realm), realms(*listed, HUB).route(realm)
    assert [route and route.carrier.name for route in routes] == [without_hub, with_hub]


def test_a_bare_name_goes_where_the_station_last_did_or_to_the_only_carrier():
    one, two = realms({"realms": [SIM]}), realms({"realms": [SIM]}, {"realms": ["a.example"]})
    assert two.route_bare(FAST, "a.example").realm == "a.example"
    assert one.route_bare(FAST, None).realm == one.route_bare(FAST, REALM).realm == SIM
    assert two.route_bare(FAST, None).realm == realms(HUB).route_bare(FAST, None).realm == REALM
    assert one.route_bare("4" * 16, None).realm == REALM


def test_behind_a_hub_each_home_network_names_its_own_subscribers():
    issuer = realms(HUB).issuer
    assert issuer(SIM) == issuer(f"aaa1.{SIM}") != issuer(SIM.replace("015", "010"))
    assert issuer("idp.example") == issuer("a.b.idp.example") != issuer("other.example")
