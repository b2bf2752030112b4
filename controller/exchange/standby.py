"""Standing by: following the leader's epochs, to answer for its leases now and keep them on taking over."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from controller.exchange.closing import Closer
from controller.exchange.leadership import Leadership
from controller.exchange.rules.zone import Zone
from controller.ledger.storage import terms
from controller.ledger.storage.database import Ledger, LedgerUnavailableError
from controller.messaging.connection import Connection


class Standby:
    def __init__(
        self,
        zone: Zone,
        ledger: Ledger,
        leadership: Leadership,
        closer: Closer,
        on_turn: Callable[[], None],
        on_caught_up: Callable[[], None],
    ) -> None:
        self._zone, self._ledger, self._leadership, self._closer = zone, ledger, leadership, closer
        self._on_turn, self._on_caught_up = on_turn, on_caught_up
        self.following = asyncio.Lock()

    async def follow(self, afresh: bool = False) -> None:
        zone, leadership = self._zone, self._leadership
        async with self.following:
            if leadership.problem and not self._closer.is_in_step(leadership.term):
                raise LedgerUnavailableError(leadership.problem)
            pulse = leadership.pulse
            if afresh and leadership.term is None:
                pulse = await asyncio.to_thread(terms.read_pulse, self._ledger, zone.name)
            if pulse and pulse.epoch > zone.epoch and leadership.term is None:
                zone.end_bidding(time.monotonic())
                await self._closer.catch_up(pulse.epoch)
                self._on_caught_up()

    async def turn(self) -> None:
        self._on_turn()
        with suppress(LedgerUnavailableError):
            await self.follow()
        await asyncio.sleep(self._leadership.beat_seconds / 4)

    async def listen_first(self, broker: Connection, epoch_seconds: float) -> None:
        """Hear an epoch's bids before leading, and use the wait on what would slow the first close."""
        while broker.seconds_since_first_connected() < 0.75 * epoch_seconds:
            await self.turn()
        with suppress(LedgerUnavailableError):
            await self._closer.admit(self._zone.end_bidding(time.monotonic()))
        while broker.seconds_since_first_connected() < epoch_seconds:
            await self.turn()
