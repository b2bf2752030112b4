"""A child process that runs functions. It is replaced when it dies, freezes or its caller stops waiting."""

import asyncio
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

import psutil

from controller.garbage import collect_less_often

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")


class FrozenError(BrokenProcessPool):
    """The process had work, and for a while used no CPU at all."""


class Worker:
    def __init__(self, frozen_seconds: float = 5.0) -> None:
        self._frozen_seconds = frozen_seconds
        self._pool: ProcessPoolExecutor | None = None
        self._pid: asyncio.Future[int] | None = None

    async def call(self, function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        """Raises BrokenProcessPool if the process dies or freezes. One that is merely slow is waited for."""
        loop = asyncio.get_running_loop()
        if self._pool is None or self._pid is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), become_child)
            self._pid = loop.run_in_executor(self._pool, os.getpid)
        try:
            pid = await asyncio.shield(self._pid)
            try:
                return await self._watch(pid, loop.run_in_executor(self._pool, function, *arguments))
            except (asyncio.CancelledError, FrozenError):
                self.kill()
                raise
        except BrokenProcessPool:
            self._pid = None
            self.kill()
            raise

    async def _watch(self, pid: int, work: asyncio.Future[Result]) -> Result:
        used, since = None, time.monotonic()
        try:
            while not (await asyncio.wait([work], timeout=self._frozen_seconds / 5))[0]:
                with suppress(psutil.Error):  # It has died, which the pool is about to say.
                    if (now_used := psutil.Process(pid).cpu_times()[:2]) != used:
                        used, since = now_used, time.monotonic()
                if time.monotonic() - since >= self._frozen_seconds:
                    raise FrozenError
            return work.result()
        finally:
            work.cancel()

    def kill(self) -> None:
        if self._pid and self._pid.done() and not self._pid.exception():
            with suppress(ProcessLookupError):
                os.kill(self._pid.result(), signal.SIGKILL)
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
        self._pool = self._pid = None


def become_child() -> None:
    """End when the parent says so or dies, and not on a signal that was sent to the whole group."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    collect_less_often()

    def die_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=die_with_parent, daemon=True).start()
