"""The zipapp, run as on OpenWrt: with paho-mqtt of either age, and only part of the standard library.

This router has no radio or bridge, and its nft, tc and ip only take notes. The lab has the real ones.
"""

import json
import os
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import paho
import pytest
from paho.mqtt import client as mqtt

from ap_agent.protocol import AgentFault, Bid, Directive, decode, encode
from tests.ap_agent.router import old_paho, put, stand_in
from tests.support.secure import SecureMarket
from tests.support.system import ROOT, program, wait_for

# What OpenWrt's python3-light leaves to other packages. Its python3-urllib brings email along.
SPLIT_OFF = {
    "asyncio": "asyncio",
    "cgi": "cgi cgitb",
    "codecs": "unicodedata _codecs_cn _codecs_hk _codecs_iso2022 _codecs_jp _codecs_kr _codecs_tw",
    "ctypes": "ctypes _ctypes",
    "dbm": "dbm _dbm _gdbm",
    "decimal": "decimal _decimal",
    "distutils": "distutils",
    "logging": "logging",
    "lzma": "lzma _lzma",
    "multiprocessing": "multiprocessing _multiprocessing",
    "ncurses": "curses _curses",
    "openssl": "_ssl _hashlib",
    "pydoc": "doctest pydoc",
    "readline": "readline",
    "sqlite3": "sqlite3 _sqlite3",
    "unittest": "unittest",
    "urllib": "urllib email",
    "uuid": "uuid _uuid",
    "xml": "xml xmlrpc pyexpat _elementtree",
}
DEPENDS = re.findall(r"\+python3-([a-z0-9]+)", (ROOT / "deploy/openwrt/Makefile").read_text())
ABSENT = [name for package, names in SPLIT_OFF.items() if package not in DEPENDS for name in names.split()]
LAUNCH = f"""import runpy, sys
sys.modules.update(dict.fromkeys({ABSENT}))
runpy.run_path(sys.argv.pop(1), run_name="__main__")"""


def build(target):
    subprocess.run([sys.executable, ROOT / "deploy/build_agent.py", target], check=True, capture_output=True)
    return target


@pytest.fixture(scope="module")
def zipapp(tmp_path_factory):
    return build(tmp_path_factory.mktemp("dist") / "airlease-agent.pyz")


class Router:
    def __init__(self, zipapp, root, port):
        self.zipapp, self.root, self.processes = zipapp, root, []
        self.settings = {"ap": "home", "zone": "city", "price_per_hour": 0.25, "interfaces": ["lease0"]}
        self.settings |= {"broker_host": "127.0.0.1", "broker_port": port, "bid_interval_seconds": 0.5}
        self.settings |= {"down_mbps": 50, "up_mbps": 10, "wan_interface": "lo", "guest_bridge": "br-absent"}
        self.settings |= {"state_folder": f"{root}/state", "run_folder": f"{root}/run"}
        self.configure()
        self.use_paho(Path(paho.__path__[0]))

    def use_paho(self, folder):
        (self.root / "paho").unlink(missing_ok=True)
        (self.root / "paho").symlink_to(folder)

    def configure(self, **changes):
        self.settings |= changes
        put(self.root, "agent.toml", "".join(f"{k} = {json.dumps(v)}\n" for k, v in self.settings.items()))

    def start(self, *words, before=""):
        launch = (
            LAUNCH.replace("\nrunpy", f"\nsys.path.insert(0, sys.argv[1])\n{before}\nrunpy")
            if before
            else LAUNCH
        )
        command = [sys.executable, "-B", "-S", "-c", launch, self.zipapp, *words, "--config", "agent.toml"]
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        process = subprocess.Popen(
            command, cwd=self.root, env={"PATH": f"{self.root}/bin"}, text=True, **streams
        )
        self.processes.append(process)
        return process

    def run(self, *words):
        process = self.start(*words)
        output = process.communicate(timeout=60)[0]
        assert "Traceback" not in output
        return process.returncode, output


