"""What both ways of reaching hostapd provide. Every method may raise DeviceError."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ap_agent.measure.rates import Phy
from ap_agent.protocol import Neighbour, Sighting
from ap_agent.radio.elements import Channel


class Status(NamedTuple):
    enabled: bool
    bssid: str
    ssid: bytes
    frequency_mhz: int
    phy: Phy | None


class Client(NamedTuple):
    identity: str | None
    speaks_11v: bool


class ClientsChanged(NamedTuple):
    """A station came or went."""


class BeaconReport(NamedTuple):
    mac: str
    sighting: Sighting


class TransitionAnswer(NamedTuple):
    mac: str
    accepted: bool


Event = ClientsChanged | BeaconReport | TransitionAnswer


class Backend(Protocol):
    """One connection to one BSS. After an error it is closed, and another is made."""

    name: str
    speaks_11v: bool
    knows_identities: bool

    def fileno(self) -> int:
        """Readable when there are events."""

    def events(self) -> list[Event]: ...

    def status(self) -> Status: ...

    def clients(self) -> dict[str, Client]:
        """The authorised stations."""

    def disconnect(self, mac: str) -> None: ...

    def request_transition(self, mac: str, target: Neighbour) -> bool:
        """Whether the request went out."""

    def request_beacons(self, mac: str, channel: Channel, ssid: bytes) -> bool:
        """Whether the request went out. A station without 802.11k is passed over."""

    def set_neighbours(self, neighbours: Sequence[Neighbour], ssid: bytes) -> None: ...

    def close(self) -> None: ...
