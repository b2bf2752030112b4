"""A market and its outcome as tables of numbers, stored whole or as their difference from the next. Pure.

Text is stored as its place in one list of names, and a float as its bits, so nothing is rounded.
"""

import json
import zlib
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from controller.ledger.storage import int_columns
from controller.ledger.storage.int_columns import Column

WHOLE, DIFFERENCE = b"AL2w", b"AL2d"
"""How each form begins. No deflated stream, as the first release stored, begins so."""


class Layout(NamedTuple):
    keys: tuple[str, ...]
    """The text that tells a row from the others."""
    texts: tuple[str, ...] = ()
    floats: tuple[str, ...] = ()


LAYOUTS = {
    "aps": Layout(("id",), (), ("bid", "capacity_mbps", "advantage", "upload_mbps", "reserve", "stay_gain")),
    "radios": Layout(("ap", "name"), (), ("free_airtime",)),
    "customers": Layout(
        ("id",), ("sector", "current_ap", "current_radio"), ("demand_mbps", "gain", "upload_mbps")
    ),
    "links": Layout(("ap", "radio", "customer"), (), ("rate_mbps",)),
    "left_out": Layout(("ap",), ("reason",)),
    "traffic": Layout(("id",), ("reported_by",), ("traffic_mbps",)),
    "overlap": Layout(("ap", "other"), (), ("chance",)),
    "sectors": Layout(("id",), (), ("sleep_mbps", "sleep_gain")),
    "relief": Layout(("sector",), (), ("mbps", "gain_per_mbps")),
    "winners": Layout(("ap",), (), ("payment",)),
    "assignments": Layout(("customer",), ("ap", "radio")),
}
"""Each table's columns, in order. Stored markets depend on these."""
OPTIONAL = ("traffic", "overlap", "sectors", "relief")
"""The tables that are stored only if they have a row."""

_Stored = tuple[bytes, bytes, dict[str, bytes]]
"""Facts, names and tables."""


@dataclass(frozen=True, slots=True, eq=False)
class Tables:
    facts: Mapping[str, Any]
    """What there is only one of."""
    names: Sequence[str | None]
    columns: Mapping[str, Sequence[Column]]

    def table(self, name: str) -> Sequence[Column]:
        """Its columns, which are empty if it is optional and was left out."""
        if name in OPTIONAL and name not in self.columns:
            return [np.zeros(0, np.int64)] * sum(map(len, LAYOUTS[name]))
        return self.columns[name]


def deflated(document: object) -> bytes:
    return zlib.compress(json.dumps(document, separators=(",", ":")).encode(), 1)


def assemble(facts: Mapping[str, Any], names: bytes, tables: Mapping[str, bytes]) -> bytes:
    """The whole form, from parts that are packed already."""
    return WHOLE + msgspec.msgpack.encode((deflated(facts), names, tables))


def pack(tables: Tables) -> bytes:
    packed = {table: int_columns.pack(columns) for table, columns in tables.columns.items()}
    return assemble(tables.facts, deflated(tables.names), packed)


def unpack(packed: bytes) -> Tables:
    return Tables(*_open(WHOLE, packed))


def difference(tables: Tables, base: Tables) -> bytes:
    """Each row names a row of the base to copy, and then its cells that differ from that one's."""
    known = {name: n for n, name in enumerate(base.names, start=1)}
    places = np.fromiter(map(known.get, tables.names, repeat(0)), np.int64, len(tables.names))
    packed = {"names": int_columns.pack([int_columns.steps(places)])}
    for table, old in _renamed(base, places, tables.columns).items():
        new = tables.columns[table]
        source = _likest_rows(new, old, len(LAYOUTS[table].keys))
        parts = [int_columns.steps(source)]
        for column, before in zip(new, old, strict=True):
            differs = column != before[source]
            parts += [np.packbits(differs).astype(np.int64), column[differs]]
        packed[table] = int_columns.pack(parts)
    added = [tables.names[n] for n in np.flatnonzero(places == 0).tolist()]
    return DIFFERENCE + msgspec.msgpack.encode((deflated(tables.facts), deflated(added), packed))


def restore(packed: bytes, base: Tables) -> Tables:
    """What `difference` was given."""
    facts, added, parts = _open(DIFFERENCE, packed)
    places = int_columns.from_steps(parts["names"][0])
    names = np.array([None, *base.names], object)[places]
    names[places == 0] = added
    columns: dict[str, list[Column]] = {}
    for table, old in _renamed(base, places, parts).items():
        folded, *changes = parts[table]
        source = int_columns.from_steps(folded)
        columns[table] = [before[source] for before in old]
        for column, differs, cells in zip(columns[table], changes[::2], changes[1::2], strict=True):
            column[np.unpackbits(differs.astype(np.uint8), count=len(source)).view(bool)] = cells
    return Tables(facts, names.tolist(), columns)


def are_same(one: Tables, other: Tables) -> bool:
    if (one.facts, one.names, one.columns.keys()) != (other.facts, other.names, other.columns.keys()):
        return False
    pairs = (pair for s in one.columns for pair in zip(one.columns[s], other.columns[s], strict=True))
    return all(np.array_equal(*pair) for pair in pairs)


def _open(form: bytes, packed: bytes) -> tuple[Any, Any, dict[str, list[Column]]]:
    if not packed.startswith(form):
        raise ValueError("not a stored market")
    facts, names, tables = msgspec.msgpack.decode(memoryview(packed)[len(form) :], type=_Stored)
    columns = {table: int_columns.unpack(part) for table, part in tables.items()}
    return json.loads(zlib.decompress(facts)), json.loads(zlib.decompress(names)), columns


def _renamed(base: Tables, places: Column, wanted: Container[str]) -> dict[str, list[Column]]:
    """The base's tables in another's names, given where each of those is in the base's, from 1."""
    number = np.zeros(len(base.names) + 1, np.int64)
    number[places] = np.arange(len(places))
    renamed = {}
    for table, layout in LAYOUTS.items():
        if table in OPTIONAL and table not in wanted:
            continue
        columns, texts = base.table(table), len(layout.keys) + len(layout.texts)
        own = [number[1:][column] for column in columns[:texts]] + list(columns[texts:])
        renamed[table] = own if len(own[0]) else [np.zeros(1, np.int64)] * len(own)  # Something to copy.
    return renamed


def _likest_rows(new: Sequence[Column], old: Sequence[Column], keys: int) -> Column:
    """The old row with the same key, or else the last one matched. A poor match costs only bytes."""
    wanted, offered = new[0], old[0]
    for n in range(1, keys):
        wanted, offered = (wanted << 21) + new[n], (offered << 21) + old[n]
    order = np.argsort(offered)
    found = order[np.minimum(np.searchsorted(offered[order], wanted), len(order) - 1)]
    last_match = np.maximum.accumulate(np.where(offered[found] == wanted, np.arange(len(wanted)), 0))
    return found[last_match]
