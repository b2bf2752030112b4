"""One zone's epoch loop: when to stand by, close and settle. Each of those has a module of its own."""

import asyncio
import math
import time
import traceback
from collections.abc import Awaitable, Callable

import structlog

from controller.exchange.announcing import announce
from controller.exchange.backlog import Backlog
from controller.exchange.clearing import Clearer, ClearingError
from controller.exchange.closing import ATTEMPTS as ATTEMPTS
from controller.exchange.closing import Closer
from controller.exchange.closing import admit_bidders as admit_bidders
from controller.exchange.leadership import Leadership
from controller.exchange.metrics import Metrics
from controller.exchange.rules.award.relief import CellPlan
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.reports.diagnosis import Diagnosis
from controller.exchange.rules.reports.fleet import LastClose
from controller.exchange.rules.zone import Zone
from controller.exchange.standby import Standby
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage.database import ConflictError, Ledger, LedgerUnavailableError
from controller.ledger.storage.terms import DeposedError
from controller.messaging.connection import Connection
from controller.moved import forward
from controller.settings import Settings

log = structlog.get_logger()

LEAST_STALL_SECONDS = 20.0
"""Compiling the search for a first large market can take nearly this long."""

_LOGGED = ("epoch", "mode", "bids", "winners", "customers", "offloaded", "moves", "amount_micros", "welcomes")
_CAUSES = {LedgerUnavailableError: "ledger", ConflictError: "conflict", ClearingError: "clearing"}


