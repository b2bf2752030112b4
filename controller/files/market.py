"""Markets and outcomes as JSON. Unknown fields are ignored, and defaults are left out."""

import json
from collections import Counter
from collections.abc import Mapping
from itertools import compress, repeat
from operator import itemgetter
from pathlib import Path
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict  # pydantic rejects typing's before Python 3.12

from controller.auction.columns import LinkColumns
from controller.auction.market import (
    DEFAULT_RADIO,
    AccessPoint,
    Assignment,
    Customer,
    Link,
    Market,
    Outcome,
    Relief,
    Sector,
    Sleep,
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
    stay_gain: NotRequired[_Amount | None]
    upload_mbps: NotRequired[_Amount | None]
    overlap: NotRequired[dict[str, _Share] | None]


class _Customer(TypedDict):
    id: _Name
    demand_mbps: _Amount
    gain: NotRequired[_Amount | None]
    sector: NotRequired[str | None]
    current_ap: NotRequired[str | None]
    current_radio: NotRequired[str | None]
    upload_mbps: NotRequired[_Amount | None]

    traffic_mbps: NotRequired[_Amount | None]
    reported_by: NotRequired[str | None]


class _Relief(TypedDict):
    mbps: _Amount
    gain_per_mbps: _Amount


class _Sleep(TypedDict):
    mbps: _Amount
    gain: _Amount


class _Sector(TypedDict):
    id: _Name
    relief: NotRequired[list[_Relief] | None]
    sleep: NotRequired[_Sleep | None]


class _Link(TypedDict):
    customer: str
    ap: str
    rate_mbps: _Amount
    radio: NotRequired[str | None]


class _Market(TypedDict):
    format: NotRequired[Literal[1]]
    gain: _Amount
    reserve: NotRequired[_Amount | None]
    stay_gain: NotRequired[_Amount | None]
    shows_rivals: NotRequired[_Share | None]
    sectors: NotRequired[Annotated[list[_Sector], Field(fail_fast=True)] | None]
    aps: Annotated[list[_AccessPoint], Field(fail_fast=True)]
    customers: Annotated[list[_Customer], Field(fail_fast=True)]
    links: Annotated[list[_Link], Field(fail_fast=True)]


class _Written(TypedDict):
    format: int
    gain: float
    reserve: NotRequired[float]
    stay_gain: NotRequired[float]
    shows_rivals: NotRequired[float]
    sectors: NotRequired[list[Sector]]
    aps: list[AccessPoint]
    customers: list[Customer]
    links: list[Link]


_MARKET = TypeAdapter(_Market)
_WRITTEN: TypeAdapter[Any] = TypeAdapter(_Written)


def read_market(path: Path | str, columns: bool = False) -> Market:
    """With `columns` its links are `LinkColumns`, which is much the faster for a large market."""
    text = read_text(path)
    try:
        return parse_market(text, columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def parse_market(text: str, columns: bool = False) -> Market:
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
            ap.get("stay_gain") or 0.0,
            ap.get("overlap") or {},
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
            c.get("traffic_mbps"),
            c.get("reported_by"),
        )
        for c in document["customers"]
    ]
    _refuse_repeats("AP", [ap.id for ap in aps])
    _refuse_repeats("customer", [customer.id for customer in customers])
    sectors = [_sector(entry) for entry in document.get("sectors") or ()]
    _refuse_repeats("sector", [sector.id for sector in sectors])
    table = _links(document["links"], aps, customers)
    links = table if columns else list(table)
    return Market(
        document["gain"],
        aps,
        customers,
        links,
        document.get("reserve"),
        document.get("stay_gain") or 0.0,
        sectors,
        document.get("shows_rivals"),
    )


def market_json(market: Market) -> bytes:
    terms = _present(
        reserve=market.reserve,
        stay_gain=market.stay_gain or None,
        shows_rivals=market.shows_rivals,
        sectors=list(market.sectors) or None,
    )
    lists = {"aps": list(market.aps), "customers": list(market.customers), "links": list(market.links)}
    return _WRITTEN.dump_json({"format": FORMAT, "gain": market.gain} | terms | lists, exclude_defaults=True)


def outcome_document(outcome: Outcome) -> dict[str, Any]:
    return {
        "mechanism": outcome.mechanism,
        "version": outcome.version,
        "objective": outcome.objective,
        "winners": [{"ap": winner.ap, "payment": winner.payment} for winner in outcome.winners],
        "assignments": [
            _on_radio({"customer": a.customer, "ap": a.ap}, a.radio) for a in outcome.assignments
        ],
        **_present(
            empty_sectors=list(outcome.empty_sectors) or None,
            sleeping_sectors=list(outcome.sleeping_sectors) or None,
            cut_short=outcome.cut_short or None,
        ),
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
            tuple(document.get("sleeping_sectors", ())),
        )
    except KeyError as error:
        raise InputError(f"the outcome lacks the field {error}") from error


def _sector(entry: _Sector) -> Sector:
    relief = [Relief(**step) for step in entry.get("relief") or ()]
    try:
        return Sector(entry["id"], relief, Sleep(**sleep) if (sleep := entry.get("sleep")) else None)
    except ValueError as error:
        raise InputError(str(error)) from error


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
        case "sectors", {"id": str(name)} if name:
            return f"sector {name[:80]!r}"
        case "links", {"customer": str(customer), "ap": str(ap)}:
            return f"link from {customer[:80]!r} to {ap[:80]!r}"
    return f"{section}[{position}]"


def _refuse_repeats(kind: str, names: list[str]) -> None:
    if len(set(names)) < len(names):
        name = next(name for name, times in Counter(names).items() if times > 1)
        raise InputError(f"{kind} {name[:80]!r}: id is repeated")


def _links(entries: list[_Link], aps: list[AccessPoint], customers: list[Customer]) -> LinkColumns:
    radios = [(ap.id, name) for ap in aps for name in ap.radios]
    number_of = {radio: n for n, radio in enumerate(radios)}
    usual = {ap: n for n, (ap, _) in enumerate(radios)}
    usual |= {ap.id: number_of.get((ap.id, DEFAULT_RADIO), -1) for ap in aps if len(ap.radios) != 1}
    customer_number = {customer.id: n for n, customer in enumerate(customers)}

    def column(field: str, numbers: Mapping[str, int]) -> NDArray[np.intp]:
        names = map(itemgetter(field), entries)
        return np.fromiter(map(numbers.get, names, repeat(-1)), np.intp, len(entries))

    customer, radio = column("customer", customer_number), column("ap", usual)
    for position, link in compress(enumerate(entries), (link.get("radio") for link in entries)):
        radio[position] = number_of.get((link["ap"], link["radio"] or ""), -1)
    is_first = np.zeros(len(entries), bool)
    is_first[np.unique(customer * (len(radios) + 1) + radio, return_index=True)[1]] = True
    for position in np.flatnonzero((customer < 0) | (radio < 0) | ~is_first)[:1].tolist():
        link = entries[position]
        if (ap := next((ap for ap in aps if ap.id == link["ap"]), None)) is None:
            fault = "ap is not the id of any AP"
        elif customer[position] < 0:
            fault = "customer is not the id of any customer"
        elif radio[position] < 0:
            fault = f"radio must be one of that AP's radios, {list(ap.radios)}"
        else:
            fault = "it is repeated"
        raise InputError(f"{_subject('links', position, link)}: {fault}")
    rates = np.fromiter(map(itemgetter("rate_mbps"), entries), float, len(entries))
    return LinkColumns(list(customer_number), radios, customer, radio, rates)
