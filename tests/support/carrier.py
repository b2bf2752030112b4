"""A stand-in carrier and its SIM cards, with only the standard library.

hostapd with no radio is the carrier's RADIUS and EAP server, so the exchanges are real EAP-SIM, AKA and AKA'.
The vectors are not Milenage's: both ends derive them by hashing a key, and there are no sequence numbers.

    carrier.py serve FOLDER PORT SECRET [IMSI...]   the carrier, with accounting on PORT + 1, and with
                                                    EAP-TTLS if FOLDER holds idp.pem and idp.key
    carrier.py card CONTROL_SOCKET [KEY]            the SIM of a wpa_supplicant that has external_sim=1
"""

import hashlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

REALM = "wlan.mnc001.mcc001.3gppnetwork.org"
IMSI = "001010000000001"
KEY = "stand-in"
TTLS_REALM, TTLS_PASSWORD = "idp.example.com", "roaming"
TTLS_USER = f"visitor@{TTLS_REALM}"
PREFIXES = {"SIM": "1", "AKA": "0", "AKA'": "6"}
TEMPORARY_PREFIXES = {"SIM": "35", "AKA": "24", "AKA'": "78"}
SIZES = {"kc": 8, "sres": 4, "ik": 16, "ck": 16, "res": 8, "sqn": 6, "mac": 8}


def identity(method, imsi=IMSI, realm=REALM):
    return f"{PREFIXES[method]}{imsi}@{realm}"


def cui(imsi):
    return "cui-" + hashlib.sha256(imsi.encode()).hexdigest()[:12]


def usual_attributes(imsi):
    """A CUI and a Class, as hostapd's radius_accept_attr has them."""
    return [f"89:s:{cui(imsi)}", "25:s:carrier-class"]


def _derive(key, rand, *names):
    return [hashlib.shake_128(f"{key} {name} {rand}".encode()).hexdigest(SIZES[name]) for name in names]


def _autn(key, rand):
    return "8000".join(_derive(key, rand, "sqn", "mac"))  # AKA' needs the first bit of the AMF.


def sim_answer(event, key=KEY):
    """The command that answers a supplicant's CTRL-REQ-SIM event, or None for any other event."""
    asked = re.search(r"CTRL-REQ-SIM-(\d+):(GSM-AUTH|UMTS-AUTH):([0-9a-f:]+)", event)
    if not asked:
        return None
    network, kind, values = asked[1], asked[2], asked[3].split(":")
    if kind == "GSM-AUTH":
        parts = [kind, *(part for rand in values for part in _derive(key, rand, "kc", "sres"))]
    elif values[1] == _autn(key, values[0]):
        parts = [kind, *_derive(key, values[0], "ik", "ck", "res")]
    else:
        parts = ["UMTS-FAIL"]
    return f"CTRL-RSP-SIM-{network}:{':'.join(parts)}"


def hlr_answer(request, key=KEY):
    """The answer to a request from hostapd's eap_sim_db."""
    kind, imsi, *_ = request.split()
    rands = [os.urandom(16).hex() for _ in range(3)]
    if kind == "SIM-REQ-AUTH":
        triplets = (":".join([*_derive(key, rand, "kc", "sres"), rand]) for rand in rands)
        return " ".join(["SIM-RESP-AUTH", imsi, *triplets])
    rand = rands[0]
    return " ".join(["AKA-RESP-AUTH", imsi, rand, _autn(key, rand), *_derive(key, rand, "ik", "ck", "res")])


