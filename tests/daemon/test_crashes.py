import asyncio
import os
import random
import signal
import subprocess
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from controller.ledger.billing import periods
from controller.ledger.billing.statements import statement
from controller.ledger.storage import leases
from controller.messaging.connection import Connection
from controller.messaging.messages import zone_topic
from controller.messaging.tunnels import GATEWAY_NEWS, ROSTER
from controller.simulation.fleet import Fleet
from controller.simulation.gateway import SimulatedGateway
from tests.support.audit import audit
from tests.support.kills import ForkedController, start_doomed, was_killed
from tests.support.system import program, wait_for

pytestmark = [pytest.mark.ledger, pytest.mark.security]

DIRECTIVES = "airlease/v1/north/ap/+/directive"
KILLS = int(os.environ.get("KILLS", 50))
MOST_DAYS = 100


class TunnelledFleet(Fleet):
    """Demand sent while the controller is down is lost, so this operator sends all of it every epoch."""

    def __init__(self, city, zone, epoch_seconds, broker):
        super().__init__(city, zone, epoch_seconds, broker)
        self._gateway, self._news = SimulatedGateway(city, self._tell), zone_topic(zone, "gateway")
        self._line = Connection(broker, [zone_topic(zone, "tunnels")], self._answer, lambda _: None, 1)

    async def run(self):
        await asyncio.gather(self._line.run(), super().run())

    def live_one_epoch(self, turn):
        self.city.step()
        self.send_demand(self.city.walkers)

    def _answer(self, topic, payload, retained):
        roster = ROSTER.validate_json(payload)
        self._gateway.answer(roster.epoch, roster.tunnels)

    def _tell(self, news):
        self._line.publish_event(self._news, GATEWAY_NEWS.dump_json(news))


def closed_periods(ledger):
    with ledger.reading() as db:
        return [(period, periods.read_payouts(db, period.number)) for period in periods.read_periods(db)]


def gateway_views(ledger):
    """By open lease or welcome, None where the ledger has no word from the gateway."""
    return {lease: evidence.gateway for lease, evidence in leases.read_open_leases(ledger, "north")}


def await_leases_seen_by_the_gateway(ledger):
    def seen():
        return {lease: view for lease, view in gateway_views(ledger).items() if view and not lease.welcome}

    return wait_for(seen, "the gateway's evidence")


