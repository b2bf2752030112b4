"""A carrier and a roaming hub, as the real gateway treats them. The hub is radsecproxy."""

import asyncio
import hashlib
import hmac
import re
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from controller.gateway import radsec, stops
from controller.gateway.access import AccessControl
from controller.gateway.accounting import Accounting
from controller.gateway.keys import Keys
from controller.gateway.store import Store
from controller.messaging.tunnels import Peer
from tests.gateway import rig
from tests.gateway.examples import Kernel, key
from tests.gateway.rig import ACCEPT, CLASS, CUI, EAP, OPERATOR, REJECT, SESSION_ID, TIMEOUT, USER_NAME
from tests.support import carrier as sim
from tests.support.ports import free_port
from tests.support.system import listening, program, wait_for

SUB_REALM = f"aaa1.{sim.REALM}"
ABROAD = "wlan.mnc015.mcc234.3gppnetwork.org"
LONG_REALM = ".".join(["a" * 62] * 3) + ".example.org"
BRIEF, UNLIMITED, FAULT_IMSIS = "001010000000060", "001010000000000", ("001010000004417", "001010000000731")
WBA_ID = "4EXAMPLE:US"
BSS, OTHER_BSS = "06-00-00-00-00-01:Operator WiFi", "06-00-00-00-00-02:Operator WiFi"
STATUS, OCTETS_OUT, SESSION_TIME, CAUSE = 40, 43, 46, 49
START, STOP, INTERIM = 1, 2, 3


class LoopbackDesk(AccessControl):
    ap_at = rig.FakeDesk.ap_at


@pytest.fixture(scope="module")
def world(pki, tmp_path_factory):
    program("hostapd", "hostapd")
    program("radsecproxy", "radsecproxy")
    folder = tmp_path_factory.mktemp("carriers")
    auth_port, accounting_port, hub_port = free_port(), free_port(), free_port()
    subscribers = {imsi: sim.usual_attributes(imsi) for imsi in (sim.IMSI, BRIEF, UNLIMITED, *FAULT_IMSIS)}
    subscribers[BRIEF].append("27:d:60")
    subscribers[UNLIMITED].append("27:d:0")
    realms = (sim.REALM, SUB_REALM, ABROAD, f"aaa1.{ABROAD}", LONG_REALM)
    idp = rig.certify(folder, pki.authority, "idp", sim.TTLS_REALM)
    rig.certify(folder, pki.authority, "hub")
    (folder / "ca.pem").write_bytes(pki.ca.read_bytes())
    with ExitStack() as stack:
        home = sim.Carrier(folder, auth_port, rig.HOSTILE, subscribers, accounting_port, realms, idp)
        stack.callback(home.stop)
        auth, usage = (stack.enter_context(rig.Tap(port)) for port in (auth_port, accounting_port))
        behind = ("127.0.0.1", auth.port, usage.port, rig.HOSTILE)
        command = sim.hub_settings(folder, "127.0.0.1", hub_port, "127.0.0.1", behind)
        hub = stack.enter_context(
            subprocess.Popen(command, stderr=stack.enter_context((folder / "hub.log").open("w")))
        )
        stack.callback(hub.kill)
        wait_for(lambda: hub.poll() is not None or listening(hub_port), "the hub")
        assert hub.poll() is None, (folder / "hub.log").read_text()
        default = {"realms": [], "default_route": True, "operator_name": WBA_ID}
        gateway = rig.Gateway(
            pki,
            folder / "radius",
            rig.udp_carrier(LONG_REALM, sim.REALM, port=auth.port, accounting_port=usage.port),
            rig.radsec_carrier(pki, None, hub_port) | default,
        )
        gateway.auth, gateway.usage, gateway.hub_port = auth, usage, hub_port
        stack.enter_context(gateway.desk_open())
        yield stack.enter_context(gateway.running())


