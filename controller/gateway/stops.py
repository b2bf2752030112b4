"""Keeps the RADIUS sessions in the store, and sends carriers the Stops that APs never sent.

A Stop goes through FreeRADIUS, as an AP's would, and is repeated until the carrier acknowledges it.
"""

import asyncio
import socket
import time
from contextlib import suppress
from itertools import islice

import structlog

from ap_agent.protocol import RADIUS_SECRET
from controller.files import InputError
from controller.gateway import packets
from controller.gateway.accounting import COUNTERS, Accounting, RadiusSession
from controller.gateway.radius import CARRIER_SECONDS, Wiring
from controller.gateway.store import Store

log = structlog.get_logger()

ROUND_SECONDS, RETRY_SECONDS, GIVE_UP_SECONDS = 2.0, 30.0, 86_400
EXPIRY_SECONDS = 30.0
"""Between looks at every session, which hold up sign-ins."""
AT_ONCE = 128
_CLASS, _CALLED, _CALLING, _STATUS, _DELAY, _CAUSE = 25, 30, 31, 40, 41, 49
_STOP = 2


class StopSender:
    def __init__(self, accounting: Accounting, store: Store, wiring: Wiring) -> None:
        self._accounting, self._store = accounting, store
        self._freeradius = wiring.address, wiring.accounting_port
        self._sending: set[str] = set()
        self._retry_at: dict[str, float] = {}
        self._fault: str | None = None

    async def run(self) -> None:
        expired_at = time.monotonic()
        try:
            async with asyncio.TaskGroup() as group:
                while True:
                    if time.monotonic() - expired_at >= EXPIRY_SECONDS:
                        expired_at = time.monotonic()
                        self._accounting.expire(time.time())
                    for session in self._next():
                        self._sending.add(session.key)
                        group.create_task(self._send(session))
                    await self._save()
                    await asyncio.sleep(ROUND_SECONDS)
        finally:
            await self._save()

    def _next(self) -> list[RadiusSession]:
        """New ones go first, so that a silent carrier's backlog holds up no other's."""
        now, due = time.monotonic(), self._accounting.stops_due
        waiting = sorted((self._retry_at.get(key, 0.0), key) for key in due.keys() - self._sending)
        return [due[key] for at, key in islice(waiting, AT_ONCE - len(self._sending)) if at <= now]

    async def _send(self, session: RadiusSession) -> None:
        delay = max(0, round(time.time() - session.heard))
        if not await self._is_acknowledged(_stop(session, delay)):
            if delay < GIVE_UP_SECONDS:
                self._retry_at[session.key] = time.monotonic() + RETRY_SECONDS
                self._sending.remove(session.key)
                return
            log.error("accounting_stop_lost", realm=session.proof.realm, cause="no answer for a day")
        self._accounting.stop_sent(session)
        self._retry_at.pop(session.key, None)
        self._sending.remove(session.key)

    async def _is_acknowledged(self, request: bytes) -> bool:
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link:
            link.connect(self._freeradius)
            link.send(request)
            async with asyncio.timeout(CARRIER_SECONDS):
                response = await asyncio.get_running_loop().sock_recv(link, 4096)
            return packets.answers(response, request, RADIUS_SECRET)
        return False

    async def _save(self) -> None:
        changes, self._accounting.changes = self._accounting.changes, {}
        try:
            if changes:
                await asyncio.to_thread(self._store.save_radius_sessions, changes)
        except InputError as error:
            if self._fault != str(error):
                log.error("accounting_not_saved", cause=str(error))
            self._fault, self._accounting.changes = str(error), changes | self._accounting.changes
        else:
            self._fault = None


def _stop(session: RadiusSession, delay: int) -> bytes:
    """Dated when the AP last spoke of the session, with the counts that it gave then."""
    attributes: dict[int, int | bytes] = {
        _STATUS: _STOP,
        _CLASS: session.key.encode(),
        _CALLING: session.mac.upper().replace(":", "-").encode(),
        _CALLED: bytes.fromhex(session.called_hex),
        _DELAY: delay,
        _CAUSE: session.cause,
        COUNTERS["seconds"]: 0,
    }
    attributes |= {COUNTERS[name]: count for name, count in session.usage.items()}
    return packets.accounting_request(attributes, RADIUS_SECRET)
