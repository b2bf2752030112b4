"""The lab's routers, stations and operator."""

import json
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from ap_agent.daemon import console
from tests.lab.machine import INTERNET, OUT, Process, ask, run, until

EPOCH, GRACE = 8, 8
DOWN_MBPS, UP_MBPS = 5, 4
PASSPHRASE = "lab-passphrase"
PSK = ["wpa_key_mgmt=WPA-PSK", f"wpa_passphrase={PASSPHRASE}"]
KNOWS_PSK = ["key_mgmt=WPA-PSK", f'psk="{PASSPHRASE}"']


def write(path, lines):
    Path(path).write_text("".join(f"{line}\n" for line in lines))
    return path


class Router:
    """hostapd and the agent's zipapp, in a namespace. The first router also carries its owner's SSID."""

    def __init__(self, number, channel):
        self.name, self.channel = f"ap{number}", channel
        self.interface, self.bssid = f"wlan{number - 1}", f"02:00:00:00:0{number - 1}:00"
        self.folder = Path("/run", self.name)
        self.folder.mkdir()
        self.settings = {
            "ap": self.name,
            "zone": "lab",
            "price_per_hour": number,
            "interfaces": [self.interface],
            "down_mbps": DOWN_MBPS,
            "up_mbps": UP_MBPS,
            "peak_seconds": 5,
            "bid_interval_seconds": EPOCH,
            "broker_host": INTERNET,
            "allow_plaintext": True,
            "hostapd_folder": str(self.folder),
            "state_folder": f"{self.folder}/state",
            "run_folder": f"{self.folder}/agent",
        }

    def start_hostapd(self, security=PSK):
        # No macaddr_acl and no ap_isolate: the scenarios must show the agent setting them.
        common = [f"ctrl_interface={self.folder}", "wpa=2", "rsn_pairwise=CCMP", "wmm_enabled=1"]
        lines = [f"interface={self.interface}", "hw_mode=g", f"channel={self.channel}", "ieee80211n=1"]
        lines += ["ssid=leased", "bridge=br-airlease", *common, *security]
        lines += ["bss_transition=1", "rrm_neighbor_report=1", "rrm_beacon_report=1"]
        if self.name == "ap1":
            lines += ["bss=home0", "bssid=02:00:00:00:00:01", "ssid=home", "bridge=br-lan", *common, *PSK]
        file = write(self.folder / "hostapd.conf", lines)
        self.hostapd = Process(f"{self.name}-hostapd", self.name, "hostapd", "-t", file)
        until(lambda: "state=ENABLED" in self.ask("STATUS"), f"hostapd on {self.name}")

    def start_agent(self, **settings):
        self._write_settings(settings)
        self.agent = Process(f"{self.name}-agent", self.name, *self._command("run"))

    def command(self, name):
        return run(self.name, *self._command(name), check=False)

    def configure(self, **settings):
        self._write_settings(settings)
        assert console.ask(self.folder / "agent", "reload")["note"] is None

    def status(self):
        assert self.agent.child.poll() is None, self.agent.log.read_text()
        return console.ask(self.folder / "agent", "status") or {}

    def ask(self, command):
        return ask(self.folder / self.interface, command)

    def admits(self, station):
        return station.mac in self.ask("ACCEPT_ACL SHOW")

    def _write_settings(self, changes):
        self.settings |= changes
        write(self.folder / "agent.toml", (f"{k} = {json.dumps(v)}" for k, v in self.settings.items()))

    def _command(self, name):
        # The second router has Debian's paho-mqtt, which in Debian 12 is OpenWrt's 1.6.1.
        python = sys.executable if self.name == "ap1" else "/usr/bin/python3"
        return python, OUT / "airlease-agent.pyz", name, "--config", self.folder / "agent.toml"


