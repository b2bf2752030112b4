"""Commands that get SIGKILL at a chosen point of their work on the ledger."""

import itertools
import multiprocessing
import os
import signal
import sys
from types import ModuleType

from click.testing import CliRunner
from sqlalchemy import Engine, event

from controller.cli import main
from controller.ledger.storage.database import Ledger

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    [__name__, *(f"controller.cli.{name}" for name in ("migrate", "period", "run"))]
)


def move_clock(days):
    """The ledger's, for this process."""
    now = Ledger.now
    Ledger.now = lambda ledger, db: now(ledger, db) + days * 86_400


class ForkedController:
    """`airlease run` some days from now, for `Controller.process`. Forking spares each start its imports."""

    def __init__(self, controller, days):
        self._process = _forks.Process(target=_serve, args=(controller.config, controller.log, days))
        self._process.start()

    def poll(self):
        return self._process.exitcode

    def send_signal(self, how):
        if self.poll() is None:
            os.kill(self._process.pid, how)

    def wait(self, seconds):
        self._process.join(seconds)
        assert self.poll() is not None, "the controller did not stop"
        return self.poll()


def start_doomed(arguments, writes, days=0):
    """`airlease`, killed once it has made that many writes, of which a commit is one."""
    process = _forks.Process(target=_run, args=(list(map(str, arguments)), writes, days))
    process.start()
    return process


def was_killed(process):
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def _serve(config, log, days):
    with log.open("a") as file:
        os.dup2(file.fileno(), 2)
    sys.modules["__main__"] = ModuleType("__main__")  # Or the auction's process would import pytest.
    move_clock(days)
    main(["run", "--config", str(config)])


def _run(arguments, writes, days):
    made = itertools.count()

    @event.listens_for(Engine, "commit")
    def write(_):
        if next(made) == writes:
            os.kill(os.getpid(), signal.SIGKILL)

    @event.listens_for(Engine, "before_cursor_execute")
    def execute(db, cursor, statement, *_):
        if statement.split()[0] not in ("SELECT", "PRAGMA", "BEGIN"):
            write(db)

    move_clock(days)
    CliRunner().invoke(main, arguments, catch_exceptions=False)
