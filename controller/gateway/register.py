"""Which APs have tunnels, and which guest holds which address at which of them. Pure; the time is Unix time.

Each change is noted in `changes`, for the kernel, the store and the controller to be told.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from ap_agent.protocol import MAX_STATIONS
from controller.gateway.addresses import Layout, Pool
from controller.gateway.nat import NatPlan
from controller.gateway.signin import Proof, UnavailableError
from controller.messaging.tunnels import Peer, SignIn, Stay, token_at
from controller.moved import forward

ADDRESS_KEPT_SECONDS = 3600
"""After a session. It outlasts a DHCP lease, which a phone that comes back goes on using."""
TOKEN_KEPT_SECONDS = 600
"""After a session, for an AP's late accounting."""
PEER_KEPT_SECONDS = 7 * 86_400


@dataclass(frozen=True, slots=True)
class ApTunnel:
    """An AP's tunnel."""

    ap: str
    key: str
    address: int


@dataclass(slots=True, eq=False)
class GuestSession:
    serial: int
    customer: str
    proof: Proof
    ap: str
    mac: str
    address: int
    ticket: str
    began: float
    until: float
    """When it lapses, or when it ended."""
    ended: bool = False

    @property
    def token(self) -> str:
        return token_at(self.customer, self.ap)


@dataclass(slots=True)
class Changes:
    aps: set[str] = field(default_factory=set)
    """Whose tunnels carry other addresses now."""
    links: dict[str, ApTunnel | None] = field(default_factory=dict)
    dropped_keys: set[str] = field(default_factory=set)
    sessions: dict[int, GuestSession] = field(default_factory=dict)
    news: list[SignIn] = field(default_factory=list)