@pytest.mark.timeout(240 + 30 * KILLS)
@pytest.mark.parametrize(
    ("kills", "engine"),
    [
        (3, "sqlite"),
        pytest.param(KILLS, "sqlite", marks=pytest.mark.slow, id="many-sqlite"),
        pytest.param(KILLS // 2, "postgresql", marks=pytest.mark.slow, id="many-postgresql"),
    ],
)
def test_sigkill_loses_no_lease_and_pays_none_twice(
    mosquitto, controllers, fleets, clients, request, kills, engine
):
    """The days go by between kills. Beside each controller, a `period close` may be killed too."""
    url = {"url": request.getfixturevalue("postgres").new_database()} if engine == "postgresql" else {}
    # Epochs this short keep the controller inside a close or a settlement for much of the time.
    market, welcome = {"epoch_seconds": 0.1, "grace_seconds": 1}, {"rate_per_hour": 5, "rest_seconds": 0.2}
    welcome |= {"per_ap_per_hour": 10_000, "per_customer_per_hour": 10_000}
    sections = {"market": market, "welcome": welcome, "ledger": url, "presence": {"gateway": True}}
    controller = controllers(mosquitto.port, **sections)
    listener, rng = clients(mosquitto.port, DIRECTIVES), random.Random(kills)
    fleets(controller, kind=TunnelledFleet, city={"phones": "real"})
    before, closed, witnessed, tally, today = {}, [], {}, Counter(), datetime.now(UTC).date()

    def close_period(last_day, writes, days):
        return start_doomed(["period", "close", "--to", last_day, "-c", controller.config], writes, days)

    for kill in range(kills):
        heard, days = len(listener.received), kill * min(kills, MOST_DAYS) // kills
        controller.process = ForkedController(controller, days)
        wait_for(
            lambda heard=heard: any(b'"guests":[' in payload for _, payload in listener.received[heard:]),
            "leases",
        )
        if kill == 0:  # Most lives are too short to store any.
            with controller.ledger() as ledger:
                witnessed |= await_leases_seen_by_the_gateway(ledger)
        next_day = closed[-1][0].last_day + timedelta(days=1) if closed else today
        closing = close_period(next_day, rng.randrange(12), days)
        time.sleep(rng.uniform(0, 0.4))  # The random moment.
        controller.stop(signal.SIGKILL)
        tally["closings_killed"] += was_killed(closing)

        after = audit(controller, listener)
        for key, lease in before.items():
            assert after[key].amount_micros == lease.amount_micros
            assert lease.paid_micros in (None, after[key].paid_micros)
        with controller.ledger() as ledger:
            earlier, closed = closed, closed_periods(ledger)
            assert closed[: len(earlier)] == earlier
            for lease, view in gateway_views(ledger).items():
                assert view or lease not in witnessed, "the gateway's evidence was lost"
                witnessed |= {lease: view} if view else {}
        before = after
        del listener.received[:heard]

    controller.process = ForkedController(controller, days + 2)
    controller.await_ready().wait_epochs(controller.settings.settlement.deadline_epochs + 2)
    controller.stop()
    last_day = today + timedelta(days=days + 1)
    assert not was_killed(close_period(last_day, None, days + 2))
    final = audit(controller, listener)
    assert all(final[key].paid_micros is not None for key in before)
    assert any(final[key].paid_micros for key in before)
    assert "welcome:delivered" in controller.cli("statement", "--by", "reason").output
    seen = [(final[lease.epoch, lease.ap], view) for lease, view in witnessed.items() if not lease.welcome]
    assert all((record.carried_bytes or 0) <= view.carried_bytes for record, view in seen)
    assert seen

    with controller.ledger() as ledger:
        end = datetime.combine(last_day + timedelta(days=1), datetime.min.time(), UTC)
        lines, closed = list(statement(ledger, "owner", None, end)), [p for p, _ in closed_periods(ledger)]
    paid_out = sum(period.payout_micros for period in closed)
    assert paid_out + closed[-1].carried_forward_micros == sum(line.paid_micros for line in lines)
    tally.update(kills=kills, periods=len(closed), leases=len(final), seen_by_the_gateway=len(seen))
    print(dict(tally, welcomes=sum(line.welcomes for line in lines)))


def test_with_a_full_disk_it_stops_leasing_says_why_and_recovers(
    mosquitto, controllers, fleets, clients, tmp_path
):
    disk = tmp_path / "disk"
    disk.mkdir()
    own_mounts = [program("unshare", "util-linux"), "--map-root-user", "--mount"]
    mount = [*own_mounts, "sh", "-c", 'mount -t tmpfs -o size=16m disk "$0" && exec "$@"', disk]
    if subprocess.run([*mount, "true"]).returncode:
        pytest.skip("needs user namespaces, to mount a small disk")
    controller = controllers(mosquitto.port, ledger={"url": f"sqlite:///{disk}/ledger.db"}).start(mount)
    fleet, listener = fleets(controller), clients(mosquitto.port, DIRECTIVES)
    wait_for(lambda: controller.metric("paid_money_total"), "payments")

    filler = Path(f"/proc/{controller.process.pid}/root{disk}/filler")
    with suppress(OSError):
        filler.write_bytes(bytes(17 << 20))
    wait_for(lambda: controller.events("epoch_not_leased"), "an epoch to fail")
    assert "disk is full" in controller.events("epoch_not_leased")[0]["cause"]
    wait_for(lambda: not any(walker.phone.router for walker in fleet.city.walkers), "the leases to run out")
    assert "disk is full" in controller.http.get("/readyz").text
    assert controller.metric("ledger_up") == 0
    assert (
        max(directive["epoch"] for directive in listener.documents(""))
        == controller.get()["last_epoch"]["epoch"]
    )

    filler.unlink()
    wait_for(
        lambda: controller.ready() and any(walker.phone.router for walker in fleet.city.walkers), "service"
    )
