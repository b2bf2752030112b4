"""A ledger that a release wrote is packed whole, whatever happens meanwhile."""

import itertools
import shutil
import signal

import psycopg
import pytest
from sqlalchemy import text

from controller.ledger.storage import packing
from tests.releases.test_stored import RUN_A_MARKET
from tests.support.audit import audit
from tests.support.kills import start_doomed, was_killed
from tests.support.processes import airlease, write_config
from tests.support.servers import connect
from tests.support.system import wait_for

pytestmark = [pytest.mark.ledger, pytest.mark.slow]

BY_LEASE = ("statement", "--by", "lease", "--format", "csv", "--config")


def configure(folder, url):
    return write_config(folder / "controller.toml", ledger={"url": url}, enrolment={"required": False})


def copy_of(url, number):
    if url.startswith("sqlite"):
        shutil.copy(file := url.removeprefix("sqlite:///"), f"{file}{number}")
    else:
        server, name = url.rsplit("/", 1)
        with psycopg.connect(f"{server}/postgres", autocommit=True) as db:
            db.execute(f"CREATE DATABASE {name}{number} TEMPLATE {name}")
    return f"{url}{number}"


def test_a_migration_that_is_killed_before_any_of_its_writes_carries_on(release, ledger_url, tmp_path):
    release.run(RUN_A_MARKET, config := configure(tmp_path, ledger_url))
    before, progress = release.airlease(*BY_LEASE, config), set()
    for writes in itertools.count():
        configure(tmp_path, url := copy_of(ledger_url, writes))
        killed = was_killed(start_doomed(["migrate", "-c", config], writes))
        progress.update(airlease("migrate", "-c", config).output.splitlines())
        assert airlease(*BY_LEASE, config).output == before
        assert "The books balance" in airlease("check-ledger", "-c", config).output
        with connect(url) as ledger:
            assert not packing.backlog(ledger)["north"]
        if not killed:
            break
    assert writes > 15 and "The ledger is up to date." in progress
    assert all(any(line.endswith(share) for line in progress) for share in ("(0%)", "(100%)"))
    assert all("is confirmed" in airlease("replay", n, "-c", config).output for n in range(1, 9))


def test_released_controllers_keep_right_books_while_they_are_replaced(
    release, postgres, mosquitto, controllers, fleets, clients
):
    def start(**options):
        return controllers(mosquitto.port, ledger={"url": url}).start(**options)

    def await_payments(controller):
        paid = controller.metric("leases_settled_total", reason="delivered")
        wait_for(lambda: controller.metric("leases_settled_total", reason="delivered") > paid + 20, "pay")

    url, listener = postgres.new_database(), clients(mosquitto.port, "airlease/v1/north/ap/+/directive")
    leader = start(environment=release.environment)
    fleets(leader)
    await_payments(leader)
    standby = start(environment=release.environment)
    assert "(100%)" in leader.cli("migrate").output
    await_payments(leader)

    standby.process.send_signal(signal.SIGSTOP)  # So that the new one is next to lead.
    new = start()
    leader.stop()
    await_payments(new)
    standby.process.send_signal(signal.SIGCONT)
    new.stop(signal.SIGKILL)
    await_payments(standby)
    standby.stop()

    granted = audit(new, listener)
    with new.ledger() as ledger, ledger.reading() as db:
        assert 0 < db.scalar(text("SELECT count(*) FROM leases")) < len(granted)
