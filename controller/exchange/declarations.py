"""Keeping one zone's declared demand in the ledger, and reading it back at a start."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from controller.exchange.rules.intake.demand import DemandBook
from controller.files.demand import Demand
from controller.ledger.storage import declarations
from controller.ledger.storage.database import ConflictError, Ledger, LedgerUnavailableError
from controller.messaging.messages import RefusedError

log = structlog.get_logger()

ROUND_SECONDS = 1.0
PURGE_SECONDS = 60.0
PATIENCE_SECONDS = 2.0
ROWS_AT_ONCE = 1000
"""SQLite has one writer, and an epoch's commit must not wait behind a city's demand."""
_PEERS_FIRST_SECONDS = 0.25
"""Restored demand is made this much older, so that a peer's fuller copy of the same declaration wins."""


class DemandKeeper:
    def __init__(self, zone: str, book: DemandBook, ledger: Ledger, is_standby: Callable[[], bool]) -> None:
        self._zone, self._book, self._ledger, self._is_standby = zone, book, ledger, is_standby
        self._log = log.bind(zone=zone)
        self._unsaved: set[str] = set()
        self._saving = asyncio.Lock()
        self._saved_at = -math.inf
        self._is_failing = False
        book.on_change = self._unsaved.add

    def restore(self) -> None:
        """Before anything else is heard. Each lapses when it would have."""
        stored, now = declarations.read_declarations(self._ledger, self._zone), time.monotonic()
        aged = [(max(0.0, demand.ttl_seconds - seconds_left), demand) for demand, seconds_left in stored]
        try:
            for age, demand in sorted(aged, key=lambda item: -item[0]):
                self._book.apply([demand], (), now - age - _PEERS_FIRST_SECONDS)
        except RefusedError as error:
            self._log.warning("demand_partly_restored", cause=str(error))
        self._unsaved.clear()
        self._log.info("demand_restored", customers=len(self._book.needs))

    async def run(self) -> None:
        """A standby leaves the writing to its leader, and on taking over stores all that it knows."""
        has_skipped = False
        while True:
            await asyncio.sleep(ROUND_SECONDS)
            if self._is_standby():
                has_skipped |= bool(self._unsaved)
                self._unsaved.clear()
                continue
            if has_skipped:
                self._unsaved.update(self._book.needs, self._book.withdrawn_at)
                has_skipped = False
            await self._save()

    async def save_now(self) -> None:
        """Demand is accepted even while the ledger is away or slow. `run` then stores it later."""
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.shield(self._save()), PATIENCE_SECONDS)

    async def _save(self) -> None:
        async with self._saving:
            waiting = list(self._unsaved)
            if not waiting and time.monotonic() - self._saved_at < PURGE_SECONDS:
                return
            for start in range(0, len(waiting) or 1, ROWS_AT_ONCE):
                if not await self._write(waiting[start : start + ROWS_AT_ONCE]):
                    return
            self._saved_at = time.monotonic()

    async def _write(self, customers: list[str]) -> bool:
        self._unsaved.difference_update(customers)
        changed = {customer: self._declared(customer) for customer in customers}
        try:
            await asyncio.to_thread(declarations.record_declarations, self._ledger, self._zone, changed)
        except (LedgerUnavailableError, ConflictError) as error:
            self._unsaved.update(customers)
            # A conflict is with a peer that stored the same customer at the same moment.
            if not (self._is_failing or isinstance(error, ConflictError)):
                self._log.warning("demand_not_stored", cause=str(error))
                self._is_failing = True
            return False
        self._is_failing = False
        return True

    def _declared(self, customer: str) -> tuple[Demand, float] | None:
        need = self._book.needs.get(customer)
        return (need.demand, need.seconds_left(time.monotonic())) if need and not need.by_presence else None