class EpochLoop:
    def __init__(
        self, zone: Zone, settings: Settings, ledger: Ledger, broker: Connection, metrics: Metrics, name: str
    ) -> None:
        self.zone = zone
        self._settings, self._rules = settings, settings.market
        self._ledger, self._broker, self._metrics = ledger, broker, metrics
        self._clearer = Clearer(self._rules.mechanism, self._rules.deadline_seconds / 2)
        self._log = log.bind(zone=zone.name)
        self._warm = False
        self._write_problem: str | None = None
        self._closer = Closer(zone, settings, ledger, metrics, self._clearer, broker.publish_state)
        self.leadership = Leadership(
            ledger, zone.name, name, self._rules.takeover_seconds, self._able, self._has_heard_the_aps
        )
        self.backlog, self.lost_bids = Backlog(), self._closer.lost_bids
        self.diagnosis: Diagnosis | None = None
        self.cell_plan: CellPlan | None = None
        """Both of the last close, while this leads."""
        self._progress_at = math.inf
        self._standby = Standby(
            zone, ledger, self.leadership, self._closer, self._standing_by, lambda: self.on_caught_up()
        )
        self._clearer.on_frozen = self._auction_froze
        self.on_caught_up: Callable[[], None] = lambda: None
        self.on_epoch: Callable[[EpochSummary], None] = lambda _: None
        metrics.leader.labels(zone.name).set_function(lambda: self.leadership.term is not None)
        metrics.ledger_up.labels(zone.name).set_function(lambda: self.problem is None)

    @property
    def problem(self) -> str | None:
        """What is wrong with the ledger, if anything."""
        return self.leadership.problem or self._write_problem

    @property
    def stall(self) -> str | None:
        """Set while it leads, has the broker, and yet closes nothing."""
        seconds = max(2 * self._rules.epoch_seconds + self._rules.grace, LEAST_STALL_SECONDS)
        waited = min(time.monotonic() - self._progress_at, self._broker.seconds_connected())
        if self.leadership.term is None or waited < seconds:
            return None
        return f"no epoch is closing: zone {self.zone.name} has had none for {seconds:g} s"

    @property
    def last_close(self) -> LastClose:
        """Empty unless this leads."""
        return LastClose() if self.leadership.term is None else self._closer.last_close

    def reconfigure(self, settings: Settings) -> None:
        """They apply from the next close."""
        self._settings = settings

    async def follow(self, afresh: bool = False) -> None:
        """Read the leader's epochs, if another leads."""
        await self._standby.follow(afresh)

    async def look(self) -> Books:
        """The zone as it stands, for showing."""
        return await self._closer.look()

    async def run(self) -> None:
        await self._clearer.warm_up()
        await self._standby.listen_first(self._broker, self._rules.epoch_seconds)
        self._warm = True
        while True:
            if (term := self.leadership.term) is None:
                await self._standby.turn()
            else:
                await self._lead_until_deposed(term)

    async def stop(self, task: asyncio.Task[None]) -> None:
        """End `run`, but never between a commit and its directives, and keep the evidence gathered."""
        async with self._closer.committing:
            task.cancel()
            await asyncio.wait([task])
        self._clearer.close()
        if (term := self.leadership.term) is not None:
            await self._guarded(self._closer.settle(term))

    def _able(self) -> bool:
        return self._warm and self._broker.answering and self.stall is None

    def _has_heard_the_aps(self) -> bool:
        """After the broker returns, they need a while to come back and bid."""
        return self._broker.seconds_connected() >= self._rules.epoch_seconds / 2

    def _auction_froze(self) -> None:
        self._metrics.restarts.labels(self.zone.name).inc()
        self._log.error("auction_process_frozen")

    def _standing_by(self) -> None:
        self._write_problem = None
        self._closer.reconfigure(self._settings)
        self._clearer.expect(len(self.zone.demand.needs))

    async def _lead_until_deposed(self, term: int) -> None:
        """Whatever a close is stuck on, it ends once another has taken over."""
        self._progress_at = time.monotonic()
        leading, stall = asyncio.create_task(self._lead(term)), None
        try:
            while self.leadership.term == term and not leading.done():
                if stall is None and self.stall:
                    self._log.error("stepping_down", cause=self.stall)
                stall = self.stall
                await asyncio.wait([leading], timeout=self.leadership.beat_seconds)
        finally:
            leading.cancel()
            await asyncio.wait([leading])
        self._progress_at, self.diagnosis, self.cell_plan = math.inf, None, None
        self._metrics.clear_last_close(self.zone.name)
        if not leading.cancelled():
            leading.result()

    async def _lead(self, term: int) -> None:
        """The first close is at once: the last leader may have died with its directives unsent."""
        async with self._standby.following:  # A read of the last leader's epoch may be under way.
            close_at, length = time.monotonic(), self._rules.epoch_seconds
        while self.leadership.term == term:
            if not self._broker.connected:
                await self._sit_out_broker(term)
                close_at = time.monotonic()
                continue
            with self.backlog.held(self._rules.deadline_seconds):
                await self._guarded(self._close(term), closing=True)
            await asyncio.sleep(close_at + length / 2 - time.monotonic())
            self._clearer.expect(len(self.zone.demand.needs))
            await self._guarded(self._closer.wake(term))
            await self._guarded(self._closer.settle(term))
            # A late close starts a new rhythm. Catching up would cut the next leases short.
            close_at = max(close_at + length, time.monotonic())
            await asyncio.sleep(close_at - time.monotonic())

    async def _sit_out_broker(self, term: int) -> None:
        """Lease nothing that cannot be published. Once the broker is back, give the agents time to bid."""
        self._fail("broker", self._broker.problem or "the broker is unreachable")
        while not self._broker.connected and self.leadership.term == term:  # noqa: ASYNC110
            await asyncio.sleep(self.leadership.beat_seconds)
        await asyncio.sleep(self._rules.epoch_seconds / 2)

    async def _guarded(self, work: Awaitable[object], closing: bool = False) -> None:
        try:
            await work
        except DeposedError:
            self.leadership.deposed()
        except (LedgerUnavailableError, ConflictError, ClearingError) as error:
            cause = _CAUSES[type(error)]
            if cause == "ledger":
                self._write_problem = str(error)
            if closing:
                self._fail(cause, str(error))
            else:
                self._log.error("settlement_postponed", cause=str(error))
        except Exception as error:
            # A bug that one market sets off must not stop the other zones. Its text could name a customer.
            frames = "; ".join(f"{f.filename}:{f.lineno}" for f in traceback.extract_tb(error.__traceback__))
            self._fail("clearing", f"unexpected {type(error).__name__} at {frames}")

    def _fail(self, cause: str, detail: str) -> None:
        self._metrics.failures.labels(self.zone.name, cause).inc()
        self._log.error("epoch_not_leased", cause=detail)

    async def _close(self, term: int) -> None:
        self._closer.reconfigure(self._settings)
        books = self.zone.end_bidding(time.monotonic())
        plan = await self._closer.close(term, books)
        self._write_problem, self._progress_at, self.cell_plan = None, time.monotonic(), plan.cells
        self.on_caught_up()

        await self._broker.flushed(self._rules.epoch_seconds)
        seconds = time.monotonic() - books.now
        summary = plan.summary
        self._metrics.close.labels(summary.zone).observe(seconds)
        if seconds > self._rules.deadline_seconds:
            self._metrics.overruns.labels(summary.zone).inc()
            self._log.warning("epoch_overran", epoch=summary.epoch, seconds=round(seconds, 3))
        if summary.fell_back:
            self._log.warning("optimal_fell_back_to_clock", epoch=summary.epoch)
        counts = {name: getattr(summary, name) for name in _LOGGED}
        self._log.info("epoch_cleared", **counts, seconds=round(seconds, 3))
        await announce(plan, books, self.zone, self._settings, self._broker)
        if diagnosis := await self._closer.review():
            self.diagnosis = diagnosis
            self._metrics.record_diagnosis(summary, diagnosis)
        self.on_epoch(summary)


forward(__name__)