class Register:
    def __init__(
        self,
        layout: Layout,
        links: Iterable[ApTunnel],
        sessions: Iterable[GuestSession],
        serial: int,
        now: float,
        nat: NatPlan | None = None,
        share_ports: bool = True,
    ) -> None:
        """From what was stored, the oldest session first. `serial` is the last that was used."""
        nat = nat or NatPlan()
        self.ap_pool, self.guest_pool = Pool(layout.aps), Pool(layout.guests, nat.blocks, nat.modulus)
        self._share_ports = share_ports
        self.links: dict[str, ApTunnel] = {}
        self.changes = Changes()
        self.open: dict[str, GuestSession] = {}
        """By customer."""
        self._ap_at: dict[int, str] = {}
        self._keys: set[str] = set()
        self._listed_at: dict[str, float] = {}
        self._resting: dict[str, GuestSession] = {}
        """By customer, its last session, while that has ended and still keeps its address."""
        self._at: dict[str, dict[str, GuestSession]] = {}
        """By AP and token."""
        self._serial, self._counted_at = serial, now
        self._uncounted: list[GuestSession] = []
        self._stays: dict[str, dict[str, Stay]] = {}
        for link in links:
            if link.address in self.ap_pool.addresses:  # Or else the network has been changed.
                self._link(link, now)
        for session in sessions:
            self._restore(session, now)

    def take_changes(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes

    def ap_at(self, address: int) -> str | None:
        return self._ap_at.get(address)

    def guests_of(self, ap: str) -> list[GuestSession]:
        return [session for session in self._at.get(ap, {}).values() if not session.ended]

    def enter(self, peer: Peer, now: float) -> None:
        """Follow the controller's roster. A key belongs to the first AP that names it."""
        link = self.links.get(peer.ap)
        if peer.revoked:
            self._unlink(peer.ap, now)
        elif peer.key and peer.key not in self._keys:
            if (address := link.address if link else self.ap_pool.take()) is not None:
                self._drop_key(link)
                self._link(new := ApTunnel(peer.ap, peer.key, address), now)
                self.changes.links[peer.ap] = new
                self.changes.aps.add(peer.ap)
        elif link:
            self._listed_at[peer.ap] = now

    def sign_in(
        self, ap: str, customer: str, proof: Proof, mac: str, ticket: str, now: float, until: float
    ) -> GuestSession:
        """The address comes here from wherever it was: an AP sends no Stop for a station that has roamed."""
        before = self.open.get(customer)
        if before and (before.ap, before.mac) == (ap, mac):
            before.proof, before.ticket, before.until = proof, ticket, until
            self.changes.sessions[before.serial] = before
            self.changes.news.append(SignIn(customer, ap))
            return before
        here = self.guests_of(ap)
        if ap not in self.links or len(here) >= MAX_STATIONS:
            raise UnavailableError("the AP has no tunnel, or too many guests")
        last = before or self._resting.get(customer)
        if not (last or self._share_ports or self.guest_pool.has_free_block()):
            raise UnavailableError("no block of ports is left; add to guests.public_addresses")
        if (address := last.address if last else self.guest_pool.take()) is None:
            raise UnavailableError("tunnel.network has no address left")
        for other in here:
            if other.mac == mac and other is not before:
                self.sign_out(other, now)
        if before:
            self._end(before, now)
        self._serial += 1
        session = GuestSession(self._serial, customer, proof, ap, mac, address, ticket, now, until)
        self._begin(session)
        self._note(session)
        self.changes.news.append(SignIn(customer, ap))
        return session

    def session_of(self, ap: str, token: str) -> GuestSession | None:
        return self._at.get(ap, {}).get(token)

    def sign_out(self, session: GuestSession, now: float, revoked: bool = False) -> None:
        if not session.ended:
            self._end(session, now)
            self.changes.news.append(SignIn(session.customer, session.ap, "revoked" if revoked else "out"))

    def expire(self, now: float) -> None:
        for session in [session for session in self.open.values() if session.until <= now]:
            self.sign_out(session, now)
        for session in [s for s in self._resting.values() if now - s.until >= ADDRESS_KEPT_SECONDS]:
            self.guest_pool.release(self._resting.pop(session.customer).address)
        for sessions in self._at.values():
            for token in [token for token, s in sessions.items() if now - s.until >= TOKEN_KEPT_SECONDS]:
                del sessions[token]
        for ap in [ap for ap, at in self._listed_at.items() if now - at >= PEER_KEPT_SECONDS]:
            self._unlink(ap, now)

    def count(self, down_bytes: Mapping[int, int], up_bytes: Mapping[int, int], now: float) -> None:
        """Take in each address's bytes since the last call. One that moved shares them out by time."""
        spans = [
            (session, max(0.0, min(session.until, now) - max(session.began, self._counted_at)))
            for session in (*self._uncounted, *self.open.values())
        ]
        self._uncounted, self._counted_at = [], now
        totals: dict[int, float] = {}
        for session, seconds in spans:
            totals[session.address] = totals.get(session.address, 0.0) + seconds
        for session, seconds in spans:
            address, stays = session.address, self._stays.setdefault(session.ap, {})
            share = seconds / totals[address] if seconds else 0.0
            down, up = round(down_bytes.get(address, 0) * share), round(up_bytes.get(address, 0) * share)
            if last := stays.get(session.customer):
                seconds, down, up = seconds + last.seconds, down + last.down_bytes, up + last.up_bytes
            stays[session.customer] = Stay(session.customer, round(seconds, 2), down, up)

    def take_stays(self, ap: str) -> tuple[Stay, ...]:
        """What has been counted at this AP since the last call, those who are still there first."""
        counted = self._stays.pop(ap, {})
        here = [counted.pop(s.customer, Stay(s.customer, 0.0)) for s in self.guests_of(ap)]
        return (*here, *(replace(stay, ended=True) for stay in counted.values()))[: 2 * MAX_STATIONS]

    def _restore(self, session: GuestSession, now: float) -> None:
        self._begin(session)
        fits = session.address in self.guest_pool.addresses
        if fits:
            self.guest_pool.hold(session.address)
        if session.ended:
            self._resting[session.customer] = self.open.pop(session.customer)
        elif not (fits and session.ap in self.links):
            self._end(session, now)
        if not fits:
            del self._resting[session.customer]

    def _begin(self, session: GuestSession) -> None:
        self._resting.pop(session.customer, None)
        self.open[session.customer] = session
        self._at.setdefault(session.ap, {})[session.token] = session

    def _end(self, session: GuestSession, now: float) -> None:
        session.ended, session.until = True, min(session.until, now)
        self._resting[session.customer] = self.open.pop(session.customer)
        self._uncounted.append(session)
        self._note(session)

    def _note(self, session: GuestSession) -> None:
        self.changes.sessions[session.serial] = session
        self.changes.aps.add(session.ap)

    def _link(self, link: ApTunnel, now: float) -> None:
        self.links[link.ap], self._ap_at[link.address], self._listed_at[link.ap] = link, link.ap, now
        self.ap_pool.hold(link.address)
        self._keys.add(link.key)
        self.changes.dropped_keys.discard(link.key)

    def _unlink(self, ap: str, now: float) -> None:
        if link := self.links.pop(ap, None):
            for session in self.guests_of(ap):
                self.sign_out(session, now)
            self._drop_key(link)
            self.ap_pool.release(link.address)
            self.changes.links[ap] = None
            del self._ap_at[link.address], self._listed_at[ap]
            self._at.pop(ap, None)
            self._stays.pop(ap, None)

    def _drop_key(self, link: ApTunnel | None) -> None:
        if link:
            self._keys.remove(link.key)
            self.changes.dropped_keys.add(link.key)


forward(__name__)
