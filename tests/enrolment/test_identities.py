"""Enrolment and access, against a real controller and the Mosquitto configuration that ships."""

import base64
import dataclasses
import itertools
import json
import signal
import socket
import stat

import httpx
import pytest
from cryptography import x509
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import text

from ap_agent import enrolment, protocol
from ap_agent.enrolment import EnrolmentError
from tests.gateway.examples import key
from tests.support.examples import bid, bssid, mac
from tests.support.secure import SecureMarket
from tests.support.system import wait_for

pytestmark = pytest.mark.security

DEMAND = {"customers": [{"id": "subscriber1", "macs": [mac(1)], "demand_mbps": 2}]}
_sequence = itertools.count(1)


@pytest.fixture
def market(tmp_path, controllers):
    market = SecureMarket(tmp_path, controllers)
    yield market
    market.broker.stop()


def send_bid(client, ap, radio, price, zone="north"):
    client.publish(protocol.topic(zone, ap, "bid"), protocol.encode(bid(radio, price, [1], next(_sequence))))


def winner(market, *bids):
    """Who has the customer after two epochs of these bids."""
    for _ in range(2):
        for arguments in bids:
            send_bid(*arguments)
        market.controller.wait_epochs(1)
    return market.controller.get("/assignments")["assignments"][0]["ap"]


def connects(port, tls):
    connect = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01x"
    try:
        with socket.create_connection(("127.0.0.1", port), 10) as plain:
            stream = tls.wrap_socket(plain, server_hostname="127.0.0.1") if tls else plain
            with stream:
                stream.sendall(connect)
                return stream.recv(4) == b"\x20\x02\x00\x00"
    except OSError:
        return False


def test_bids_are_sealed_and_nobody_speaks_for_another(market, clients):
    controller = market.controller
    market.enrol("alice"), market.enrol("mallory")
    operator = clients(market.service_port, "#", tls=market.tls("pki/operator"))
    alice = clients(market.ap_port, "#", tls=market.tls("alice"), client_id="alice")
    mallory = clients(market.ap_port, "#", "$SYS/#", tls=market.tls("mallory"), client_id="alice")
    operator.publish("airlease/v1/north/demand", DEMAND)
    assert winner(market, (alice, "alice", 1, 1), (mallory, "mallory", 2, 2)) == "alice"

    for ap in ("alice", "mallory"):
        mallory.publish(protocol.topic("north", ap, "directive"), {"forged": True})
    mallory.publish("airlease/v1/north/assignments", {"forged": True})
    mallory.publish("airlease/v1/north/demand", {"withdraw": ["subscriber1"]})
    mallory.publish("airlease/v1/north/observations", b"forged")
    mallory.publish(protocol.topic("north", "alice", "report"), b"forged")
    operator.publish(protocol.topic("north", "alice", "directive"), {"forged": True})
    assert (
        winner(market, (alice, "alice", 1, 1), (mallory, "alice", 1, 9), (mallory, "mallory", 2, 2))
        == "alice"
    )
    assert controller.metric("messages_refused_total") == 0
    for client, topic in [
        (alice, "ap/alice/directive"),
        (mallory, "ap/mallory/directive"),
        (operator, "assignments"),
    ]:
        assert {heard for heard, _ in client.received} == {f"airlease/v1/north/{topic}"}
        assert not any(b"forged" in payload for _, payload in client.received)

    assert winner(market, (alice, "alice", 1, 1), (mallory, "mallory", 1, 0)) == "alice"
    assert controller.metric("aps_left_out", reason="bssid-taken") == 1


def test_only_an_ap_s_certificate_opens_only_the_aps_port(market):
    market.enrol("controller")
    assert connects(market.ap_port, market.tls("controller"))
    assert connects(market.service_port, market.tls("pki/operator"))
    assert not connects(market.service_port, market.tls("controller"))
    assert not connects(market.ap_port, market.tls("pki/operator"))
    for port in (market.ap_port, market.service_port):
        assert not connects(port, market.tls())
        assert not connects(port, None)


