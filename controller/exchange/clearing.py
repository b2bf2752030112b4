"""Clearing in another process, so that no auction can hold up MQTT or HTTP."""

import asyncio
import copyreg
import dataclasses
import gc
import multiprocessing
import operator
import os
import signal
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress

from controller.auction.check import violations
from controller.auction.market import AccessPoint, Assignment, Customer, Link, Market, Outcome, Winner
from controller.auction.mechanisms import clear
from controller.ledger.archive import Archive, pack


class ClearingError(Exception):
    """The epoch has no outcome that can be trusted."""


@dataclasses.dataclass(frozen=True, slots=True)
class Cleared:
    outcome: Outcome
    archive: bytes
    seconds: float
    fell_back: bool = False


def clear_and_check(
    market: Market, left_out: Mapping[str, str], mechanism: str, limit_seconds: float | None = None
) -> Cleared:
    started = time.monotonic()
    outcome = clear(market, mechanism, limit_seconds)
    seconds = time.monotonic() - started
    if broken := violations(market, outcome):
        # The violations name customers, and this message is logged.
        raise ClearingError(f"the outcome of {mechanism} breaks {len(broken)} constraints")
    return Cleared(outcome, pack(Archive(market, outcome, left_out)), seconds)


class Clearer:
    """`optimal` gets `exact_seconds`. If that is too little the clock clears the market instead."""

    def __init__(self, mechanism: str, exact_seconds: float) -> None:
        self._mechanism, self._exact_seconds = mechanism, exact_seconds
        self._worker = _Worker()
        self._exact_worker = _Worker() if mechanism == "optimal" else None

    async def clear(self, market: Market, left_out: Mapping[str, str]) -> Cleared:
        if self._exact_worker is None:
            return await self._worker.clear(market, left_out, self._mechanism)
        with suppress(TimeoutError, ClearingError):
            # Building the model is outside the solver's own limit, so there is a second one here.
            async with asyncio.timeout(self._exact_seconds):
                cleared = await self._exact_worker.clear(
                    market, left_out, "optimal", 0.8 * self._exact_seconds
                )
            if not cleared.outcome.cut_short:
                return cleared
        return dataclasses.replace(await self._worker.clear(market, left_out, "clock"), fell_back=True)

    async def warm_up(self) -> None:
        """Import the mechanism before an epoch has to wait for it."""
        market = Market(1, [AccessPoint("ap", 0, 1)], [Customer("customer", 1)], [Link("customer", "ap", 1)])
        await self._worker.clear(market, {}, "clock")
        if self._exact_worker:
            await self._exact_worker.clear(market, {}, "optimal")

    def close(self) -> None:
        self._worker.kill()
        if self._exact_worker:
            self._exact_worker.kill()


class _Worker:
    """One process, replaced whenever it dies or its caller stops waiting."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._pid: asyncio.Future[int] | None = None

    async def clear(
        self, market: Market, left_out: Mapping[str, str], mechanism: str, limit_seconds: float | None = None
    ) -> Cleared:
        loop = asyncio.get_running_loop()
        if self._pool is None or self._pid is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), become_child)
            self._pid = loop.run_in_executor(self._pool, os.getpid)
        try:
            await asyncio.shield(self._pid)
            try:
                return await loop.run_in_executor(
                    self._pool, clear_and_check, market, left_out, mechanism, limit_seconds
                )
            except asyncio.CancelledError:
                self.kill()
                raise
        except BrokenProcessPool:
            self._pid = None
            self.kill()
            raise ClearingError("the auction's process died; it may have run out of memory") from None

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
    gc.set_threshold(200_000)

    def die_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=die_with_parent, daemon=True).start()


def _pickle_by_constructor(kind: type) -> None:
    """Several times faster than a frozen dataclass's default, which matters at a city's count of links."""
    values = operator.attrgetter(*(field.name for field in dataclasses.fields(kind)))
    copyreg.pickle(kind, lambda item: (kind, values(item)))


for _kind in (AccessPoint, Customer, Link, Winner, Assignment):
    _pickle_by_constructor(_kind)