def card(control, key=KEY, running=lambda: True):
    """Be the SIM of the supplicant at `control` until it ends. Start first: an earlier request is lost."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.bind(f"{folder}/card")  # Not an abstract address, which one network namespace alone can reach.
        while link.connect_ex(str(control)):
            if not running():
                return
            time.sleep(0.01)
        link.settimeout(0.05)
        link.send(b"ATTACH")
        while running():
            with suppress(TimeoutError):
                event = link.recv(4096).decode(errors="replace")
                if "CTRL-EVENT-TERMINATING" in event:
                    return
                if answer := sim_answer(event, key):
                    link.send(answer.encode())


class Carrier:
    """Serves `subscribers`, which maps each IMSI to the attributes of its Access-Accept.

    hostapd picks those by the name that it is first given, so a pseudonym or a fast re-authentication
    gets the first subscriber's. With a `server_identity`, a certificate and its key, it also serves
    TTLS_USER by EAP-TTLS.
    """

    def __init__(
        self,
        folder,
        port,
        secret,
        subscribers=None,
        accounting_port=None,
        realms=(REALM,),
        server_identity=None,
    ):
        folder.mkdir(parents=True, exist_ok=True)
        self.log = folder / "carrier.log"
        subscribers = subscribers or {IMSI: usual_attributes(IMSI)}
        entries = {
            f'"{identity(method, imsi, realm)}" {method}': attributes
            for imsi, attributes in subscribers.items()
            for realm in realms
            for method in PREFIXES
        }
        first = next(iter(subscribers.values()))
        entries |= {f'"{p}"* {method}': first for method, both in TEMPORARY_PREFIXES.items() for p in both}
        ttls = ""
        if server_identity:
            entries |= {f'"anonymous@{TTLS_REALM}" TTLS': []}
            entries |= {f'"{TTLS_USER}" TTLS-MSCHAPV2 "{TTLS_PASSWORD}" [2]': usual_attributes(TTLS_USER)}
            ttls = "server_cert={}\nprivate_key={}\n".format(*server_identity)
        users = [
            line
            for entry, attributes in entries.items()
            for line in (entry, *(f"radius_accept_attr={attribute}" for attribute in attributes))
        ]
        (folder / "users").write_text("\n".join(users) + "\n")
        (folder / "clients").write_text(f"0.0.0.0/0 {secret}\n")
        (folder / "hostapd.conf").write_text(
            "driver=none\ninterface=carrier\neap_server=1\neap_user_file=users\n"
            "eap_sim_db=unix:hlr\neap_sim_db_timeout=10\nradius_server_clients=clients\n"
            f"radius_server_auth_port={port}\nradius_server_acct_port={accounting_port or 0}\n{ttls}"
        )
        (folder / "hlr").unlink(missing_ok=True)
        self._hlr = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._hlr.bind(str(folder / "hlr"))
        self._thread = threading.Thread(target=self._serve_vectors, daemon=True)
        self._thread.start()
        with self.log.open("w") as log:
            command = [shutil.which("hostapd") or "/usr/sbin/hostapd", "hostapd.conf"]
            self.process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        while "AP-ENABLED" not in self.log.read_text():
            assert self.process.poll() is None, self.log.read_text()
            time.sleep(0.01)

    def _serve_vectors(self):
        while (received := self._hlr.recvfrom(1024))[0]:
            self._hlr.sendto(hlr_answer(received[0].decode()).encode(), received[1])

    def stop(self):
        self.process.terminate()
        self.process.wait()
        self._hlr.shutdown(socket.SHUT_RD)
        self._thread.join()
        self._hlr.close()


def hub_settings(folder, address, port, client, home):
    """Writes radsecproxy's, as a hub in front of the carrier at `home`: its address, two ports and secret.

    `folder` holds ca.pem, hub.pem and hub.key. Returns the command that runs it.
    """
    host, auth_port, accounting_port, secret = home
    servers = "".join(
        f"server {name} {{\ntype udp\nhost {host}\nport {number}\nsecret %{secret.encode().hex('%')}\n}}\n"
        for name, number in (("auth", auth_port), ("acct", accounting_port))
    )
    (folder / "radsecproxy.conf").write_text(
        f"ListenTLS {address}:{port}\nLogLevel 4\ntls default {{\nCACertificateFile {folder}/ca.pem\n"
        f"CertificateFile {folder}/hub.pem\nCertificateKeyFile {folder}/hub.key\n}}\n"
        f"client {client} {{\ntype tls\n}}\n{servers}"
        "realm /@(.*\\.3gppnetwork\\.org|idp\\.example\\.com)$/ {\nserver auth\naccountingServer acct\n}\n"
        'realm * {\nreplyMessage "No such realm"\n}\n'
    )
    return [shutil.which("radsecproxy") or "/usr/sbin/radsecproxy", "-f", "-c", folder / "radsecproxy.conf"]


def _serve(folder, port, secret, *imsis):
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    subscribers = {imsi: usual_attributes(imsi) for imsi in imsis}
    own = ("idp.pem", "idp.key") if Path(folder, "idp.pem").exists() else None
    carrier = Carrier(Path(folder), int(port), secret, subscribers, int(port) + 1, server_identity=own)
    try:
        print("ready", flush=True)
        carrier.process.wait()
    finally:
        carrier.stop()


if __name__ == "__main__":
    role = {"serve": _serve, "card": card}.get("".join(sys.argv[1:2]))
    sys.exit(role(*sys.argv[2:]) if role else __doc__)
