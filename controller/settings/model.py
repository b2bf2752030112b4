"""Every setting, with its default and its limits. deploy/controller.toml explains each."""

import ipaddress
import itertools
import os
import re
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote, unquote

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyAddress,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ap_agent import protocol
from ap_agent.protocol import MAX_GUESTS, MAX_MBPS, MICROS, NAME_PATTERN
from controller.moved import forward

_SQLITE = re.compile(r"sqlite:///(?P<file>[^?]+)(?P<options>\?.*)?")
_POSTGRESQL = re.compile(
    r"postgres(ql)?(\+\w+)?://(?P<rest>([^:/]*(:[^@]*)?@)?(\[[^/?]+\]|[^/:?]*)(:\d*)?([/?].*)?)"
)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    if "\0" in str(path):
        raise ValueError("must be a path")
    return folder / os.path.expanduser(path)  # noqa: PTH111 (Path.expanduser raises for an unknown user)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _host(value: str) -> str:
    try:
        return str(ipaddress.ip_address(value))
    except ValueError:
        if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}", value):
            raise ValueError("must be a host name or an IP address, with no scheme or port") from None
    return value


def _realm(value: str) -> str:
    if not re.fullmatch(r"[^\s@*,;]{1,253}", value):
        raise ValueError(
            "must each be one realm, such as wlan.example.net: what follows the @ in an identity"
        )
    return value


def _http_url(url: SecretStr) -> SecretStr:
    if not re.fullmatch(r"https?://[!-~]+", url.get_secret_value()):
        raise ValueError("must be a URL, such as http://prometheus.example.net:9090")
    return url


File = Annotated[Path, AfterValidator(_beside_config)]
Host = Annotated[str, AfterValidator(_host)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Count = Annotated[int, BeforeValidator(_not_boolean)]
Port = Annotated[Count, Field(ge=1, le=65535)]
Token = Annotated[SecretStr, Field(min_length=16)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)


class KeyPairSection(Section):
    certificate_file: File | None = None
    key_file: File | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.certificate_file is None) != (self.key_file is None):
            raise ValueError("certificate_file and key_file go together")
        return self


class BrokerSettings(KeyPairSection):
    host: Host = "127.0.0.1"
    port: Port = 1883
    ca_file: File | None = None
    username: str | None = None
    password: SecretStr | None = None
    allow_plaintext: bool = False
    mosquitto_file: File | None = None

    @model_validator(mode="after")
    def _encrypted_or_local(self) -> Self:
        if self.certificate_file and not self.ca_file:
            raise ValueError("certificate_file needs ca_file, which turns TLS on")
        if not (self.ca_file or self.allow_plaintext or is_loopback(self.host)):
            raise ValueError(
                f"bids would reach {self.host} unencrypted; set ca_file, or allow_plaintext = true"
            )
        return self


