"""A leader's record of when it last heard each AP: in the ledger, the log and the metrics."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import suppress

import structlog

from controller.exchange.epochs import EpochLoop
from controller.exchange.metrics import Metrics
from controller.exchange.rules.intake.book import BID_LIFE_EPOCHS
from controller.exchange.rules.reports.contacts import follow_contacts, worth_storing
from controller.ledger.records.contacts import Contact, FleetCounts
from controller.ledger.storage import contacts
from controller.ledger.storage.database import ConflictError, Ledger, LedgerUnavailableError
from controller.ledger.storage.terms import DeposedError
from controller.messaging.connection import Connection
from controller.settings import Settings

log = structlog.get_logger()

MOST_LOGGED = 500
"""In one round. The rest are counted in one line."""
FINISH_SECONDS = 2.0


class ContactRecorder:
    def __init__(
        self, loop: EpochLoop, settings: Settings, ledger: Ledger, broker: Connection, metrics: Metrics
    ) -> None:
        self._loop, self._ledger, self._broker, self._metrics = loop, ledger, broker, metrics
        self._zone, self._epoch_seconds = loop.zone.name, settings.market.epoch_seconds
        heartbeat_seconds = settings.cells.heartbeat_seconds if settings.cells else 0.0
        self._longest_silence = BID_LIFE_EPOCHS * (self._epoch_seconds + 1.1 * heartbeat_seconds)
        self._started_at = time.monotonic()
        self._log = log.bind(zone=self._zone)
        self._term: int | None = None
        """That in which `_stored` was read."""
        self._stored: dict[str, Contact] = {}
        self._latest: Mapping[str, Contact] = {}
        self._recording, self._is_failing = asyncio.Lock(), False

    async def run(self) -> None:
        """A bid stays in the book for two epochs, so each AP's last is seen."""
        while True:
            async with self._recording:
                await self._try_to_record(everything=False)
            await asyncio.sleep(self._epoch_seconds)

    async def finish(self) -> None:
        """Store the exact times as the controller stops, unless the ledger is too slow."""
        with suppress(TimeoutError):
            async with asyncio.timeout(FINISH_SECONDS), self._recording:
                await self._try_to_record(everything=True)

    async def _try_to_record(self, everything: bool) -> None:
        if (term := self._loop.leadership.term) is None:
            self._term, self._latest = None, {}
            self._metrics.record_fleet(self._zone, FleetCounts())
            return
        try:
            await self._record(term, everything)
        except (LedgerUnavailableError, ConflictError, DeposedError) as error:
            if not (self._is_failing or isinstance(error, DeposedError)):
                self._log.warning("contacts_not_stored", cause=str(error))
            self._is_failing = True
        else:
            self._is_failing = False

    async def _record(self, term: int, everything: bool) -> None:
        ledger, zone = self._ledger, self._loop.zone
        if self._term != term:
            self._latest = self._stored = await asyncio.to_thread(contacts.read_contacts, ledger, self._zone)
            self._term = term
        if not (members := set(zone.members)):
            return
        to_unix = await asyncio.to_thread(contacts.read_time, ledger) - time.monotonic()
        bidding = {
            ap: Contact(round(offer.received_at + to_unix, 3), True, offer.bid.agent)
            for ap, offer in zone.bids.offers.items()
            if ap in members
        }
        known = {ap: contact for ap, contact in self._latest.items() if ap in members}
        has_heard_all = self._broker.seconds_connected() >= self._longest_silence
        self._latest = latest = follow_contacts(known, bidding, has_heard_all)
        self._log_changes(known, latest, time.monotonic() + to_unix)

        if changed := worth_storing(self._stored, latest) | (bidding if everything else {}):
            await asyncio.to_thread(contacts.record_contacts, ledger, self._zone, term, changed)
            self._stored = self._stored | changed
        counts = await asyncio.to_thread(contacts.count_fleet, ledger, self._zone, self._started_at + to_unix)
        self._metrics.record_fleet(self._zone, counts)

    def _log_changes(self, before: Mapping[str, Contact], after: Mapping[str, Contact], now: float) -> None:
        changed = [ap for ap in after if ap not in before or before[ap].online != after[ap].online]
        for ap in changed[:MOST_LOGGED]:
            contact, last = after[ap], before.get(ap)
            if contact.online:
                away = round(contact.last_seen - last.last_seen) if last else None
                version = contact.agent.version if contact.agent else None
                self._log.info("ap_online", ap=ap, offline_seconds=away, version=version)
            else:
                self._log.warning("ap_offline", ap=ap, silent_seconds=round(now - contact.last_seen))
        if rest := [after[ap].online for ap in changed[MOST_LOGGED:]]:
            self._log.warning("more_aps_changed", online=sum(rest), offline=len(rest) - sum(rest))
