"""Closing an epoch: freeze, clear, commit, and only then direct. The simulation runs this too."""

import asyncio
import dataclasses
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Protocol, TypeVar

import structlog

from ap_agent import protocol
from controller.auction.market import Market
from controller.exchange.cells import CellReader
from controller.exchange.clearing import Cleared
from controller.exchange.metrics import Metrics
from controller.exchange.rules.award.plan import Groundwork, Plan, make_plan
from controller.exchange.rules.award.refusals import refusals
from controller.exchange.rules.market.freeze import Books, freeze
from controller.exchange.rules.market.screening import STRANGERS, unclaimed
from controller.exchange.rules.reports.diagnosis import Diagnosis, diagnose
from controller.exchange.rules.reports.fleet import LastClose, explain_lost_bids
from controller.exchange.rules.reports.lost_bids import LostBidLog
from controller.exchange.rules.zone import Zone
from controller.exchange.settling import settle_due
from controller.ledger.records.epochs import Standing
from controller.ledger.records.settlement import Settlement
from controller.ledger.storage import epochs, leases, registry
from controller.ledger.storage.database import ConflictError, Ledger
from controller.messaging.messages import encode_directive
from controller.moved import forward
from controller.settings import Settings

log = structlog.get_logger()

T = TypeVar("T")

ATTEMPTS = 3
"""At clearing an epoch whose customers or budget another zone keeps taking."""
_STRANGERS_LOGGED = 20
"""At one close."""


class Auctioneer(Protocol):
    async def clear(
        self, market: Market, left_out: Mapping[str, str], meanwhile: Callable[[], T]
    ) -> tuple[Cleared, T]: ...


def admit_bidders(ledger: Ledger, zone: str, books: Books, settings: Settings) -> Standing:
    """The zone's standing, once new APs and BSSIDs have been entered in it."""
    standing = epochs.read_standing(ledger, zone)
    wanted = unclaimed(books.offers, standing.members, settings.enrolment.required)
    return epochs.read_standing(ledger, zone) if wanted and registry.claim(ledger, zone, wanted) else standing


def _directive_messages(plan: Plan, refused: Mapping[str, protocol.Directive]) -> list[tuple[str, bytes]]:
    """First to the APs with guests, even departing ones: theirs are the leases about to run out."""
    ordered = sorted(plan.directives.items(), key=lambda item: not (item[1].guests or item[1].departures))
    ordered += refused.items()
    return [(protocol.topic(plan.summary.zone, ap, "directive"), encode_directive(d)) for ap, d in ordered]