class HttpSettings(KeyPairSection):
    host: Host = "127.0.0.1"
    port: Port = 8470
    read_token: Token | None = None
    write_token: Token | None = None
    per_ap_metrics: bool = False

    @model_validator(mode="after")
    def _guarded_or_local(self) -> Self:
        if (self.read_token is None) != (self.write_token is None):
            raise ValueError("read_token and write_token go together")
        if self.read_token is None and not is_loopback(self.host):
            raise ValueError(f"listening on {self.host} needs read_token and write_token")
        if self.read_token is not None and self.read_token == self.write_token:
            raise ValueError("read_token and write_token must differ")
        return self

    @property
    def url(self) -> str:
        """Where a program on the same machine finds the API."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        scheme = "https" if self.certificate_file else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"


class LedgerSettings(Section):
    url: SecretStr = SecretStr("sqlite:///ledger.db")
    keep_markets_hours: Number = Field(72, ge=0)
    keep_demand: bool = True

    @field_validator("url")
    @classmethod
    def _supported(cls, secret: SecretStr, info: ValidationInfo) -> SecretStr:
        url = secret.get_secret_value()
        if server := _POSTGRESQL.fullmatch(url):
            return SecretStr(f"postgresql+psycopg://{server['rest']}")
        if (local := _SQLITE.fullmatch(url)) and local["file"] != ":memory:":
            file = _beside_config(Path(unquote(local["file"])), info).absolute()
            return SecretStr(f"sqlite:///{quote(str(file), safe=' +/')}{local['options'] or ''}")
        raise ValueError("must be sqlite:///FILE or postgresql://USER@HOST/DATABASE")


class MarketSettings(Section):
    mechanism: Annotated[str, BeforeValidator(_lower)] = "clock"
    epoch_seconds: Number = Field(30, ge=0.05, le=3600)
    grace_seconds: Number | None = Field(None, gt=0, le=3600)
    currency: str = "USD"
    gain_per_hour: Number = Field(0.25, ge=0, le=1e9)
    reserve_per_hour: Number | None = Field(None, ge=0, le=1e9)
    daily_cap: Decimal | None = Field(None, ge=0, le=10**12)
    incumbent_advantage: Number = Field(0.1, ge=0, le=10)
    shadow: bool = False
    refine_demand: bool = True
    link_patience_seconds: Number = Field(120, gt=0)
    link_backoff_seconds: Number = Field(300, ge=0)
    stay_gain_per_hour: Number = Field(0, ge=0, le=1e9)
    keep_still_seconds: Number = Field(0, ge=0, le=86_400)
    forced_stay_gain_per_hour: Number = Field(0, ge=0, le=1e9)

    @model_validator(mode="before")
    @classmethod
    def _under_its_old_name(cls, given: Any) -> Any:
        if isinstance(given, dict) and "settle_seconds" in given:
            if "keep_still_seconds" in given:
                raise ValueError("settle_seconds is the old name of keep_still_seconds; give only one")
            return {name.replace("settle_seconds", "keep_still_seconds"): given[name] for name in given}
        return given

    @field_validator("mechanism")
    @classmethod
    def _known(cls, name: str) -> str:
        from controller.auction.mechanisms import MECHANISMS

        if name not in MECHANISMS:
            raise ValueError(f"must be one of {', '.join(MECHANISMS)}")
        return name

    @field_validator("currency")
    @classmethod
    def _iso_4217(cls, code: str) -> str:
        if not re.fullmatch("[A-Za-z]{3}", code):
            raise ValueError("must be a three-letter code, such as EUR")
        return code.upper()

    @property
    def grace(self) -> float:
        return self.grace_seconds or self.epoch_seconds / 2

    @property
    def deadline_seconds(self) -> float:
        """How long after the close the last directive may leave without a lease lapsing."""
        return min(self.grace, self.epoch_seconds)

    @property
    def takeover_seconds(self) -> float:
        """How long a standby bears a silent leader. The rest of the grace is for clearing."""
        return self.deadline_seconds / 3

    @property
    def most_stay_gain(self) -> float:
        return self.stay_gain_per_hour + self.forced_stay_gain_per_hour

    @property
    def daily_cap_micros(self) -> int | None:
        return None if self.daily_cap is None else int(self.daily_cap * MICROS)


class CellSettings(Section):
    capacity_mbps: Number = Field(100, gt=0, le=MAX_MBPS)
    cost_per_gb: tuple[tuple[Number, Number], ...] = ((0, 0.02), (0.7, 1.0), (0.85, 2.0))
    offered_share: Number = Field(1, gt=0, le=1)
    busy_load: Number | None = Field(None, ge=0, le=1)
    hold_seconds: Number = Field(600, ge=0, le=86_400)
    open_sectors: tuple[Annotated[str, Field(min_length=1, max_length=128)], ...] = ()
    heartbeat_seconds: Number = Field(180, ge=0.05, le=1800)
    load_seconds: Count = Field(900, ge=1, le=3600)
    late_seconds: Number | None = Field(None, gt=0, le=86_400)
    traffic_mbps: Number = Field(0.07, gt=0, le=MAX_MBPS)
    most_traffic_mbps: Number = Field(0.3, gt=0, le=MAX_MBPS)
    shows_rivals: Number = Field(1, ge=0, le=1)
    range_metres: Number = Field(5000, gt=0, le=100_000)
    reported_positions: bool = False
    prometheus_url: Annotated[SecretStr, AfterValidator(_http_url)] | None = None
    prometheus_query: Annotated[str, Field(min_length=1)] | None = None
    prometheus_label: str = "sector"
    prometheus_seconds: Number = Field(60, ge=0.05, le=3600)

    @field_validator("cost_per_gb", mode="before")
    @classmethod
    def _pairs(cls, steps: Any) -> Any:
        is_list = isinstance(steps, list | tuple) and steps
        if not (is_list and all(isinstance(step, list | tuple) and len(step) == 2 for step in steps)):
            raise ValueError("must be pairs of a load and a cost, such as [[0, 0.02], [0.7, 1.0]]")
        return steps

    @field_validator("cost_per_gb")
    @classmethod
    def _rising(cls, steps: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        if not all(0 <= load <= 1 and 0 <= cost <= 1e6 for load, cost in steps):
            raise ValueError("each load must be a share from 0 to 1, and each cost from 0 to a million")
        if not all(low[0] < high[0] and low[1] <= high[1] for low, high in itertools.pairwise(steps)):
            raise ValueError("the loads must rise, and the costs must not fall")
        return steps

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.prometheus_url is None) != (self.prometheus_query is None):
            raise ValueError("prometheus_url and prometheus_query go together")
        return self

    @property
    def busy(self) -> float:
        """The load above which a sector needs relief."""
        if self.busy_load is not None:
            return self.busy_load
        return next((load for load, _ in self.cost_per_gb if load), 0.0)

    @property
    def late(self) -> float:
        """How long after its period a load still counts."""
        return self.late_seconds or 2 * self.load_seconds


class WelcomeSettings(Section):
    rate_per_hour: Number | None = Field(None, ge=0, le=1e9)
    mbps: Number = Field(1, ge=0.1, le=MAX_MBPS)
    guests_per_ap: Count = Field(4, ge=1, le=MAX_GUESTS)
    per_ap_per_hour: Count = Field(120, ge=1, le=100_000)
    per_customer_per_hour: Count = Field(30, ge=1, le=100_000)
    rest_seconds: Number = Field(60, gt=0, le=43_200)


class PresenceSettings(Section):
    realms: tuple[Annotated[str, BeforeValidator(_lower), AfterValidator(_realm)], ...] = ()
    demand_mbps: Number = Field(1, ge=0.001, le=MAX_MBPS)
    gateway: bool = False
    passphrase: bool = False

    @property
    def finds_customers(self) -> bool:
        """Whether there can be any with no demand declared."""
        return bool(self.realms) or self.gateway or self.passphrase


class SettlementSettings(Section):
    deadline_epochs: Count = Field(12, ge=2)
    recovery_epochs: Count = Field(240, ge=1)
    penalty: Number = Field(1, ge=1, le=10)


class EnrolmentSettings(Section):
    required: bool = True
    folder: File = Path("pki")
    public_host: Host | None = None
    host: Host = "127.0.0.1"
    port: Port = 8471
    broker_host: Host | None = None
    broker_port: Port = 8883
    certificate_days: Count = Field(90, ge=1, le=3650)


def _consortium_id(value: Any) -> str:
    """Federations print theirs as 5A-03-BA-00-00, and hostapd takes bare hex."""
    digits = re.sub(r"^0x|[\s:-]", "", value.strip().lower()) if isinstance(value, str) else ""
    if not re.fullmatch(protocol.CONSORTIUM_PATTERN, digits):
        raise ValueError('must be 3 to 15 bytes in hex, in quotes, such as "5A03BA0000"')
    return digits


class SsidSettings(Section):
    name: str | None = None
    security: Annotated[Literal["passpoint", "psk", "radius"], BeforeValidator(_lower)] = "passpoint"
    realm: Annotated[str, Field(pattern=protocol.REALM_PATTERN), BeforeValidator(_lower)] | None = None
    carriers: tuple[Annotated[str, Field(pattern=protocol.CARRIER_PATTERN)], ...] = Field((), max_length=32)
    passphrase: SecretStr | None = None
    radius_server: IPvAnyAddress | None = None
    radius_secret: SecretStr | None = None
    roaming_consortiums: tuple[Annotated[str, BeforeValidator(_consortium_id)], ...] = Field(
        (), max_length=32
    )

    @field_validator("passphrase", "radius_secret")
    @classmethod
    def _plain(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret and not re.fullmatch("[ -~]{1,128}", secret.get_secret_value()):
            raise ValueError("must be at most 128 printable ASCII characters")
        return secret

    @model_validator(mode="after")
    def _complete(self) -> Self:
        own = {"passpoint": ("realm", "carriers", "roaming_consortiums"), "psk": ("passphrase",)}
        for security, names in (own | {"radius": ("radius_server", "radius_secret")}).items():
            for name in filter(lambda name: getattr(self, name), names):
                if self.name is None or security != self.security:
                    raise ValueError(f'{name} goes with a name, and with security = "{security}"')
        self.announced()
        return self

    def announced(self) -> protocol.Ssid | None:
        """What an enrolled AP is told."""
        if self.name is None:
            return None
        secret = self.passphrase or self.radius_secret
        return protocol.Ssid(
            self.name,
            self.security,
            secret.get_secret_value() if secret else None,
            str(self.radius_server) if self.radius_server else None,
            self.realm,
            ";".join(self.carriers) or None,
            ";".join(dict.fromkeys(self.roaming_consortiums)) or None,
        )


class LimitSettings(Section):
    aps_per_zone: Count = Field(50_000, ge=1)
    customers_per_zone: Count = Field(200_000, ge=1)
    messages_per_epoch: Count = Field(60, ge=4)
    sectors_per_zone: Count = Field(10_000, ge=1)


class LogSettings(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(_lower)] = "info"
    format: Annotated[Literal["json", "console"], BeforeValidator(_lower)] = "json"


class Settings(Section):
    zones: tuple[Annotated[str, Field(pattern=NAME_PATTERN)], ...] = Field(("default",), min_length=1)
    broker: BrokerSettings
    http: HttpSettings
    ledger: LedgerSettings
    market: MarketSettings
    settlement: SettlementSettings
    enrolment: EnrolmentSettings
    limits: LimitSettings
    log: LogSettings
    welcome: WelcomeSettings = WelcomeSettings.model_validate({})
    presence: PresenceSettings = PresenceSettings.model_validate({})
    ssid: SsidSettings = SsidSettings.model_validate({})
    cells: CellSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _cells_give_the_value(cls, document: Any) -> Any:
        """With [cells], a customer has no gain of its own unless one is set."""
        market = document.get("market") if isinstance(document, dict) else None
        if isinstance(market, dict) and document.get("cells") is not None:
            return document | {"market": {"gain_per_hour": 0} | market}
        return document

    @model_validator(mode="after")
    def _worth_something(self) -> Self:
        if not (self.market.gain_per_hour or self.cells):
            raise ValueError("market.gain_per_hour: must be greater than 0, unless [cells] gives the value")
        return self

    @field_validator("zones")
    @classmethod
    def _distinct(cls, zones: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(zones)) < len(zones):
            raise ValueError("names a zone twice")
        return zones


forward(__name__)
