"""The real FreeRADIUS between eapol_test as AP and phone, a fake gateway and stand-in carriers."""

import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from structlog.testing import capture_logs

from controller.enrolment.authority import Authority
from controller.files import InputError
from controller.gateway import radius, radsec
from controller.gateway.keys import Keys
from controller.gateway.radius import Radius, anonymous
from controller.gateway.signin import Proof
from controller.gateway.store import Store
from tests.gateway.rig import (
    ALIAS,
    AUTHENTICATOR,
    BY_NAME,
    CLASS,
    CUI,
    EAP,
    ECHOED,
    GIGAWORDS_IN,
    GIGAWORDS_OUT,
    HOSTILE,
    IMPOSTOR,
    INTERIM,
    MAC,
    NAMELESS,
    NAS_ID,
    OPERATOR,
    OTHER_AP,
    OVER_TLS,
    REALM,
    REJECT,
    SESSION_ID,
    SILENT,
    STATE,
    STRANGER,
    TERMINATION,
    TIMEOUT,
    TIMESTAMP,
    USER_NAME,
    VENDOR,
    Gateway,
    Tap,
    certify,
    radsec_carrier,
    settings_with,
    udp,
    udp_carrier,
    wire,
)
from tests.support import carrier as sim
from tests.support.ports import free_port
from tests.support.system import ROOT, listening, program, wait_for


@contextmanager
def radsec_front(folder, pki, authority, port, auth_port, accounting_port, host="aaa.example.org"):
    """A second FreeRADIUS, which ends TLS in front of the stand-in carrier."""
    folder.mkdir()
    certify(folder, authority, "front", host)
    (folder / "ca.pem").write_bytes(pki.ca.read_bytes())
    homes = "".join(
        f"home_server {kind} {{\ntype = {kind}\nipaddr = 127.0.0.1\nport = {number}\n"
        f"secret = $ENV{{SECRET}}\n}}\nhome_server_pool {kind} {{\nhome_server = {kind}\n}}\n"
        for kind, number in [("auth", auth_port), ("acct", accounting_port)]
    )
    forward = "update control {\n&Proxy-To-Realm := home\n}"
    (folder / "radiusd.conf").write_text(
        f"""prefix = /usr
        logdir = {folder}
        run_dir = {folder}
        thread pool {{
        }}
        modules {{
        }}
        {homes}
        realm home {{
            auth_pool = auth
            acct_pool = acct
        }}
        clients radsec {{
            client gateway {{
                ipaddr = 127.0.0.1
                proto = tls
                secret = radsec
            }}
        }}
        server front {{
            listen {{
                type = auth+acct
                ipaddr = 127.0.0.1
                port = {port}
                proto = tcp
                clients = radsec
                tls {{
                    certificate_file = {folder}/front.pem
                    private_key_file = {folder}/front.key
                    ca_file = {folder}/ca.pem
                    require_client_cert = yes
                    fragment_size = 8192
                }}
            }}
            authorize {{
                {forward}
            }}
            preacct {{
                {forward}
            }}
        }}
        """
    )
    (folder / "radiusd.conf").chmod(0o600)
    log = folder / "log"
    command = [program("freeradius", "freeradius"), "-f", "-d", folder, "-l", log]
    with subprocess.Popen(command, env={"SECRET": HOSTILE}) as front:
        try:
            wait_for(lambda: listening(port) or front.poll() is not None, "the RadSec server")
            assert front.poll() is None, log.read_text()
            yield
        finally:
            front.kill()


