"""docs/field-trial.md, step by step, with the shipped units.

The steps build on each other. A scenario run alone takes the earlier steps first.

Emulated, an operator's command takes half a minute, so those that can wait run in a second terminal.
"""

import re
import socket
import time
from pathlib import Path

import pytest

from tests.lab.machine import run, until
from tests.lab.parts import KNOWS_PSK, PASSPHRASE
from tests.lab.systemd.guide import CLONE, PATIENCE, ROOT, blocks, commands, section

NET_ADMIN, NET_RAW = 1 << 12, 1 << 13
SETTINGS = Path(re.search("Write `(.*?)`", section("1. "))[1])
NO_NAT = (
    "table ip no_nat { chain out { type filter hook output priority raw; ip saddr 10.77.0.1 notrack; }; }"
)


TAKEN = []


@pytest.fixture(autouse=True)
def after_the_earlier_steps(request, trial):
    scenarios = [value for name, value in globals().items() if name.startswith("test_")]
    for earlier in scenarios[len(TAKEN) : scenarios.index(request.function)]:
        earlier(trial)
    TAKEN[:] = scenarios[: scenarios.index(request.function) + 1]


def step(number):
    return commands(section(f"{number}. "))


def devices():
    """The agent's own."""
    return {name for _, name in socket.if_nameindex()} & {"wg-airlease", "ifb-airlease"}


def tables(host=None):
    return run(host, "nft", "list", "tables").stdout


def test_the_controller_starts_and_reaches_the_broker(trial):
    trial.server.type(*step(1))
    (settings,) = blocks(section("1. "), "toml")
    SETTINGS.write_text(settings)
    (check,) = (line for line in step(2) if "check-config" in line)
    for line in (*step(2), *step(3)):
        (trial.server.begin if line == check else trial.server.type)(line)
    assert "is valid" in trial.server.finish(check)[0]
    trial.controller.await_log("broker_connected")


def test_systemctl_reloads_the_controller(trial):
    pid = trial.controller["MainPID"]
    trial.server.type("systemctl reload airlease")
    trial.controller.await_log("settings_reloaded")
    assert trial.controller["MainPID"] == pid


def test_an_owner_joins_with_a_token_and_the_settings_that_join_prints(trial):
    enrol_first, enrol_second, join = step(4)
    trial.server.begin(enrol_first, *step(5), enrol_second)
    debian = commands(section("Install", "agent.md"))
    trial.ap.type(*(line.removeprefix("sudo ") for line in debian if line.startswith("sudo install ")))
    trial.start_owners_wifi()
    trial.gateway.await_log("door_opened")
    trial.controller.await_log("epoch_cleared")
    (token,) = trial.server.finish(enrol_first)
    trial.follow(*trial.ap.type(join, TOKEN=token.strip()))
    trial.await_door()
    assert trial.agent["DropInPaths"] == ""


def test_a_phone_with_the_profile_is_online_and_doctor_finds_nothing_wrong(trial):
    trial.server.finish(*step(5))
    trial.switch_on_phone()
    trial.await_online()
    assert trial.phone.address.startswith("100.12")
    trial.server.begin(step(6)[0])
    assert "the gateway signs guests in" in trial.ap.type("airlease-agent doctor")[0]


def test_each_service_has_only_the_powers_that_its_unit_gives(trial):
    for unit, powers in zip(trial.units, (0, NET_ADMIN, NET_ADMIN | NET_RAW), strict=True):
        process = unit.process()
        assert (int(process["CapEff"], 16), process["NoNewPrivs"], process["Seccomp"]) == (powers, "1", "2")
        assert process["Uid"].startswith("0\t") == (unit is trial.agent)
        its_view = ("nsenter", "--mount", "--target", process["Pid"])
        assert "Read-only" in run(None, *its_view, "touch", "/etc/airlease/written", check=False).stderr
        for hidden in (CLONE, Path("/tmp/phone1")):
            assert (
                hidden.exists()
                and hidden.name not in run(None, *its_view, "ls", hidden.parent).stdout.split()
            )


def test_the_auction_leases_the_ap_and_pays_for_it(trial):
    _, replay = step(6)
    trial.server.begin(replay, *step(7), EPOCH=trial.await_paid_lease())
    assert len(trial.status()["lease"]["guests"]) == 1


