"""One zone's epoch loop: freeze, clear, commit, publish, and half an epoch later, settle."""

import asyncio
import dataclasses
import gc
import time
import traceback
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

import structlog

from ap_agent import protocol
from controller.auction.collector import collector_paused
from controller.exchange.backlog import Backlog
from controller.exchange.clearing import Clearer, ClearingError
from controller.exchange.connection import Connection
from controller.exchange.freeze import Books, freeze
from controller.exchange.leadership import Leadership
from controller.exchange.messages import PLACEMENT, encode_directive, in_parts, zone_topic
from controller.exchange.metrics import Metrics
from controller.exchange.plan import Groundwork, Plan, make_plan
from controller.exchange.screening import unclaimed
from controller.exchange.zone import Zone
from controller.ledger import epochs, leases, registry
from controller.ledger.database import ConflictError, Ledger, LedgerUnavailableError
from controller.ledger.epochs import EpochSummary, Standing
from controller.ledger.settlement import Settlement
from controller.ledger.terms import DeposedError
from controller.settings import Settings

log = structlog.get_logger()

ATTEMPTS = 3
"""At clearing an epoch whose customers or budget another zone keeps taking."""

COLLECT_EPOCHS = 50

_LOGGED = ("epoch", "mode", "bids", "winners", "customers", "offloaded", "moves", "amount_micros")
_CAUSES = {LedgerUnavailableError: "ledger", ConflictError: "conflict", ClearingError: "clearing"}


def admit_bidders(ledger: Ledger, zone: str, books: Books, settings: Settings) -> Standing:
    """The zone's standing, once new APs and BSSIDs have been entered in it."""
    standing = epochs.read_standing(ledger, zone)
    wanted = unclaimed(books.offers, standing.members, settings.enrolment.required)
    return epochs.read_standing(ledger, zone) if wanted and registry.claim(ledger, zone, wanted) else standing


def _directive_messages(plan: Plan) -> list[tuple[str, bytes]]:
    """First to the APs with guests, even departing ones: theirs are the leases about to run out."""
    ordered = sorted(plan.directives.items(), key=lambda item: not (item[1].guests or item[1].departures))
    return [(protocol.topic(plan.summary.zone, ap, "directive"), encode_directive(d)) for ap, d in ordered]


