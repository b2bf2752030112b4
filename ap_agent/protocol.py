"""The wire messages between an agent and the controller, defined once.

Each is JSON on an MQTT topic at QoS 1, never retained. The sender is whoever the topic names, so no
payload carries an AP's id. Unknown fields are ignored, which lets versions mix.

A field's limits sit in its dataclass metadata under pydantic's names. The controller hands these
classes to pydantic; the agent, which has no pydantic, enforces the same limits with `decode`.
"""

import functools
import json
import math
import re
import types
import typing
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from typing import Any, Literal, TypeVar

PREFIX = "airlease/v1"
MICROS = 1_000_000

MAX_MESSAGE_BYTES = 256 * 1024
MAX_NESTING = 16
MAX_RADIOS = 8
MAX_STATIONS = 512
MAX_GUESTS = 128
MAX_MACS = 8
MAX_SIGHTINGS = 64
MAX_NEIGHBOURS = 6
MAX_ACCOUNTS = 16
MAX_DISMISSALS = 64
MAX_FAULTS = 16
MAX_MBPS = 100_000

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"
"""AP ids, zones and radios: safe in a topic, a certificate, a file name and a command."""
MAC_PATTERN = r"^[0-9a-f]{2}(:[0-9a-f]{2}){5}$"
KEY_PATTERN = r"^[A-Za-z0-9+/]{42}[AEIMQUYcgkosw048]=$"
"""WireGuard's."""
_IPV4_PATTERN = r"[0-9]{1,3}(\.[0-9]{1,3}){3}"

_NAME = {"pattern": NAME_PATTERN}
_MAC = {"pattern": MAC_PATTERN}
_TEXT = {"max_length": 253}
_COUNT = {"ge": 0, "le": 2**53}
_OCTET = {"ge": 0, "le": 255}
_MBPS = {"ge": 0, "le": MAX_MBPS}
_DBM = {"ge": -130, "le": 30}
_MHZ = {"ge": 700, "le": 72_000}
_SECONDS = {"ge": 0, "le": 86_400}
_PORT = {"ge": 1, "le": 65_535}
_HOST = {"pattern": r"^[A-Za-z0-9_.:-]{1,253}$"}

# In the tunnel. WireGuard proves which AP is speaking, so the RADIUS secret need not be one.
RADIUS_PORT, ACCOUNTING_PORT, DHCP_PORT = 1812, 1813, 6767
RADIUS_SECRET = "airlease"
ROUTER_HOST, GATEWAY_HOST, DOOR_HOST = 1, 2, 3
"""In the tunnel's network. Every AP is the router. The door answers pings only while guests can sign in."""
PROBE_SECONDS = 2.0
"""Between an AP's pings."""
TUNNEL_DOWN = "tunnel-down"
"""An account's cause. If the gateway was itself down, the lease is paid all the same."""

Channel = Literal["bid", "report", "directive"]


def topic(zone: str, ap: str, channel: Channel) -> str:
    return f"{PREFIX}/{zone}/ap/{ap}/{channel}"


class ProtocolError(ValueError):
    """A message breaks the protocol. The text names the field, never its value."""


class _Message:
    __slots__ = ()
    __pydantic_config__: typing.ClassVar[dict[str, bool]] = {"strict": True, "allow_inf_nan": False}


# Agent to controller: the bid.


@dataclass(frozen=True, slots=True)
class Sighting(_Message):
    """A BSS as somebody heard it."""

    bssid: str = field(metadata=_MAC)
    signal_dbm: float = field(metadata=_DBM)


@dataclass(frozen=True, slots=True)
class NearbyBss(_Message):
    """A BSS in an AP's own scan."""

    bssid: str = field(metadata=_MAC)
    signal_dbm: float = field(metadata=_DBM)
    frequency_mhz: int = field(metadata=_MHZ)


@dataclass(frozen=True, slots=True)
class RateStep(_Message):
    """What a typical phone gets from a radio, after MAC overhead, at this signal or better."""

    signal_dbm: float = field(metadata=_DBM)
    rate_mbps: float = field(metadata=_MBPS)


