"""The lab with a gateway: real WireGuard and FreeRADIUS, the shipped hostapd settings, a stand-in carrier."""

import json
import re
import shutil
import signal
import sys
from pathlib import Path

import pytest

from tests.lab.machine import INTERNET, Process, run, until
from tests.lab.scene import Lab
from tests.support import carrier

ROOT = Path(__file__).parents[3]
AIRLEASE = Path(sys.executable).with_name("airlease")
SETTINGS = f"""zones = ["lab"]
state_folder = "/run/gateway"
broker = {{ host = "{INTERNET}", allow_plaintext = true }}
tunnel = {{ public_host = "198.51.100.2" }}
guests = {{ dns = ["203.0.113.53"], session_seconds = 90 }}
passpoint = {{ realm = "wifi.example.net" }}
metrics = {{ host = "0.0.0.0" }}

[[carriers]]
realms = ["{carrier.REALM}"]
host = "10.99.0.2"
port = 11812
accounting_port = 11813
secret = "the carrier's secret"

[[carriers]]
default_route = true
operator_name = "4LAB:US"
host = "10.99.0.2"
transport = "radsec"
ca_file = "/run/carrier/ca.pem"
certificate_file = "/run/carrier/hub.pem"
key_file = "/run/carrier/hub.key"
"""


class Gateway:
    address = "198.51.100.2"

    def __init__(self):
        self._config = Path("/run/gateway.toml")
        self._config.write_text(SETTINGS)

    def start(self):
        self.process = Process("gateway", "gateway", AIRLEASE, "gateway", "-c", self._config)
        self._opened = self.process.log.read_text().count("door_opened")

    def await_open(self):
        def is_open():
            assert self.process.child.poll() is None, self.process.log.read_text()
            return self.process.log.read_text().count("door_opened") > self._opened

        until(is_open, "the gateway to open", timeout=300)

    def leave_for_a_restart(self):
        self.process.child.send_signal(signal.SIGUSR1)
        assert self.process.child.wait(90) == 0

    def subscriber(self, *words):
        return run("gateway", AIRLEASE, "subscriber", *words, "-c", self._config).stdout

    def routes(self):
        """The addresses that WireGuard takes from each key."""
        rows = (
            line.split()
            for line in run("gateway", "wg", "show", "wg-airlease", "allowed-ips").stdout.splitlines()
        )
        return {key: [address.removesuffix("/32") for address in addresses] for key, *addresses in rows}


