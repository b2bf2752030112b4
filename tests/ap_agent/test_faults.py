"""What an agent tells the operator of itself."""

import os
import re

import pytest

from ap_agent import __version__, doctor
from ap_agent.config.model import Router
from ap_agent.daemon.checkup import platform
from ap_agent.interfaces import Rates
from ap_agent.protocol import AgentFault, AgentInfo, decode, encode
from controller.exchange.rules.reports.fleet import FAULTS
from tests.ap_agent.bench import EPOCH, Bench


def next_faults(bench):
    bench.run(2 * EPOCH)
    return {fault.check: fault.stops_offer for fault in bench.bids[-1].agent.faults}


def test_the_owners_limits_and_traffic_look_alike():
    paused, capped, busy = Bench(paused=True), Bench(monthly_cap_gb=0), Bench()
    busy.line.rates = Rates(0, 0)
    for bench in (paused, capped, busy):
        bench.run(2 * EPOCH)
        assert (bench.bids[-1].capacity_mbps, bench.bids[-1].agent) == (0, AgentInfo(__version__))


def test_a_fault_is_blamed_only_while_it_stops_the_offer():
    bench = Bench(radios=2)
    bench.agent.failing_checks = frozenset({"hostapd", "offload"})
    bench.radios[0].up = False
    assert next_faults(bench) == {"hostapd": False, "offload": False} and bench.bids[-1].capacity_mbps
    bench.line.up = False
    assert next_faults(bench) == {"hostapd": False, "offload": True} and not bench.bids[-1].capacity_mbps
    bench.line.up, bench.radios[1].up = True, False
    assert next_faults(bench) == {"hostapd": True, "offload": False}


def test_a_fault_is_told_before_the_doctor_has_found_its_cause():
    bench = Bench()
    bench.line.up = False
    bench.run(2 * EPOCH)
    assert bench.bids[-1].agent.faults == (AgentFault("guests", True),)
    bench.line.up = True
    assert next_faults(bench) == {}


def test_a_line_with_no_rate_is_not_taken_for_a_busy_one():
    bench = Bench()
    bench.line.rates, bench.agent.failing_checks = Rates(0, 0), frozenset({"line"})
    assert next_faults(bench) == {"line": True}


@pytest.mark.parametrize(
    ("text", "start"),
    [
        (b'NAME="OpenWrt"\nVERSION_ID="24.10.2"\nOPENWRT_DEVICE_PRODUCT="Mine"\n', "OpenWrt 24.10.2"),
        (b"PRETTY_NAME='x'\nNAME='Debian GNU/Linux'\r\n", "Debian GNU/Linux"),
        (b"NAME=\xff" + b"n" * 99 + b"\nVERSION_ID=1\x1b[2J\n", "n" * 24 + " 1"),
        (None, "Linux"),
    ],
)
def test_any_release_file_gives_a_platform_that_the_protocol_takes(tmp_path, text, start):
    if text:
        (tmp_path / "os-release").write_bytes(text)
    info = AgentInfo(__version__, platform(tmp_path / "os-release"))
    assert decode(AgentInfo, encode(info)).platform == f"{start} {os.uname().machine}"


def test_the_controller_has_words_for_every_check():
    subjects = {subject for subject, *_ in doctor._checks(Router(("wlan0",), tunnel=True), None)}
    assert subjects | {"settings", "guests"} == FAULTS.keys()
    assert all(re.fullmatch(r"[A-Z].*\.", sentence) for sentence in FAULTS.values())