@pytest.fixture(scope="module")
def world(pki, tmp_path_factory):
    program("hostapd", "hostapd")
    folder, auth_port, accounting_port = tmp_path_factory.mktemp("radius"), free_port(), free_port()
    vlan = ["64:d:13", "65:d:6", "81:s:42", "27:d:3600", "18:s:hello"]
    subscribers = {
        sim.IMSI: [*sim.usual_attributes(sim.IMSI), "25:x:00ff2c", "1:s:known\\name", *vlan],
        NAMELESS: [],
        ECHOED: ["89:x:00"],
    }
    realms = (sim.REALM, ALIAS, BY_NAME, OVER_TLS, IMPOSTOR)
    with ExitStack() as stack:
        stack.callback(
            sim.Carrier(folder / "sim", auth_port, HOSTILE, subscribers, accounting_port, realms).stop
        )
        auth, usage, by_name = (stack.enter_context(Tap(p)) for p in (auth_port, accounting_port, auth_port))
        radsec_port, impostor_port = free_port(), free_port()
        stack.enter_context(
            radsec_front(folder / "tls", pki, pki.authority, radsec_port, auth.port, usage.port)
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(radius, "CARRIER_SECONDS", 2)
            gateway = Gateway(
                pki,
                pki.folder / "radius",
                udp_carrier(sim.REALM, ALIAS, port=auth.port, accounting_port=usage.port),
                udp_carrier(BY_NAME, port=by_name.port, identity="user-name"),
                udp_carrier(SILENT),
                radsec_carrier(pki, OVER_TLS, radsec_port),
                radsec_carrier(pki, IMPOSTOR, impostor_port, "localhost"),
            )
        gateway.auth, gateway.usage, gateway.impostor_port = auth, usage, impostor_port
        stack.enter_context(gateway.desk_open())
        yield stack.enter_context(gateway.running())


@pytest.fixture
def gateway(world, logs):
    """No test may leave an identity in the log."""
    world.forget()
    for kept in (world.results, world.auth.requests, world.usage.requests):
        kept.clear()
    world.logs = logs
    yield world
    for private in ("alice", "mallory", "00101000", "cui-", "known", MAC[3:], MAC[3:].replace(":", "-")):
        assert private not in str(world.logs).lower().replace("unknown", "")
    assert world.radius.restarts == 0


def assert_admitted(seen):
    assert seen.online  # eapol_test has compared the AP's keys with the phone's.
    assert len(seen.last.pop(VENDOR)) == 2
    assert seen.last.pop(EAP) and seen.last.pop(AUTHENTICATOR)
    numbers = {TIMEOUT: 600, TERMINATION: 1, INTERIM: 60}
    names = {USER_NAME: [b"token"], CUI: [b"token"], CLASS: [b"ticket"]}
    assert seen.last == names | {kind: [number.to_bytes(4)] for kind, number in numbers.items()}
    assert all(set(found) == {EAP, STATE, AUTHENTICATOR} for _, found in seen.tap.replies[:-1])


def assert_rejected(gateway, seen):
    assert (seen.code, set(seen.last)) == (REJECT, {EAP, AUTHENTICATOR})
    assert seen.last[EAP] == [bytes([4, seen.tap.requests[-1][1][EAP][0][1], 0, 4])]
    assert gateway.results == ["rejected"]


def assert_silent(gateway, seen):
    assert (seen.code, gateway.results) == (None, ["unanswered"])


@pytest.mark.parametrize(
    ("name", "password", "outer"),
    [
        ("alice", "wonderland", f"anonymous@{REALM}"),
        (f"alice@{REALM.upper()}", "wonderland", f"mallory@{REALM.upper()}"),
        ("mallory", HOSTILE, "alice"),
    ],
)
def test_a_subscriber_is_known_by_the_inner_name(gateway, name, password, outer):
    assert_admitted(gateway.ttls(name, password, outer))
    assert gateway.access.signed_in == [("cafe", Proof(REALM, name.partition("@")[0]), MAC)]
    assert gateway.results == ["accepted"]


def test_no_session_is_resumed(gateway):
    seen = gateway.ttls(more=["-r1"])
    codes = [code for code, _ in seen.tap.replies]
    assert seen.online and codes[: len(codes) // 2] == codes[len(codes) // 2 :]
    assert gateway.results == ["accepted", "accepted"]


@pytest.mark.parametrize(
    "wrong",
    [
        {"password": "looking-glass"},
        {"name": "nobody"},
        {"name": f"alice@{sim.REALM}"},
        {"name": "alice&name=%{User-Name}"},
        {"outer": "alice@elsewhere.example"},
        {"network": {"phase2": '"auth=PAP"'}},
        {"network": {"eap": "PEAP"}},
    ],
    ids=str,
)
def test_bad_credentials_are_rejected(gateway, wrong):
    assert_rejected(gateway, gateway.ttls(**wrong))
    assert not gateway.access.signed_in


@pytest.mark.parametrize("method", ["ttls", "with_sim"])
def test_a_revoked_subscriber_is_rejected_without_keys(gateway, method):
    gateway.access.revoked = True
    assert_rejected(gateway, getattr(gateway, method)())


def test_a_carriers_rejection_is_passed_on(gateway):
    assert_rejected(gateway, gateway.with_sim(key="another"))


@pytest.mark.parametrize(
    ("method", "fault"), [("ttls", "password"), ("ttls", "sign_in"), ("with_sim", "sign_in")]
)
def test_a_desk_in_trouble_means_silence(gateway, method, fault):
    gateway.access.fault = fault
    assert_silent(gateway, getattr(gateway, method)())


def test_an_unknown_ap_gets_no_answer_and_reaches_no_carrier(gateway):
    assert_silent(gateway, gateway.with_sim(source=STRANGER))
    assert not gateway.account(source=STRANGER, seconds=0.3)
    assert not gateway.auth.requests and not gateway.access.accounted


def test_a_forgotten_conversation_is_not_rejected(gateway):
    packet = ['User-Name = "alice"', f"State = 0x{'ab' * 16}", "EAP-Message = 0x020500061500"]
    tap = gateway.send("auth", gateway.wiring.port, *packet, "Message-Authenticator = 0x00", seconds=0.3)
    assert wait_for(lambda: gateway.results, "the count") == ["unanswered"]
    assert not tap.replies


def test_a_silent_carrier_means_silence(gateway):
    assert_silent(gateway, gateway.with_sim(imsi='alice"\nmallory ', realm=SILENT))
    wait_for(lambda: "lack of any response" in str(gateway.logs), "FreeRADIUS to name the cause")


@pytest.mark.parametrize(
    ("method", "realm"), [("SIM", sim.REALM), ("AKA", ALIAS), ("AKA'", sim.REALM), ("AKA'", OVER_TLS)]
)
def test_a_carrier_vouches_for_its_sim(gateway, method, realm):
    assert_admitted(
        gateway.with_sim(method, realm=realm, more=["-N126:s:1forged", "-N89:s:forged", "-N25:s:forged"])
    )
    cui = sim.cui(sim.IMSI)
    proof = Proof(
        sim.REALM if realm == ALIAS else realm,
        cui,
        "known\\name",
        cui.encode().hex(),
        (b"carrier-class".hex(), "00ff2c"),
    )
    assert gateway.access.signed_in == [("cafe", proof, MAC)]
    assert gateway.results == ["accepted"] and gateway.auth.requests
    for _, asked in gateway.auth.requests:
        assert [asked[NAS_ID], asked[OPERATOR], asked[CUI]] == [[b"cafe"], [f"1{REALM}".encode()], [b"\0"]]
        assert "forged" not in str(asked)


def test_a_carrier_may_name_its_subscriber_by_user_name(gateway):
    assert_admitted(gateway.with_sim(realm=BY_NAME))
    assert gateway.access.signed_in[0][1].subscriber == "known\\name"


@pytest.mark.parametrize(("imsi", "realm"), [(NAMELESS, sim.REALM), (ECHOED, ALIAS), (NAMELESS, BY_NAME)])
def test_a_carrier_that_names_nobody_is_reported(gateway, imsi, realm):
    assert_silent(gateway, gateway.with_sim(imsi=imsi, realm=realm, more=["-N89:s:forged"]))
    [error] = [entry for entry in gateway.logs if entry["event"] == "carrier_named_nobody"]
    assert error["realm"] == (sim.REALM if realm == ALIAS else realm) and "set identity" in error["remedy"]


def test_a_radsec_server_must_prove_its_name_and_may_come_back(gateway, pki, tmp_path):
    ports = gateway.impostor_port, gateway.auth.port, gateway.usage.port
    other = Authority.create("another", datetime.now(UTC))
    for authority, host, cause in [
        (other, "localhost", "issuer"),
        (pki.authority, "aaa.example.org", "mismatch"),
    ]:
        with radsec_front(tmp_path / cause, pki, authority, *ports, host):
            assert_silent(gateway, gateway.with_sim(realm=IMPOSTOR))
        [error] = [entry for entry in gateway.logs if entry["event"] == "radsec_failed"]
        assert cause in error["cause"] and not gateway.auth.requests
        gateway.logs.clear()
        gateway.results.clear()
    with radsec_front(tmp_path / "true", pki, pki.authority, *ports, "localhost"):
        assert_admitted(gateway.with_sim(realm=IMPOSTOR))


def test_only_this_user_may_use_the_radsec_bridge(monkeypatch):
    with udp() as link:
        assert radsec._is_ours(link.getsockname()[1])
        monkeypatch.setattr(radsec.os, "geteuid", lambda: 54321)
        assert not radsec._is_ours(link.getsockname()[1])


def test_a_stalled_radsec_server_holds_up_no_other_carrier(gateway):
    with socket.create_server(("127.0.0.1", gateway.impostor_port)) as stalled:
        gateway.access.proofs["stalled"] = Proof(IMPOSTOR, "cui-1")
        assert not gateway.account(token="stalled", seconds=0.1)
        with stalled.accept()[0]:
            assert_admitted(gateway.with_sim(realm=OVER_TLS))


@pytest.mark.parametrize("realm", [ALIAS, OVER_TLS])
def test_a_carrier_gets_accounting_in_its_own_terms(gateway, realm):
    assert gateway.with_sim(realm=realm, more=["-N44:s:1"]).online
    usage = ["Acct-Input-Gigawords = 3", "Acct-Output-Gigawords = 4", "Event-Timestamp = 1000"]
    [(_, answer)] = gateway.account(
        "Start", 'Chargeable-User-Identity = "token"', 'Operator-Name = "1forged"'
    )
    assert not answer
    assert gateway.account("Stop", *usage) and gateway.account("Start", source=OTHER_AP)
    assert gateway.access.accounted[:2] == [
        ("cafe", "token", "ticket", False),
        ("cafe", "token", "ticket", True),
    ]
    start, stop, elsewhere = (found for _, found in gateway.usage.requests)
    for told in (start, stop):
        assert [told[USER_NAME], told[CUI]] == [[b"known\\name"], [sim.cui(sim.IMSI).encode()]]
        assert told[CLASS] == [b"carrier-class", b"\0\xff,"]
        assert [told[NAS_ID], told[OPERATOR]] == [[b"cafe"], [f"1{REALM}".encode()]]
        assert abs(int.from_bytes(told[TIMESTAMP][0]) - time.time()) < 100
    assert [stop[GIGAWORDS_IN], stop[GIGAWORDS_OUT]] == [[(3).to_bytes(4)], [(4).to_bytes(4)]]
    assert gateway.auth.requests[0][1][SESSION_ID] == start[SESSION_ID] == stop[SESSION_ID]
    assert start[SESSION_ID] != elsewhere[SESSION_ID]


def test_other_accounting_is_acknowledged_here(gateway):
    gateway.access.proofs["token"] = Proof(REALM, "alice")
    assert gateway.account("Interim-Update") and gateway.account("Stop", token="stale", session="2")
    assert gateway.send("acct", gateway.wiring.accounting_port, "Acct-Status-Type = Accounting-On").replies
    told = [(token, stopped) for _, token, _, stopped in gateway.access.accounted]
    assert told == [("token", False), ("stale", True), ("token", True)]
    assert not gateway.usage.requests


def test_accounting_that_a_carrier_missed_is_left_for_the_ap_to_repeat(gateway):
    gateway.access.proofs["token"] = Proof(SILENT, "cui-1")
    assert not gateway.account(seconds=2.1)
    assert gateway.access.accounted and not gateway.results


def test_many_sign_in_at_once(gateway):
    with ThreadPoolExecutor(20) as pool:
        assert all(seen.online for seen in pool.map(lambda _: gateway.ttls(), range(40)))
    assert gateway.results == ["accepted"] * 40


def test_a_repeated_packet_is_counted_once(gateway):
    for _ in range(2):
        httpx.post(f"{gateway.wiring.desk_url}/failed", content="packet=0x01&rejected=", trust_env=False)
    assert gateway.results == ["unanswered"]


@pytest.mark.parametrize("path", ["/password", "//password", "/guess/password", "/%C3%A9/password"])
def test_the_desk_answers_nobody_without_the_secret(gateway, path):
    url = gateway.wiring.desk_url.rpartition("/")[0] + path
    answer = httpx.post(url, content=f"name={b'alice'.hex()}", trust_env=False)
    assert (answer.status_code, answer.json()) == (403, {})


@pytest.mark.parametrize(
    "line",
    [
        '(7) ERROR: Failing proxied request for user "al"ice] x", due to lack of any response',
        "(7) Login incorrect: [al]ice/<via Auth-Type = eap>] (from client aps port 0 cli 02-AB-CD-00-00-07)",
        "Error: alice@wifi.example.net 001010000000001 02:ab:cd:00:00:07",
    ],
)
def test_identities_are_cut_from_the_log(line):
    assert not any(part in anonymous(line) for part in ("ice", "00101", "02-AB", "02:ab"))


def test_a_desk_that_is_down_means_silence_until_it_is_back(pki, tmp_path):
    gateway = Gateway(pki, tmp_path)
    with capture_logs() as logs, gateway.running():
        assert gateway.ttls(until=lambda: "tell_failure" in str(logs)).code is None
        assert not gateway.account(seconds=0.3)
        with gateway.desk_open():
            assert_admitted(gateway.ttls())
    assert gateway.wiring.desk_url.rpartition("/")[2] not in str(logs)


def test_freeradius_is_restarted_when_it_dies_or_hangs_and_ends_when_cancelled(pki, tmp_path, monkeypatch):
    gateway = Gateway(pki, tmp_path)
    with gateway.running():
        gateway.process().kill()
        wait_for(lambda: gateway.radius.restarts == 1 and gateway.radius.healthy, "a restart")
        with monkeypatch.context() as patch:
            patch.setattr(radius, "HUNG_SECONDS", 1)
            gateway.process().suspend()
            wait_for(lambda: not gateway.radius.healthy, "the hang to be seen")
        wait_for(lambda: gateway.radius.restarts == 2 and gateway.radius.healthy, "another restart")
    assert not gateway.process() and not gateway.radius.healthy


def test_freeradius_dies_with_a_killed_gateway(pki, tmp_path):
    gateway = Gateway(pki, tmp_path)
    script = (
        "import asyncio, sys, types; from controller.gateway.radius import Radius;"
        "both = types.SimpleNamespace(address='127.0.0.1', port=int(sys.argv[1]), carriers=[]);"
        f"asyncio.run(Radius(both, both, {str(tmp_path)!r}).run())"
    )
    with subprocess.Popen([sys.executable, "-c", script, str(gateway.wiring.port)], cwd=ROOT) as parent:
        try:
            wait_for(lambda: (found := gateway.process()) and found.name() == "freeradius", "FreeRADIUS")
            child = gateway.process()
            status = Path(f"/proc/{child.pid}/status").read_text()
        finally:
            parent.send_signal(signal.SIGKILL)
    with suppress(psutil.NoSuchProcess):
        wait_for(lambda: child.status() == "zombie", "FreeRADIUS to end")
    assert "CapAmb:\t0000000000000000" in status


def test_our_own_realm_may_be_longer_than_a_common_name(pki, tmp_path):
    realm = ".".join(["a" * 62] * 3) + ".example.org"
    with closing(Store(tmp_path)) as store:
        keys = Keys(store)
    own = SimpleNamespace(ca=tmp_path / "ca.pem", certificate=tmp_path / "own.pem", key=tmp_path / "own.key")
    own.ca.write_bytes(keys.authority.certificate.public_bytes(Encoding.PEM))
    keys.write_server_identity(realm, own.certificate, own.key)
    gateway = Gateway(own, tmp_path / "radius", realm=realm)
    with gateway.desk_open(), gateway.running():
        check = {"domain_suffix_match": f'"{realm}"'}
        assert_admitted(gateway.ttls(f"alice@{realm}", outer=f"anonymous@{realm}", network=check))


def test_the_configuration_is_private(pki, tmp_path):
    (tmp_path / "radiusd.conf").touch(0o644)
    Gateway(pki, tmp_path)
    assert (tmp_path / "radiusd.conf").stat().st_mode & 0o777 == 0o600


def test_check_names_cause_and_remedy(pki, tmp_path, monkeypatch):
    def refusal(*carriers, **changes):
        with pytest.raises(InputError) as caught:
            Radius(settings_with(*carriers), replace(wire(pki), **changes), tmp_path).check()
        return str(caught.value)

    def no_such_host(*_):
        raise socket.gaierror

    radsec = radsec_carrier(pki, OVER_TLS, free_port())
    assert "cannot read" in refusal(radsec | {"ca_file": tmp_path / "absent"})
    assert "must hold a certificate" in refusal(radsec | {"ca_file": pki.key})
    assert "PEM pair" in refusal(key_file=pki.ca)
    assert "control character" in refusal(udp_carrier(SILENT, secret="a\0b"))
    first = udp_carrier(SILENT)
    assert "same host and port" in refusal(first, first | {"realms": [ALIAS]})
    with monkeypatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", no_such_host)
        assert "does not resolve" in refusal(udp_carrier(SILENT))

    render = radius.render
    monkeypatch.setattr(radius, "render", lambda *given: render(*given).replace("\trest ", "\trest_absent "))
    assert "install the package freeradius-rest" in refusal()
    monkeypatch.setattr(radius.shutil, "which", lambda *_, **__: None)
    assert "install the package freeradius" in refusal()
