"""Each station's RADIUS session at its AP, so that a carrier gets a Stop for every Start. Pure; Unix time.

The register follows a guest's address. This follows the Acct-Session-Id, which is new at each association
and outlasts re-authentication.
"""

import secrets
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from ap_agent.protocol import MAX_STATIONS
from controller.gateway.register import TOKEN_KEPT_SECONDS
from controller.gateway.signin import Proof

SILENT_SECONDS = 180
"""Three interim updates missed."""
REMEMBERED_STATIONS = 200_000
SESSIONS_AT_AN_AP = 4 * MAX_STATIONS

LOST_SERVICE, NAS_REQUEST, NAS_REBOOT = 3, 10, 11
"""Values of Acct-Terminate-Cause."""
COUNTERS = {
    "seconds": 46,
    "octets_in": 42,
    "octets_out": 43,
    "packets_in": 47,
    "packets_out": 48,
    "gigawords_in": 52,
    "gigawords_out": 53,
}
"""Each one's field in radiusd.conf's question, and its attribute."""


@dataclass(slots=True)
class RadiusSession:
    ap: str
    session_id: str
    """As a carrier knows it."""
    mac: str
    called_hex: str
    """Called-Station-Id, which names the BSS."""
    token: str
    ticket: str
    proof: Proof
    signed_in: float
    """The last time that it authenticated."""
    until: float
    """When it must authenticate again, or when its AP stopped it."""
    heard: float
    started: bool = False
    """Whether a carrier has been sent accounting for it."""
    usage: dict[str, int] = field(default_factory=dict)
    """The last COUNTERS that the AP gave."""
    state: Literal["open", "stopped-by-ap", "stop-due", "closed"] = "open"
    cause: int = LOST_SERVICE
    key: str = field(default_factory=lambda: secrets.token_hex(16))
    """No AP knows it, so it proves that a Stop is the gateway's own."""


class Accounting:
    def __init__(self, stored: Iterable[RadiusSession] = (), now: float = 0.0) -> None:
        self.changes: dict[str, RadiusSession | None] = {}
        """By key, for the store."""
        self.stops_due: dict[str, RadiusSession] = {}
        """By key, those whose carrier must get a Stop that their AP never sent."""
        self._at: dict[str, dict[str, RadiusSession]] = {}
        """By AP and session id."""
        self._realms: OrderedDict[str, str] = OrderedDict()
        self._listening_since = now
        for session in sorted(stored, key=lambda session: session.signed_in):
            self._add(session)
            self._remember(session)
            if session.state == "stop-due":
                self.stops_due[session.key] = session

    def signed_in(self, new: RadiusSession) -> None:
        """A re-authentication carries the session on, with the carrier's latest word."""
        old = self._at.get(new.ap, {}).get(new.session_id)
        if old and old.state == "open" and old.token == new.token:
            new.key, new.started, new.usage = old.key, old.started, old.usage
        elif old:
            self._close(old, LOST_SERVICE)
        self.keep(new)
        self._remember(new)

    def keep(self, session: RadiusSession) -> None:
        here = self._at.get(session.ap, {})
        if len(here) >= SESSIONS_AT_AN_AP and session.session_id not in here:
            oldest = min(here.values(), key=lambda s: (s.state == "open", s.heard))
            self._close(oldest, LOST_SERVICE)
            self._drop(oldest)
        self._add(session)
        self.changes[session.key] = session

    def find(self, ap: str, session_id: str, ticket: str) -> RadiusSession | None:
        """A sign-in that came with no Acct-Session-Id gets it from the first message that has its Class."""
        here = self._at.get(ap, {})
        if session_id not in here or here[session_id].ticket != ticket:
            for session in here.values():
                if session.ticket == ticket and session.state == "open" and not session.started:
                    self._drop(session)
                    self.signed_in(replace(session, session_id=session_id))
                    break
        return self._at.get(ap, {}).get(session_id)

    def report(self, session: RadiusSession, stopped: bool, usage: Mapping[str, int], now: float) -> bool:
        """Take in an AP's message. Returns whether to pass it on: after a Stop, only its repeats are."""
        if session.state != "open":
            return stopped and session.state == "stopped-by-ap"
        session.heard, session.usage = now, dict(usage) or session.usage
        session.started = True
        if stopped:
            session.state, session.until = "stopped-by-ap", now
        self.changes[session.key] = session
        return True

    def restarted(self, ap: str, called_hex: str, cause: int, at: float) -> list[RadiusSession]:
        """Accounting-On or -Off ends the sessions of that BSS, or with none named those of the whole AP.

        It may come minutes late, while the tunnel opens, so it spares whoever has signed in since.
        """
        bssid = _bssid(called_hex)
        ended = [
            session
            for session in self._at.get(ap, {}).values()
            if session.state == "open" and session.signed_in <= at
            if not bssid or _bssid(session.called_hex) in (bssid, b"")
        ]
        for session in ended:
            self._close(session, cause)
        return ended

    def current(self, ap: str, mac: str) -> RadiusSession | None:
        """The session that a sign-in by this station would carry on."""
        own = (session for session in self._at.get(ap, {}).values() if session.mac == mac)
        last = max(own, key=lambda session: session.signed_in, default=None)
        return last if last and last.state == "open" else None

    def last_realm(self, ap: str, mac: str) -> str | None:
        """This AP's own session comes first, since another AP can give any MAC address."""
        return session.proof.realm if (session := self.current(ap, mac)) else self._realms.get(mac)

    def expire(self, now: float) -> None:
        """End the sessions that have run out and fallen silent, and forget those that are long over."""
        for session in [session for here in self._at.values() for session in here.values()]:
            if session.state == "open":
                if now >= max(session.until, max(session.heard, self._listening_since) + SILENT_SECONDS):
                    self._close(session, LOST_SERVICE)
            elif now >= max(session.until, session.heard) + TOKEN_KEPT_SECONDS:
                self._drop(session)

    def stop_sent(self, session: RadiusSession) -> None:
        del self.stops_due[session.key]
        session.state = "closed"
        is_listed = self._at.get(session.ap, {}).get(session.session_id) is session
        self.changes[session.key] = session if is_listed else None

    def _close(self, session: RadiusSession, cause: int) -> None:
        if session.state == "open":
            session.state, session.cause = "stop-due" if session.started else "closed", cause
            self.changes[session.key] = session
            if session.started:
                self.stops_due[session.key] = session

    def _add(self, session: RadiusSession) -> None:
        if old := self._at.get(session.ap, {}).get(session.session_id):
            self._drop(old)
        self._at.setdefault(session.ap, {})[session.session_id] = session

    def _drop(self, session: RadiusSession) -> None:
        del self._at[session.ap][session.session_id]
        if not self._at[session.ap]:
            del self._at[session.ap]
        if session.state != "stop-due":
            self.changes[session.key] = None

    def _remember(self, session: RadiusSession) -> None:
        self._realms[session.mac] = session.proof.realm
        self._realms.move_to_end(session.mac)
        if len(self._realms) > REMEMBERED_STATIONS:
            self._realms.popitem(last=False)


def _bssid(called_hex: str) -> bytes:
    """Called-Station-Id is the BSSID, however it is punctuated, and then perhaps the SSID (RFC 3580)."""
    return bytes.fromhex(called_hex).translate(None, b":.-")[:12].lower()
