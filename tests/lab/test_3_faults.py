"""Parts restart, crash and stop. These run on the second router, which has no owner at home."""

import time

import pytest

from tests.lab.machine import run, until
from tests.lab.parts import EPOCH, GRACE

TRACES = ["inet airlease", "bridge airlease", "cake a1: dev br-airlease", "ingress", "ifb-airlease"]


@pytest.fixture(scope="module", autouse=True)
def with_nowhere_else_to_go(lab):
    lab.serve(lab.ap2, lab.phone)
    lab.ap1.configure(paused=True)


def traces():
    state = run("ap2", "sh", "-c", "nft list tables; tc qdisc show; ip -brief link").stdout
    return [trace for trace in TRACES if trace in state]


def test_the_agent_recovers_from_a_hostapd_restart(lab):
    lab.ap2.hostapd.stop()
    until(lambda: lab.phone.bssid() is None, "the phone to lose its AP")
    lab.ap2.start_hostapd()
    until(lambda: lab.ap2.admits(lab.phone), "the access list to be restored")
    assert lab.phone.connect() == lab.ap2.bssid
    assert lab.phone.is_online()
    until(
        lambda: (lab.ap2.status()["lease"] or {}).get("guests", [{}])[0].get("connected"),
        "the agent to see it",
    )
    lab.ap2.configure(paused=True)  # The door works on the new hostapd too.
    until(lambda: lab.phone.bssid() is None, "the phone to be released")
    lab.tablet.start()
    until(lambda: lab.ap2.bssid in lab.tablet.ask("SCAN_RESULTS"), "the tablet to see the AP")
    lab.operator.await_epochs(1)
    assert lab.tablet.events("Trying to authenticate") == 0
    lab.ap2.configure(paused=False)
    lab.serve(lab.ap2, lab.phone)


def test_the_agent_restores_its_rules_and_shapers(lab):
    run("ap2", "nft", "delete table inet airlease; delete table bridge airlease")
    run("ap2", "tc", "qdisc", "del", "dev", "br-airlease", "root")
    until(lambda: traces() == TRACES, "the rules and shapers", timeout=40)
    assert lab.phone.is_online() and not lab.phone.reaches("192.168.0.1")


def test_service_returns_within_two_epochs_of_the_broker(lab):
    with lab.operator.broker_away():
        until(lambda: lab.phone.bssid() is None, "the lease to run out", timeout=EPOCH + GRACE + 10)
        assert lab.ap2.status()["broker_failure"]
        assert lab.ap2.status()["door_shut_by"] == "cut-off"
        last_epoch = lab.operator.epoch()
    returned_at = time.monotonic()
    until(lab.ap2.is_open, "the door to open")
    lab.note(f"the door opened {time.monotonic() - returned_at:.0f} s after the broker's return")
    assert lab.operator.epoch() <= last_epoch + 2
    assert lab.phone.connect() == lab.ap2.bssid and lab.phone.is_online()
    until(lambda: lab.ap2.status()["lease"], "a lease")


def test_a_crashed_agents_guest_loses_access_when_the_lease_ends(lab):
    assert lab.phone.is_online()
    lab.ap2.agent.child.kill()
    killed_at = time.monotonic()
    until(lambda: not lab.phone.reaches(), "the kernel to shut the gate", timeout=EPOCH + GRACE + 10)
    lab.note(f"a killed agent's guest was cut off within {time.monotonic() - killed_at:.0f} s")
    assert lab.phone.bssid() == lab.ap2.bssid  # Nothing but the kernel has acted.
    lab.ap2.start_agent()
    until(lambda: lab.ap2.status().get("lease"), "the next agent to win a lease", timeout=180)
    assert lab.phone.connect() == lab.ap2.bssid and lab.phone.is_online()


def test_stopping_the_agent_undoes_its_changes(lab):
    assert traces() == TRACES
    assert lab.ap2.agent.stop() == 0
    assert traces() == []
    assert lab.ap2.ask("ACCEPT_ACL SHOW") == ""
    until(lambda: lab.phone.bssid() is None, "the phone to be released")
