"""A market and its outcome as sheets of numbers, stored whole or as their difference from the next. Pure.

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

from controller.ledger import planes
from controller.ledger.planes import Column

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
"""Each sheet's columns, in order. Stored markets depend on these."""
OPTIONAL = ("traffic", "overlap", "sectors", "relief")
"""The sheets that are stored only if they have a row."""

_Stored = tuple[bytes, bytes, dict[str, bytes]]
"""Facts, names and sheets."""


@dataclass(frozen=True, slots=True, eq=False)
class Sheets:
    facts: Mapping[str, Any]
    """What there is only one of."""
    names: Sequence[str | None]
    columns: Mapping[str, Sequence[Column]]

    def sheet(self, name: str) -> Sequence[Column]:
        """Its columns, which are empty if it is optional and was left out."""
        if name in OPTIONAL and name not in self.columns:
            return [np.zeros(0, np.int64)] * sum(map(len, LAYOUTS[name]))
        return self.columns[name]


def deflated(document: object) -> bytes:
    return zlib.compress(json.dumps(document, separators=(",", ":")).encode(), 1)


def assemble(facts: Mapping[str, Any], names: bytes, sheets: Mapping[str, bytes]) -> bytes:
    """The whole form, from parts that are packed already."""
    return WHOLE + msgspec.msgpack.encode((deflated(facts), names, sheets))


def pack(sheets: Sheets) -> bytes:
    packed = {sheet: planes.pack(columns) for sheet, columns in sheets.columns.items()}
    return assemble(sheets.facts, deflated(sheets.names), packed)


def unpack(packed: bytes) -> Sheets:
    return Sheets(*_open(WHOLE, packed))


def difference(sheets: Sheets, base: Sheets) -> bytes:
    """Each row names a row of the base to copy, and then its cells that differ from that one's."""
    known = {name: n for n, name in enumerate(base.names, start=1)}
    places = np.fromiter(map(known.get, sheets.names, repeat(0)), np.int64, len(sheets.names))
    packed = {"names": planes.pack([planes.steps(places)])}
    for sheet, old in _renamed(base, places, sheets.columns).items():
        new = sheets.columns[sheet]
        source = _likest_rows(new, old, len(LAYOUTS[sheet].keys))
        parts = [planes.steps(source)]
        for column, before in zip(new, old, strict=True):
            differs = column != before[source]
            parts += [np.packbits(differs).astype(np.int64), column[differs]]
        packed[sheet] = planes.pack(parts)
    added = [sheets.names[n] for n in np.flatnonzero(places == 0).tolist()]
    return DIFFERENCE + msgspec.msgpack.encode((deflated(sheets.facts), deflated(added), packed))


def restore(packed: bytes, base: Sheets) -> Sheets:
    """What `difference` was given."""
    facts, added, parts = _open(DIFFERENCE, packed)
    places = planes.from_steps(parts["names"][0])
    names = np.array([None, *base.names], object)[places]
    names[places == 0] = added
    columns: dict[str, list[Column]] = {}
    for sheet, old in _renamed(base, places, parts).items():
        folded, *changes = parts[sheet]
        source = planes.from_steps(folded)
        columns[sheet] = [before[source] for before in old]
        for column, differs, cells in zip(columns[sheet], changes[::2], changes[1::2], strict=True):
            column[np.unpackbits(differs.astype(np.uint8), count=len(source)).view(bool)] = cells
    return Sheets(facts, names.tolist(), columns)


def are_same(one: Sheets, other: Sheets) -> bool:
    if (one.facts, one.names, one.columns.keys()) != (other.facts, other.names, other.columns.keys()):
        return False
    pairs = (pair for s in one.columns for pair in zip(one.columns[s], other.columns[s], strict=True))
    return all(np.array_equal(*pair) for pair in pairs)


def _open(form: bytes, packed: bytes) -> tuple[Any, Any, dict[str, list[Column]]]:
    if not packed.startswith(form):
        raise ValueError("not a stored market")
    facts, names, sheets = msgspec.msgpack.decode(memoryview(packed)[len(form) :], type=_Stored)
    columns = {sheet: planes.unpack(part) for sheet, part in sheets.items()}
    return json.loads(zlib.decompress(facts)), json.loads(zlib.decompress(names)), columns


def _renamed(base: Sheets, places: Column, wanted: Container[str]) -> dict[str, list[Column]]:
    """The base's sheets in another's names, given where each of those is in the base's, from 1."""
    number = np.zeros(len(base.names) + 1, np.int64)
    number[places] = np.arange(len(places))
    renamed = {}
    for sheet, layout in LAYOUTS.items():
        if sheet in OPTIONAL and sheet not in wanted:
            continue
        columns, texts = base.sheet(sheet), len(layout.keys) + len(layout.texts)
        own = [number[1:][column] for column in columns[:texts]] + list(columns[texts:])
        renamed[sheet] = own if len(own[0]) else [np.zeros(1, np.int64)] * len(own)  # Something to copy.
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
