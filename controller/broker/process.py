"""Runs Mosquitto for as long as the controller runs."""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import structlog

from controller.files import InputError

log = structlog.get_logger()

_LOOK_SECONDS = 1.0
_PR_SET_PDEATHSIG = 1
_RUNNING = re.compile(r"mosquitto version \S+ running")


def find_mosquitto() -> str:
    # Debian keeps it in /usr/sbin, which is not on an ordinary user's path.
    path = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
    if (program := shutil.which("mosquitto", path=path)) is None:
        raise InputError("Mosquitto is not installed; on Debian, run `sudo apt install mosquitto`")
    return program


@contextmanager
def own_mosquitto(file: Path, *watched: Path) -> Iterator[None]:
    """It is listening on entry. It is started again if it ends, and reloaded when a watched file changes."""
    broker, leaving = _Mosquitto(file), threading.Event()
    if not broker.is_listening:
        raise InputError(f"Mosquitto did not start with {file}: {broker.last_words()}")

    def watch() -> None:
        nonlocal broker
        read_at = list(map(_changed_at, watched))
        while not leaving.wait(_LOOK_SECONDS):
            if (status := broker.process.poll()) is not None:
                log.error("mosquitto_ended", status=status, detail=broker.last_words())
                try:
                    broker = _Mosquitto(file)
                except InputError as error:
                    log.error("mosquitto_not_started", detail=str(error))
            elif (changed_at := list(map(_changed_at, watched))) != read_at:
                read_at = changed_at
                broker.process.send_signal(signal.SIGHUP)
                log.info("mosquitto_reloaded")
        broker.stop()

    watcher = threading.Thread(target=watch, name="mosquitto")
    watcher.start()
    try:
        yield
    finally:
        leaving.set()
        watcher.join()


def _changed_at(file: Path) -> int | None:
    with suppress(OSError):
        return file.stat().st_mtime_ns
    return None


class _Mosquitto:
    def __init__(self, file: Path) -> None:
        # Left behind by a controller that was killed, it would hold the ports against the next one.
        prctl = getattr(ctypes.CDLL(None), "prctl", None)
        end_with_us = partial(prctl, _PR_SET_PDEATHSIG, int(signal.SIGTERM)) if prctl else None
        try:
            self.process = subprocess.Popen(
                [find_mosquitto(), "-c", file.absolute()],
                cwd=file.parent,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
                preexec_fn=end_with_us,
                start_new_session=True,  # Ctrl-C is for the controller, which needs its broker to the end.
            )
        except OSError as error:
            raise InputError(f"cannot start Mosquitto in {file.parent}: {error.strerror}") from None
        self.is_listening = False
        self._lines: deque[str] = deque(maxlen=3)
        self._has_begun = threading.Event()
        self._reader = threading.Thread(target=self._read, name="mosquitto-log", daemon=True)
        self._reader.start()
        # A file that sends the log elsewhere never tells us that it listens.
        if not self._has_begun.wait(30):
            self.is_listening = True

    def last_words(self) -> str:
        self._reader.join(_LOOK_SECONDS)
        return "; ".join(self._lines)

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for line in map(str.strip, output):
                self._lines.append(line)
                (log.warning if "error" in line.lower() else log.debug)("mosquitto_said", detail=line)
                if _RUNNING.search(line):
                    log.info("mosquitto_started", pid=self.process.pid)
                    self.is_listening = True
                    self._has_begun.set()
        self._has_begun.set()
