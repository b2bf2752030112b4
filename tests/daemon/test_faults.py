"""Real controllers, Mosquitto and PostgreSQL, with real agents on simulated radios."""

import asyncio
import dataclasses
import math
import random
import signal
import time
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from controller.ledger.storage import terms
from controller.settings.model import BrokerSettings
from controller.simulation.fleet import Fleet
from tests.support.audit import audit
from tests.support.system import program, wait_for

pytestmark = pytest.mark.faults

PACES = [
    pytest.param((1.5, 3), id="quick"),
    pytest.param((6, 3), id="default grace", marks=pytest.mark.slow),
]
"""Seconds of epoch and of grace. Only the longer epochs leave a busy machine room to be held to the clock."""
OWNERS_LIMIT_MBPS = 8


class WatchedFleet(Fleet):
    """A still city, so that any loss of service is the fault's doing."""

    unreliable = False
    wall_offset = timedelta()
    most_mbps = 0
    fewest_served = 0
    enough = 0
    restored_at = 0
    """When it last came back up to `enough` customers. Infinite while it is short."""

    def served(self):
        return sum(
            bool(w.phone.router and w.phone.mac in w.phone.router.passage.macs) for w in self.city.walkers
        )

    def live_one_epoch(self, turn):
        self.send_demand(self.city.walkers)

    def power_on(self, ap):
        super().power_on(ap)
        self.agents[ap].settings = dataclasses.replace(self.agents[ap].settings, max_mbps=OWNERS_LIMIT_MBPS)

    def wall_clock(self):
        return datetime.now() + self.wall_offset

    def send(self, *message):
        self._carry(super().send, message)

    def receive(self, *message):
        self._carry(super().receive, message)

    def _carry(self, deliver, message):
        if not self.unreliable:
            return deliver(*message)
        for _ in range(random.randint(1, 3)):
            asyncio.get_running_loop().call_later(
                random.expovariate(2 / self._epoch_seconds), deliver, *message
            )
        return None

    def _step(self, ap):
        super()._step(ap)
        self.most_mbps = max(self.most_mbps, *(home.router.passage.down_mbps for home in self.city.homes))
        self.fewest_served = min(
            self.fewest_served, sum(w.phone.router is not None for w in self.city.walkers)
        )
        self.restored_at = (
            min(self.restored_at, time.monotonic()) if self.served() >= self.enough else math.inf
        )


@pytest.fixture(params=PACES)
def trial(request, mosquitto, controllers, fleets, clients):
    epoch_seconds, grace_seconds = request.param
    market = {"epoch_seconds": epoch_seconds, "grace_seconds": grace_seconds, "gain_per_hour": 10}

    class Trial:
        def start(self, ledger=None, environment=None, **fleet_options):
            self._sections = {"market": market, "ledger": ledger or {}}
            self.leader = controllers(mosquitto.port, **self._sections).start(environment=environment)
            self.listen()
            self.fleet = fleets(self.leader, kind=WatchedFleet, **fleet_options)
            wait_for(self.fleet.served, "service")
            self.leader.wait_epochs(2)
            self.full = self.leader.metric("customers_offloaded")
            wait_for(lambda: self.fleet.served() >= self.full > 18, "full service")
            # One customer may be lost to a different packing.
            self.fleet.fewest_served, self.fleet.enough = self.full, self.full - 1
            return self.leader, self.fleet

        def add_standby(self):
            standby = controllers(mosquitto.port, **self._sections).start()
            wait_for(lambda: any(a["ap"] for a in standby.get("/assignments")["assignments"]), "the standby")
            self.leader.wait_epochs(2)
            assert (self.leader.metric("leader"), standby.metric("leader")) == (1, 0)
            return standby

        def listen(self):
            self.listener = clients(mosquitto.port, "airlease/v1/north/ap/+/directive")

        def epoch(self):
            with self.leader.ledger() as ledger:
                return terms.read_pulse(ledger, "north").epoch

        def recovers(self, controller):
            """Call it as the fault ends."""
            ended_at, ended = time.monotonic(), self.epoch()
            wait_for(lambda: self.epoch() >= ended + 2, "two epochs", timeout=8 * epoch_seconds)
            wait_for(lambda: self.fleet.restored_at < math.inf, "service")
            assert self.epoch() <= ended + 2
            if epoch_seconds > grace_seconds:
                assert self.fleet.restored_at <= ended_at + 2 * epoch_seconds
            assert any(lease.paid_micros for lease in audit(controller, self.listener).values())
            assert 0 < self.fleet.most_mbps <= OWNERS_LIMIT_MBPS

    return Trial()