@pytest.fixture
def router(zipapp, tmp_path_factory, mosquitto, monkeypatch):
    root = tmp_path_factory.mktemp("ap")
    for name in ("nft", "tc", "ip"):
        stand_in(monkeypatch, root, name, f'echo "{name} $*" >>{root}/calls')
    router = Router(zipapp, root, mosquitto.port)
    yield router
    for process in router.processes:
        process.kill()
        process.wait()


@pytest.fixture
def operator(mosquitto):
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.bids = []
    client.on_message = lambda _client, _userdata, message: client.bids.append(decode(Bid, message.payload))
    client.connect("127.0.0.1", mosquitto.port)
    client.subscribe("airlease/v1/city/ap/home/bid")
    client.loop_start()
    yield client
    client.disconnect()


def test_the_zipapp_is_small_and_reproducible(zipapp, tmp_path):
    assert zipapp.stat().st_size <= 150_000
    assert build(tmp_path / "again.pyz").read_bytes() == zipapp.read_bytes()


@pytest.mark.parametrize("version", ["1.6", "2"])
def test_it_bids_takes_a_directive_shows_its_earnings_and_stops(router, operator, version):
    if version == "1.6":
        router.use_paho(old_paho())
    agent = router.start("run")
    bid = wait_for(lambda: operator.bids, "a bid")[-1]
    assert (bid.price_micros_per_hour, bid.capacity_mbps) == (250_000, 0)
    wait_for(lambda: AgentFault("iw", True) in operator.bids[-1].agent.faults, "the doctor's findings")
    bid = operator.bids[-1]
    directive = Directive(
        1, 1, bid.boot_id, bid.sequence, 0.0, 60.0, 60.0, currency="EUR", earned_micros=12_340_000
    )
    operator.publish("airlease/v1/city/ap/home/directive", encode(directive))
    status = wait_for(lambda: "12.34 EUR" in (shown := router.run("status")[1]) and shown, "the earnings")
    assert "there is no bridge named br-absent" in status
    told = bid.agent
    assert AgentFault("bridge", True) in told.faults
    assert router.run("--version") == (0, f"airlease-agent {told.version}\n")
    assert told.platform.endswith(os.uname().machine) and b"br-absent" not in encode(told)
    refusal = replace(directive, epoch=2, shut="revoked")
    operator.publish("airlease/v1/city/ap/home/directive", encode(refusal))
    wait_for(lambda: "FAIL  operator  the operator has revoked" in router.run("doctor")[1], "the refusal")

    agent.terminate()
    assert agent.wait(30) == 0 and "Traceback" not in agent.stdout.read()
    assert "ip link del ifb-airlease" in (router.root / "calls").read_text()
    assert router.run("status") == (3, "The agent is not running.\n")
    assert not (router.root / "state").exists()  # Nothing was written to flash.


def test_the_owner_changes_the_price_and_pauses_even_with_a_mistake_in_the_file(router, operator):
    agent = router.start("run")
    wait_for(lambda: operator.bids, "a bid")
    assert router.run("run") == (1, "airlease-agent: an agent is already running\n")
    router.configure(price_per_hour=2)
    agent.send_signal(signal.SIGHUP)
    wait_for(lambda: operator.bids[-1].price_micros_per_hour == 2_000_000, "the new price")

    router.configure(price_per_hour="cheap")
    assert "the last good settings stay in force: price_per_hour" in router.run("reload")[1]
    assert router.run("pause")[0] == 0
    agent.kill()
    router.configure(price_per_hour=3)
    router.start("run")
    wait_for(lambda: operator.bids[-1].price_micros_per_hour == 3_000_000, "the next agent")
    assert json.loads(router.run("status", "--json")[1])["limited_by"] == "paused"
    assert router.run("resume")[0] == 0
    assert json.loads(router.run("status", "--json")[1])["limited_by"] != "paused"