@contextmanager
def on_duty(gateway, folder):
    """The parts that `airlease gateway` joins, but for the kernel. A second time is a restart."""
    store = Store(folder)
    access = LoopbackDesk(gateway.settings, store, Keys(store), Kernel(), lambda _: None)
    for number, ap in enumerate(("cafe", "library"), 1):
        access.register.enter(Peer(ap, key(number)), time.time())
    gateway.accounting = Accounting(store.radius_sessions(), time.time())
    gateway.forget(access, gateway.accounting)
    jobs = access.run(), stops.StopSender(gateway.accounting, store, gateway.wiring).run()

    async def start():
        return [asyncio.create_task(job) for job in jobs]

    async def stop():
        await access.applied()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)

    tasks = asyncio.run_coroutine_threadsafe(start(), gateway.loop).result()
    try:
        yield gateway
    finally:
        asyncio.run_coroutine_threadsafe(stop(), gateway.loop).result()
        store.close()
    assert all(task.cancelled() for task in tasks)


@pytest.fixture
def off_duty(world, logs, monkeypatch):
    monkeypatch.setattr(stops, "ROUND_SECONDS", 0.02)
    world.auth.edit = world.usage.edit = None
    for kept in (world.results, world.auth.requests, world.usage.requests):
        kept.clear()
    world.logs = logs
    return world


@pytest.fixture
def gateway(off_duty, tmp_path):
    with on_duty(off_duty, tmp_path):
        yield off_duty


def number(attributes, kind):
    return int.from_bytes(attributes[kind][0])


def accepts(seen):
    return [found for code, found in seen.tap.replies if code == ACCEPT]


def guests(gateway):
    return list(gateway.access.register.open.values())


def told(gateway, status):
    return [found for _, found in gateway.usage.requests if number(found, STATUS) == status]


class Visit:
    """A SIM's session at an AP, which speaks as hostapd does."""

    def __init__(self, gateway, session="1", bss=BSS, mac=rig.MAC, source=rig.AP, **sim_options):
        self._gateway, self._source = gateway, source
        self._about = {"Acct-Session-Id": session, "Called-Station-Id": bss, "Calling-Station-Id": mac}
        self._options = {"more": ["-M", mac, f"-N44:s:{session}", f"-N30:s:{bss}"], "source": source}
        self._options |= sim_options
        accept = self.authenticate()
        self.token, self.ticket = accept[USER_NAME][0].decode(), accept[CLASS][0].hex()

    def authenticate(self):
        seen = self._gateway.with_sim(**self._options)
        assert seen.online
        return seen.last

    def account(self, status, *more, without=()):
        named = self._about | {"User-Name": self.token, "Chargeable-User-Identity": self.token}
        lines = [f'{name} = "{value}"' for name, value in named.items() if name not in without]
        assert send(self._gateway, status, *lines, f"Class = 0x{self.ticket}", *more, source=self._source)
        return self


def send(gateway, status, *lines, **options):
    port = gateway.wiring.accounting_port
    return gateway.send("acct", port, f"Acct-Status-Type = {status}", *lines, **options).replies


def await_stops(gateway):
    wait_for(lambda: not gateway.accounting.stops_due, "the carrier to acknowledge")
    return told(gateway, STOP)


# Signing in.


@pytest.mark.parametrize(
    ("method", "realm"), [("SIM", sim.REALM), ("AKA", sim.REALM), ("AKA'", sim.REALM), ("AKA", ABROAD)]
)
def test_a_fast_reauthentication_with_no_realm_reaches_the_same_carrier_with_its_cui(gateway, method, realm):
    seen = gateway.with_sim(method, realm=realm, more=["-r1"])
    first, second = accepts(seen)
    assert seen.online and first[USER_NAME] == second[USER_NAME] and len(guests(gateway)) == 1
    bare = seen.tap.requests[-1][1][USER_NAME][0]
    assert b"@" not in bare and sim.IMSI.encode() not in bare
    (_, initial), *_, (_, again) = gateway.auth.requests
    assert again[USER_NAME] == [bare + f"@{ABROAD}".encode() if realm == ABROAD else bare]
    assert [initial[CUI], again[CUI]] == [[b"\0"], [sim.cui(sim.IMSI).encode()]]