def rate_at(steps: tuple[RateStep, ...], signal_dbm: float) -> float:
    return max((step.rate_mbps for step in steps if signal_dbm >= step.signal_dbm), default=0.0)


@dataclass(frozen=True, slots=True)
class Radio(_Message):
    """The leased BSS on one radio."""

    name: str = field(metadata=_NAME)
    bssid: str = field(metadata=_MAC)
    frequency_mhz: int = field(metadata=_MHZ)
    channel: int = field(metadata=_OCTET)
    op_class: int = field(metadata=_OCTET)
    free_airtime: float = field(metadata={"ge": 0, "le": 1})
    rates: tuple[RateStep, ...] = field(default=(), metadata={"max_length": 16})
    """Lets the controller turn a signal that a handset measured into a rate."""
    phy_type: int = field(default=7, metadata=_OCTET)
    nearby: tuple[NearbyBss, ...] = field(default=(), metadata={"max_length": MAX_SIGHTINGS})
    forces_moves: bool = False
    """Its hostapd has no 802.11v, so it can move a guest only by dropping it."""


@dataclass(frozen=True, slots=True)
class Station(_Message):
    """A station that one radio hears."""

    mac: str = field(metadata=_MAC)
    radio: str = field(metadata=_NAME)
    rate_mbps: float | None = field(default=None, metadata=_MBPS)
    """After MAC overhead. None is unknown, which is not zero."""
    associated: bool = False
    identity: str | None = field(default=None, metadata=_TEXT)
    """The authenticated 802.1X or Passpoint identity."""
    hears: tuple[Sighting, ...] = field(default=(), metadata={"max_length": MAX_SIGHTINGS})
    """The station's 802.11k beacon report."""
    welcomed_seconds: float | None = field(default=None, metadata=_SECONDS)
    """How long the AP has been serving it under a welcome, if it is."""


@dataclass(frozen=True, slots=True)
class AgentFault(_Message):
    """A check that fails. Only its name is sent, since its details could describe the household."""

    check: str = field(metadata=_NAME)
    """As `airlease-agent doctor` names it: such as `hostapd`, `offload`, `guests`."""
    stops_offer: bool = False
    """The AP can offer nothing while this lasts."""


@dataclass(frozen=True, slots=True)
class AgentInfo(_Message):
    """What an agent says of itself. It is shown to the operator, and changes no lease or payment."""

    version: str = field(metadata={"pattern": r"^[0-9][A-Za-z0-9.+-]{0,31}$"})
    platform: str | None = field(default=None, metadata={"pattern": r"^[ -~]{1,64}$"})
    """The operating system, its release and the processor's architecture."""
    faults: tuple[AgentFault, ...] = field(default=(), metadata={"max_length": MAX_FAULTS})


@dataclass(frozen=True, slots=True)
class Bid(_Message):
    """An AP's sealed offer. No capacity means that it is online but has nothing to lease."""

    boot_id: str = field(metadata=_NAME)
    """Random, and new each time the agent starts."""
    sequence: int = field(metadata=_COUNT)
    price_micros_per_hour: int = field(metadata={"ge": 0, "le": 10**15})
    capacity_mbps: float = field(metadata=_MBPS)
    """What it can spare toward guests."""
    radios: tuple[Radio, ...] = field(metadata={"max_length": MAX_RADIOS})
    stations: tuple[Station, ...] = field(default=(), metadata={"max_length": MAX_STATIONS})
    upload_mbps: float | None = field(default=None, metadata=_MBPS)
    """What it can spare from guests, where that is less."""
    currency: str | None = field(default=None, metadata={"pattern": r"^[A-Z]{3}$"})
    latitude: float | None = field(default=None, metadata={"ge": -90, "le": 90})
    longitude: float | None = field(default=None, metadata={"ge": -180, "le": 180})
    tunnel_key: str | None = field(default=None, metadata={"pattern": KEY_PATTERN})
    """Its public key, if its guests go through the operator's gateway."""
    heartbeat: bool = False
    """It was told to idle, so it offers nothing, and its next bid may be minutes away."""
    agent: AgentInfo | None = None


