"""Clearing with the search in another process, so that no auction can hold up MQTT or HTTP."""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import TypeVar

from controller.auction import compiled
from controller.auction.check import Inspector
from controller.auction.market import Market, Outcome
from controller.auction.mechanisms import Lot, announce, clear, decide, pose
from controller.auction.problem import Award
from controller.exchange.rules.award.plan import Cleared as Cleared
from controller.exchange.worker import FrozenError, Worker
from controller.ledger.storage.archive import begin_archive

T = TypeVar("T")

_LINKS_PER_CUSTOMER = 10
"""A generous guess, used only to compile the search before a large market needs it."""


class ClearingError(Exception):
    """The epoch has no outcome that can be trusted."""


class _Clerk:
    """Checks and archives an outcome. What needs only the market is done at once, during the search."""

    def __init__(self, market: Market, left_out: Mapping[str, str]) -> None:
        self._inspector, self._finish_archive = Inspector(market), begin_archive(market, left_out)

    def accept(self, outcome: Outcome, seconds: float, fell_back: bool = False) -> Cleared:
        if broken := self._inspector.violations(outcome):
            # The violations name customers, and this message is logged.
            raise ClearingError(f"the outcome of {outcome.mechanism} breaks {len(broken)} constraints")
        return Cleared(outcome, self._finish_archive(outcome), seconds, fell_back)


def clear_here(market: Market, left_out: Mapping[str, str], mechanism: str) -> Cleared:
    """As `Clearer.clear` does, but in this process and with no time limit."""
    clerk, started = _Clerk(market, left_out), time.monotonic()
    return clerk.accept(clear(market, mechanism), time.monotonic() - started)


async def _idle(worker: Worker, function: Callable[..., object], *arguments: object) -> None:
    """Work done only to save time later, so that its failure is none."""
    with suppress(BrokenProcessPool):
        await worker.call(function, *arguments)


class Clearer:
    """`optimal` gets `exact_seconds`. If that is too little the clock clears the market instead."""

    def __init__(self, mechanism: str, exact_seconds: float) -> None:
        self._mechanism, self._exact_seconds = mechanism, exact_seconds
        self._worker = Worker()
        self._exact_worker = Worker() if mechanism == "optimal" else None
        self.on_frozen: Callable[[], None] = lambda: None
        self._compiling: asyncio.Task[None] | None = None
        self._rewarming: asyncio.Task[None] | None = None

    async def clear(
        self, market: Market, left_out: Mapping[str, str], meanwhile: Callable[[], T]
    ) -> tuple[Cleared, T]:
        """`meanwhile` runs in a thread, during the search."""
        lot = await asyncio.to_thread(pose, market)
        (mechanism, award, seconds), (clerk, done) = await asyncio.gather(
            self._decide(lot), asyncio.to_thread(lambda: (_Clerk(market, left_out), meanwhile()))
        )
        outcome = await asyncio.to_thread(announce, market, lot, mechanism, award)
        return await asyncio.to_thread(clerk.accept, outcome, seconds, mechanism != self._mechanism), done

    async def warm_up(self) -> None:
        """Import the mechanism before an epoch has to wait for it."""
        await _idle(self._worker, decide, pose(compiled.SMALLEST_MARKET), "clock")
        await self._warm_up_exact()

    def expect(self, customers: int) -> None:
        """Use the time before the close to compile the search, once the market looks like needing it."""
        if self._compiling is None and customers * _LINKS_PER_CUSTOMER >= compiled.FROM_LINKS:
            self._compiling = asyncio.create_task(_idle(self._worker, compiled.prepare))

    def close(self) -> None:
        if self._rewarming:
            self._rewarming.cancel()
        self._worker.kill()
        if self._exact_worker:
            self._exact_worker.kill()

    async def _warm_up_exact(self) -> None:
        if self._exact_worker:
            await _idle(self._exact_worker, decide, pose(compiled.SMALLEST_MARKET), "optimal")

    async def _decide(self, lot: Lot) -> tuple[str, Award, float]:
        started = time.monotonic()
        if self._exact_worker and (self._rewarming is None or self._rewarming.done()):
            try:
                # Building the model is outside the solver's own limit, so there is a second one here.
                async with asyncio.timeout(self._exact_seconds):
                    award = await self._exact_worker.call(decide, lot, "optimal", 0.8 * self._exact_seconds)
                if not award.cut_short:
                    return "optimal", award, time.monotonic() - started
            except (TimeoutError, BrokenProcessPool):
                # Or its replacement would spend each epoch's time on imports, and be killed in its turn.
                self._rewarming = asyncio.create_task(self._warm_up_exact())
        mechanism = "clock" if self._exact_worker else self._mechanism
        try:
            try:
                award = await self._worker.call(decide, lot, mechanism)
            except FrozenError:
                # The same lot gives the same award. A time limit, in its place, would let bids decide.
                self.on_frozen()
                award = await self._worker.call(decide, lot, mechanism)
        except BrokenProcessPool as error:
            how = "froze twice" if isinstance(error, FrozenError) else "died; it may have run out of memory"
            raise ClearingError(f"the auction's process {how}") from None
        return mechanism, award, time.monotonic() - started
