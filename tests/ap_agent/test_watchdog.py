"""What the agent does while the controller is not heard, and how its logs are ranked."""

import os
import re
import subprocess
import sys

import pytest

from ap_agent.daemon.watchdog import Watchdog
from tests.ap_agent.bench import Bench, guest
from tests.support.system import ROOT


def remedies(interval, unsettled=False):
    """By the second at which each is due, up to the restart."""
    watchdog, steps = Watchdog(0), {}
    for now in range(0, 10**6, 5):
        if remedy := watchdog.remedy(now, interval, unsettled):
            steps[now] = remedy
            if remedy == "restart":
                break
    return steps


def test_it_reconnects_ever_more_seldom_and_restarts_after_an_hour():
    assert remedies(30) == dict.fromkeys((120, 240, 480, 960, 1920), "reconnect") | {3600: "restart"}


def test_accounts_that_a_restart_would_lose_put_it_off_for_a_day():
    assert max(remedies(30, unsettled=True)) == 86_400
    bench = Bench()
    assert not bench.agent.has_accounts
    bench.lease(guest())
    bench.run(600)
    assert bench.agent.has_accounts


@pytest.mark.parametrize(
    ("interval", "first", "restart"), [(0.5, 60, 3600), (300, 1200, 3600), (3600, 14_400, 43_200)]
)
def test_its_patience_follows_the_pace_of_directives(interval, first, restart):
    steps = remedies(interval)
    assert (min(steps), max(steps)) == (first, restart)


def test_one_directive_ends_the_silence():
    watchdog = Watchdog(0)
    assert watchdog.silent_seconds(100) is None
    assert watchdog.remedy(3000, 30, False) == "reconnect" and watchdog.silent_seconds(3001) == 3001
    watchdog.heard(3590)
    assert watchdog.remedy(3700, 30, False) is None and watchdog.silent_seconds(3700) is None


def test_neither_procd_nor_systemd_gives_up_on_it():
    assert re.search(r"respawn \d+ \d+ 0\n", (ROOT / "deploy/openwrt/files/airlease.init").read_text())
    unit = (ROOT / "systemd/airlease-agent.service").read_text().splitlines()
    assert {"StartLimitIntervalSec=0", "Restart=on-failure", "RestartPreventExitStatus=2"} <= set(unit)


LOG = """import logging, os, sys, syslog
from ap_agent.daemon import logs
syslog.syslog = lambda priority, line: print(priority, line, file=sys.stderr)
if sys.argv[1] == "journal":
    os.environ["JOURNAL_STREAM"] = "%d:%d" % (os.fstat(2).st_dev, os.fstat(2).st_ino)
logs.configure(sys.argv[1] == "syslog")
logging.info("up")
logging.warning("down")"""


@pytest.mark.parametrize(
    ("place", "logged"),
    [
        ("syslog", "6 INFO up\n4 WARNING down\n"),
        ("journal", "<6>INFO up\n<4>WARNING down\n"),
        ("terminal", "INFO up\nWARNING down\n"),
    ],
)
def test_each_line_has_its_own_priority(place, logged):
    inherited = os.environ | {"JOURNAL_STREAM": "1:1"}
    command = [sys.executable, "-S", "-c", LOG, place]
    assert subprocess.run(command, cwd=ROOT, env=inherited, capture_output=True, text=True).stderr == logged