@pytest.mark.parametrize(("realm", "other"), [(sim.REALM, SUB_REALM), (ABROAD, f"aaa1.{ABROAD}")])
def test_a_sub_realm_is_the_same_carriers_and_the_same_guest(gateway, realm, other):
    assert gateway.with_sim(realm=realm).last[USER_NAME] == gateway.with_sim(realm=other).last[USER_NAME]
    assert len({found[OPERATOR][0] for _, found in gateway.auth.requests}) == 1


def test_a_cui_goes_only_from_the_same_ap_to_the_network_that_gave_it(gateway):
    for options in ({}, {"source": rig.OTHER_AP}, {"realm": ABROAD}):
        assert gateway.with_sim(**options).online
    assert {found[CUI][0] for _, found in gateway.auth.requests} == {b"\0"}


def test_our_own_subscriber_needs_no_realm_even_after_a_sim_on_the_same_phone(gateway, tmp_path):
    assert gateway.with_sim().online
    store = Store(tmp_path)
    ada = store.add_subscriber("Ada", 0, lambda _: None)
    store.close()
    assert gateway.ttls(ada.user_name, ada.password, outer=ada.user_name).online


def test_a_long_realm_is_served(gateway):
    assert gateway.with_sim(realm=LONG_REALM).online


@pytest.mark.parametrize(("imsi", "seconds", "lapse"), [(BRIEF, 60, 70), (UNLIMITED, 600, 660)])
def test_a_carriers_session_timeout_is_the_most_that_a_session_lasts(gateway, imsi, seconds, lapse):
    assert number(gateway.with_sim(imsi=imsi).last, TIMEOUT) == seconds
    [guest] = guests(gateway)
    assert guest.until - guest.began == pytest.approx(lapse)


def resigned(code, change):
    """Edits the carrier's replies of that code, and signs them again as only the carrier could."""
    secret = rig.HOSTILE.encode()

    def edit(reply, request):
        if reply[0] != code:
            return reply
        found = change(rig.parse(reply)[1])
        is_signed = found.pop(rig.AUTHENTICATOR, None)
        body = b"".join(bytes([kind, len(v) + 2]) + v for kind, values in found.items() for v in values)
        head = reply[:2] + (20 + len(body) + (18 if is_signed else 0)).to_bytes(2)
        if is_signed:
            body += bytes([rig.AUTHENTICATOR, 18])
            body += hmac.digest(secret, head + request[4:20] + body + bytes(16), "md5")
        return head + hashlib.md5(head + request[4:20] + body + secret).digest() + body

    return edit


def lacking(*kinds):
    return lambda found: {kind: values for kind, values in found.items() if kind not in kinds}


@pytest.mark.security
@pytest.mark.parametrize(
    ("code", "change", "lacks"),
    [
        (ACCEPT, lacking(EAP), "EAP-Message"),
        (ACCEPT, lambda found: found | {EAP: [b"\4" + found[EAP][0][1:]]}, "EAP-Success"),
        (ACCEPT, lacking(rig.VENDOR), "MS-MPPE keys"),
        (ACCEPT, lambda found: found | {rig.VENDOR: found[rig.VENDOR][:1]}, "MS-MPPE keys"),
        (ACCEPT, lacking(rig.AUTHENTICATOR, EAP, rig.VENDOR), "Message-Authenticator"),
        (rig.CHALLENGE, lacking(EAP), "EAP-Message"),
    ],
)
def test_an_answer_that_proves_nothing_admits_nobody_and_rejects_nobody(gateway, code, change, lacks):
    gateway.auth.edit = resigned(code, change)
    seen = gateway.with_sim()
    assert (seen.code, gateway.results, guests(gateway)) == (None, ["unanswered"], [])
    [error] = [entry for entry in gateway.logs if entry["event"] == "carrier_not_believed"]
    assert (error["realm"], error["answer_lacks"]) == (LONG_REALM, lacks)


@pytest.mark.slow
@pytest.mark.security
def test_eap_success_without_a_message_authenticator_admits_nobody(gateway):
    """FreeRADIUS drops it, so the carrier seems silent."""
    unsigned = resigned(ACCEPT, lacking(rig.AUTHENTICATOR))
    gateway.auth.edit = lambda reply, request: reply[0] != REJECT and unsigned(reply, request)
    assert (gateway.with_sim().code, gateway.results, guests(gateway)) == (None, ["unanswered"], [])