def test_the_broker_restarts_and_every_agent_reconnects_at_once(trial, mosquitto):
    own = {f"ap{n:02}": BrokerSettings(port=mosquitto.port) for n in range(1, 41)}
    controller, fleet = trial.start(aps=40, own_connections=own)
    mosquitto.stop()
    wait_for(lambda: fleet.served() == 0, "the leases to run out")
    assert controller.metric("broker_connected") == 0
    assert controller.metric("epoch_failures_total", cause="broker") > 0
    mosquitto.start()
    trial.listen()
    trial.recovers(controller)
    assert controller.metric("aps_online") == 40


def test_the_database_is_away_for_three_epochs(trial, postgres):
    controller, fleet = trial.start({"url": postgres.new_database()})
    postgres.stop()
    try:
        wait_for(lambda: controller.metric("epoch_failures_total", cause="ledger") >= 3, "three epochs")
        assert (
            controller.http.get("/readyz").status_code
            == controller.http.get("/v1/zones/north").status_code
            == 503
        )
        wait_for(lambda: fleet.served() == 0, "the leases to run out")
    finally:
        postgres.start()
    trial.recovers(controller)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "stopped"])
def test_the_leader_goes_and_nobody_is_dropped(trial, postgres, how):
    leader, fleet = trial.start({"url": postgres.new_database()})
    by_http = [{"id": name, "identity": name, "demand_mbps": 1} for name in ("before", "after")]
    leader.http.post("/v1/zones/north/demand", json={"customers": by_http[:1]}).raise_for_status()
    standby = trial.add_standby()
    leader.http.post("/v1/zones/north/demand", json={"customers": by_http[1:]}).raise_for_status()
    wait_for(lambda: len(standby.get("/assignments")["assignments"]) == 26, "the standby to share all demand")
    leader.stop(how)
    trial.recovers(standby)
    standby.wait_epochs(2)
    assert standby.get()["last_epoch"]["term"] == 2
    assert fleet.fewest_served == trial.full


def test_a_frozen_leader_wakes_to_find_itself_deposed(trial, postgres):
    leader, fleet = trial.start({"url": postgres.new_database()})
    standby = trial.add_standby()
    leader.process.send_signal(signal.SIGSTOP)
    standby.wait_epochs(2)
    leader.process.send_signal(signal.SIGCONT)
    wait_for(lambda: leader.events("deposed"), "the old leader to learn")
    trial.recovers(standby)
    assert (leader.metric("leader"), leader.metric("aps_online"), standby.metric("leader")) == (0, 0, 1)
    assert fleet.fewest_served == trial.full


def test_messages_are_repeated_delayed_and_reordered(trial):
    controller, fleet = trial.start()
    fleet.unreliable = True
    controller.wait_epochs(5)
    assert controller.metric("messages_refused_total", reason="stale") > 0
    fleet.unreliable = False
    trial.recovers(controller)


def test_the_wall_clock_jumps(trial, tmp_path):
    program("faketime", "faketime")
    offset = tmp_path / "offset"
    offset.write_text("+0")
    faked = {
        "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
    }
    controller, fleet = trial.start(environment=faked)
    for hours in (25, -25):
        (tmp_path / "next").write_text(f"{hours:+}h")
        (tmp_path / "next").replace(offset)
        fleet.wall_offset = timedelta(hours=-hours)
        trial.recovers(controller)
        skew = controller.get()["last_epoch"]["closed_at"] - datetime.now().timestamp()
        assert skew == pytest.approx(hours * 3600, abs=60)
    assert fleet.fewest_served == trial.full
    assert controller.metric("epoch_failures_total") == 0
