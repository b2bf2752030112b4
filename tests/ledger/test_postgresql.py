"""PostgreSQL as operators run it: with narrow roles, schemas of their choice, and a pooler."""

import os
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from controller.ledger.billing.statements import imbalances
from controller.ledger.records.settlement import settle
from controller.ledger.storage import leases
from tests.support.examples import commit, delivered, lead, lease
from tests.support.ports import free_port
from tests.support.processes import airlease, write_config
from tests.support.servers import connect
from tests.support.system import listening, program, wait_for

pytestmark = pytest.mark.ledger


def keep_books(url, epochs=1):
    with connect(url) as ledger:
        ledger.migrate("USD")
        lead(ledger)
        for epoch in range(1, epochs + 1):
            commit(ledger, epoch, [lease(epoch)])
            leases.record_delivery(ledger, "north", 1, {}, [settle(lease(epoch), delivered())], 240)
        assert imbalances(ledger) == []


def test_commands_that_only_read_need_only_that(postgres, tmp_path):
    url = postgres.new_database()
    keep_books(url)
    with psycopg.connect(url, autocommit=True) as db:
        db.execute("CREATE ROLE finance LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA public TO finance")
    config = write_config(tmp_path / "controller.toml", ledger={"url": url.replace("airlease@", "finance@")})
    assert "0.001000" in airlease("statement", "--config", config).output
    assert "The books balance" in airlease("check-ledger", "--config", config).output
    assert "has no epoch 2; its last is 1" in airlease("replay", 2, "--config", config).output
    assert "permission denied" in airlease("revoke", "ap1", "--config", config).output


def test_the_urls_own_options_are_kept(postgres, tmp_path):
    url = postgres.new_database()
    with psycopg.connect(url, autocommit=True) as db:
        db.execute("CREATE SCHEMA books")
        keep_books(own := f"{url}?options=-c%20search_path%3Dbooks")
        assert db.execute("SELECT schemaname FROM pg_tables WHERE tablename = 'leases'").fetchall() == [
            ("books",)
        ]
    config = write_config(tmp_path / "controller.toml", ledger={"url": own})
    assert "0.001000" in airlease("statement", "--config", config).output


@pytest.mark.parametrize("mode", ["session", "transaction"])
def test_it_works_through_pgbouncer(postgres, mode):
    url, port = postgres.new_database(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        Path(folder, "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port} user=airlease\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = any\npool_mode = {mode}\nserver_reset_query_always = 1\n"
        )
        command = [program("pgbouncer", "pgbouncer"), "--quiet", f"{folder}/pgbouncer.ini"]
        pooler = subprocess.Popen(command, user="postgres" if os.geteuid() == 0 else None)
        try:
            wait_for(lambda: listening(port), "PgBouncer")
            keep_books(url.replace(f":{postgres.port}/", f":{port}/"), epochs=8)
        finally:
            pooler.terminate()
            pooler.wait()
