"""Everything that the daemon is told, checked and put together."""

import ipaddress
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from ap_agent import enrolment
from ap_agent.config import sqm, values
from ap_agent.config.syntax import ConfigError, read_values
from ap_agent.interfaces import Rates
from ap_agent.moved import forward
from ap_agent.network import Network
from ap_agent.protocol import MAX_MBPS, MAX_RADIOS
from ap_agent.settings import Settings

OPENWRT = Path("/etc/openwrt_release").exists()
DEFAULT_FILE = Path("/etc/config/airlease" if OPENWRT else "/etc/airlease/agent.toml")
SQM_FILE = Path("/etc/config/sqm")

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Router:
    interfaces: tuple[str, ...] = ()
    guest_bridge: str = "br-airlease"
    wan_interface: str | None = None
    down_mbps: float | None = None
    up_mbps: float | None = None
    reserve_percent: float = 10.0
    peak_seconds: float = 60.0
    max_delay_ms: float = 50.0
    ping_host: str | None = None
    scan: bool = True
    report_probes: bool = True
    capture_interface: str | None = None
    hostapd_folder: Path = Path("/var/run/hostapd")
    state_folder: Path = Path("/etc/airlease" if OPENWRT else "/var/lib/airlease-agent")
    """/var is RAM on OpenWrt."""
    run_folder: Path = Path("/var/run/airlease-agent")
    tunnel: bool = False
    self_test: bool = True

    @property
    def network(self) -> Network:
        return Network(self.guest_bridge, self.interfaces, self.wan_interface, tunnelled=self.tunnel)

    @property
    def identity_folder(self) -> Path:
        return self.state_folder / "identity"

    @property
    def pause_file(self) -> Path:
        return self.state_folder / "paused"

    def line(self, sqm_file: Path = SQM_FILE, network: Network | None = None) -> Rates:
        """The line's rate as configured, or else as SQM shapes it."""
        down, up = self.down_mbps, self.up_mbps
        if down and up:
            return Rates(down, up)
        return sqm.complete(Rates(down or 0.0, up or 0.0), sqm_file, network or self.network)


@dataclass(frozen=True, slots=True)
class Broker:
    broker_host: str
    broker_port: int | None = None
    ca_file: Path | None = None
    certificate_file: Path | None = None
    key_file: Path | None = None
    allow_plaintext: bool = False

    @property
    def port(self) -> int:
        return self.broker_port or (8883 if self.ca_file else 1883)


@dataclass(frozen=True, slots=True)
class Config:
    settings: Settings
    router: Router
    broker: Broker


_RATE = values.number(0.1, MAX_MBPS)
READERS: dict[str, Callable[[str], Any]] = {
    "ap": values.name,
    "zone": values.name,
    "price_per_hour": values.price,
    "tariffs": values.tariff,
    "currency": values.currency,
    "max_mbps": _RATE,
    "hours": values.hours,
    "monthly_cap_gb": values.number(0, 1e6),
    "paused": values.flag,
    "welcome": values.flag,
    "recognise": values.matching("mac|identity", "mac or identity", str.lower),
    "latitude": values.number(-90, 90),
    "longitude": values.number(-180, 180),
    "bid_interval_seconds": values.number(0.1, 3600),
    "interfaces": values.interface,
    "guest_bridge": values.interface,
    "tunnel": values.flag,
    "self_test": values.flag,
    "wan_interface": values.interface,
    "down_mbps": _RATE,
    "up_mbps": _RATE,
    "reserve_percent": values.number(0, 90),
    "peak_seconds": values.number(1, 3600),
    "max_delay_ms": values.number(5, 10_000),
    "ping_host": values.host,
    "scan": values.flag,
    "report_probes": values.flag,
    "capture_interface": values.interface,
    "hostapd_folder": values.path,
    "state_folder": values.path,
    "run_folder": values.path,
    "broker_host": values.host,
    "broker_port": values.port,
    "ca_file": values.path,
    "certificate_file": values.path,
    "key_file": values.path,
    "allow_plaintext": values.flag,
}
_OLD_NAMES = {"rehearse": "self_test"}
_FOLDERS = ("state_folder", "run_folder")
_LISTS = ("tariffs", "hours", "interfaces")
_ENROL = "must be set, or come from `airlease-agent enrol`"
_REQUIRED = {
    "price_per_hour": "must be set to what an hour's lease is worth to you",
    "interfaces": "must name the leased SSID's interface on each radio",
    "ap": _ENROL,
    "zone": _ENROL,
    "broker_host": _ENROL,
}