@pytest.mark.slow
def test_a_conversation_that_the_carrier_has_forgotten_is_not_rejected(gateway):
    packet = [f'User-Name = "{sim.identity("AKA")}"', "State = 0xabababab", "EAP-Message = 0x020500061700"]
    gateway.auth.replies.clear()
    tap = gateway.send("auth", gateway.wiring.port, *packet, "Message-Authenticator = 0x00", seconds=0.2)
    assert wait_for(lambda: gateway.results, "the count") == ["unanswered"]
    assert [code for code, _ in gateway.auth.replies] == [REJECT] and not tap.replies


def test_an_answer_that_is_only_signed_again_is_believed(gateway):
    gateway.auth.edit = resigned(ACCEPT, lacking())
    assert gateway.with_sim().online


# The default route.


def test_a_hub_signs_in_a_realm_that_is_not_listed_and_gets_its_accounting(gateway):
    seen = gateway.ttls(sim.TTLS_USER, sim.TTLS_PASSWORD, f"anonymous@{sim.TTLS_REALM}", more=["-N44:s:1"])
    assert seen.online and [guest.proof.realm for guest in guests(gateway)] == [sim.TTLS_REALM]
    assert send(gateway, "Start", 'Acct-Session-Id = "1"')
    [start] = told(gateway, START)
    assert start[CUI] == [sim.cui(sim.TTLS_USER).encode()]
    for asked in (start, *(found for _, found in gateway.auth.requests)):
        assert [asked[OPERATOR], asked[rig.NAS_ID]] == [[WBA_ID.encode()], [b"cafe"]]
        assert asked[USER_NAME] == [f"anonymous@{sim.TTLS_REALM}".encode()]


@pytest.mark.parametrize("realm", ["unknown.example", f"sub.{rig.REALM}", "not a realm", ""])
def test_a_realm_that_nobody_serves_is_rejected(gateway, realm):
    assert gateway.ttls(outer=f"anonymous@{realm}").code == REJECT
    assert not gateway.auth.requests


@pytest.mark.slow
def test_status_server_keeps_a_quiet_connection_to_the_hub(gateway, monkeypatch):
    answers, is_answer = [], radsec.packets.answers
    monkeypatch.setattr(radsec, "IDLE_SECONDS", 6)
    monkeypatch.setattr(
        radsec.packets, "answers", lambda *given: answers.append(is_answer(*given)) or answers[-1]
    )
    assert gateway.with_sim(realm=ABROAD).online
    wait_for(lambda: True in answers, "the hub to answer a probe")
    assert gateway.with_sim(realm=ABROAD).online


# Accounting.


def replay(gateway, name):
    """Plays a transcript in faults/."""
    steps = re.split(r"(?m)^\$ .*\n", (Path(__file__).with_name("faults") / name).read_text())[1:]
    method, imsi, mac, bss, session = re.fullmatch(r"(\S+) (\S+) (\S+) (.+) (\S+)\n", steps[0]).groups()
    visit = Visit(gateway, session, bss, mac.replace("-", ":"), method=method, imsi=imsi)
    for packet in steps[1:]:
        assert len(guests(gateway)) == 1
        text = packet.replace("{token}", visit.token).replace("{class}", visit.ticket)
        assert gateway.send("acct", gateway.wiring.accounting_port, text).replies
    assert not guests(gateway)
    [start], [stop] = told(gateway, START), await_stops(gateway)
    for kind in (USER_NAME, CUI, CLASS, SESSION_ID, OPERATOR, rig.NAS_ID, rig.CALLED, rig.CALLING):
        assert stop[kind] == start[kind]
    assert stop[CUI] == [sim.cui(imsi).encode()]
    return stop


def test_a_stop_under_the_outer_name_ends_the_session(gateway):
    stop = replay(gateway, "stop-outer-name.txt")
    assert (number(stop, SESSION_TIME), number(stop, OCTETS_OUT)) == (604, 48_200_000)


def test_accounting_on_ends_the_sessions_and_the_carrier_is_told(gateway):
    stop = replay(gateway, "ap-rebooted.txt")
    assert [number(stop, kind) for kind in (SESSION_TIME, OCTETS_OUT, CAUSE)] == [60, 5_130_000, 11]


