import random
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from controller.simulation.fleet import Fleet
from tests.support.audit import audit
from tests.support.system import program, wait_for

pytestmark = [pytest.mark.ledger, pytest.mark.security]

DIRECTIVES = "airlease/v1/north/ap/+/directive"


class EagerFleet(Fleet):
    """A restarted controller knows no demand, so this operator sends all of it every epoch."""

    def live_one_epoch(self, turn):
        self.city.step()
        self.send_demand(self.city.walkers)


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    ("kills", "engine"),
    [
        (3, "sqlite"),
        pytest.param(100, "sqlite", marks=pytest.mark.slow),
        pytest.param(30, "postgresql", marks=pytest.mark.slow),
    ],
)
def test_sigkill_loses_no_lease_and_pays_none_twice(
    mosquitto, controllers, fleets, clients, request, kills, engine
):
    ledger = {"url": request.getfixturevalue("postgres").new_database()} if engine == "postgresql" else {}
    # Epochs this short keep the controller inside a close or a settlement for much of the time.
    market, welcome = {"epoch_seconds": 0.1, "grace_seconds": 1}, {"rate_per_hour": 5, "rest_seconds": 0.2}
    welcome |= {"per_ap_per_hour": 10_000, "per_customer_per_hour": 10_000}
    controller = controllers(mosquitto.port, market=market, welcome=welcome, ledger=ledger)
    listener, rng, before = clients(mosquitto.port, DIRECTIVES), random.Random(kills), {}
    fleets(controller, kind=EagerFleet, city={"phones": "real"})
    for _ in range(kills):
        heard = len(listener.received)
        controller.start(wait=False)
        wait_for(
            lambda heard=heard: any(b'"guests":[' in payload for _, payload in listener.received[heard:]),
            "leases",
        )
        time.sleep(rng.uniform(0, 0.4))  # The random moment.
        controller.stop(signal.SIGKILL)
        after = audit(controller, listener)
        for key, lease in before.items():
            assert after[key].amount_micros == lease.amount_micros
            assert lease.paid_micros in (None, after[key].paid_micros)
        before = after
        del listener.received[:heard]

    controller.start().wait_epochs(controller.settings.settlement.deadline_epochs + 2)
    controller.stop()
    final = audit(controller, listener)
    assert all(final[key].paid_micros is not None for key in before)
    assert any(final[key].paid_micros for key in before)
    assert "welcome:delivered" in controller.cli("statement", "--by", "reason").output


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
