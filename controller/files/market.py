"""Markets and outcomes as JSON. Unknown fields are ignored, and defaults are left out."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NotRequired

from pydantic import Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict  # pydantic rejects typing's before Python 3.12

from controller.auction.collector import collector_paused
from controller.auction.market import (
    DEFAULT_RADIO,
    AccessPoint,
    Assignment,
    Customer,
    Link,
    Market,
    Outcome,
    Winner,
)
from controller.files import InputError
from controller.files.text import read_text

FORMAT = 1

_ONE_FREE_RADIO = {DEFAULT_RADIO: 1.0}
_Name = Annotated[str, Field(min_length=1)]
# The ceiling keeps every sum and product of amounts finite.
_Amount = Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False, strict=True)]
_Advantage = Annotated[float, Field(ge=-0.99, le=1e15, allow_inf_nan=False, strict=True)]
_Share = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False, strict=True)]


class _AccessPoint(TypedDict):
    id: _Name
    bid: _Amount
    capacity_mbps: _Amount
    radios: NotRequired[dict[_Name, _Share] | None]
    advantage: NotRequired[_Advantage | None]
    reserve: NotRequired[_Amount | None]
    upload_mbps: NotRequired[_Amount | None]


class _Customer(TypedDict):
    id: _Name
    demand_mbps: _Amount
    gain: NotRequired[_Amount | None]
    sector: NotRequired[str | None]
    current_ap: NotRequired[str | None]
    current_radio: NotRequired[str | None]
    upload_mbps: NotRequired[_Amount | None]


class _Link(TypedDict):
    customer: str
    ap: str
    rate_mbps: _Amount
    radio: NotRequired[str | None]


class _Market(TypedDict):
    format: NotRequired[Literal[1]]
    gain: _Amount
    reserve: NotRequired[_Amount | None]
    aps: Annotated[list[_AccessPoint], Field(fail_fast=True)]
    customers: Annotated[list[_Customer], Field(fail_fast=True)]
    links: Annotated[list[_Link], Field(fail_fast=True)]


class _Written(TypedDict):
    format: int
    gain: float
    reserve: NotRequired[float]
    aps: list[AccessPoint]
    customers: list[Customer]
    links: list[Link]


_MARKET = TypeAdapter(_Market)
_WRITTEN: TypeAdapter[Any] = TypeAdapter(_Written)


def read_market(path: Path | str) -> Market:
    text = read_text(path)
    try:
        return parse_market(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@collector_paused()
def parse_market(text: str) -> Market:
    document = _validated(_decoded(text))
    aps = [
        AccessPoint(
            ap["id"],
            ap["bid"],
            ap["capacity_mbps"],
            dict(_ONE_FREE_RADIO) if (radios := ap.get("radios")) is None else radios,
            ap.get("advantage") or 0.0,
            ap.get("upload_mbps"),
            ap.get("reserve"),
        )
        for ap in document["aps"]
    ]
    customers = [
        Customer(
            c["id"],
            c["demand_mbps"],
            c.get("gain"),
            c.get("sector"),
            c.get("current_ap"),
            c.get("current_radio"),
            c.get("upload_mbps") or 0.0,
        )
        for c in document["customers"]
    ]
    _refuse_repeats("AP", (ap.id for ap in aps))
    _refuse_repeats("customer", (customer.id for customer in customers))
    links = _links(document["links"], aps, customers)
    return Market(document["gain"], aps, customers, links, document.get("reserve"))


def market_json(market: Market) -> bytes:
    reserve = _present(reserve=market.reserve)
    lists = {"aps": list(market.aps), "customers": list(market.customers), "links": list(market.links)}
    return _WRITTEN.dump_json(
        {"format": FORMAT, "gain": market.gain} | reserve | lists, exclude_defaults=True
    )


def outcome_document(outcome: Outcome) -> dict[str, Any]:
    return {
        "mechanism": outcome.mechanism,
        "version": outcome.version,
        "objective": outcome.objective,
        "winners": [{"ap": winner.ap, "payment": winner.payment} for winner in outcome.winners],
        "assignments": [
            _on_radio({"customer": a.customer, "ap": a.ap}, a.radio) for a in outcome.assignments
        ],
        **_present(empty_sectors=list(outcome.empty_sectors) or None, cut_short=outcome.cut_short or None),
    }


def parse_outcome(document: Mapping[str, Any]) -> Outcome:
    """The outcome that `outcome_document` wrote."""
    try:
        return Outcome(
            document["mechanism"],
            document["version"],
            document["objective"],
            [Winner(winner["ap"], winner["payment"]) for winner in document["winners"]],
            [
                Assignment(a["customer"], a["ap"], a.get("radio", DEFAULT_RADIO))
                for a in document["assignments"]
            ],
            tuple(document.get("empty_sectors", ())),
            document.get("cut_short", False),
        )
    except KeyError as error:
        raise InputError(f"the outcome lacks the field {error}") from error


def _present(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}


def _on_radio(fields: dict[str, object], radio: str) -> dict[str, object]:
    if radio != DEFAULT_RADIO:
        fields["radio"] = radio
    return fields


def _decoded(text: str) -> object:
    if not text.strip():
        raise InputError("the file is empty")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"broken JSON at line {error.lineno}, column {error.colno}: {error.msg}") from error
    except (RecursionError, ValueError) as error:
        raise InputError("broken JSON: it is nested too deeply, or holds a number too long") from error


def _validated(document: Any) -> _Market:
    try:
        return _MARKET.validate_python(document)
    except ValidationError as errors:
        error = errors.errors()[0]
    path, subject = error["loc"], "market"
    if len(path) > 1:
        section, position, path = str(path[0]), int(path[1]), path[2:]
        subject = _subject(section, position, document[section][position])
    field = ".".join(map(str, path)) or "it"
    if error["type"] == "missing":
        raise InputError(f"{subject}: {field} is missing")
    rule = error["msg"].removeprefix("Input ").removeprefix("String ").replace("dictionary", "object")
    raise InputError(f"{subject}: {field} {rule}, not {json.dumps(error['input'])[:40]}")


def _subject(section: str, position: int, entry: object) -> str:
    """What to call an entry in an error: its id where it has one, else its place in the file."""
    match section, entry:
        case "aps", {"id": str(name)} if name:
            return f"AP {name[:80]!r}"
        case "customers", {"id": str(name)} if name:
            return f"customer {name[:80]!r}"
        case "links", {"customer": str(customer), "ap": str(ap)}:
            return f"link from {customer[:80]!r} to {ap[:80]!r}"
    return f"{section}[{position}]"


def _refuse_repeats(kind: str, names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"{kind} {name[:80]!r}: id is repeated")
        seen.add(name)


def _links(entries: list[_Link], aps: list[AccessPoint], customers: list[Customer]) -> list[Link]:
    ap_by_id = {ap.id: ap for ap in aps}
    customer_ids = {customer.id: customer.id for customer in customers}
    heard: dict[str, dict[str, set[str]]] = {ap.id: {radio: set() for radio in ap.radios} for ap in aps}
    links = []
    for position, entry in enumerate(entries):
        ap, customer = ap_by_id.get(entry["ap"]), customer_ids.get(entry["customer"])
        if ap is None:
            fault = "ap is not the id of any AP"
        elif customer is None:
            fault = "customer is not the id of any customer"
        elif (radio := entry.get("radio") or _only_radio(ap)) not in ap.radios:
            fault = f"radio must be one of that AP's radios, {list(ap.radios)}"
        elif customer in (customers_heard := heard[ap.id][radio]):
            fault = "it is repeated"
        else:
            customers_heard.add(customer)
            links.append(Link(customer, ap.id, entry["rate_mbps"], radio))
            continue
        raise InputError(f"{_subject('links', position, entry)}: {fault}")
    return links


def _only_radio(ap: AccessPoint) -> str:
    return next(iter(ap.radios)) if len(ap.radios) == 1 else DEFAULT_RADIO
