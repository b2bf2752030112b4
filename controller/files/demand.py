"""Customers' demand, as JSON or CSV. An error never quotes a value, since errors are logged."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, ValidationError, with_config

from ap_agent.protocol import MAX_MACS, MAX_MBPS, MAX_SIGHTINGS
from controller.files import InputError
from controller.files.sectors import one_spelling
from controller.files.table import Row, parse_table

_CANONICAL = re.compile("[0-9a-f][02468ace](?::[0-9a-f]{2}){5}")
_MAC_FORMS = re.compile(r"\w{12}|\w{2}([:\-. ])(\w{2}\1){4}\w{2}|\w{4}([.\-])\w{4}\3\w{4}|\w{6}-\w{6}")


def parse_mac(text: str) -> str:
    """From colon, dash, dotted or bare form, in any case, to lower case with colons."""
    if _CANONICAL.fullmatch(text := text.strip()):
        return text
    digits = re.sub(r"[:\-. ]", "", text).lower()
    if not (_MAC_FORMS.fullmatch(text) and re.fullmatch("[0-9a-f]{12}", digits)):
        if re.fullmatch(r"\d{1,11}|\d([.,]\d+)?E\+\d+", text, re.IGNORECASE):
            raise ValueError("is not a MAC address; a spreadsheet may have turned it into a number")
        raise ValueError("is not a MAC address: it needs twelve hex digits, as in 02:00:5e:10:00:01")
    if int(digits[:2], 16) & 1:
        raise ValueError("is a group address, which no station has")
    return ":".join(digits[n : n + 2] for n in range(0, 12, 2))


def _one_line(text: str) -> str:
    if re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError("holds a line break, a tab or another control character")
    return text


Mac = Annotated[str, Field(max_length=32), AfterValidator(parse_mac)]
Label = Annotated[str, Field(min_length=1, max_length=128), AfterValidator(_one_line)]
FINITE = ConfigDict(allow_inf_nan=False)


@with_config(FINITE)
@dataclass(frozen=True, slots=True)
class Heard:
    """One line of a handset's scan."""

    bssid: Mac
    signal_dbm: Annotated[float, Field(ge=-130, le=30, strict=True)]


@with_config(FINITE)
@dataclass(frozen=True, slots=True)
class Demand:
    """What one customer needs, and how an AP will know it. It lapses after `ttl_seconds` unless renewed."""

    id: Label
    demand_mbps: Annotated[float, Field(ge=0.001, le=MAX_MBPS, strict=True)]
    macs: Annotated[tuple[Mac, ...], Field(max_length=MAX_MACS)] = ()
    identity: Annotated[str, Field(min_length=1, max_length=253)] | None = None
    sector: Label | None = None
    gain_per_hour: Annotated[float, Field(ge=0, le=1e9, strict=True)] | None = None
    ttl_seconds: Annotated[float, Field(gt=0, le=86_400, strict=True)] = 300
    scan: Annotated[tuple[Heard, ...], Field(max_length=MAX_SIGHTINGS)] = ()
    latitude: Annotated[float, Field(ge=-90, le=90, strict=True)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180, strict=True)] | None = None
    upload_mbps: Annotated[float, Field(ge=0, le=MAX_MBPS, strict=True)] | None = None
    traffic_mbps: Annotated[float, Field(ge=0, le=MAX_MBPS, strict=True)] | None = field(
        default=None, kw_only=True
    )
    """What it is expected to move, where `demand_mbps` is the room that it needs."""

    def __post_init__(self) -> None:
        if not (self.macs or self.identity):
            raise ValueError("needs a MAC address or an identity")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("needs both latitude and longitude, or neither")


@dataclass(frozen=True, slots=True)
class DemandBatch:
    """Applied whole or not at all. `withdraw` lists the ids of customers who need nothing more."""

    customers: tuple[Demand, ...] = ()
    withdraw: tuple[Label, ...] = ()

    def __post_init__(self) -> None:
        if not (self.customers or self.withdraw):
            raise ValueError("needs customers or withdraw")
        if clash := _first_clash(self.customers):
            raise ValueError(f"customers.{clash[0]} has the same {clash[1]} as customers.{clash[2]}")


def _first_clash(customers: Sequence[Demand]) -> tuple[int, str, int] | None:
    first: dict[tuple[str, str | None], int] = {}
    for n, customer in enumerate(customers):
        names = [
            ("id", customer.id),
            ("identity", customer.identity),
            *(("MAC address", m) for m in customer.macs),
        ]
        for name in names:
            if name[1] is not None and first.setdefault(name, n) != n:
                return n, name[0], first[name]
    return None


def first_problem(errors: Sequence[Any]) -> str:
    """Pydantic's first complaint, as `field: cause`."""
    where = ".".join(map(str, errors[0]["loc"]))
    cause: str = errors[0]["msg"].removeprefix("Value error, ")
    return f"{where}: {cause}" if where else cause


DEMAND = TypeAdapter(Demand)

_REQUIRED = {
    "id": ("customer", "customer id", "subscriber", "subscriber id"),
    "demand_mbps": ("mbps", "demand mbit/s", "mbit/s", "demand"),
}
_OPTIONAL = {
    "macs": ("mac", "mac address", "mac addresses"),
    "identity": ("802.1x identity", "eap identity"),
    "sector": ("cell", "cell sector"),
    "upload_mbps": ("upload", "upload mbit/s", "up mbps"),
    "traffic_mbps": ("traffic", "traffic mbit/s"),
    "gain_per_hour": ("gain",),
    "ttl_seconds": ("ttl",),
    "latitude": ("lat",),
    "longitude": ("lon", "long", "lng"),
}


def parse_demand_csv(text: str) -> DemandBatch:
    rows = parse_table(text, _REQUIRED, _OPTIONAL)
    if not rows:
        raise InputError("there are no customers under the header")
    customers = tuple(map(_demand, rows))
    if clash := _first_clash(customers):
        raise rows[clash[0]].error(f"has the same {clash[1]} as row {rows[clash[2]].line}")
    return DemandBatch(customers)


def _demand(row: Row) -> Demand:
    if re.fullmatch(r"\d[.,]\d+E\+\d+", row.text("id"), re.IGNORECASE):
        raise row.error("id looks like a long number that a spreadsheet rounded; format the column as text")
    values: dict[str, Any] = {"id": row.text("id"), "demand_mbps": row.number("demand_mbps")}
    texts = {"identity": row.text("identity"), "sector": one_spelling(row.text("sector"))}
    values |= {name: text for name, text in texts.items() if text}
    for name in ("upload_mbps", "traffic_mbps", "gain_per_hour", "ttl_seconds", "latitude", "longitude"):
        if row.text(name):
            values[name] = row.number(name, below_thousand=name in ("latitude", "longitude"))
    macs = row.text("macs").removeprefix("'")
    several = [macs] if _MAC_FORMS.fullmatch(macs) else re.split(r"[\s;|/]+|,(?!\d+[Ee]\+)", macs)
    values["macs"] = [mac for mac in several if mac]
    try:
        return DEMAND.validate_python(values)
    except ValidationError as error:
        raise row.error(re.sub(r"^macs\.\d+: is", "macs: one is", first_problem(error.errors()))) from None
