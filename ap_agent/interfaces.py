"""What the agent needs from a router. A simulation implements the same interfaces.

Each step of the agent states the whole of what it wants, so an implementation applies only what
differs, and puts back whatever its device forgot. Times are seconds on one monotonic clock.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from ap_agent.protocol import Neighbour, Radio, Station, Tunnel


class DeviceError(Exception):
    """A part of the router did not do as asked. The text holds no MAC address or identity."""


class Farewell(NamedTuple):
    """What a station is told as it is dropped, where both ends have a way to say it."""

    mac: str
    seconds: int
    """How long to stay away."""
    to_cellular: bool
    """From the whole SSID, and not only from this BSS."""


@dataclass(frozen=True, slots=True)
class Access:
    """Who may associate with a BSS. The default is nobody."""

    admitted: frozenset[str] = frozenset()
    anyone: bool = False
    """Also anyone who passes the SSID's own security: a customer is known only after association."""
    barred: frozenset[str] = frozenset()
    """The exceptions to `anyone`."""
    shut: bool = False
    """Keep phones from trying at all. Those that are associated and allowed stay."""
    farewells: frozenset[Farewell] = frozenset()
    hidden: bool = False
    """Shut for hours, so off the air even with MBO. A phone that lacks MBO would be refused all that time."""

    def allows(self, mac: str) -> bool:
        return mac in self.admitted or (self.anyone and mac not in self.barred)


class Bss(Protocol):
    """The leased BSS on one radio. Every method may raise DeviceError."""

    @property
    def name(self) -> str: ...

    def describe(self, now: float) -> Radio:
        """The radio as a bid offers it. Called once for each bid."""

    def stations(self, now: float) -> Sequence[Station]:
        """The stations that it hears, associated or not. Called once for each bid."""

    def associated(self) -> Mapping[str, str | None]:
        """The MAC address and 802.1X identity of each authorised station. Called in every step."""

    def set_access(self, access: Access) -> None:
        """Drop and refuse every station that `access` does not allow. Called in every step."""

    def ask_to_move(self, mac: str, target: Neighbour) -> bool:
        """Send an 802.11v request, or return False if either end lacks 802.11v.

        The station's answer goes to `Agent.transition_answered`.
        """

    def set_neighbours(self, neighbours: Sequence[Neighbour]) -> None:
        """Replace the 802.11k neighbour report."""


class Rates(NamedTuple):
    down_mbps: float
    up_mbps: float


class Uplink(Protocol):
    def spare(self, now: float) -> Rates:
        """What the owner's own traffic leaves of the line. Called in every step."""


@dataclass(frozen=True, slots=True)
class Passage:
    """Whose traffic passes, and how fast. The default is nobody's."""

    macs: frozenset[str] = frozenset()
    down_mbps: float = 0.0
    up_mbps: float = 0.0
    until: float = 0.0
    """When the gate must shut by itself, should the agent have died."""


class Traffic(NamedTuple):
    down_bytes: int
    up_bytes: int


class Gate(Protocol):
    """The firewall and shaper between guests and the uplink. Every method may raise DeviceError."""

    def set_passage(self, passage: Passage, now: float) -> None:
        """Called in every step."""

    def carried(self, now: float) -> Mapping[str, Traffic]:
        """Bytes for each MAC address since the last call."""


class Gateway(Protocol):
    """The operator's, as this AP reaches it through a tunnel."""

    @property
    def key(self) -> str:
        """The public key of this end."""

    def follow(self, tunnel: Tunnel) -> None:
        """Called for each directive that names it."""

    def state(self, now: float) -> Literal["open", "shut", "down"]:
        """While it is `shut` it carries the guests that it has, and can sign nobody in."""


class Store(Protocol):
    """Guests' bytes by month, such as {"2026-03": 10**9}. Used only under a data cap."""

    def load(self) -> dict[str, int]: ...

    def save(self, bytes_by_month: Mapping[str, int]) -> None:
        """May raise DeviceError."""


class MemoryStore:
    """A Store that lasts as long as the process."""

    def __init__(self) -> None:
        self._saved: dict[str, int] = {}

    def load(self) -> dict[str, int]:
        return dict(self._saved)

    def save(self, bytes_by_month: Mapping[str, int]) -> None:
        self._saved = dict(bytes_by_month)
