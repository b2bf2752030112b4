"""The real FreeRADIUS on loopback, with eapol_test as AP and phone, and radclient for accounting."""

import asyncio
import secrets
import select
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from ap_agent.protocol import RADIUS_SECRET
from controller.enrolment.authority import new_key
from controller.gateway.aaa import aaa_app
from controller.gateway.radius import Radius, Wiring
from controller.gateway.settings import GatewaySettings
from controller.gateway.signin import Admission, UnavailableError
from controller.web.server import Server
from tests.support import carrier as sim
from tests.support.ports import free_port
from tests.support.system import program, wait_for

REALM, BY_NAME, OVER_TLS, SILENT = (
    "wifi.example.net",
    "name.example.org",
    "tls.example.org",
    "silent.example.org",
)
ALIAS, IMPOSTOR = "alias.example.org", "impostor.example.org"
AP, OTHER_AP, STRANGER = "127.0.0.2", "127.0.0.3", "127.0.0.9"
MAC = "02:ab:cd:00:00:07"
NAMELESS, ECHOED = "001010000000002", "001010000000003"
HOSTILE = "a'b\"c%{User-Name}${prefix}$ENV{HOME}`id`\\n\\101 #é\\"
ACCEPT, REJECT, CHALLENGE = 2, 3, 11
USER_NAME, STATE, CLASS, VENDOR, TIMEOUT, TERMINATION, CALLED, CALLING, NAS_ID = (
    1,
    24,
    25,
    26,
    27,
    29,
    30,
    31,
    32,
)
SESSION_ID, GIGAWORDS_IN, GIGAWORDS_OUT, TIMESTAMP = 44, 52, 53, 55
EAP, AUTHENTICATOR, INTERIM, CUI, OPERATOR = 79, 80, 85, 89, 126


class FakeDesk:
    def __init__(self):
        self.passwords = {"alice": "wonderland", "mallory": HOSTILE}
        self.signed_in, self.accounted, self.proofs = [], [], {}
        self.revoked, self.fault = False, None

    def ap_at(self, address):
        return {AP: "cafe", OTHER_AP: "library"}.get(address)

    def password(self, user_name):
        if self.fault == "password":
            raise RuntimeError(f"no table for {user_name}")
        return self.passwords.get(user_name)

    async def sign_in(self, ap, proof, mac):
        if self.fault == "sign_in":
            raise UnavailableError
        self.signed_in.append((ap, proof, mac))
        self.proofs["token"] = proof
        return None if self.revoked else Admission("token", "ticket", 600)

    def account(self, ap, token, ticket, stopped):
        self.accounted.append((ap, token, ticket, stopped))
        return self.proofs.get(token)


def parse(packet):
    """Its code, and each attribute's values."""
    found, rest = {}, packet[20:]
    while rest:
        found.setdefault(rest[0], []).append(rest[2 : rest[1]])
        rest = rest[rest[1] :]
    return packet[0], found


def udp(address="127.0.0.1"):
    link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    link.bind((address, 0))
    return link


class Tap:
    """Passes packets on to a port, from `source`, and keeps those of both directions.

    `edit`, if set, is given each reply with its request, and returns the reply to pass on, if any.
    """

    edit = None

    def __init__(self, target, source="127.0.0.1"):
        self._near, self._far, self._target = udp(), udp(source), ("127.0.0.1", target)
        self.port, self.requests, self.replies = self._near.getsockname()[1], [], []
        self._open = True
        self._thread = threading.Thread(target=self._pass)
        self._thread.start()

    def _pass(self):
        senders = {}
        while self._open:
            for link in select.select([self._near, self._far], [], [], 0.02)[0]:
                packet, sender = link.recvfrom(8192)
                if link is self._near:
                    senders[packet[1]] = sender, packet
                    self.requests.append(parse(packet))
                    self._far.sendto(packet, self._target)
                else:
                    self.replies.append(parse(packet))
                    sender, request = senders[packet[1]]
                    if packet := self.edit(packet, request) if self.edit else packet:
                        self._near.sendto(packet, sender)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._open = False
        self._thread.join()
        self._near.close()
        self._far.close()


def certify(folder, authority, name, host="127.0.0.1"):
    key = new_key()
    certificate = authority.issue(name, key.public_key(), datetime.now(UTC), timedelta(days=1), [host])
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / f"{name}.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return folder / f"{name}.pem", folder / f"{name}.key"


def settings_with(*carriers, realm=REALM):
    return GatewaySettings(
        broker={},
        tunnel={"public_host": "127.0.0.1"},
        guests={"dns": ["127.0.0.1"]},
        passpoint={"realm": realm},
        metrics={},
        log={},
        carriers=carriers,
    )


def udp_carrier(*realms, **more):
    ports = {"port": free_port(), "accounting_port": free_port()}
    return {"realms": realms, "host": "127.0.0.1", "secret": HOSTILE} | ports | more