def test_a_reload_changes_the_price_and_keeps_the_guest(trial):
    trial.await_online()
    pid, departures = trial.agent["MainPID"], trial.phone.events("CTRL-EVENT-DISCONNECTED")
    file = Path("/etc/airlease/agent.toml")
    file.write_text(re.sub("price_per_hour = .*", "price_per_hour = 0.07", file.read_text()))
    trial.ap.type("systemctl reload airlease-agent")
    until(lambda: trial.status()["price_micros_per_hour"] == 70_000, "the new price")
    assert trial.phone.is_online()
    assert (trial.agent["MainPID"], trial.phone.events("CTRL-EVENT-DISCONNECTED")) == (pid, departures)


def test_a_killed_agent_is_cleaned_up_after_and_started_again(trial):
    assert len(devices()) == 2 and "airlease" in tables()
    trial.ap.type("systemctl kill --kill-whom=main --signal=KILL airlease-agent")
    until(lambda: not devices() and "airlease" not in tables(), "the clean-up", timeout=PATIENCE)
    clean_at = time.monotonic()
    assert not trial.phone.reaches(seconds=1)

    until(trial.status, "the new agent", timeout=PATIENCE, pause=2)
    assert trial.agent["NRestarts"] == "1"
    assert clean_at < int(trial.agent["ExecMainStartTimestampMonotonic"]) / 1e6, "the new agent did it"
    trial.await_door()
    trial.await_online()


def test_replay_confirms_the_lease_and_the_statement_pays_its_owner(trial):
    status, why, statement, _ = trial.server.finish(*step(6), *step(7))
    assert re.search("1 (bidding|leased), 1 never-joined", status)
    assert "is confirmed" in why and "Winners: 1. Offloaded: 1." in why
    assert "First owner" in statement and "Second owner" not in statement
    assert float(re.findall(r"\d+\.\d+", statement.partition("Total")[2])[1]) > 0
    assert Path("/var/lib/airlease/first-backup.db").stat().st_size


def test_a_restart_of_the_gateway_leaves_its_tunnels_up(trial):
    def tunnel():
        return run("server", "cat", "/sys/class/net/wg-airlease/ifindex").stdout

    before = tunnel()
    trial.server.type("systemctl restart airlease-gateway")
    assert tunnel() == before and trial.phone.is_online()


def test_the_controller_restarts_with_the_settings_for_no_gateway(trial):
    text = re.sub(r"\[presence\]\n(.+\n)*", "", SETTINGS.read_text()).replace('"passpoint"', '"psk"')
    SETTINGS.write_text(re.sub("realm = .*", f'passphrase = "{PASSPHRASE}"', text))
    trial.server.type("systemctl restart airlease")
    assert trial.controller["NRestarts"] == "0"


def test_the_agent_and_the_gateway_stop_cleanly_and_leave_nothing_in_the_kernel(trial):
    trial.ap.type("systemctl stop airlease-agent")
    trial.gateway.await_log('"adopted": true')
    assert "airlease" in tables("server")
    trial.server.type("systemctl stop airlease-gateway")
    assert trial.agent["Result"] == trial.gateway["Result"] == "success"
    assert trial.gateway["NRestarts"] == "0"
    assert not devices() and tables() == tables("server") == ""
    assert "wg-airlease" not in run("server", "ip", "link").stdout


def test_without_a_gateway_the_sandboxed_agent_tests_the_guest_path_and_finds_a_lack_of_nat(trial):
    trial.phone.stop()
    trial.ap.type("ifdown br-airlease")
    run(None, "nft", "-f", "-", script=NO_NAT)
    trial.controller.await_log("leading", times=2)
    trial.server.begin(*commands(section("Without a gateway")))
    trial.follow(*trial.ap.type("airlease-agent join"))

    # It gets this far only with an offer from dnsmasq, and an answer to the router's own ping.
    until(lambda: "it needs NAT" in str(trial.status()), "the self-test to fail", timeout=PATIENCE, pause=2)
    assert trial.status()["offer_mbps"] == 0
    run(None, "nft", "delete table ip no_nat")
    trial.await_door()


def test_without_a_gateway_a_phone_in_the_demand_file_is_leased_the_owners_line(trial):
    trial.server.finish(*commands(section("Without a gateway")))
    mac = re.search(r"phone1,([\w:]+),", section("Without a gateway"))[1]
    trial.phone.start(('ssid="Operator WiFi"', *KNOWS_PSK), mac=mac)
    trial.await_online()
    assert trial.phone.address.startswith("10.77.")
    assert len(trial.await_lease()["guests"]) == 1


def test_every_command_of_the_guide_has_succeeded(trial):
    guide = (ROOT / "docs/field-trial.md").read_text()
    assert set(commands(guide)) <= trial.server.succeeded | trial.ap.succeeded