# Controller to agent: the directive.


@dataclass(frozen=True, slots=True)
class Neighbour(_Message):
    """Another leased BSS, in the terms of an 802.11k neighbour report."""

    bssid: str = field(metadata=_MAC)
    channel: int = field(metadata=_OCTET)
    op_class: int = field(metadata=_OCTET)
    phy_type: int = field(default=7, metadata=_OCTET)


def neighbour_of(radio: Radio) -> Neighbour:
    return Neighbour(radio.bssid, radio.channel, radio.op_class, radio.phy_type)


_is_mac = re.compile(MAC_PATTERN).fullmatch


def _check_macs(macs: tuple[str, ...]) -> None:
    if not all(map(_is_mac, macs)):
        raise ProtocolError("macs: not all are lower-case MAC addresses with colons")


@dataclass(frozen=True, slots=True)
class Guest(_Message):
    """A customer to admit. Reports name it by its index in the directive."""

    radio: str = field(metadata=_NAME)
    demand_mbps: float = field(metadata=_MBPS)
    macs: tuple[str, ...] = field(default=(), metadata={"max_length": MAX_MACS})
    identity: str | None = field(default=None, metadata=_TEXT)

    def __post_init__(self) -> None:
        _check_macs(self.macs)


@dataclass(frozen=True, slots=True)
class Departure(_Message):
    """A guest of the last lease who now belongs at another AP.

    It stays admitted while it is listed, for the grace at most. `ready` turns true, in a new revision,
    once the target has admitted it; only then may the AP ask it to go. The next revision drops the
    entry when the target reports the station.
    """

    target: Neighbour
    ready: bool = False
    macs: tuple[str, ...] = field(default=(), metadata={"max_length": MAX_MACS})
    identity: str | None = field(default=None, metadata=_TEXT)

    def __post_init__(self) -> None:
        _check_macs(self.macs)


@dataclass(frozen=True, slots=True)
class WelcomeTerms(_Message):
    """The operator's standing offer for serving newcomers. It is the same for every AP."""

    guests: int = field(metadata={"ge": 1, "le": MAX_GUESTS})
    """The most at once."""
    mbps: float = field(metadata=_MBPS)
    """For each."""
    seconds: float = field(metadata=_SECONDS)
    """The longest that one may last."""
    price_micros_per_hour: int = field(metadata=_COUNT)
    """For each."""


@dataclass(frozen=True, slots=True)
class Dismissal(_Message):
    """A station to send back to cellular, and to keep out for as long as it is listed."""

    mac: str = field(metadata=_MAC)
    seconds: int = field(metadata=_SECONDS)
    """How long to tell it to stay away."""


@dataclass(frozen=True, slots=True)
class Tunnel(_Message):
    """The way to the operator's gateway."""

    host: str = field(metadata=_HOST)
    port: int = field(metadata=_PORT)
    key: str = field(metadata={"pattern": KEY_PATTERN})
    network: str = field(metadata={"pattern": rf"^{_IPV4_PATTERN}/[0-9]{{2}}$"})
    address: str = field(metadata={"pattern": rf"^{_IPV4_PATTERN}$"})
    """This AP's own."""
    mtu: int = field(metadata={"ge": 1280, "le": 1440})