class Station:
    def __init__(self, name, radio, subnet=("10.77.0", "fd77:")):
        self.name, self.interface, self.mac = name, f"wlan{radio}", f"02:00:00:00:0{radio}:00"
        self.address, self.address_v6 = f"{subnet[0]}.{radio}", f"{subnet[1]}:{radio}"
        self._gateways = (f"{subnet[0]}.1", f"{subnet[1]}:1")

    def start(self, network=('ssid="leased"', *KNOWS_PSK), options=(), mac=None):
        self.mac = mac or self.mac
        link = f"dev {self.interface}"
        script = [f"link set {link} down", f"link set {link} address {self.mac}", f"link set {link} up"]
        script += [
            f"address replace {self.address}/24 {link}",
            f"address replace {self.address_v6}/64 {link}",
        ]
        script += [f"route replace default via {gateway}" for gateway in self._gateways]
        run(self.name, "ip", "-batch", "-", script="\n".join(script))
        # A scan of every simulated channel would take 14 s.
        lines = [f"ctrl_interface=/run/{self.name}", "p2p_disabled=1", "freq_list=2412 2437", *options]
        file = write(f"/run/{self.name}.conf", [*lines, "network={", *network, "scan_freq=2412 2437", "}"])
        self.supplicant = Process(
            self.name, self.name, "wpa_supplicant", "-t", "-i", self.interface, "-c", file
        )
        until(lambda: self.ask("PING"), f"wpa_supplicant on {self.name}")

    def ask(self, command):
        return ask(f"/run/{self.name}/{self.interface}", command)

    def bssid(self):
        """Where the station itself says that it is."""
        status = self._status()
        return status["bssid"] if status.get("wpa_state") == "COMPLETED" else None

    def try_again(self):
        """A station that was refused waits ever longer to try again. This cuts the wait, and names no AP."""
        self.ask("SELECT_NETWORK 0")

    def connect(self):
        self.ask("BSSID_IGNORE clear")

        def connected():
            if self._status().get("wpa_state") in ("DISCONNECTED", "SCANNING", "INACTIVE"):
                self.try_again()
            return self.bssid()

        return until(connected, f"{self.name} to connect", pause=2)

    def _status(self):
        return dict(line.split("=", 1) for line in self.ask("STATUS").splitlines())

    def reaches(self, address=INTERNET, seconds=3):
        return (
            run(self.name, "ping", "-n", "-c1", "-i0.5", f"-w{seconds}", address, check=False).returncode == 0
        )

    def is_online(self):
        return self.reaches(seconds=30)

    def events(self, text):
        return self.supplicant.log.read_text().count(text)


class Operator:
    """Mosquitto, a record of every message through it, and the way to the controller in host.py."""

    def __init__(self):
        self._customers, self._sending, self._starts = {}, threading.Lock(), 0
        self.start_broker()
        self.wire = Process("wire", None, "mosquitto_sub", "-h", INTERNET, "-t", "#", "-F", "%U %t %p")
        (OUT / "controller.start").touch()
        threading.Thread(target=self._keep_scans_fresh, daemon=True).start()

    def start_broker(self):
        file = write("/run/mosquitto.conf", ["user root", "listener 1883", "allow_anonymous true"])
        self.broker = Process("mosquitto", None, "mosquitto", "-c", file)
        self._starts += 1
        until(lambda: self.broker.log.read_text().count(" running") == self._starts, "Mosquitto")

    @contextmanager
    def broker_away(self):
        self._send()  # So that the scans outlast the wait.
        with self._sending:
            self.broker.stop()
            try:
                yield
            finally:
                self.start_broker()

    def want(self, station, routers, identity=None):
        """Say that a customer wants 1 Mbit/s, and that its handset hears these routers."""
        self._customers[station.name] = {
            "id": station.name,
            "macs": [] if identity else [station.mac],
            "identity": identity,
            "demand_mbps": 1,
            "ttl_seconds": 600,
            "scan": [{"bssid": router.bssid, "signal_dbm": -50} for router in routers],
        }
        self._send()

    def withdraw(self, station):
        self._customers.pop(station.name, None)
        self._send(withdraw=[station.name])

    def _keep_scans_fresh(self):
        while True:
            time.sleep(40)
            if self._customers:
                self._send()

    def _send(self, **more):
        with self._sending:
            message = json.dumps({"customers": list(self._customers.values()), **more})
            run(None, "mosquitto_pub", "-h", INTERNET, "-q", 1, "-t", "airlease/v1/lab/demand", "-m", message)

    def messages(self, router, channel):
        topic = f" airlease/v1/lab/ap/{router.name}/{channel} "
        lines = self.wire.log.read_text().split("\n")[:-1]
        return [json.loads(line.partition(topic)[2]) for line in lines if topic in line]

    def steering(self, router):
        return [s["result"] for report in self.messages(router, "report") for s in report.get("steering", ())]

    def leases(self):
        return json.loads((OUT / "leases.json").read_text())

    def controller_status(self):
        """Its exit status, or None while it runs."""
        file = OUT / "controller.status"
        return json.loads(file.read_text()) if file.exists() else None

    def stop_controller(self):
        (OUT / "controller.stop").touch()
        until(lambda: self.controller_status() is not None, "the controller to stop")
        return self.controller_status()
