"""Customers known by 802.1X identity. No demand is ever sent for them."""

import pytest

from tests.lab.machine import run, until
from tests.lab.parts import EPOCH, PASSPHRASE, write

CUSTOMER, OUTSIDER = "customer@lab.test", "outsider@elsewhere.test"


def credentials(identity):
    peap = [
        "key_mgmt=WPA-EAP",
        "eap=PEAP",
        'anonymous_identity="anonymous@lab.test"',
        'ca_cert="/run/eap.pem"',
    ]
    return ['ssid="leased"', *peap, f'identity="{identity}"', f'password="{PASSPHRASE}"']


@pytest.fixture(scope="module", autouse=True)
def by_identity(lab):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab.test"
    run(None, "openssl", *request.split(), "-keyout", "/run/eap.key", "-out", "/run/eap.pem")
    write(
        "/run/eap.users",
        ["* PEAP", *(f'"{name}" MSCHAPV2 "{PASSPHRASE}" [2]' for name in (CUSTOMER, OUTSIDER))],
    )
    server = [
        "eap_server=1",
        "eap_user_file=/run/eap.users",
        "server_cert=/run/eap.pem",
        "private_key=/run/eap.key",
    ]
    lab.assert_owner_undisturbed()  # So far. New security settings take a restart of hostapd.
    for router in lab.routers:
        router.agent.stop()
    lab.send_home(lab.phone, lab.tablet)
    for router in lab.routers:
        router.hostapd.stop()
        security = ["wpa_key_mgmt=WPA-EAP", "ieee8021x=1", "disable_pmksa_caching=1", "macaddr_acl=1"]
        router.start_hostapd([*security, *server])
        price = 1 if router is lab.ap1 else 2
        router.start_agent(recognise="identity", paused=False, price_per_hour=price, max_mbps=3)
    lab.make_louder(lab.ap2)
    lab.start_owner()
    lab.takes_in(lab.phone, "by identity", network=credentials(CUSTOMER))


def test_a_phone_is_online_at_once_and_ends_at_the_cheaper_ap(lab):
    assert lab.phone.bssid() == lab.ap1.bssid and lab.phone.is_online()


def test_the_customer_is_recognised_under_a_new_mac(lab):
    lab.phone.start(credentials(CUSTOMER), mac="da:a1:19:5e:77:01")
    until(lambda: lab.phone.bssid() == lab.ap1.bssid, "the phone to be back")
    assert lab.phone.is_online()
    assert f"dot1xAuthSessionUserName={CUSTOMER}" in lab.ap1.ask("STA da:a1:19:5e:77:01")


def test_an_identity_of_another_realm_is_told_to_stay_away(lab):
    lab.stranger.start(credentials(OUTSIDER))
    until(lambda: lab.stranger.times("DISCONNECTED"), "the release")
    assert lab.stranger.events("HS20-DEAUTH-IMMINENT-NOTICE 1") == 1
    lab.operator.await_epochs(1)
    assert len(stays := lab.stranger.stays()) == 1 and stays[0] < EPOCH and lab.stranger.refusals() == 0
    lab.stranger.stop()
    assert lab.phone.is_online()


def test_a_station_that_gets_in_by_a_door_left_ajar_is_not_kept_waiting(lab):
    lab.ap2.configure(paused=True)
    lab.ap1.configure(welcome=False)
    lab.phone.stop()  # ap1 now keeps its door ajar for a guest who is away.
    lab.tablet.start(credentials(OUTSIDER))
    until(lambda: lab.tablet.times("DISCONNECTED"), "the release")
    stay = lab.tablet.times("DISCONNECTED")[0] - lab.tablet.times("CONNECTED")[0]
    lab.note(f"a station that could not be served was released {stay:.1f} s after it joined")
    lab.tablet.stop()
    lab.ap1.configure(welcome=True)
    lab.phone.start(credentials(CUSTOMER))
    assert stay <= 3  # Last, since the next scenarios need the phone back.