def radsec_carrier(pki, realm, port, host="127.0.0.1"):
    files = {"ca_file": pki.ca, "certificate_file": pki.certificate, "key_file": pki.key}
    return {"realms": [realm], "host": host, "transport": "radsec", "port": port} | files


def wire(pki):
    url = f"http://127.0.0.1:{free_port()}/{secrets.token_urlsafe()}"
    return Wiring("127.0.0.1", "127.0.0.0/24", url, pki.certificate, pki.key, free_port(), free_port())


@contextmanager
def in_background(work):
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)
    thread = threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])
    thread.start()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()
    assert task.cancelled(), task.exception()


class Gateway:
    def __init__(self, pki, folder, *carriers, realm=REALM):
        self.pki, self.folder, self.wiring = pki, folder, wire(pki)
        self.settings = settings_with(*carriers, realm=realm)
        self.results = []
        self.forget()
        self.radius = Radius(self.settings, self.wiring, folder)
        self.radius.check()

    def forget(self, access=None, accounting=None):
        self.access, secret = access or FakeDesk(), self.wiring.desk_url.rpartition("/")[2]
        self._app = aaa_app(self.access, self.settings, secret, self.results.append, accounting)

    @contextmanager
    def running(self):
        with in_background(self.radius.run()):
            wait_for(lambda: self.radius.healthy, "FreeRADIUS")
            yield self

    @contextmanager
    def desk_open(self):
        url = httpx.URL(self.wiring.desk_url)

        async def app(scope, receive, send):
            await self._app(scope, receive, send)

        server = Server(app, "access", url.host, url.port, None, None)

        async def serve():
            self.loop = asyncio.get_running_loop()
            await server.run_until_told()

        thread = threading.Thread(target=asyncio.run, args=[serve()])
        thread.start()
        try:
            yield self
        finally:
            server.should_exit = True
            thread.join()

    def process(self):
        family = psutil.Process().children(recursive=True)
        return next((p for p in family if p.status() != "zombie" and str(self.folder) in p.cmdline()), None)

    def ttls(self, name="alice", password="wonderland", outer=f"anonymous@{REALM}", **options):
        network = {
            "eap": "TTLS",
            "phase2": '"auth=MSCHAPV2"',
            "identity": name.encode().hex(),
            "anonymous_identity": outer.encode().hex(),
            "password": password.encode().hex(),
            "ca_cert": bytes(self.pki.ca).hex(),
        }
        return self.authenticate(network | options.pop("network", {}), **options)

    def with_sim(self, method="AKA", imsi=sim.IMSI, realm=sim.REALM, **options):
        return self.authenticate(
            {"eap": method, "identity": sim.identity(method, imsi, realm).encode().hex()}, **options
        )

    def authenticate(self, network, source=AP, key=sim.KEY, more=(), until=None):
        """What the AP saw. It stops waiting for an answer once `until`, by default a counted silence."""
        until = until or (lambda: "unanswered" in self.results)
        with tempfile.TemporaryDirectory() as folder, Tap(self.wiring.port, source) as tap:
            lines = [f"{name}={value}" for name, value in network.items()]
            head = [f"ctrl_interface={folder}", "external_sim=1", "network={", "key_mgmt=WPA-EAP"]
            Path(folder, "conf").write_text("\n".join([*head, *lines, "}\n"]))
            command = [program("eapol_test", "eapoltest"), "-W", "-c", f"{folder}/conf", "-i", "phone"]
            command += ["-p", str(tap.port), "-s", RADIUS_SECRET, "-M", MAC, "-N", "32:s:forged", *more]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as phone:
                sim.card(f"{folder}/phone", key, lambda: phone.poll() is None and not until())
                if until():
                    self.drain()
                    phone.kill()
        code, last = tap.replies[-1] if tap.replies else (None, {})
        silent = len(tap.replies) < len(tap.requests) and code in (None, CHALLENGE)
        return SimpleNamespace(
            code=None if silent else code, last=last, tap=tap, online=phone.returncode == 0
        )

    def drain(self):
        """A reply that was on its way would come before the answer to this."""
        assert self.send("status", self.wiring.port, "Message-Authenticator = 0x00").replies

    def send(self, kind, port, *attributes, source=AP, seconds=20):
        with Tap(port, source) as tap:
            command = [
                program("radclient", "freeradius-utils"),
                "-r1",
                f"-t{seconds}",
                f"127.0.0.1:{tap.port}",
            ]
            text = "\n".join(attributes).encode()
            subprocess.run([*command, kind, RADIUS_SECRET], input=text, capture_output=True, check=False)
        assert tap.requests
        return tap

    def account(self, status="Start", *more, token="token", session="1", **options):
        usual = [f'User-Name = "{token}"', f"Class = 0x{b'ticket'.hex()}", f'Acct-Session-Id = "{session}"']
        usual += [f"Acct-Status-Type = {status}", 'NAS-Identifier = "forged"']
        return self.send("acct", self.wiring.accounting_port, *usual, *more, **options).replies