@pytest.mark.parametrize(
    "without", [("User-Name", "Chargeable-User-Identity"), ("Acct-Session-Id", "User-Name")], ids=str
)
def test_a_stop_is_known_by_whatever_names_it(gateway, without):
    Visit(gateway).account("Stop", without=without)
    assert not guests(gateway) and len(told(gateway, STOP)) == 1


def test_a_stop_with_the_class_from_before_a_reauthentication_ends_the_session(gateway):
    visit = Visit(gateway).account("Start")
    assert visit.authenticate()[CLASS][0].hex() != visit.ticket
    visit.account("Stop")
    assert not guests(gateway)


@pytest.mark.slow
def test_a_late_stop_ends_only_its_own_session_and_no_other_aps(gateway):
    old, new = Visit(gateway, "1").account("Start"), Visit(gateway, "2").account("Start")
    old.account("Stop")
    assert send(gateway, "Stop", 'Acct-Session-Id = "2"', f"Class = 0x{new.ticket}", source=rig.OTHER_AP)
    assert send(gateway, "Accounting-On", source=rig.OTHER_AP)
    assert len(guests(gateway)) == 1
    assert [stop[SESSION_ID] for stop in await_stops(gateway)] == [told(gateway, START)[0][SESSION_ID]]


@pytest.mark.slow
def test_accounting_off_ends_only_that_bss_and_its_carrier_gets_one_stop(gateway):
    visit = Visit(gateway, realm=ABROAD).account("Start")
    Visit(gateway, "2", OTHER_BSS, "02:ab:cd:00:00:08", imsi=BRIEF).account("Start")
    assert send(gateway, "Accounting-Off", 'Called-Station-Id = "06:00:00:00:00:01"')
    assert [guest.mac for guest in guests(gateway)] == ["02:ab:cd:00:00:08"]
    await_stops(gateway)
    visit.account("Interim-Update").account("Stop")
    [stop] = told(gateway, STOP)
    assert (number(stop, CAUSE), stop[OPERATOR], told(gateway, INTERIM)) == (10, [WBA_ID.encode()], [])


def test_a_delayed_accounting_on_spares_whoever_has_signed_in_since(gateway):
    Visit(gateway).account("Start")
    assert send(gateway, "Accounting-On", f'Called-Station-Id = "{BSS}"', "Acct-Delay-Time = 300")
    assert len(guests(gateway)) == 1 and not await_stops(gateway)


def test_a_session_that_runs_out_at_a_silent_ap_gets_a_stop(gateway, monkeypatch):
    Visit(gateway).account("Start")
    monkeypatch.setattr(stops, "EXPIRY_SECONDS", 0)
    monkeypatch.setattr(
        stops, "time", SimpleNamespace(time=lambda: time.time() + 601, monotonic=time.monotonic)
    )
    [stop] = wait_for(lambda: told(gateway, STOP), "the Stop")
    assert number(stop, CAUSE) == 3 and await_stops(gateway)


def test_a_stop_is_owed_across_restarts_until_the_carrier_acknowledges_it(off_duty, tmp_path, monkeypatch):
    monkeypatch.setattr(stops, "RETRY_SECONDS", 0)
    with on_duty(off_duty, tmp_path) as gateway:
        Visit(gateway).account("Start").account("Interim-Update", "Acct-Output-Gigawords = 2")
    with monkeypatch.context() as patch:
        patch.setattr(stops, "CARRIER_SECONDS", 0.1)
        gateway.usage.edit = lambda reply, _: b""
        with on_duty(gateway, tmp_path):
            assert send(gateway, "Accounting-On") and not guests(gateway)
            wait_for(lambda: len(told(gateway, STOP)) > 1, "the Stop to be repeated")
    gateway.usage.edit = None
    with on_duty(gateway, tmp_path):
        assert number(await_stops(gateway)[-1], rig.GIGAWORDS_OUT) == 2
        sent = len(told(gateway, STOP))
    with on_duty(gateway, tmp_path):
        assert not gateway.accounting.stops_due and sent > 2
