"""A new Debian under systemd, which is the guide's server and, in another namespace, an owner's AP."""

import re
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from ap_agent.daemon import console
from tests.lab.machine import Process, run, until
from tests.lab.parts import PSK, write
from tests.lab.station import Station
from tests.lab.systemd.guide import CLONE, PATIENCE, ROOT, Shell

HOSTAPD = Path("/etc/hostapd/hostapd.conf")
OWNERS_WIFI = ["interface=wlan0", "hw_mode=g", "channel=6", "ieee80211n=1"]
OWNERS_WIFI += ["ssid=home", "wpa=2", "rsn_pairwise=CCMP", *PSK]


class Unit:
    def __init__(self, name):
        self.name = name

    def __getitem__(self, setting):
        return run(None, "systemctl", "show", "--value", "--property", setting, self.name).stdout.strip()

    def journal(self):
        return run(None, "journalctl", "--boot", "--output=cat", "--unit", self.name).stdout

    def await_log(self, text, times=1):
        def logged():
            journal = self.journal()
            assert "Failed with result" not in journal, journal
            return journal.count(text) >= times

        until(logged, f"{self.name} to log {text}", timeout=PATIENCE, pause=3)

    def process(self):
        """What the kernel says of its main process."""
        lines = Path("/proc", self["MainPID"], "status").read_text().splitlines()
        return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}


class Trial:
    def __init__(self):
        install_network_services()
        self.server, self.ap, self.phone = Shell("server"), Shell(), Station("phone", 2)
        self.units = self.controller, self.gateway, self.agent = [
            Unit(name) for name in ("airlease", "airlease-gateway", "airlease-agent")
        ]

    def follow(self, printed):
        """Do what `join` asks of the owner."""
        steps = re.findall(r"^## ([^\n]*):\n(.*?)(?=^## )", printed, flags=re.MULTILINE | re.DOTALL)
        assert steps, printed
        for title, text in steps:
            if title.startswith("Add to hostapd's file"):
                write(HOSTAPD, [*OWNERS_WIFI, text])
            elif title.startswith("Write "):
                Path(title.removeprefix("Write ")).write_text(text)
            else:
                assert title == "Run", printed
                self.ap.type(*text.strip().splitlines())

    def start_owners_wifi(self):
        write(HOSTAPD, OWNERS_WIFI)
        run(None, "systemctl", "start", "hostapd")

    def switch_on_phone(self):
        lines = Path("/tmp/phone1/wpa_supplicant.conf").read_text().splitlines()
        profile = [line for line in lines if line != "auto_interworking=1"]
        self.phone.start(profile=profile, mac="02:5a:17:c3:90:4e")
        self.phone.find_hotspot()

    def status(self):
        return console.ask(Path("/run/airlease-agent"), "status") or {}

    def await_door(self):
        def is_open():
            return self.status().get("door_shut_by", "starting") is None

        until(is_open, "the door to open", timeout=PATIENCE, pause=2)

    def await_online(self):
        until(self.phone.reaches, "the phone to reach the internet", timeout=PATIENCE, pause=1)

    def await_lease(self):
        return until(lambda: self.status()["lease"], "a lease", timeout=PATIENCE, pause=2)

    def await_paid_lease(self):
        """Its epoch. A welcome earns less than a lease."""
        lease = self.await_lease()

        def is_paid():
            return self.status()["earned_micros"] >= lease["payment_micros"] > 0

        until(is_paid, "a lease to be paid", timeout=PATIENCE, pause=2)
        return lease["epoch"]


def bind(source, target):
    target.mkdir(parents=True, exist_ok=True)
    run(None, "mount", "--bind", source, target)


def install_without_pip():
    """Debian's Python, with the project's libraries mounted in /opt, since a unit cannot see a home."""
    home, version = Path("/opt/airlease"), sysconfig.get_python_version()
    run(None, f"/usr/bin/python{version}", "-m", "venv", "--without-pip", home)
    folders = {
        home / "project": ROOT / "build/lab/installed",
        home / "libraries": sysconfig.get_path("platlib"),
    }
    for target, source in folders.items():
        bind(source, target)
    (home / f"lib/python{version}/site-packages/lab.pth").write_text("".join(f"{f}\n" for f in folders))
    script = Path(shutil.copy(Path(sys.executable).with_name("airlease"), home / "bin"))
    script.write_text(f"#!{home}/bin/python\n{script.read_text()}")


def install_network_services():
    for package in ("ifupdown", "dnsmasq"):
        unpacked = ROOT / "build/lab" / package
        shutil.copytree(unpacked, "/", symlinks=True, ignore=lambda *_: ["doc", "man"], dirs_exist_ok=True)
    Path("/etc/network/interfaces.d").mkdir(exist_ok=True)
    write("/etc/network/interfaces", ["source /etc/network/interfaces.d/*"])


@pytest.fixture(scope="session")
def debian():
    Process("journal", None, "journalctl", "--boot", "--follow", "--no-tail", "--output=short-monotonic")
    bind(ROOT, CLONE)
    install_without_pip()
    run(None, "bash", Path(__file__).with_name("topology.sh"))


@pytest.fixture(scope="session")
def trial(debian):
    return Trial()