def test_a_thread_that_dies_stops_the_agent_tidily_for_its_service_to_restart(router):
    fault = "import ap_agent.measure.ping as ping; ping.Pinger._ping_for_a_while = lambda _: 1 / 0"
    agent = router.start("run", before=fault)
    output = agent.communicate(timeout=60)[0]
    assert agent.returncode == 1 and "ZeroDivisionError" in output
    assert output.endswith("the ping thread died, so the agent must be restarted\n")
    assert "ip link del ifb-airlease" in (router.root / "calls").read_text()


@pytest.mark.slow
@pytest.mark.faults
@pytest.mark.parametrize("version", ["1.6", "2"])
def test_an_unanswered_agent_reconnects_says_so_and_exits_once_it_could_start_again(
    router, operator, version
):
    if version == "1.6":
        router.use_paho(old_paho())
    hasty = "import ap_agent.daemon.watchdog as w; w.LEAST_PATIENCE_SECONDS = w.RESTART_SECONDS = 1"
    agent = router.start("run", before=hasty)
    wait_for(lambda: (router.root / "run/console").exists(), "the agent")
    router.configure(price_per_hour="cheap")
    wait_for(lambda: "nothing has come from the operator" in router.run("status")[1], "the status")
    wait_for(lambda: json.loads(router.run("status", "--json")[1])["silent_seconds"] > 10, "a long silence")
    router.configure(price_per_hour=1)
    output = agent.communicate(timeout=60)[0]
    assert agent.returncode == 1 and output.count("connected to the broker") >= 2
    assert re.search(r"nothing from the operator for \d+ s, so the agent must be restarted", output)


def test_a_bad_setting_stops_start_up_and_touches_nothing(router):
    router.configure(max_mpbs=5)
    assert router.run("run") == (2, "airlease-agent: max_mpbs: no such setting; did you mean max_mbps?\n")
    assert not (router.root / "calls").exists()


def test_a_bad_token_is_refused_in_a_line(router):
    status, output = router.run("enrol", "not-a-token")
    assert status == 1 and "token" in output and output.count("\n") == 1


def test_the_doctor_gives_a_remedy_for_each_failure_even_with_no_settings(router):
    assert re.search("^ok +broker +127.0.0.1", router.run("doctor")[1], flags=re.MULTILINE)
    (router.root / "agent.toml").unlink()
    status, output = router.run("doctor")
    assert status == 1
    assert {"settings", "hostapd", "iw", "tc", "nftables", "clock", "broker"} <= set(
        re.findall(r"(?m)^\w+ +(\w+)", output)
    )
    assert "iw is not installed" in output
    assert len(re.findall(r"(?m)^FAIL.*\n {16}\S", output)) == output.count("FAIL")


@pytest.mark.security
def test_after_enrolment_it_reaches_the_shipped_broker_with_no_more_settings(router, tmp_path, controllers):
    (router.root / "bin/openssl").symlink_to(program("openssl", "openssl"))
    for name in ("ap", "zone", "broker_host", "broker_port"):
        del router.settings[name]
    router.configure()
    assert "airlease-agent enrol" in router.run("run")[1]
    market = SecureMarket(tmp_path, controllers)
    try:
        assert router.run("enrol", market.token("flat-12"))[0] == 0
        assert re.search(r"(?m)^ok +broker .* with TLS", router.run("doctor")[1])
        router.start("run")
        status = wait_for(
            lambda: "Earned   0.00" in (shown := router.run("status")[1]) and shown, "a directive"
        )
        assert "flat-12, in zone north" in status
    finally:
        market.broker.stop()


def test_the_daemon_does_without_what_paho_seldom_needs_until_it_does():
    script = """import sys
from ap_agent.daemon import thrift
thrift.defer_imports()
import ap_agent.cli, ap_agent.daemon.loop
from paho.mqtt import client
print("http.client" in sys.modules, "_uuid" in sys.modules)
print(client.urllib.request.getproxies()["mqtt"], client.uuid.uuid4().version, end=" ")
print("http.client" in sys.modules)"""
    said = subprocess.check_output(
        [sys.executable, "-c", script], env={"mqtt_proxy": "socks://proxy"}, text=True
    )
    assert said == "False False\nsocks://proxy 4 True\n"