def test_revocation_bites_on_an_open_connection_and_then_at_the_broker(market, clients):
    market.enrol("alice"), market.enrol("bob", "--bssid", bssid(2).upper())
    alice, bob = (clients(market.ap_port, tls=market.tls(name)) for name in ("alice", "bob"))
    market.controller.http.post("/v1/zones/north/demand", json=DEMAND)
    assert winner(market, (alice, "alice", 2, 1)) is None
    bids = [(alice, "alice", 1, 1), (bob, "bob", 2, 2)]
    assert winner(market, *bids) == "alice"

    assert market.controller.cli("revoke", "alice").exit_code == 0
    assert winner(market, *bids) == "bob"
    assert alice.mqtt.is_connected()
    market.broker.process.send_signal(signal.SIGHUP)
    wait_for(lambda: not connects(market.ap_port, market.tls("alice")), "the broker to reload")
    assert connects(market.ap_port, market.tls("bob"))
    make_due(market.folder / "alice")
    with pytest.raises(EnrolmentError, match="has revoked this AP"):
        enrolment.renew_if_due(market.folder / "alice")
    assert "never used again" in market.controller.cli("enrol", "alice").output
    assert "knows no AP" in market.controller.cli("revoke", "carol").output


def test_a_token_works_once_in_time_and_only_with_its_controller(market, monkeypatch):
    token, folder = market.token("alice", "--owner", "Alice"), market.folder / "alice"
    invitation = enrolment.read_token(token)
    impostor = protocol.encode(dataclasses.replace(invitation, fingerprint="0" * 64))
    with pytest.raises(EnrolmentError, match="not the controller that issued"):
        enrolment.enrol(protocol.TOKEN_PREFIX + base64.urlsafe_b64encode(impostor).decode(), folder)

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patched, pytest.raises(EnrolmentError, match="No space"):
        patched.setattr(enrolment, "_keep", disk_full)
        enrolment.enrol(token, folder)
    identity = enrolment.enrol(f' "{token[:50]}\r\n{token[50:]}"\n', folder)
    assert (identity.ap, identity.zone, identity.broker_port) == ("alice", "north", market.ap_port)
    assert enrolment.load(folder) == identity
    assert stat.S_IMODE(identity.key_file.stat().st_mode) == 0o600
    with pytest.raises(EnrolmentError, match="unknown, used or expired"):
        enrolment.enrol(token, market.folder / "thief")
    assert "already belongs to 'Alice'" in market.controller.cli("enrol", "alice", "--owner", "Bob").output

    late = market.token("bob")
    with market.controller.ledger() as ledger, ledger.writing() as db:
        db.execute(text("UPDATE tokens SET expires_at = expires_at - 72 * 3600"))
    with pytest.raises(EnrolmentError, match="unknown, used or expired"):
        enrolment.enrol(late, folder)
    assert enrolment.load(folder) == identity
    assert connects(market.ap_port, market.tls("alice"))
    kept = (
        b"".join(file.read_bytes() for file in market.folder.glob("ledger.db*"))
        + market.controller.log.read_bytes()
    )
    assert invitation.secret.encode() not in kept


def make_due(folder):
    file = folder / "identity.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"renew_after": 0}))


def test_an_ap_renews_with_its_own_key_and_no_other(market):
    identity, folder = market.enrol("alice"), market.folder / "alice"
    before = x509.load_pem_x509_certificate(identity.certificate_file.read_bytes())
    assert not enrolment.renew_if_due(folder)
    make_due(folder)
    assert enrolment.renew_if_due(folder)
    after = x509.load_pem_x509_certificate(identity.certificate_file.read_bytes())
    assert (after.subject, after.serial_number == before.serial_number) == (before.subject, False)
    assert connects(market.ap_port, market.tls("alice"))
    with pytest.raises(EnrolmentError, match="too many certificates"):
        for _ in range(5):
            make_due(folder), enrolment.renew_if_due(folder)

    enrolment.enrol(market.token("alice"), market.folder / "new router")
    with pytest.raises(EnrolmentError, match="not enrolled"):
        enrolment.renew_if_due(folder)
    url = f"https://127.0.0.1:{identity.controller_port}{protocol.CERTIFICATE_PATH}"
    for body, status in [({"csr": "nonsense"}, 403), ({"csr": 5}, 422), ({"csr": "x" * 20_000}, 413)]:
        assert httpx.post(url, json=body, verify=market.tls(), trust_env=False).status_code == status


@given(
    st.text() | st.binary().map(lambda data: protocol.TOKEN_PREFIX + base64.urlsafe_b64encode(data).decode())
)
def test_whatever_is_not_a_token_is_called_so(pasted):
    with pytest.raises(EnrolmentError, match="not a whole token"):
        enrolment.read_token(pasted)