class GatewayLab(Lab):
    def start_routers(self):
        run(None, "bash", Path(__file__).with_name("topology.sh"))
        self._start_hub()
        self.gateway = Gateway()
        self.gateway.start()
        self.gateway.subscriber("add", "Ada's phone", "--out", "/run/profiles")
        serve = ("serve", "/run/carrier", 11812, "the carrier's secret")
        # hostapd keeps a socket in /tmp, which here is the host's and read-only.
        own_tmp = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs tmp /tmp && exec "$@"', "sh")
        script = shutil.copy(carrier.__file__, "/run")
        Process("carrier", None, *own_tmp, "/usr/bin/python3", script, *serve)
        resolver = (
            "--conf-file=/dev/null",
            "--no-resolv",
            "--bind-interfaces",
            "--listen-address=203.0.113.53",
        )
        Process("dns", None, "dnsmasq", "--no-daemon", *resolver, f"--address=/lab.test/{INTERNET}")
        # The router's own DHCP server must not get a word in.
        bare = ("--no-daemon", "--conf-file=/dev/null", "--port=0", "--leasefile-ro", "--dhcp-authoritative")
        Process("ap1-dnsmasq", "ap1", "dnsmasq", *bare, "--dhcp-range=192.168.1.100,192.168.1.200")
        example = (ROOT / "deploy/hostapd-passpoint.conf").read_text().replace("#roaming_con", "roaming_con")
        for router in self.routers:
            own = {"interface": router.interface, "channel": router.channel, "ctrl_interface": router.folder}
            kept = [line for line in example.splitlines() if line.partition("=")[0] not in own]
            router.run_hostapd([*(f"{name}={value}" for name, value in own.items()), *kept])
        self.make_louder(self.ap2)
        self.gateway.await_open()
        for router in self.routers:
            router.start_agent(tunnel=True, ping_host="192.168.0.1", max_mbps=3)
        until(self._market_is_open, "both tunnels to come up", timeout=300)

    def _start_hub(self):
        """One self-signed certificate serves the hub, the gateway and the identity provider."""
        folder = Path("/run/carrier")
        folder.mkdir()
        names = f"subjectAltName=IP:10.99.0.1,DNS:{carrier.TTLS_REALM}"
        key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-noenc")
        files = ("-keyout", folder / "hub.key", "-out", folder / "hub.pem")
        run(None, "openssl", "req", "-x509", *key, "-subj", "/CN=hub", "-addext", names, *files)
        for name in ("ca.pem", "idp.pem", "idp.key"):
            (folder / name).symlink_to(f"hub{Path(name).suffix}")
        home = ("10.99.0.2", 11812, 11813, "the carrier's secret")
        self.hub = Process("hub", None, *carrier.hub_settings(folder, "10.99.0.2", 2083, "10.99.0.1", home))

    def switch_on_visitor(self):
        """No AP names its realm or its domain, only its consortium."""
        known = {
            "roaming_consortiums": "5a03ba0000",
            "realm": carrier.TTLS_REALM,
            "username": carrier.TTLS_USER,
            "password": carrier.TTLS_PASSWORD,
            "phase2": "auth=MSCHAPV2",
            "ca_cert": "/run/carrier/ca.pem",
        }
        credential = ["cred={", "eap=TTLS", *(f'{name}="{value}"' for name, value in known.items()), "}"]
        self.tablet.start(profile=["interworking=1", "hs20=1", *credential])
        self.tablet.find_hotspot()

    def switch_on_phone(self):
        lines = Path("/run/profiles/wpa_supplicant.conf").read_text().splitlines()
        self.phone.start(profile=[line for line in lines if line != "auto_interworking=1"])
        self.phone.find_hotspot()

    def switch_on_sim(self):
        credential = ["cred={", f'imsi="00101-{carrier.IMSI[5:]}"', "eap=AKA'", "}"]
        self.stranger.start(profile=["interworking=1", "hs20=1", "external_sim=1", *credential])
        card = Process("card", None, sys.executable, carrier.__file__, "card", "/run/stranger/wlan4")
        until(lambda: any(Path("/run/tmp").glob("tmp*/card")) or card.child.poll(), "the SIM card")
        self.stranger.find_hotspot()

    def router_of(self, station):
        return next(router for router in self.routers if router.bssid == station.connect())

    def token_of(self, station):
        return re.search("dot1xAuthSessionUserName=(.*)", self.router_of(station).ask(f"STA {station.mac}"))[
            1
        ]

    def key_of(self, router):
        return self.operator.messages(router, "bid")[0]["tunnel_key"]

    def packets(self, counter):
        listing = json.loads(run(None, "nft", "-j", "list", "counter", "ip", "watch", counter).stdout)
        return listing["nftables"][1]["counter"]["packets"]

    def switch_on(self, *stations):
        """Those that no earlier scenario has."""
        ways = {
            self.phone: self.switch_on_phone,
            self.stranger: self.switch_on_sim,
            self.tablet: self.switch_on_visitor,
        }
        for station in stations:
            if station.supplicant is None:
                ways[station]()
                assert station.connect() and station.is_online()

    def settle_at(self, router, *stations):
        def leased():
            guests = (router.status()["lease"] or {}).get("guests", ())
            return sum(guest["connected"] for guest in guests) == len(stations)

        self.switch_on(*stations)
        self.favour(router)
        until(lambda: leased() and all(s.bssid() == router.bssid for s in stations), "the lease", timeout=150)


@pytest.fixture(scope="session")
def lab():
    return GatewayLab()
