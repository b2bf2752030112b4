"""The operator's cell sectors, from a CSV."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from ap_agent.protocol import MAX_MBPS
from controller.files import InputError
from controller.files.table import Row, parse_table, refuse_total
from controller.files.text import read_text

Unit = Literal["share", "percent"]

SECTOR_HEADINGS = ("sector", "sector id", "sector name", "cell", "cell id", "cell name", "id", "name")

_OPTIONAL = {
    "capacity_mbps": ("capacity", "capacity mbit/s", "mbps"),
    "latitude": ("lat",),
    "longitude": ("lon", "long", "lng"),
    "bearing": ("azimuth", "bearing deg", "azimuth deg"),
    "sleep_load": ("sleep below", "sleep threshold"),
    "sleep_gain_per_hour": ("sleep gain", "sleep saves", "sleep saving"),
}
_LIMITS = {
    "capacity_mbps": (0.001, MAX_MBPS),
    "latitude": (-90, 90),
    "longitude": (-180, 180),
    "bearing": (-360, 360),
    "sleep_gain_per_hour": (0, 1_000_000),
}


@dataclass(frozen=True, slots=True)
class SectorFacts:
    id: str
    capacity_mbps: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    bearing: float | None = None
    """Degrees clockwise from north. None is all round."""
    sleep_load: float | None = None
    """The share of its capacity at or below which it can sleep."""
    sleep_gain_per_hour: float | None = None


def read_sectors(path: Path, unit: Unit | None = None, encoding: str | None = None) -> list[SectorFacts]:
    text = read_text(path, encoding)
    try:
        rows = parse_table(text, {"id": SECTOR_HEADINGS}, _OPTIONAL)
        if not rows:
            raise InputError("there are no sectors under the header")
        refuse_total(rows, "id")
        sleepers = [row for row in rows if row.text("sleep_load")]
        shares = read_shares(sleepers, "sleep_load", "sleep_load", unit, 1)
        sleep_loads = {row.line: share for row, share in zip(sleepers, shares, strict=True)}
        first: dict[str, int] = {}
        for row in rows:
            if (line := first.setdefault(sector_id(row, row.text("id")), row.line)) != row.line:
                raise row.error(f"has the same id as row {line}")
        return [_sector(row, sleep_loads.get(row.line)) for row in rows]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _sector(row: Row, sleep_load: float | None) -> SectorFacts:
    numbers = {}
    for name, (least, most) in _LIMITS.items():
        if row.text(name):
            numbers[name] = row.number(name, below_thousand=most < 1000)
            if not least <= numbers[name] <= most:
                raise row.error(f"{name} is {row.text(name)}, which is not from {least:g} to {most:,}")
    if ("latitude" in numbers) != ("longitude" in numbers):
        raise row.error("needs both latitude and longitude, or neither")
    if numbers.get("latitude") == numbers.get("longitude") == 0:  # What many systems write for "unknown".
        del numbers["latitude"], numbers["longitude"]
    if numbers.get("sleep_gain_per_hour") and sleep_load is None:
        raise row.error("sleep_gain_per_hour needs sleep_load, the load below which the sector can sleep")
    return SectorFacts(sector_id(row, row.text("id")), sleep_load=sleep_load, **numbers)


def sector_id(row: Row, cell: str) -> str:
    if re.fullmatch(r"\d[.,]\d+E\+\d+", cell, re.IGNORECASE):
        raise row.error("the sector looks like a long number that a spreadsheet rounded; format it as text")
    if not is_sector_id(cell):
        raise row.error("the sector must be one line of 1 to 128 characters")
    return one_spelling(cell)


def one_spelling(sector: str) -> str:
    """A Mac may save an accent apart from its letter, and every file must name the same sector."""
    return unicodedata.normalize("NFC", sector)


def is_sector_id(text: str) -> bool:
    return bool(re.fullmatch(r"[^\x00-\x1f\x7f\ud800-\udfff]{1,128}", text))


def read_shares(rows: Sequence[Row], column: str, name: str, unit: Unit | None, most: float) -> list[float]:
    """Each row's cell as a share. One with a % sign is a percentage, and the rest are judged together."""
    signed = [row.text(column).endswith(("%", "\uff05")) for row in rows]
    cells = (row.text(column).rstrip("%\uff05 \xa0\u202f") for row in rows)
    numbers = [
        replace(row, cells={name: cell}).number(name, below_thousand=True)
        for row, cell in zip(rows, cells, strict=True)
    ]
    bare = [
        (number, row) for number, row, sign in zip(numbers, rows, signed, strict=True) if number and not sign
    ]
    unit = unit or _unit_of(bare, column, name)
    shares = [
        number / 100 if sign or unit == "percent" else number
        for number, sign in zip(numbers, signed, strict=True)
    ]
    for row, share in zip(rows, shares, strict=True):
        if not 0 <= share <= most:
            raise row.error(f"{name} is {row.text(column)}, which is not from 0 to {most:.0%} of capacity")
    return shares


def _unit_of(numbers: Sequence[tuple[float, Row]], column: str, name: str) -> Unit:
    if not numbers:
        return "share"
    largest, row = max(numbers, key=lambda item: item[0])
    if sum(number > 1.5 for number, _ in numbers) > len(numbers) / 2:
        return "percent"
    if largest <= 1 and any(number < 1 for number, _ in numbers):
        return "share"
    raise row.error(
        f"{name} is {row.text(column)}, and the column could hold shares or percentages; "
        "give --unit share or --unit percent"
    )
