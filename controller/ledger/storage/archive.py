"""An epoch's market and outcome, as the ledger stores them for replay. Pure."""

import itertools
import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from controller.auction.columns import LinkColumns
from controller.auction.market import (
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
from controller.files.market import parse_market, parse_outcome
from controller.ledger.storage import int_columns, market_tables
from controller.ledger.storage.int_columns import Column
from controller.ledger.storage.market_tables import LAYOUTS, Tables

T = TypeVar("T", AccessPoint, Customer, Link, Winner, Assignment)

_MARKET_FACTS = ("gain", "reserve", "stay_gain")
_OUTCOME_FACTS = ("mechanism", "version", "objective", "empty_sectors", "cut_short")


@dataclass(frozen=True, slots=True)
class Archive:
    market: Market
    outcome: Outcome
    left_out: Mapping[str, str]
    """The APs that bid but were not in the market, each with the reason."""


class _Radio(NamedTuple):
    ap: str
    name: str
    free_airtime: float


class _Absence(NamedTuple):
    ap: str
    reason: str


class _Overlap(NamedTuple):
    ap: str
    other: str
    chance: float


class _Sector(NamedTuple):
    id: str
    sleep_mbps: float | None = None
    sleep_gain: float | None = None


class _Relief(NamedTuple):
    sector: str
    mbps: float
    gain_per_mbps: float


class _Writer:
    def __init__(self) -> None:
        self.names: dict[str | None, int] = defaultdict(itertools.count().__next__)
        self.packed: dict[str, bytes] = {}

    def add(self, table: str, rows: Sequence[object]) -> None:
        if table in market_tables.OPTIONAL and not rows:
            return
        layout = LAYOUTS[table]
        if isinstance(rows, LinkColumns):
            aps, radios = (self._numbers(radio[n] for radio in rows.radios)[rows.radio] for n in (0, 1))
            texts = [aps, radios, self._numbers(rows.customers)[rows.customer]]
            floats = [np.ascontiguousarray(rows.rate_mbps, float)]
        else:
            texts = [self._numbers(map(attrgetter(name), rows)) for name in (*layout.keys, *layout.texts)]
            # None becomes NaN, which no market holds.
            floats = [np.array(list(map(attrgetter(name), rows)), float) for name in layout.floats]
        self.packed[table] = int_columns.pack([*texts, *(column.view(np.int64) for column in floats)])

    def _numbers(self, names: Iterable[str | None]) -> Column:
        return np.fromiter(map(self.names.__getitem__, names), np.int64)


def begin_archive(market: Market, left_out: Mapping[str, str]) -> Callable[[Outcome], bytes]:
    """The market is packed at once, so that this can overlap its auction. The result adds the outcome."""
    writer = _Writer()
    writer.add("aps", market.aps)
    writer.add("radios", [_Radio(ap.id, *radio) for ap in market.aps for radio in ap.radios.items()])
    writer.add("customers", market.customers)
    writer.add("links", market.links)
    writer.add("left_out", [_Absence(*item) for item in left_out.items()])
    writer.add(
        "traffic", [c for c in market.customers if c.traffic_mbps is not None or c.reported_by is not None]
    )
    writer.add("overlap", [_Overlap(ap.id, *item) for ap in market.aps for item in ap.overlap.items()])
    writer.add(
        "sectors",
        [_Sector(s.id, s.sleep.mbps, s.sleep.gain) if s.sleep else _Sector(s.id) for s in market.sectors],
    )
    writer.add("relief", [_Relief(s.id, r.mbps, r.gain_per_mbps) for s in market.sectors for r in s.relief])
    count, names = len(writer.names), market_tables.deflated(list(writer.names))
    terms = {name: getattr(market, name) for name in _MARKET_FACTS}
    if market.shows_rivals is not None:
        terms["shows_rivals"] = market.shows_rivals

    def finish(outcome: Outcome) -> bytes:
        writer.add("winners", outcome.winners)
        writer.add("assignments", outcome.assignments)
        facts = terms | {name: getattr(outcome, name) for name in _OUTCOME_FACTS}
        if outcome.sleeping_sectors:
            facts["sleeping_sectors"] = outcome.sleeping_sectors
        every = names if len(writer.names) == count else market_tables.deflated(list(writer.names))
        return market_tables.assemble(facts, every, writer.packed)

    return finish


def unpack(packed: bytes) -> Archive:
    if not packed.startswith(market_tables.WHOLE):
        return _from_json(packed)
    stored = market_tables.unpack(packed)
    aps = _cells(stored, "aps")
    aps |= {table: _by_ap(stored, table, aps["id"]) for table in ("radios", "overlap")}
    customers, traffic = _cells(stored, "customers"), _cells(stored, "traffic")
    for name in ("traffic_mbps", "reported_by"):
        customers[name] = list(map(dict(zip(traffic["id"], traffic[name], strict=True)).get, customers["id"]))
    market = Market(
        aps=_rows(AccessPoint, aps),
        customers=_rows(Customer, customers),
        links=_rows(Link, _cells(stored, "links")),
        sectors=_sectors(stored),
        shows_rivals=stored.facts.get("shows_rivals"),
        **{name: stored.facts[name] for name in _MARKET_FACTS},
    )
    facts = {name: stored.facts[name] for name in _OUTCOME_FACTS}
    facts["empty_sectors"] = tuple(facts["empty_sectors"])
    outcome = Outcome(
        winners=_rows(Winner, _cells(stored, "winners")),
        assignments=_rows(Assignment, _cells(stored, "assignments")),
        sleeping_sectors=tuple(stored.facts.get("sleeping_sectors", ())),
        **facts,
    )
    return Archive(market, outcome, dict(zip(*_cells(stored, "left_out").values(), strict=True)))


def _by_ap(stored: Tables, table: str, aps: Sequence[str]) -> list[dict[str, float]]:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for ap, name, value in zip(*_cells(stored, table).values(), strict=True):
        found[ap][name] = value
    return [found[ap] for ap in aps]


def _sectors(stored: Tables) -> tuple[Sector, ...]:
    relief: dict[str, list[Relief]] = defaultdict(list)
    for sector, *step in zip(*_cells(stored, "relief").values(), strict=True):
        relief[sector].append(Relief(*step))
    return tuple(
        Sector(name, tuple(relief[name]), None if mbps is None else Sleep(mbps, gain))
        for name, mbps, gain in zip(*_cells(stored, "sectors").values(), strict=True)
    )


def _cells(stored: Tables, table: str) -> dict[str, list[Any]]:
    layout, names, cells = LAYOUTS[table], np.array(stored.names, object), {}
    for name, column in zip(itertools.chain(*layout), stored.table(table), strict=True):
        if name in layout.floats:
            values = column.view(float).astype(object)
            values[np.isnan(column.view(float))] = None
        else:
            values = names[column]
        cells[name] = values.tolist()
    return cells


def _rows(kind: type[T], cells: Mapping[str, Sequence[Any]]) -> list[T]:
    return list(map(kind, *(cells[field.name] for field in fields(kind))))


def _from_json(packed: bytes) -> Archive:
    """As the first release stored it: three lines, deflated."""
    market, left_out, outcome = zlib.decompress(packed).decode().split("\n")
    return Archive(parse_market(market), parse_outcome(json.loads(outcome)), json.loads(left_out))