@pytest.mark.parametrize(
    ("saved", "error"), [("{", "damaged"), ("[]", "damaged"), ('{"format": 2}', "later version")]
)
def test_an_unreadable_identity_is_an_error(tmp_path, saved, error):
    assert enrolment.load(tmp_path) is None
    (tmp_path / "identity.json").write_text(saved)
    with pytest.raises(EnrolmentError, match=error):
        enrolment.load(tmp_path)


def test_enrolling_in_another_zone_moves_the_ap_and_keeps_its_owner(tmp_path, controllers):
    market = SecureMarket(tmp_path, controllers, zones=["north", "south"])
    try:
        assert market.enrol("ap1", "--zone", "north", "--owner", "First owner").zone == "north"
        moved = market.controller.cli("enrol", "ap1", "--zone", "south")
        assert "has moved from north to south" in moved.stderr
        assert enrolment.enrol(moved.stdout.strip(), tmp_path / "ap1").zone == "south"
        assert market.controller.get("/aps/ap1", "south")["summary"]["owner"] == "First owner"
    finally:
        market.broker.stop()


def test_only_the_gateway_speaks_for_the_gateway_and_it_hears_of_keys_and_revocations(
    tmp_path, controllers, clients
):
    market = SecureMarket(tmp_path, controllers, presence={"gateway": True})
    try:
        market.enrol("alice")
        alice = clients(market.ap_port, "#", tls=market.tls("alice"), client_id="alice")
        gateway, operator = (
            clients(market.service_port, "#", tls=market.tls(f"pki/{n}")) for n in ("gateway", "operator")
        )
        tunnel = {
            "port": 51820,
            "key": key(0),
            "network": "100.120.0.0/14",
            "address": "100.120.0.16",
            "mtu": 1400,
        }
        for client, host in (
            (gateway, "true.example.net"),
            (operator, "false.example.net"),
            (alice, "false.example.net"),
        ):
            client.publish(
                "airlease/v1/north/gateway", {"tallies": [{"ap": "alice", "tunnel": tunnel | {"host": host}}]}
            )

        def answered():
            offer = bid(1, 1, sequence=next(_sequence), tunnel_key=key(1))
            alice.publish(protocol.topic("north", "alice", "bid"), protocol.encode(offer))
            market.controller.wait_epochs(1)
            return gateway.documents("tunnels") and alice.documents("directive")

        assert wait_for(answered, "a directive")[-1]["tunnel"]["host"] == "true.example.net"
        assert gateway.documents("tunnels")[0]["tunnels"] == [{"ap": "alice", "key": key(1)}]
        market.controller.cli("revoke", "alice")
        revoked = [{"ap": "alice", "revoked": True}]
        wait_for(lambda: gateway.documents("tunnels")[-1]["tunnels"] == revoked, "the revocation")
        assert {topic for topic, _ in gateway.received} == {"airlease/v1/north/tunnels"}
        assert not operator.documents("tunnels")
    finally:
        market.broker.stop()


def test_a_router_that_enrols_under_a_new_name_is_told_why_it_is_out_until_it_is_handed_its_bssid(
    market, clients
):
    controller = market.controller
    market.enrol("old", "--bssid", bssid(1), "--bssid", bssid(2)), market.enrol("new")
    new = clients(market.ap_port, "#", tls=market.tls("new"))
    controller.http.post("/v1/zones/north/demand", json=DEMAND)
    assert winner(market, (new, "new", 1, 1)) is None
    told = wait_for(lambda: new.documents("directive"), "the refusal")[-1]
    assert told["shut"] == "bssid-taken" and not told.keys() & {"guests", "welcome", "settled_through"}
    (event,) = controller.events("ap_left_out")
    assert event["held_by"] == {bssid(1): "old"}

    for words, complaint in (
        ((bssid(1), "--to", "nwe"), "knows no AP named 'nwe'"),
        ((bssid(1), bssid(9), "--to", "new"), f"no AP holds {bssid(9)}"),
        (("06:00", "--to", "new"), "BSSID: "),
    ):
        assert complaint in controller.cli("hand-over", *words).output
    done = controller.cli(*event["remedy"].partition("airlease ")[2].split())
    assert done.output.startswith(f"{bssid(1)} has passed from old to new.")
    assert winner(market, (new, "new", 1, 1)) == "new"
    assert "from old to new" in controller.cli("hand-over", bssid(2).upper(), "--to", "new").output
    assert controller.cli("revoke", "old").exit_code == 0
    assert "was revoked" in controller.cli("hand-over", bssid(1), "--to", "old").output