class Closer:
    def __init__(
        self,
        zone: Zone,
        settings: Settings,
        ledger: Ledger,
        metrics: Metrics,
        auctioneer: Auctioneer,
        publish: Callable[[str, bytes], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._zone, self._settings, self._ledger, self._metrics = zone, settings, ledger, metrics
        self._auctioneer, self._publish, self._clock = auctioneer, publish, clock
        self._cells = CellReader(ledger, zone.name, settings.cells) if settings.cells else None
        self._strangers: Mapping[str, str] = {}
        self._diagnose: Callable[[], Diagnosis] | None = None
        self._term_in_step: int | None = None
        """The term in which the zone caught up with the ledger, unless a write may since have gone unseen."""
        self.last_close = LastClose()
        self.lost_bids = LostBidLog()
        self.committing = asyncio.Lock()
        """Held from a commit until its directives are on their way."""

    def reconfigure(self, settings: Settings) -> None:
        """Never during a close, which must see one set of prices throughout."""
        self._settings = settings
        self._zone.reconfigure(settings)

    def is_in_step(self, term: int | None) -> bool:
        """Whether the zone is known to agree with the ledger."""
        return term is not None and term == self._term_in_step

    async def close(self, term: int, books: Books) -> Plan:
        with self._doubting_on_failure():
            for _ in range(ATTEMPTS - 1):
                with suppress(ConflictError):
                    return await self._attempt(term, books)
            return await self._attempt(term, books)

    async def settle(self, term: int) -> list[Settlement]:
        if not self.is_in_step(term):
            return []
        with self._doubting_on_failure():
            return await settle_due(self._zone, term, self._settings, self._ledger, self._metrics)

    async def review(self) -> Diagnosis | None:
        """Of the last close, once. It is apart from `close` so that no directive waits for it."""
        work, self._diagnose = self._diagnose, None
        return await asyncio.to_thread(work) if work else None

    async def admit(self, books: Books) -> Standing:
        return await asyncio.to_thread(admit_bidders, self._ledger, self._zone.name, books, self._settings)

    async def holders(self, bssids: Collection[str]) -> Mapping[str, str]:
        return await asyncio.to_thread(registry.holders, self._ledger, bssids)

    async def commit(self, plan: Plan, archive: bytes) -> None:
        rules, bought = self._settings.market, plan.cells.purchases if plan.cells else None
        granted, terms = [*plan.leases, *plan.welcomes], (rules.grace, rules.daily_cap_micros, bought)
        await asyncio.to_thread(epochs.commit_epoch, self._ledger, plan.summary, archive, granted, *terms)

    async def look(self) -> Books:
        """The zone as it stands, between closes."""
        self._zone.expire(now := self._clock())
        return await self._with_cells(self._zone.snapshot(now))

    async def wake(self, term: int) -> None:
        """Between closes, so that an idle AP is bidding again within one epoch of a need."""
        zone = self._zone
        if self._cells and self.is_in_step(term) and (cells := (await self.look()).cells):
            woken = zone.occupancy.wake(cells, zone.bids.offers, term, zone.epoch, self._clock())
            for ap, directive in woken.items():
                self._publish(protocol.topic(zone.name, ap, "directive"), encode_directive(directive))

    async def catch_up(self, epoch: int, since_epoch: int = 0) -> None:
        ledger, name = self._ledger, self._zone.name
        stored = await asyncio.to_thread(leases.read_open_leases, ledger, name, since_epoch)
        age = await asyncio.to_thread(epochs.seconds_since_close, ledger, name, epoch)
        self._zone.restore(epoch, stored, self._clock() - age)

    @contextmanager
    def _doubting_on_failure(self) -> Iterator[None]:
        """A write that failed or was cancelled may have taken effect all the same."""
        try:
            yield
        except BaseException:
            self._term_in_step = None
            raise

    async def _with_cells(self, books: Books) -> Books:
        if self._cells is None or self._zone.cells is None:
            return books
        news = await asyncio.to_thread(self._cells.read)
        cells = self._zone.cells.review(news, books.offers, books.needs, self._clock())
        return dataclasses.replace(
            books, cells=cells, directives=dict(self._zone.occupancy.handovers.directives)
        )

    async def _attempt(self, term: int, books: Books) -> Plan:
        zone, rules = self._zone, self._settings.market
        standing = await self.admit(books)
        zone.members = list(standing.members)
        if not self.is_in_step(term) or standing.last_epoch != zone.epoch:
            await self.catch_up(standing.last_epoch)
            self._term_in_step = term
            books = dataclasses.replace(
                books, seating=zone.seating(books.now), lobby=zone.reception.waiting(books.now)
            )
        books = await self._with_cells(books)
        frozen = await asyncio.to_thread(freeze, books, standing, self._settings)
        await self._log_strangers(frozen.left_out, books)
        cleared, ground = await self._auctioneer.clear(
            frozen.market, frozen.left_out, lambda: Groundwork(books, frozen)
        )
        plan = await asyncio.to_thread(
            make_plan, zone.name, term, ground, standing, cleared, zone.oldest_unsettled(), rules
        )

        cap, granted = rules.daily_cap_micros, [*plan.leases, *plan.welcomes]
        refused = refusals(term, books, frozen, standing, rules)
        async with self.committing:
            _, messages = await asyncio.gather(
                self.commit(plan, cleared.archive),
                asyncio.to_thread(_directive_messages, plan, refused),
            )
            zone.open_epoch(plan, books.now)
            for topic, payload in messages:
                self._publish(topic, payload)

        spent = standing.spent_today_micros + sum(lease.amount_micros for lease in granted)
        self._metrics.record_epoch(
            plan.summary, list(frozen.left_out.values()), spent / cap if cap else float(cap == 0)
        )
        causes = {ap: frozen.left_out.get(ap) or directive.shut for ap, directive in plan.directives.items()}
        self.last_close = LastClose(causes | dict(frozen.left_out), bool(frozen.capped))
        facts, closed_at = (books, standing, self._settings, frozen, self.last_close), time.time()

        def review() -> Diagnosis:
            losers = explain_lost_bids(*facts, {winner.ap for winner in cleared.outcome.winners})
            self.lost_bids.note(plan.summary.epoch, closed_at, losers)
            return diagnose(books, standing, frozen, cleared.outcome, rules.epoch_seconds)

        self._diagnose = review
        return plan

    async def _log_strangers(self, left_out: Mapping[str, str], books: Books) -> None:
        """Each is named once, with whoever holds a BSSID that it wants."""
        strangers = {ap: reason for ap, reason in left_out.items() if reason in STRANGERS}
        new = sorted(strangers.items() - self._strangers.items())[:_STRANGERS_LOGGED]
        named = {
            ap: [r.bssid for r in books.offers[ap].bid.radios] for ap, why in new if why == "bssid-taken"
        }
        wanted = [bssid for bssids in named.values() for bssid in bssids]
        holders = await self.holders(wanted) if wanted else {}
        for ap, reason in new:
            more: dict[str, object] = {}
            if taken := {b: holders[b] for b in named.get(ap, ()) if holders.get(b, ap) != ap}:
                remedy = f"if it is the same router: airlease hand-over {' '.join(taken)} --to {ap}"
                more = {"held_by": taken, "remedy": remedy}
            log.warning("ap_left_out", zone=self._zone.name, ap=ap, reason=reason, **more)
        self._strangers = strangers


forward(__name__)
