"""Leading a zone, or standing by to.

A standby trusts no wall clock. It takes over when the leader's heartbeat has not changed for a while
on its own monotonic clock. If it is wrong, the database fences out whichever holds the older term.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress

import structlog

from controller.ledger.storage import terms
from controller.ledger.storage.database import Ledger, LedgerUnavailableError
from controller.ledger.storage.terms import DeposedError, Pulse

log = structlog.get_logger()

BEATS_PER_TAKEOVER = 5
LEAST_PATIENCE_SECONDS = 3.0
"""With the ledger. A beat can wait this long behind the commit of a large epoch."""


class Leadership:
    def __init__(
        self,
        ledger: Ledger,
        zone: str,
        name: str,
        takeover_seconds: float,
        able: Callable[[], bool],
        ready: Callable[[], bool] = lambda: True,
    ) -> None:
        """`able` says whether this controller could clear an epoch and publish it.

        A standby must be `ready` too. Until it is, the leader has the first chance.
        """
        self._ledger, self._zone, self._name = ledger, zone, name
        self._takeover_seconds, self._able = takeover_seconds, able
        self._ready = ready
        self.beat_seconds = takeover_seconds / BEATS_PER_TAKEOVER
        self.term: int | None = None
        self.pulse: Pulse | None = None
        """What a standby last saw."""
        self.problem: str | None = None
        self._seen_at = 0.0

    async def run(self) -> None:
        while True:
            try:
                await self._patiently(self._watch() if self.term is None else self._beat(self.term))
                if self.problem:
                    log.info("ledger_available", zone=self._zone)
                self.problem = None
            except DeposedError:
                self.deposed()
            except LedgerUnavailableError as error:
                self._lose_ledger(str(error))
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

    async def _patiently(self, work: Coroutine[None, None, None]) -> None:
        """A frozen database raises nothing, since its kernel still answers. So its silence is reported."""
        seconds = max(self._takeover_seconds, LEAST_PATIENCE_SECONDS)
        cause = f"the ledger is unavailable: it has not answered for {seconds:g} s"
        alarm = asyncio.get_running_loop().call_later(seconds, self._lose_ledger, cause)
        try:
            await work
        finally:
            alarm.cancel()

    def _lose_ledger(self, cause: str) -> None:
        if self.problem is None:
            log.warning("ledger_unavailable", zone=self._zone, cause=cause)
        # The leader could not beat either, so it gets a full wait once the ledger is back.
        self.problem, self.pulse = cause, None

    async def _beat(self, term: int) -> None:
        # On SQLite the file lock rules out any rival, and a beat would only wear the disk.
        if self._able() and not self._ledger.file:
            await asyncio.to_thread(terms.beat, self._ledger, self._zone, term)
        # A leader that cannot close or publish falls silent, so that a standby which can takes over.
        elif (await asyncio.to_thread(terms.read_pulse, self._ledger, self._zone)).term != term:
            raise DeposedError

    async def _watch(self) -> None:
        pulse = await asyncio.to_thread(terms.read_pulse, self._ledger, self._zone)
        if pulse != self.pulse:
            self.pulse, self._seen_at = pulse, time.monotonic()
        silent = time.monotonic() - self._seen_at >= self._takeover_seconds
        if self._able() and self._ready() and (pulse.leader is None or silent or self._ledger.file):
            self.term = await asyncio.to_thread(terms.take_over, self._ledger, self._zone, pulse, self._name)
            if self.term is not None:
                log.info("leading", zone=self._zone, term=self.term)
