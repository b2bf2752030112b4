"""Customers known by 802.1X identity, on the second router."""

import pytest

from tests.lab.machine import run, until
from tests.lab.parts import PASSPHRASE, write

CUSTOMER, OUTSIDER = "customer@lab.test", "outsider@lab.test"


def credentials(identity):
    peap = [
        "key_mgmt=WPA-EAP",
        "eap=PEAP",
        'anonymous_identity="anonymous@lab.test"',
        'ca_cert="/run/eap.pem"',
    ]
    return ['ssid="leased"', *peap, f'identity="{identity}"', f'password="{PASSPHRASE}"']


@pytest.fixture(scope="module")
def router(lab):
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
    for process in (lab.ap2.agent, lab.ap2.hostapd, lab.phone.supplicant, lab.tablet.supplicant):
        process.stop()
    lab.operator.withdraw(lab.phone)
    lab.ap2.start_hostapd(
        ["wpa_key_mgmt=WPA-EAP", "ieee8021x=1", "disable_pmksa_caching=1", "macaddr_acl=1", *server]
    )
    lab.ap2.start_agent(recognise="identity")
    until(lambda: lab.ap2.status().get("offer_mbps"), "the agent", timeout=180)
    return lab.ap2


def test_an_802_1x_customer_is_recognised_under_a_new_mac(lab, router):
    # No MAC address and no scan: the controller must learn the link from the AP's bid.
    lab.operator.want(lab.stranger, [], identity=CUSTOMER)
    lab.stranger.start(credentials(CUSTOMER))
    until(lambda: lab.stranger.connect() == router.bssid and lab.stranger.reaches(), "the customer's lease")
    lab.stranger.supplicant.stop()
    lab.stranger.start(credentials(CUSTOMER), mac="da:a1:19:5e:77:01")
    assert lab.stranger.connect() == router.bssid
    assert lab.stranger.is_online()
    assert f"dot1xAuthSessionUserName={CUSTOMER}" in router.ask("STA da:a1:19:5e:77:01")


def test_an_identity_with_no_assignment_gets_no_traffic_and_is_released(lab, router):
    lab.tablet.start(credentials(OUTSIDER))
    assert lab.tablet.connect() == router.bssid
    drops = lab.tablet.events("CTRL-EVENT-DISCONNECTED")
    assert not lab.tablet.reaches(seconds=5)
    until(lambda: lab.tablet.events("CTRL-EVENT-DISCONNECTED") > drops, "the release", timeout=45)
    lab.tablet.supplicant.stop()
    assert lab.stranger.is_online()