class EpochLoop:
    def __init__(
        self, zone: Zone, settings: Settings, ledger: Ledger, broker: Connection, metrics: Metrics, name: str
    ) -> None:
        self.zone = zone
        self._settings, self._rules = settings, settings.market
        self._ledger, self._broker, self._metrics = ledger, broker, metrics
        self._clearer = Clearer(self._rules.mechanism, self._rules.deadline_seconds / 2)
        self._log = log.bind(zone=zone.name)
        self._warm = self._in_step = False
        self._write_problem: str | None = None
        self._committing = asyncio.Lock()
        self.leadership = Leadership(ledger, zone.name, name, self._rules.takeover_seconds, self._able)
        self.backlog = Backlog()
        self.on_epoch: Callable[[EpochSummary], None] = lambda _: None
        metrics.leader.labels(zone.name).set_function(lambda: self.leadership.term is not None)
        metrics.ledger_up.labels(zone.name).set_function(lambda: self.problem is None)

    @property
    def problem(self) -> str | None:
        """What is wrong with the ledger, if anything."""
        return self.leadership.problem or self._write_problem

    async def run(self) -> None:
        await self._clearer.warm_up()
        await self._listen_first()
        self._warm = True
        while True:
            if (term := self.leadership.term) is None:
                await self._stand_by()
            else:
                await self._lead(term)

    async def stop(self, task: asyncio.Task[None]) -> None:
        """End `run`, but never between a commit and its directives, and keep the evidence gathered."""
        async with self._committing:
            task.cancel()
            await asyncio.wait([task])
        self._clearer.close()
        if (term := self.leadership.term) is not None:
            await self._guarded(self._settle(term))

    def _able(self) -> bool:
        return self._warm and self._broker.connected

    async def _listen_first(self) -> None:
        """Hear an epoch's bids before leading, and use the wait on what would slow the first close."""
        await self._stand_by_until(0.75 * self._rules.epoch_seconds)
        with suppress(LedgerUnavailableError):
            books = self.zone.books(time.monotonic())
            await asyncio.to_thread(admit_bidders, self._ledger, self.zone.name, books, self._settings)
        await self._stand_by_until(self._rules.epoch_seconds)

    async def _stand_by_until(self, seconds: float) -> None:
        while self._broker.seconds_since_first_connected() < seconds:
            await self._stand_by()

    async def _stand_by(self) -> None:
        """Follow the leader's epochs, to answer for assignments now and to keep them on taking over."""
        pulse = self.leadership.pulse
        self._write_problem = None
        self._clearer.expect(len(self.zone.demand.needs))
        if pulse and pulse.epoch != self.zone.epoch:
            self.zone.books(time.monotonic())
            with suppress(LedgerUnavailableError):
                await self._catch_up(pulse.epoch, since_epoch=pulse.epoch)
        await asyncio.sleep(self.leadership.beat_seconds / 4)

    async def _lead(self, term: int) -> None:
        """The first close is at once: the last leader may have died with its directives unsent."""
        self._in_step = False
        close_at, length = time.monotonic(), self._rules.epoch_seconds
        while self.leadership.term == term:
            if not self._broker.connected:
                await self._sit_out_broker(term)
                close_at = time.monotonic()
                continue
            with collector_paused(), self.backlog.held(self._rules.deadline_seconds / 2):
                await self._guarded(self._close(term), closing=True)
            await asyncio.sleep(close_at + length / 2 - time.monotonic())
            self._clearer.expect(len(self.zone.demand.needs))
            await self._guarded(self._settle(term))
            if self.zone.epoch % COLLECT_EPOCHS == 0:
                gc.collect()  # A small market seldom reaches the daemon's thresholds, which suit a city.
            # A late close starts a new rhythm. Catching up would cut the next leases short.
            close_at = max(close_at + length, time.monotonic())
            await asyncio.sleep(close_at - time.monotonic())
        self._metrics.clear_last_close(self.zone.name)

    async def _sit_out_broker(self, term: int) -> None:
        """Lease nothing that cannot be published. Once the broker is back, give the agents time to bid."""
        self._fail("broker", self._broker.problem or "the broker is unreachable")
        while not self._broker.connected and self.leadership.term == term:  # noqa: ASYNC110
            await asyncio.sleep(self.leadership.beat_seconds)
        await asyncio.sleep(self._rules.epoch_seconds / 2)

    async def _guarded(self, work: Awaitable[None], closing: bool = False) -> None:
        try:
            await work
        except DeposedError:
            self.leadership.deposed()
        except (LedgerUnavailableError, ConflictError, ClearingError) as error:
            self._in_step = False
            cause = _CAUSES[type(error)]
            if cause == "ledger":
                self._write_problem = str(error)
            if closing:
                self._fail(cause, str(error))
            else:
                self._log.error("settlement_postponed", cause=str(error))
        except Exception as error:
            # A bug that one market sets off must not stop the other zones. Its text could name a customer.
            self._in_step = False
            frames = "; ".join(f"{f.filename}:{f.lineno}" for f in traceback.extract_tb(error.__traceback__))
            self._fail("clearing", f"unexpected {type(error).__name__} at {frames}")

    def _fail(self, cause: str, detail: str) -> None:
        self._metrics.failures.labels(self.zone.name, cause).inc()
        self._log.error("epoch_not_leased", cause=detail)

    async def _close(self, term: int) -> None:
        books = self.zone.books(time.monotonic())
        for _ in range(ATTEMPTS - 1):
            with suppress(ConflictError):
                plan = await self._clear_and_commit(term, books)
                break
        else:
            plan = await self._clear_and_commit(term, books)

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
        await self._publish_assignments(summary, books)
        self.on_epoch(summary)

    async def _clear_and_commit(self, term: int, books: Books) -> Plan:
        standing = await asyncio.to_thread(admit_bidders, self._ledger, self.zone.name, books, self._settings)
        self.zone.members = list(standing.members)
        if not self._in_step or standing.last_epoch != self.zone.epoch:
            await self._catch_up(standing.last_epoch)
            self._in_step = True
            books = dataclasses.replace(books, seating=self.zone.seating(books.now))
        frozen = await asyncio.to_thread(freeze, books, standing, self._settings)
        cleared, ground = await self._clearer.clear(
            frozen.market, frozen.left_out, lambda: Groundwork(books, frozen)
        )
        oldest = self.zone.leases.oldest_by_ap()
        plan = await asyncio.to_thread(
            make_plan, self.zone.name, term, ground, standing, cleared, oldest, self._rules
        )

        cap = self._rules.daily_cap_micros
        async with self._committing:
            commit = (self._ledger, plan.summary, cleared.archive, plan.leases, self._rules.grace, cap)
            _, messages = await asyncio.gather(
                asyncio.to_thread(epochs.commit_epoch, *commit), asyncio.to_thread(_directive_messages, plan)
            )
            self._write_problem = None
            self.zone.open_epoch(plan, books.now)
            for topic, payload in messages:
                self._broker.publish_state(topic, payload)

        spent = standing.spent_today_micros + sum(lease.amount_micros for lease in plan.leases)
        self._metrics.record_epoch(
            plan.summary, list(frozen.left_out.values()), spent / cap if cap else float(cap == 0)
        )
        return plan

    async def _catch_up(self, epoch: int, since_epoch: int = 0) -> None:
        stored = await asyncio.to_thread(leases.read_open_leases, self._ledger, self.zone.name, since_epoch)
        age = await asyncio.to_thread(epochs.seconds_since_close, self._ledger, self.zone.name, epoch)
        self.zone.restore(epoch, stored, time.monotonic() - age)

    async def _publish_assignments(self, summary: EpochSummary, books: Books) -> None:
        if summary.mode == "shadow":
            return
        header = {
            "term": summary.term,
            "epoch": summary.epoch,
            "valid_seconds": summary.seconds + self._rules.grace,
        }
        placements = (self.zone.placement(customer, books.now) for customer in books.needs)
        parts = in_parts(header, "assignments", map(PLACEMENT.dump_json, placements))
        for n, payload in enumerate(await asyncio.to_thread(list, parts)):
            self._broker.publish_state(zone_topic(self.zone.name, "assignments"), payload, n)

    async def _settle(self, term: int) -> None:
        if not self._in_step:
            return
        rules, open_leases = self._settings.settlement, self.zone.leases
        due = open_leases.due(self.zone.epoch, rules.deadline_epochs)
        evidence = open_leases.unstored()
        for settlement in due:
            evidence.pop((settlement.epoch, settlement.ap), None)
        paid: Sequence[Settlement] = await asyncio.to_thread(
            leases.record_delivery, self._ledger, self.zone.name, term, evidence, due, rules.recovery_epochs
        )
        open_leases.recorded(evidence, due)
        for settlement in paid:
            self._metrics.record_settlement(self.zone.name, settlement)
        keep_seconds = self._settings.ledger.keep_markets_hours * 3600
        await asyncio.to_thread(epochs.expire_markets, self._ledger, self.zone.name, keep_seconds)
        await asyncio.to_thread(self._ledger.checkpoint)