@dataclass(frozen=True, slots=True)
class Directive(_Message):
    """The whole desired state of one AP. Every bidder gets one; a loser's has no guests.

    Directives are ordered by (term, epoch, revision). The lease begins `bid_age_seconds` after the
    agent sent the bid, on the agent's monotonic clock, so that a delay in transit cannot stretch it.
    It is paid for `epoch_seconds`, and held for `grace_seconds` more while the next is on its way.
    """

    term: int = field(metadata=_COUNT)
    epoch: int = field(metadata=_COUNT)
    boot_id: str = field(metadata=_NAME)
    bid_sequence: int = field(metadata=_COUNT)
    bid_age_seconds: float = field(metadata=_SECONDS)
    epoch_seconds: float = field(metadata={"ge": 0.01, "le": 3600})
    grace_seconds: float = field(metadata={"ge": 0, "le": 3600})
    revision: int = field(default=0, metadata=_COUNT)
    capacity_mbps: float = field(default=0.0, metadata=_MBPS)
    guests: tuple[Guest, ...] = field(default=(), metadata={"max_length": MAX_GUESTS})
    departures: tuple[Departure, ...] = field(default=(), metadata={"max_length": MAX_GUESTS})
    neighbours: tuple[Neighbour, ...] = field(default=(), metadata={"max_length": MAX_NEIGHBOURS})
    currency: str = field(default="USD", metadata={"pattern": r"^[A-Z]{3}$"})
    payment_micros: int = field(default=0, metadata=_COUNT)
    """What this lease pays if it is delivered in full."""
    earned_micros: int = field(default=0, metadata=_COUNT)
    """Everything settled to this AP so far."""
    settled_through: int = field(default=0, metadata=_COUNT)
    """The agent may forget its accounts of this epoch and earlier ones."""
    welcome: WelcomeTerms | None = None
    shut: str | None = field(default=None, metadata=_NAME)
    """Why the operator wants no newcomer here: such as `reserve`, `suspended`, `daily-cap`."""
    dismissals: tuple[Dismissal, ...] = field(default=(), metadata={"max_length": MAX_DISMISSALS})
    welcomed: tuple[str, ...] = field(default=(), metadata={"max_length": MAX_GUESTS})
    """The stations whose welcomes since the last close this one has recorded, and so ended."""
    welcome_payment_micros: int = field(default=0, metadata=_COUNT)
    """What those welcomes pay if the AP's account bears them out."""
    trust: float = field(default=1.0, metadata={"ge": 0, "le": 1})
    """The share of its claims that the operator estimates this AP to deliver."""
    suspended_epochs: int = field(default=0, metadata=_COUNT)
    """How many more it is left out for, because that share fell too low."""
    tunnel: Tunnel | None = None
    """For an AP that bid a key. None leaves the last one in force."""
    idle_seconds: float = field(default=0.0, metadata={"ge": 0, "le": 3600})
    """Its sector needs nothing: until the next directive, send only a heartbeat this often."""

    def __post_init__(self) -> None:
        _check_macs(self.welcomed)


# Agent to controller: the report.


@dataclass(frozen=True, slots=True)
class Usage(_Message):
    """One guest under one lease, so far. Seconds and bytes cover the same time, so they give its rate."""

    connected: bool = False
    connected_seconds: float = field(default=0.0, metadata=_SECONDS)
    down_bytes: int = field(default=0, metadata=_COUNT)
    up_bytes: int = field(default=0, metadata=_COUNT)


@dataclass(frozen=True, slots=True)
class Account(_Message):
    """An agent's running account of one lease. The first one acknowledges the directive."""

    term: int = field(metadata=_COUNT)
    epoch: int = field(metadata=_COUNT)
    held_seconds: float = field(metadata=_SECONDS)
    """How long the guests were admitted, from the lease's beginning."""
    capacity_mbps: float = field(metadata=_MBPS)
    """The mean capacity open to them in that time."""
    guests: tuple[Usage, ...] = field(default=(), metadata={"max_length": MAX_GUESTS})
    """In the directive's order."""
    final: bool = False
    cause: str | None = field(default=None, metadata=_NAME)
    """Why it fell short, if it did: such as `paused`, `data-cap`, `owner-traffic`, `radio-down`."""
    upload_mbps: float | None = field(default=None, metadata=_MBPS)
    """The mean capacity open from them, where that is less."""


