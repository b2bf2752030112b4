"""Clearing with the search in another process, so that no auction can hold up MQTT or HTTP."""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass

from controller.auction import compiled
from controller.auction.check import violations
from controller.auction.market import AccessPoint, Customer, Link, Market, Outcome
from controller.auction.mechanisms import Lot, announce, clear, decide, pose
from controller.auction.problem import Award
from controller.exchange.worker import Worker
from controller.ledger.archive import begin_archive

_LINKS_PER_CUSTOMER = 10
"""A generous guess, used only to compile the search before a large market needs it."""


class ClearingError(Exception):
    """The epoch has no outcome that can be trusted."""


@dataclass(frozen=True, slots=True)
class Cleared:
    outcome: Outcome
    archive: bytes
    seconds: float
    fell_back: bool = False


def clear_here(market: Market, left_out: Mapping[str, str], mechanism: str) -> Cleared:
    """As `Clearer.clear` does, but in this process and with no time limit."""
    started = time.monotonic()
    outcome = clear(market, mechanism)
    return _checked(market, outcome, begin_archive(market, left_out), time.monotonic() - started, False)


def _checked(
    market: Market,
    outcome: Outcome,
    finish_archive: Callable[[Outcome], bytes],
    seconds: float,
    fell_back: bool,
) -> Cleared:
    if broken := violations(market, outcome):
        # The violations name customers, and this message is logged.
        raise ClearingError(f"the outcome of {outcome.mechanism} breaks {len(broken)} constraints")
    return Cleared(outcome, finish_archive(outcome), seconds, fell_back)


class Clearer:
    """`optimal` gets `exact_seconds`. If that is too little the clock clears the market instead."""

    def __init__(self, mechanism: str, exact_seconds: float) -> None:
        self._mechanism, self._exact_seconds = mechanism, exact_seconds
        self._worker = Worker()
        self._exact_worker = Worker() if mechanism == "optimal" else None
        self._compiling: asyncio.Task[None] | None = None

    async def clear(self, market: Market, left_out: Mapping[str, str]) -> Cleared:
        lot = await asyncio.to_thread(pose, market)
        (mechanism, award, seconds), finish_archive = await asyncio.gather(
            self._decide(lot), asyncio.to_thread(begin_archive, market, left_out)
        )
        outcome = await asyncio.to_thread(announce, market, lot, mechanism, award)
        return await asyncio.to_thread(
            _checked, market, outcome, finish_archive, seconds, mechanism != self._mechanism
        )

    async def warm_up(self) -> None:
        """Import the mechanism before an epoch has to wait for it."""
        lot = pose(
            Market(1, [AccessPoint("ap", 0, 1)], [Customer("customer", 1)], [Link("customer", "ap", 1)])
        )
        await self._worker.call(decide, lot, "clock")
        if self._exact_worker:
            await self._exact_worker.call(decide, lot, "optimal")

    def expect(self, customers: int) -> None:
        """Use the time before the close to compile the search, once the market looks like needing it."""

        async def compile_search() -> None:
            with suppress(BrokenProcessPool):
                await self._worker.call(compiled.prepare)

        if self._compiling is None and customers * _LINKS_PER_CUSTOMER >= compiled.FROM_LINKS:
            self._compiling = asyncio.create_task(compile_search())

    def close(self) -> None:
        self._worker.kill()
        if self._exact_worker:
            self._exact_worker.kill()

    async def _decide(self, lot: Lot) -> tuple[str, Award, float]:
        started = time.monotonic()
        if self._exact_worker:
            with suppress(TimeoutError, BrokenProcessPool):
                # Building the model is outside the solver's own limit, so there is a second one here.
                async with asyncio.timeout(self._exact_seconds):
                    award = await self._exact_worker.call(decide, lot, "optimal", 0.8 * self._exact_seconds)
                if not award.cut_short:
                    return "optimal", award, time.monotonic() - started
        mechanism = "clock" if self._exact_worker else self._mechanism
        try:
            return mechanism, await self._worker.call(decide, lot, mechanism), time.monotonic() - started
        except BrokenProcessPool:
            raise ClearingError("the auction's process died; it may have run out of memory") from None
