"""The gateway's settings. deploy/gateway.toml explains each."""

import re
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, field_validator, model_validator

from ap_agent.protocol import NAME_PATTERN
from controller.settings.load import load_file
from controller.settings.model import (
    BrokerSettings,
    Count,
    File,
    Host,
    KeyPairSection,
    LogSettings,
    Port,
    Section,
)


def _domain(value: str) -> str:
    value = value.strip().lower()
    if len(value) > 200 or not re.fullmatch(r"([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+[a-z][a-z0-9-]*", value):
        raise ValueError("must be a domain name, such as wifi.example.net")
    return value


def _text(value: Any) -> Any:
    """pydantic would read a number as an address."""
    if not isinstance(value, str | IPv4Address | IPv4Network):
        raise ValueError("must be an IPv4 address or network, in quotes")
    return value.strip() if isinstance(value, str) else value


Domain = Annotated[str, AfterValidator(_domain)]
Address = Annotated[IPv4Address, BeforeValidator(_text)]
Network = Annotated[IPv4Network, BeforeValidator(_text)]


class TunnelSettings(Section):
    public_host: Host
    port: Port = 51820
    interface: str = Field("wg-airlease", pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,14}$")
    network: Network = IPv4Network("100.120.0.0/14")
    mtu: Count = Field(1400, ge=1280, le=1440)

    @field_validator("network")
    @classmethod
    def _roomy_and_private(cls, network: IPv4Network) -> IPv4Network:
        if not 10 <= network.prefixlen <= 22:
            raise ValueError("must be from a /10 to a /22")
        homes = map(IPv4Network, ("10.0.0.0/8", "100.64.0.0/10", "172.16.0.0/12", "198.18.0.0/15"))
        if not any(network.subnet_of(home) for home in homes):
            raise ValueError("must lie in 10.0.0.0/8, 100.64.0.0/10, 172.16.0.0/12 or 198.18.0.0/15")
        return network


class GuestSettings(Section):
    dns: tuple[Address, ...] = Field(min_length=1, max_length=4)
    nat: bool = True
    private_networks: tuple[Network, ...] = ()
    session_seconds: Count = Field(600, ge=30, le=86_400)
    record_days: Count = Field(30, ge=1, le=3650)
    record_rows: Count = Field(5_000_000, ge=1000)
    public_addresses: tuple[Address, ...] = Field((), max_length=256)
    ports_per_guest: Count = Field(128, ge=32, le=16_384)
    share_ports: bool = True

    @model_validator(mode="after")
    def _addresses_are_for_nat(self) -> Self:
        if self.public_addresses and not self.nat:
            raise ValueError("public_addresses needs nat = true")
        if twice := [
            address for address in self.public_addresses if self.public_addresses.count(address) > 1
        ]:
            raise ValueError(f"public_addresses names {twice[0]} twice")
        return self


class PasspointSettings(Section):
    realm: Domain
    name: str = "Airlease"

    @field_validator("name")
    @classmethod
    def _one_line(cls, name: str) -> str:
        name = name.strip()
        if not 0 < len(name) <= 64 or re.search("[\0-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]", name):
            raise ValueError("must be one line of 1 to 64 characters")
        return name


class CarrierSettings(KeyPairSection):
    realms: tuple[Domain, ...] = ()
    host: Host
    transport: Annotated[Literal["udp", "radsec"], BeforeValidator(lambda v: str(v).strip().lower())] = "udp"
    port: Port | None = None
    accounting_port: Port | None = None
    secret: SecretStr | None = None
    ca_file: File | None = None
    identity: Annotated[Literal["cui", "user-name"], BeforeValidator(lambda v: str(v).strip().lower())] = (
        "cui"
    )
    default_route: bool = False
    operator_name: str | None = None

    @property
    def name(self) -> str:
        """For FreeRADIUS and the log. A realm has a dot, so the two kinds cannot clash."""
        return self.realms[0] if self.realms else "default-route"

    @property
    def shared_secret(self) -> str:
        return (self.secret and self.secret.get_secret_value()) or "radsec"

    @field_validator("operator_name")
    @classmethod
    def _in_a_namespace(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"[0-4][!-~]{1,252}", name := name.strip()):
            raise ValueError(
                'must be a namespace digit and a name, such as "4EXAMPLE:US" for a WBA id '
                'or "1wifi.example.net" for a realm'
            )
        return name

    @model_validator(mode="after")
    def _serves_somebody(self) -> Self:
        if not (self.realms or self.default_route):
            raise ValueError("needs realms, or default_route = true")
        return self

    @model_validator(mode="after")
    def _fits_its_transport(self) -> Self:
        if self.transport == "radsec" and not (self.ca_file and self.certificate_file):
            raise ValueError("RadSec needs ca_file, certificate_file and key_file")
        if self.transport == "radsec" and self.accounting_port:
            raise ValueError("RadSec has one port; remove accounting_port")
        if self.transport == "udp" and (self.ca_file or self.certificate_file):
            raise ValueError('certificates are for transport = "radsec"')
        if self.transport == "udp" and not (self.secret and self.secret.get_secret_value()):
            raise ValueError("UDP needs a secret")
        return self


class MetricsSettings(Section):
    host: Host = "127.0.0.1"
    port: Port = 8472


class GatewaySettings(Section):
    zones: tuple[Annotated[str, Field(pattern=NAME_PATTERN)], ...] = Field(("default",), min_length=1)
    state_folder: File = Path("/var/lib/airlease-gateway")
    broker: BrokerSettings
    tunnel: TunnelSettings
    guests: GuestSettings
    passpoint: PasspointSettings
    metrics: MetricsSettings
    log: LogSettings
    carriers: tuple[CarrierSettings, ...] = ()

    @model_validator(mode="after")
    def _one_home_for_each_realm(self) -> Self:
        realms = [self.passpoint.realm, *(realm for carrier in self.carriers for realm in carrier.realms)]
        if twice := {realm for realm in realms if realms.count(realm) > 1}:
            raise ValueError(f"carriers.realms: {min(twice)} is named twice, or is also passpoint.realm")
        if sum(carrier.default_route for carrier in self.carriers) > 1:
            raise ValueError("carriers.default_route: only one carrier may have it")
        return self


def load_gateway_settings(path: Path) -> GatewaySettings:
    return load_file(GatewaySettings, path)
