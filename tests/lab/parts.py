"""The lab's routers, stations and operator."""

import json
import sys
from contextlib import contextmanager
from pathlib import Path

from ap_agent.daemon import console
from tests.lab.machine import INTERNET, OUT, Process, ask, run, until

EPOCH, GRACE = 8, 8
WELCOME_PER_HOUR = 0.5
DOWN_MBPS, UP_MBPS = 5, 4
OPENWRTS_QOS_MAP = "0,0,2,16,1,1,255,255,18,22,24,38,40,40,44,46,48,56"
PASSPHRASE = "lab-passphrase"
PSK = ["wpa_key_mgmt=WPA-PSK", f"wpa_passphrase={PASSPHRASE}"]
KNOWS_PSK = ["key_mgmt=WPA-PSK", f'psk="{PASSPHRASE}"']


def write(path, lines):
    Path(path).write_text("".join(f"{line}\n" for line in lines))
    return path


class Router:
    """hostapd and the agent's zipapp, in a namespace. The first also has its owner's SSID, the second MBO."""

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
        lines += ["bss_transition=1", "rrm_neighbor_report=1", "rrm_beacon_report=1", "ieee80211w=1"]
        lines += ["mbo=1"] if self.name == "ap2" else []
        if self.name == "ap1":
            lines += [f"qos_map_set={OPENWRTS_QOS_MAP}"]
            lines += ["bss=home0", "bssid=02:00:00:00:00:01", "ssid=home", "bridge=br-lan", *common, *PSK]
        self.run_hostapd(lines)

    def run_hostapd(self, lines):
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

    def is_open(self):
        return self.status().get("door_shut_by", "starting") is None

    def _write_settings(self, changes):
        self.settings |= changes
        write(self.folder / "agent.toml", (f"{k} = {json.dumps(v)}" for k, v in self.settings.items()))

    def _command(self, name):
        # The second router has Debian's paho-mqtt, which in Debian 12 is OpenWrt's 1.6.1.
        python = sys.executable if self.name == "ap1" else "/usr/bin/python3"
        return python, OUT / "airlease-agent.pyz", name, "--config", self.folder / "agent.toml"


class Operator:
    """Mosquitto, a record of every message through it, and the way to the controller in host.py."""

    def __init__(self):
        self._starts = 0
        self.start_broker()
        self.wire = Process("wire", None, "mosquitto_sub", "-h", INTERNET, "-t", "#", "-F", "%U %t %p")
        (OUT / "controller.start").touch()

    def start_broker(self):
        file = write("/run/mosquitto.conf", ["user root", "listener 1883", "allow_anonymous true"])
        self.broker = Process("mosquitto", None, "mosquitto", "-c", file)
        self._starts += 1
        until(lambda: self.broker.log.read_text().count(" running") == self._starts, "Mosquitto")

    @contextmanager
    def broker_away(self):
        self.broker.stop()
        try:
            yield
        finally:
            self.start_broker()

    def want(self, station, routers=()):
        """Say that a customer wants 1 Mbit/s, and if any are given, that its handset hears these routers."""
        customer = {
            "id": station.name,
            "macs": [station.mac],
            "demand_mbps": 1,
            "ttl_seconds": 3600,
            "scan": [{"bssid": router.bssid, "signal_dbm": -50} for router in routers],
        }
        self._send(customers=[customer])

    def withdraw(self, station):
        self._send(withdraw=[station.name])

    def report_load(self, load):
        self._send("loads", loads=[{"sector": "cell", "load": load}])

    def _send(self, channel="demand", **batch):
        topic = f"airlease/v1/lab/{channel}"
        run(None, "mosquitto_pub", "-h", INTERNET, "-q", 1, "-t", topic, "-m", json.dumps(batch))

    def revoke(self, router):
        (OUT / f"{router.name}.revoke").touch()

    def messages(self, router, channel):
        topic = f" airlease/v1/lab/ap/{router.name}/{channel} "
        lines = self.wire.log.read_text().split("\n")[:-1]
        return [json.loads(line.partition(topic)[2]) for line in lines if topic in line]

    def steering(self, router):
        return [s["result"] for report in self.messages(router, "report") for s in report.get("steering", ())]

    def leases(self):
        return self._ledger()["leases"]

    def welcomes(self):
        return self._ledger()["welcomes"]

    def await_epochs(self, count):
        target = self.epoch() + count
        until(lambda: self.epoch() >= target, f"{count} epochs")

    def epoch(self):
        return self._ledger()["epochs"][-1]["epoch"]

    def _ledger(self):
        return json.loads((OUT / "ledger.json").read_text())

    def controller_status(self):
        """Its exit status, or None while it runs."""
        file = OUT / "controller.status"
        return json.loads(file.read_text()) if file.exists() else None

    def restart_with_cells(self):
        self.stop_controller()
        (order := OUT / "controller.cells").touch()
        until(lambda: not order.exists(), "the controller to start again", timeout=120)

    def stop_controller(self):
        (OUT / "controller.stop").touch()
        until(lambda: self.controller_status() is not None, "the controller to stop")
        return self.controller_status()