@dataclass(frozen=True, slots=True)
class Steering(_Message):
    """What came of asking a station to leave. Only the target's report proves that it arrived."""

    target_bssid: str = field(metadata=_MAC)
    result: Literal["accepted", "refused", "forced", "gone"]


@dataclass(frozen=True, slots=True)
class Report(_Message):
    """Every account that is not yet settled, so that a lost or repeated report does no harm."""

    boot_id: str = field(metadata=_NAME)
    sequence: int = field(metadata=_COUNT)
    accounts: tuple[Account, ...] = field(default=(), metadata={"max_length": MAX_ACCOUNTS})
    steering: tuple[Steering, ...] = field(default=(), metadata={"max_length": MAX_GUESTS})
    """Results since the last report."""
    welcomes: tuple[Account, ...] = field(default=(), metadata={"max_length": MAX_ACCOUNTS})
    """One for each directive that listed `welcomed`, in that order. Its seconds are the guests' added up."""


# Enrolment, over HTTPS.

TOKEN_PREFIX = "airlease-"
CERTIFICATE_PATH = "/v1/certificate"

_PEM = {"max_length": 8192}
_LABEL = "[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_CARRIER = "[0-9]{3},[0-9]{2,3}"
REALM_PATTERN, CARRIER_PATTERN = rf"^({_LABEL}\.)+{_LABEL}$", f"^{_CARRIER}$"
CONSORTIUM_PATTERN = "([0-9a-f]{2}){3,15}"


@dataclass(frozen=True, slots=True)
class Invitation(_Message):
    """A token is `TOKEN_PREFIX` and this message in URL-safe base64."""

    host: str = field(metadata=_HOST)
    port: int = field(metadata=_PORT)
    fingerprint: str = field(metadata={"pattern": r"^[0-9a-f]{64}$"})
    """SHA-256 of the controller's certificate."""
    secret: str = field(repr=False, metadata=_TEXT)


@dataclass(frozen=True, slots=True)
class CertificateRequest(_Message):
    """A key that is already enrolled needs no secret: its signature on the request renews it."""

    csr: str = field(metadata=_PEM)
    secret: str | None = field(default=None, repr=False, metadata=_TEXT)


@dataclass(frozen=True, slots=True)
class Ssid(_Message):
    """The leased SSID, as the operator wants it set up. Its text goes into hostapd's settings."""

    name: str
    security: Literal["psk", "radius", "passpoint"]
    secret: str | None = field(default=None, repr=False, metadata={"pattern": r"^[ -~]{1,128}$"})
    """The passphrase, or the RADIUS server's secret."""
    server: str | None = field(default=None, metadata={"pattern": r"^[0-9a-f.:]{2,45}$"})
    realm: str | None = field(default=None, metadata={"pattern": REALM_PATTERN, **_TEXT})
    carriers: str | None = field(default=None, metadata={"pattern": f"^{_CARRIER}(;{_CARRIER}){{0,31}}$"})
    """Each as MCC,MNC."""
    roaming_consortiums: str | None = field(
        default=None, metadata={"pattern": f"^{CONSORTIUM_PATTERN}(;{CONSORTIUM_PATTERN}){{0,31}}$"}
    )
    """Each id in hex. A beacon holds only the first three."""

    def __post_init__(self) -> None:
        is_line = self.name.isprintable() and 0 < len(self.name.encode()) <= 32
        _require(is_line, "name", "one line of 1 to 32 bytes")
        if self.security == "psk":
            _require(8 <= len(self.secret or "") <= 63, "passphrase", "8 to 63 characters")
        elif self.security == "radius":
            _require(bool(self.server and self.secret), "radius_server", "set, with radius_secret")
        else:
            _require(bool(self.realm), "realm", "set")


