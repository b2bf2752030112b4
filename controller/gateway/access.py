"""Carries out the register's decisions: in the store, in the kernel, and toward the controller."""

import asyncio
import secrets
import socket
import time
from collections.abc import Callable, Iterable, Sequence

import structlog

from controller.files import InputError
from controller.gateway.addresses import Layout
from controller.gateway.kernel import Kernel, Routes, source_addresses
from controller.gateway.keys import Keys
from controller.gateway.nat import NatPeriod, plan_of
from controller.gateway.realms import Realms
from controller.gateway.register import ADDRESS_KEPT_SECONDS, Changes, Register
from controller.gateway.settings import GatewaySettings
from controller.gateway.signin import Admission, Proof, UnavailableError
from controller.gateway.store import Store, session_row
from controller.messaging.tunnels import SignIn

log = structlog.get_logger()

REAUTHENTICATION_SECONDS = 60
"""How long a session outlives the time that its AP was given."""
CARRIER_REAUTHENTICATION_SECONDS = 10
"""How long it may outlive a carrier's Session-Timeout, while the carrier is asked again."""
PORTS_LOW, PORTS_AMPLE = 0.8, 0.7
"""The shares of port blocks in use at which the log warns, and at which it is ready to warn again."""


class AccessControl:
    """Changes are applied in batches, so a burst of sign-ins costs one run of `wg` and one commit."""

    def __init__(
        self,
        settings: GatewaySettings,
        store: Store,
        keys: Keys,
        kernel: Kernel,
        announce: Callable[[Sequence[SignIn]], None],
    ) -> None:
        self._settings, self._store, self._keys, self._kernel = settings, store, keys, kernel
        self._announce, self._realms, now = announce, Realms(settings), time.time()
        sessions = store.sessions_since(now - ADDRESS_KEPT_SECONDS)
        layout = Layout(settings.tunnel.network)
        self._nat = plan_of(settings.guests)
        sharing = settings.guests.share_ports or self._nat is None
        self.register = Register(
            layout, store.links(), sessions, store.last_serial(), now, self._nat, sharing
        )
        self._ports_warnings: set[str] = set()
        self._note_nat(now)
        self.fault: str | None = None
        """While this is set, the next batch builds the kernel's state afresh."""
        self._revocations_since = 0.0
        self._work = asyncio.Event()
        self._waiting: list[asyncio.Future[None]] = []

    def routes(self, aps: Iterable[str] | None = None) -> Routes:
        links = self.register.links
        return {
            links[ap].key: [links[ap].address, *(session.address for session in self.register.guests_of(ap))]
            for ap in (links if aps is None else aps)
            if ap in links
        }

    def ap_at(self, address: str) -> str | None:
        return self.register.ap_at(int.from_bytes(socket.inet_aton(address)))

    def password(self, user_name: str) -> str | None:
        return self._store.password(user_name)

    async def sign_in(self, ap: str, proof: Proof, mac: str) -> Admission | None:
        if proof.realm == self._settings.passpoint.realm and not self.password(proof.subscriber):
            return None
        if self.fault:
            raise UnavailableError(self.fault)
        customer = self._keys.customer(self._realms.issuer(proof.realm), proof.subscriber)
        ticket, now, seconds = secrets.token_hex(8), time.time(), self._settings.guests.session_seconds
        until = now + seconds + REAUTHENTICATION_SECONDS
        if proof.session_timeout:
            until = min(until, now + proof.session_timeout + CARRIER_REAUTHENTICATION_SECONDS)
        session = self.register.sign_in(ap, customer, proof, mac, ticket, now, until)
        await self.applied()
        if self.fault:
            self.register.sign_out(session, time.time())
            raise UnavailableError(self.fault)
        return Admission(session.token, ticket, seconds)

    def account(self, ap: str, token: str, ticket: str, stopped: bool) -> Proof | None:
        session = self.register.session_of(ap, token)
        if session and stopped and ticket == session.ticket:
            self.register.sign_out(session, time.time())
            self._work.set()
        return session.proof if session else None

    def address_of(self, ap: str | None, mac: str) -> int | None:
        return next((s.address for s in self.register.guests_of(ap or "") if s.mac == mac), None)

    def ports_used(self) -> float:
        return self.register.guest_pool.holders_per_block() if self._nat else 0.0

    async def tidy(self) -> None:
        """End the sessions that have lapsed or were revoked or erased, and keep the record in bounds."""
        now, rules = time.time(), self._settings.guests
        self.register.expire(now)
        for user_name in self._store.revoked_since(self._revocations_since):
            customer = self._keys.customer(self._settings.passpoint.realm, user_name)
            if session := self.register.open.get(customer):
                self.register.sign_out(session, now, revoked=True)
        self._revocations_since = now - ADDRESS_KEPT_SECONDS  # A revocation is dated before it is committed.
        for customer, erased_at in self._store.erasures().items():
            if (session := self.register.open.get(customer)) and session.began <= erased_at:
                self.register.sign_out(session, now, revoked=True)
        self._warn_of_ports()
        await self.applied()
        await asyncio.to_thread(self._note_nat, now)
        await asyncio.to_thread(self._store.prune, now - rules.record_days * 86_400, rules.record_rows, now)

    async def applied(self) -> None:
        """Wait until every change so far has taken effect, or `fault` says why not."""
        self._waiting.append(done := asyncio.get_running_loop().create_future())
        self._work.set()
        await done

    async def run(self) -> None:
        while await self._work.wait():
            self._work.clear()
            waiting, self._waiting = self._waiting, []
            await self._apply(self.register.take_changes())
            for done in waiting:
                if not done.done():
                    done.set_result(None)

    def fail(self, error: InputError) -> None:
        if self.fault != str(error):
            log.error("gateway_fault", cause=str(error))
        self.fault = str(error)

    def _note_nat(self, now: float) -> None:
        self._store.note_nat(NatPeriod(now, self._nat, source_addresses(self._settings)))

    def _warn_of_ports(self) -> None:
        if (used := self.ports_used()) < PORTS_AMPLE:
            self._ports_warnings.clear()
        event = "port_blocks_low" if self.register.guest_pool.has_free_block() else "port_blocks_exhausted"
        if used >= PORTS_LOW and event not in self._ports_warnings:
            self._ports_warnings.add(event)
            then = (
                "share blocks, and cannot be traced"
                if self._settings.guests.share_ports
                else "are not served"
            )
            remedy = f"add to guests.public_addresses; with no block left, new guests {then}"
            log.warning(event, used_ratio=round(used, 2), remedy=remedy)

    async def _apply(self, changes: Changes) -> None:
        """The kernel goes first, so that a full disk cannot keep a revoked guest online."""
        rebuilds, rows = self.fault is not None, [session_row(s) for s in changes.sessions.values()]
        routes = self.routes(None if rebuilds else changes.aps)

        def apply() -> None:
            if rebuilds:
                self._kernel.build(routes)
            else:
                self._kernel.route(routes, changes.dropped_keys)
            self._store.save(changes.links, rows)

        self._announce(changes.news)
        try:
            await asyncio.to_thread(apply)
        except InputError as error:
            self.fail(error)
            later = self.register.changes
            later.links, later.sessions = changes.links | later.links, changes.sessions | later.sessions
        else:
            if rebuilds:
                log.info("gateway_mended")
                self.fault = None