def load(file: Path) -> Config:
    given = read_file(file)
    router = _part(Router, given)
    if identity := enrolment.load(router.identity_folder):
        for name in ("ap", "zone"):
            if given.get(name, getattr(identity, name)) != getattr(identity, name):
                raise ConfigError(f"{name}: this AP is enrolled as {getattr(identity, name)}")
        enrolled = ("ap", "zone", "broker_host", "broker_port", "ca_file", "certificate_file", "key_file")
        given = {name: getattr(identity, name) for name in enrolled} | given
    return assemble(given)


def load_folders(file: Path) -> Router:
    """For commands that must work before the agent is set up, and despite a mistake in another setting."""
    return _part(Router, read_file(file, _FOLDERS) if file.exists() or file != DEFAULT_FILE else {})


def load_router(file: Path) -> Router:
    return _part(Router, read_file(file))


def read_file(file: Path, only: Container[str] | None = None) -> dict[str, Any]:
    try:
        return parse(file.read_bytes(), only)
    except OSError as error:
        raise ConfigError(f"cannot read {file}: {error.strerror}") from None


def parse(content: bytes, only: Container[str] | None = None) -> dict[str, Any]:
    given = {}
    for typed, value in read_values(content).items():
        name = _OLD_NAMES.get(typed, typed)
        if only is not None and name not in only:
            continue
        if name not in READERS:
            import difflib

            close = difflib.get_close_matches(name, READERS, n=1, cutoff=0.5)
            raise ConfigError(f"{name}: no such setting" + (f"; did you mean {close[0]}?" if close else ""))
        texts = [text.strip() for text in (value if isinstance(value, list) else [value]) if text.strip()]
        if name == "interfaces":
            texts = list(dict.fromkeys(word for text in texts for word in text.split()))
        if len(texts) > 1 and name not in _LISTS:
            raise ConfigError(f"{name}: takes one value, not a list")
        if read := tuple(_read(name, text) for text in texts):
            given[name] = read if name in _LISTS else read[0]
    return given


def assemble(given: dict[str, Any]) -> Config:
    for name, reason in _REQUIRED.items():
        if name not in given:
            raise ConfigError(f"{name}: {reason}")
    router, broker = _part(Router, given), _part(Broker, given)
    if len(router.interfaces) > MAX_RADIOS:
        raise ConfigError(f"interfaces: at most {MAX_RADIOS}")
    if router.tunnel:
        if given.get("recognise") == "mac":
            raise ConfigError("recognise: must be identity when tunnel is on")
        given = given | {"recognise": "identity"}
    if (broker.certificate_file is None) != (broker.key_file is None):
        raise ConfigError("certificate_file: goes together with key_file")
    if broker.certificate_file and not broker.ca_file:
        raise ConfigError("ca_file: must be set when certificate_file is")
    if not (broker.ca_file or broker.allow_plaintext or _is_local(broker.broker_host)):
        raise ConfigError("broker_host: bids would go unencrypted; enrol, or set ca_file or allow_plaintext")
    return Config(_part(Settings, given), router, broker)


def _read(name: str, text: str) -> Any:
    try:
        return READERS[name](text)
    except ValueError as error:
        raise ConfigError(f"{name}: {text[:80]!r} {error}") from None


def _part(kind: type[T], given: dict[str, Any]) -> T:
    known: Any = kind
    return kind(**{field.name: given[field.name] for field in fields(known) if field.name in given})


def _is_local(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


forward(__name__)
