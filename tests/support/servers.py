"""Real servers, each started for the test on a free loopback port."""

import getpass
import os
import secrets
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil
import psycopg
import pytest

from controller.ledger.storage.database import Ledger
from tests.support.ports import free_port
from tests.support.system import listening, program, wait_for


class Mosquitto:
    def __init__(self, folder, config=None, port=None, more=""):
        self.port = port or free_port()
        self.config = folder / "mosquitto.conf"
        self.log = folder / "mosquitto.log"
        plain = f"listener {self.port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 100000\n"
        self.config.write_text(f"user {getpass.getuser()}\n{config or plain}{more}")
        self.start()

    def start(self):
        with self.log.open("a") as log:
            command = [program("mosquitto", "mosquitto"), "-c", self.config]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for(lambda: listening(self.port) or self.process.poll() is not None, "Mosquitto")
        assert self.process.poll() is None, self.log.read_text()

    def stop(self):
        self.process.terminate()
        self.process.wait()


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()


class Postgres:
    def __init__(self):
        self.port = free_port()
        self.bin = Path(
            program("pg_ctl", "postgresql", *sorted(Path("/usr/lib/postgresql").glob("*/bin")))
        ).parent
        # PostgreSQL refuses to run as root, and its own user cannot enter pytest's folders.
        self._user = "postgres" if os.geteuid() == 0 else None
        self._folder = Path(tempfile.mkdtemp(prefix="airlease-postgres-"))
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run(
            "initdb", "--no-sync", "--auth=trust", "--username=airlease", "--encoding=UTF8", "--locale=C"
        )
        self.start()

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._run("pg_ctl", "start", "--wait", "--log=log", f"--options={options}")

    def stop(self):
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    @contextmanager
    def frozen(self):
        server = psutil.Process(int((self._folder / "data/postmaster.pid").read_text().split()[0]))
        server.suspend()
        family = [server, *server.children()]
        try:
            for process in family:
                process.suspend()
            yield
        finally:
            for process in family:
                process.resume()

    def remove(self):
        self.stop()
        shutil.rmtree(self._folder)

    def new_database(self):
        name, server = f"test_{secrets.token_hex(4)}", f"postgresql://airlease@127.0.0.1:{self.port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as db:
            db.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"

    def _run(self, name, *arguments):
        command = [self.bin / name, "--pgdata=data", *arguments]
        subprocess.run(command, cwd=self._folder, user=self._user, check=True, stdout=subprocess.DEVNULL)


@pytest.fixture(scope="session")
def postgres():
    server = Postgres()
    yield server
    server.remove()


@pytest.fixture(params=["sqlite", "postgresql"])
def ledger_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/ledger.db"
    return request.getfixturevalue("postgres").new_database()


def connect(url, **options):
    return Ledger(url.replace("postgresql:", "postgresql+psycopg:"), **options)


@pytest.fixture
def ledger(ledger_url):
    with connect(ledger_url) as opened:
        opened.migrate("USD")
        yield opened


@pytest.fixture
def dated(ledger_url):
    """A ledger whose time is `dated.time`."""
    with connect(ledger_url, clock=lambda: opened.time) as opened:
        opened.time = 1_800_000_000
        opened.migrate("USD")
        yield opened
