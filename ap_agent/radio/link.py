"""Keeps one leased BSS in its desired state, across hostapd's restarts and reloads."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from ap_agent.interfaces import Access, DeviceError
from ap_agent.moved import forward
from ap_agent.network import Network
from ap_agent.protocol import Neighbour
from ap_agent.radio.backend import Client, ClientsChanged, Event, Status
from ap_agent.radio.control import Probe
from ap_agent.radio.elements import Channel
from ap_agent.radio.session import HostapdSession

log = logging.getLogger(__name__)


class RadioLink:
    def __init__(self, interface: str, folder: Path, network: Network) -> None:
        self.name, self._folder, self._network = interface, folder, network
        self._session: HostapdSession | None = None
        self._access = Access(shut=True)
        self._clients: dict[str, Client] = {}
        self._away: frozenset[str] = frozenset()
        self._stale = True
        self.neighbours: Sequence[Neighbour] = ()

    @property
    def can_ask_to_move(self) -> bool:
        """False only while attached to a hostapd without 802.11v, where every move is forced."""
        return self._session is None or self._session.backend.speaks_11v

    def fileno(self) -> int | None:
        return self._session.backend.fileno() if self._session else None

    def events(self) -> list[Event]:
        """A lost connection reads as a change of clients, which brings on the step that restores it."""
        try:
            with self._connected() as session:
                events = session.backend.events()
        except DeviceError:
            return [ClientsChanged()]
        self._stale |= any(isinstance(event, ClientsChanged) for event in events)
        return events

    def audit(self) -> None:
        """Trust nothing remembered. A restart or reload of hostapd wipes its lists and tells nobody."""
        self._stale = True

    def status(self) -> Status:
        with self._connected() as session:
            session.status = session.backend.status()
        if not session.status.enabled:
            raise DeviceError(f"{self.name} is not on the air")
        return session.status

    def associated(self) -> Mapping[str, str | None]:
        self.set_access(self._access)
        return {mac: client.identity for mac, client in self._clients.items()}

    def set_access(self, access: Access) -> None:
        self._stale |= access != self._access
        self._access = access
        if self._stale and self._session:
            with suppress(DeviceError):  # hostapd may have restarted, and a new connection may serve.
                self._enforce()
        if self._stale:
            self._enforce()

    def ask_to_move(self, mac: str, target: Neighbour) -> bool:
        with self._connected() as session:
            # hostapd says OK to a request for a station without 802.11v, and nothing happens.
            able = session.backend.speaks_11v and mac in self._clients and self._clients[mac].speaks_11v
            return able and session.backend.request_transition(mac, target)

    def recent_probes(self) -> list[Probe]:
        with self._connected() as session:
            return session.recent_probes()

    def request_beacons(self, mac: str, channel: Channel) -> bool:
        with self._connected() as session:
            return session.backend.request_beacons(mac, channel, session.status.ssid)

    def wait_for(self, away: Iterable[str]) -> None:
        """Put off dropping these. Off the channel they would miss it, and stay on with no service."""
        before, self._away = self._spared(), frozenset(away)
        if self._spared() != before:
            self._stale = True
            with suppress(DeviceError):  # The next step finds a radio that is down, and says so.
                self.set_access(self._access)

    def set_neighbours(self, neighbours: Sequence[Neighbour]) -> None:
        self.neighbours = neighbours
        with self._connected() as session:
            self._advertise(session)

    def shut(self) -> None:
        """Leave the BSS shut, admitting nobody, and advertising no neighbours."""
        self._access, self.neighbours = Access(shut=True), ()
        with self._connected() as session:
            session.enforce(self._access)
            self._advertise(session)
        self._drop()

    @contextmanager
    def _connected(self) -> Iterator[HostapdSession]:
        try:
            if self._session is None:
                session = self._session = HostapdSession(self.name, self._folder, self._network)
                with_11v = "with" if session.backend.speaks_11v else "without"
                log.info("%s: attached by %s, %s 802.11v", self.name, session.backend.name, with_11v)
                self._advertise(session)
            yield self._session
        except DeviceError:
            self._drop()
            raise

    def _spared(self) -> Access:
        access = self._access
        away = {mac for mac in self._away if not access.allows(mac)}
        return replace(access, admitted=access.admitted | away, barred=access.barred - away)

    def _enforce(self) -> None:
        with self._connected() as session:
            self._clients = session.enforce(self._spared())
        self.status()
        self._stale = False

    def _advertise(self, session: HostapdSession) -> None:
        with suppress(DeviceError):  # A neighbour report is a courtesy, and not every build has one.
            session.backend.set_neighbours(self.neighbours, session.status.ssid)

    def _drop(self) -> None:
        if self._session:
            self._session.close()
        self._session, self._clients, self._stale = None, {}, True


forward(__name__)
