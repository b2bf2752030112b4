"""docs/testbed.md, step by step: a server with no root, and two APs that each have their own systemd."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ap_agent.daemon import console
from tests.lab.machine import Process, run, until
from tests.lab.station import Station
from tests.lab.systemd.guide import PATIENCE, Shell, commands, section

HOME = Path("/srv/researcher")
AS_RESEARCHER = ("setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups", "env", f"HOME={HOME}")
AS_RESEARCHER += ("PATH=/opt/airlease/bin:/usr/bin",)
EVERYTHING = """find /etc /var/lib /usr/local/bin -path '*airlease*' -print -o -path '/var/lib/*' -prune
ip -brief link | cut -d' ' -f1; nft list tables; cat /proc/sys/net/ipv4/ip_forward
pgrep -l 'hostapd|dnsmasq|python' || true"""


def step(heading):
    return commands(section(heading, "testbed.md"))


class Box:
    """An AP. Its shell is root's, and the lab stands in for `sudo` and `scp`."""

    def __init__(self, name, radio):
        self.name, self.bssid = name, f"02:00:00:00:0{radio}:00"
        parent = Process(name, None, "bash", Path(__file__).with_name("box.sh"), name).child.pid
        children = Path(f"/proc/{parent}/task/{parent}/children")

        def booted():
            pids = children.read_text().split()
            is_systemd = pids and Path(f"/proc/{pids[0]}/comm").read_text() == "systemd\n"
            return is_systemd and Path(f"/proc/{pids[0]}/root/run/systemd/private").exists() and pids[0]

        self._pid = until(booted, f"{name}'s systemd")
        self._enter = ("nsenter", "--all", "--target", self._pid)
        self.shell = Shell(enter=self._enter, folder="/root")
        self.shell.type('sudo() { "$@"; }')
        Process(f"{name}-journal", None, *self._enter, "journalctl", "--follow", "--output=short-monotonic")

    def fetch(self, scp):
        shutil.copy(HOME / re.fullmatch(r"scp server\.example\.net:(\S+) \.", scp)[1], self.path("/root"))

    def path(self, name):
        return Path(f"/proc/{self._pid}/root{name}")

    def ask(self, script):
        return run(None, *self._enter, "bash", "-c", script, check=False, script="")


class Testbed:
    __test__ = False
    steps_taken = 0

    def __init__(self):
        run(None, "bash", Path(__file__).with_name("testbed.sh"))
        HOME.mkdir(parents=True)
        shutil.chown(HOME, "nobody")
        self.server = Shell("pc", AS_RESEARCHER, HOME)
        self.init, self.run = step("1. ")
        self.server.begin(self.init)
        self.aps = self.ap1, self.ap2 = list(ThreadPoolExecutor().map(Box, ("ap1", "ap2"), (3, 4)))
        self.laptop = Station("laptop", 5)
        self.before = self.ap2.ask(EVERYTHING).stdout


@pytest.fixture(scope="module")
def testbed(debian):
    return Testbed()


@pytest.fixture(autouse=True)
def after_the_earlier_steps(request, testbed):
    scenarios = [value for name, value in globals().items() if name.startswith("test_")]
    for earlier in scenarios[testbed.steps_taken : scenarios.index(request.function)]:
        earlier(testbed)
    testbed.steps_taken = scenarios.index(request.function) + 1


def test_two_commands_start_a_market_and_its_broker_without_root(testbed):
    (testbed.printed,) = testbed.server.finish(testbed.init)
    testbed.market = testbed.server.leave_running("testbed", testbed.run)
    testbed.tokens = dict(re.findall(r"(ap\d): (\S+)", testbed.printed))
    for ap in testbed.aps:
        ap.fetch(step("2. ")[0])
    refused = testbed.ap2.ask(f"python3 /root/*.pyz join {testbed.tokens['ap2']} --interface eth0")
    assert "eth0 is no WiFi interface; this machine has wlan0" in refused.stderr

    def is_up():
        assert testbed.market.child.poll() is None, testbed.market.log.read_text()
        return "broker_connected" in testbed.market.log.read_text()

    until(is_up, "the controller", timeout=PATIENCE, pause=1)


def test_one_command_makes_each_box_an_ap(testbed):
    _, join = step("2. ")
    for ap, price in zip(testbed.aps, ("0.05", "0.10"), strict=True):
        ap.shell.begin(join, TOKEN=testbed.tokens[ap.name], **{"0.05": price})
    for ap in testbed.aps:
        (printed,) = ap.shell.finish(join)
        assert printed.index("write /etc/airlease/hostapd.conf") < printed.index("ok    hostapd")
        assert ap.path("/etc/systemd/system/multi-user.target.wants/airlease-hostapd.service").is_symlink()


def test_a_station_with_the_passphrase_is_leased_at_the_cheaper_ap(testbed):
    ssid, passphrase = re.search("station to (.*), whose passphrase is (.*)", testbed.printed).groups()
    testbed.laptop.start((f'ssid="{ssid}"', "key_mgmt=WPA-PSK", f'psk="{passphrase}"'))
    assert testbed.laptop.connect() and testbed.laptop.is_online()

    def is_leased():
        lease = console.ask(testbed.ap1.path("/run/airlease-agent"), "status")["lease"]
        return lease and lease["guests"] and testbed.laptop.bssid() == testbed.ap1.bssid

    until(is_leased, "a lease at ap1", timeout=150, pause=1)
    assert testbed.laptop.is_online()


def test_it_moves_when_the_price_changes(testbed):
    departures = testbed.laptop.events("CTRL-EVENT-DISCONNECTED")
    testbed.ap1.shell.begin(*step("4. "))
    until(lambda: testbed.laptop.bssid() == testbed.ap2.bssid, "the move", timeout=150)
    assert testbed.laptop.is_online()
    assert "The agent has taken it up" in testbed.ap1.shell.finish(*step("4. "))[0]
    assert testbed.laptop.events("CTRL-EVENT-DISCONNECTED") == departures


def test_one_command_undoes_it_all(testbed):
    assert testbed.ap2.ask(EVERYTHING).stdout != testbed.before
    testbed.ap2.shell.type(*step("Undoing"))
    assert testbed.ap2.ask(EVERYTHING).stdout == testbed.before
    assert testbed.market.stop() == 0
    assert "mosquitto" not in run(None, "pgrep", "-l", "--uid", "nobody", check=False).stdout