@dataclass(frozen=True, slots=True)
class Credentials(_Message):
    ap: str = field(metadata=_NAME)
    zone: str = field(metadata=_NAME)
    broker_host: str = field(metadata=_HOST)
    broker_port: int = field(metadata=_PORT)
    certificate: str = field(metadata=_PEM)
    authority: str = field(metadata=_PEM)
    """Signs the broker's and the controller's certificates."""
    renew_after: int = field(metadata=_COUNT)
    """Unix time."""
    ssid: Ssid | None = None
    currency: str | None = field(default=None, metadata={"pattern": r"^[A-Z]{3}$"})


# The codec.

M = TypeVar("M", bound=_Message)

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_TO_SQUARE = bytes.maketrans(b"{}", b"[]")


def check_envelope(payload: bytes, max_bytes: int = MAX_MESSAGE_BYTES) -> None:
    """Refuse an oversized or deeply nested payload in linear time, before a parser sees it."""
    if len(payload) > max_bytes:
        raise ProtocolError(f"larger than {max_bytes} bytes")
    brackets = _STRING.sub(b"", payload).translate(_TO_SQUARE, _NOT_BRACKETS)
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
        if not brackets:
            return
    raise ProtocolError(f"brackets are unbalanced or nested more than {MAX_NESTING} deep")


def encode(message: _Message) -> bytes:
    """Compact JSON, without the fields that hold their defaults."""
    return json.dumps(message, default=_changed_fields, separators=(",", ":"), allow_nan=False).encode()


def decode(kind: type[M], payload: bytes) -> M:
    check_envelope(payload)
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        raise ProtocolError("not JSON") from None
    return typing.cast(M, _convert(kind, document, {}, kind.__name__.lower()))


@functools.cache
def _fields(kind: Any) -> tuple[Any, ...]:
    return fields(kind)


def _changed_fields(message: Any) -> dict[str, Any]:
    kind: Any = type(message)
    return {f.name: value for f in _fields(kind) if (value := getattr(message, f.name)) != f.default}


@functools.cache
def _shape(kind: Any) -> tuple[Any, tuple[Any, ...], bool]:
    return typing.get_origin(kind), typing.get_args(kind), is_dataclass(kind)


def _convert(kind: Any, value: Any, limits: typing.Mapping[str, Any], where: str) -> Any:
    if kind is float or kind is int:
        _require(type(value) in (int, kind), where, "a whole number" if kind is int else "a number")
        if not limits["ge"] <= value <= limits["le"]:
            _require(False, where, f"from {limits['ge']} to {limits['le']}")
        return kind(value)
    origin, arguments, is_message = _shape(kind)
    if origin is types.UnionType:
        return None if value is None else _convert(arguments[0], value, limits, where)
    if origin is Literal:
        _require(value in arguments, where, f"one of {', '.join(arguments)}")
    elif origin is tuple:
        _require(isinstance(value, list), where, "a list")
        _require(len(value) <= limits["max_length"], where, f"at most {limits['max_length']} long")
        return tuple(_convert(arguments[0], item, {}, f"{where}[{n}]") for n, item in enumerate(value))
    elif is_message:
        _require(isinstance(value, dict), where, "an object")
        return _build(kind, value, where)
    elif kind is str:
        _require(isinstance(value, str), where, "a string")
        _require(len(value) <= limits.get("max_length", math.inf), where, "shorter")
        _require(value.isascii() or not any("\ud800" <= c <= "\udfff" for c in value), where, "valid Unicode")
        if "pattern" in limits:
            _require(bool(re.fullmatch(limits["pattern"], value)), where, f"like {limits['pattern']}")
    else:
        _require(isinstance(value, bool), where, "true or false")
    return value


def _build(kind: Any, document: dict[str, Any], where: str) -> Any:
    values = {}
    for f in _fields(kind):
        if f.name in document:
            values[f.name] = _convert(f.type, document[f.name], f.metadata, f"{where}.{f.name}")
        elif f.default is MISSING:
            _require(False, f"{where}.{f.name}", "present")
    return kind(**values)


def _require(holds: bool, where: str, expected: str) -> None:
    if not holds:
        raise ProtocolError(f"{where}: must be {expected}")
