"""Leading a zone, or standing by to.

A standby trusts no wall clock. It takes over when the leader's heartbeat has not changed for a while
on its own monotonic clock. If it is wrong, the database fences out whichever holds the older term.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

import structlog

from controller.ledger import terms
from controller.ledger.database import Ledger, LedgerUnavailableError
from controller.ledger.terms import DeposedError, Pulse

log = structlog.get_logger()

BEATS_PER_TAKEOVER = 5


class Leadership:
    def __init__(
        self, ledger: Ledger, zone: str, name: str, takeover_seconds: float, able: Callable[[], bool]
    ) -> None:
        """`able` says whether this controller could clear an epoch and publish it."""
        self._ledger, self._zone, self._name = ledger, zone, name
        self._takeover_seconds, self._able = takeover_seconds, able
        self.beat_seconds = takeover_seconds / BEATS_PER_TAKEOVER
        self.term: int | None = None
        self.pulse: Pulse | None = None
        """What a standby last saw."""
        self.problem: str | None = None
        self._seen_at = 0.0

    async def run(self) -> None:
        while True:
            try:
                await (self._watch() if self.term is None else self._beat(self.term))
                self.problem = None
            except DeposedError:
                self.deposed()
            except LedgerUnavailableError as error:
                if self.problem is None:
                    log.warning("ledger_unavailable", zone=self._zone, cause=str(error))
                # The leader could not beat either, so it gets a full wait once the ledger is back.
                self.problem, self.pulse = str(error), None
            await asyncio.sleep(self.beat_seconds)

    def deposed(self) -> None:
        if self.term is not None:
            log.warning("deposed", zone=self._zone, term=self.term)
        self.term = self.pulse = None

    async def resign(self) -> None:
        """Lets a standby take over without waiting."""
        if self.term is not None:
            with suppress(LedgerUnavailableError):
                await asyncio.to_thread(terms.resign, self._ledger, self._zone, self.term)

    async def _beat(self, term: int) -> None:
        # A leader cut off from the broker falls silent, so that a standby which is not can take over.
        # On SQLite the file lock rules out any rival, and a beat would only wear the disk.
        if self._able() and not self._ledger.file:
            await asyncio.to_thread(terms.beat, self._ledger, self._zone, term)

    async def _watch(self) -> None:
        pulse = await asyncio.to_thread(terms.read_pulse, self._ledger, self._zone)
        if pulse != self.pulse:
            self.pulse, self._seen_at = pulse, time.monotonic()
        silent = time.monotonic() - self._seen_at >= self._takeover_seconds
        if self._able() and (pulse.leader is None or silent or self._ledger.file):
            self.term = await asyncio.to_thread(terms.take_over, self._ledger, self._zone, pulse, self._name)
            if self.term is not None:
                log.info("leading", zone=self._zone, term=self.term)
