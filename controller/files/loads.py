"""Cell sectors' loads, as JSON or CSV."""

import dataclasses
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, AwareDatetime, Field, TypeAdapter, with_config

from controller.files import InputError
from controller.files.demand import FINITE, Label
from controller.files.sectors import SECTOR_HEADINGS, Unit, read_shares, sector_id
from controller.files.table import Columns, Row, parse_table
from controller.files.text import read_text
from controller.files.times import DateOrder, read_times

MOST_LOAD = 1.5
"""A cell can carry more than its nominal capacity, but a figure above this is a percentage."""
LONGEST_SECONDS = 3600

_HEADINGS = {
    "time": ("timestamp", "datetime", "start time", "period start", "period start time", "hour"),
    "sector": SECTOR_HEADINGS,
    "load": ("load percent", "cell load", "utilisation", "utilization", "prb utilisation", "prb utilization"),
}
_MISSING = ("", "-", "--", "na", "n/a", "#n/a", "#div/0!", "nan", "nil", "none", "null")


def _share(load: float) -> float:
    if load > MOST_LOAD:
        raise ValueError("must be a share of capacity, such as 0.92 for 92%")
    return load


@with_config(FINITE)
@dataclass(frozen=True, slots=True)
class Load:
    """The mean share of a sector's capacity in use, as the cell measured it: after any offload."""

    sector: Label
    load: Annotated[float, Field(ge=0, strict=True), AfterValidator(_share)]
    time: AwareDatetime | None = None
    """When its period began. Without it, the period has just ended."""
    seconds: Annotated[float, Field(gt=0, le=LONGEST_SECONDS, strict=True)] | None = None
    """The period's length. By default the time since the sector's last load, up to cells.load_seconds."""


@dataclass(frozen=True, slots=True)
class LoadBatch:
    """Applied whole or not at all."""

    loads: Annotated[tuple[Load, ...], Field(min_length=1)]


LOAD, LOAD_BATCH = TypeAdapter(Load), TypeAdapter(LoadBatch)


@dataclass(frozen=True, slots=True)
class Layout:
    """What a file of loads cannot say for itself. Several columns may make up a time or a sector."""

    time: Sequence[str] = ()
    sector: Sequence[str] = ()
    load: Sequence[str] = ()
    unit: Unit | None = None
    date_order: DateOrder | None = None
    zone: tzinfo = UTC
    encoding: str | None = None


def read_loads(path: Path, layout: Layout, notify: Callable[[str], None], timed: bool = True) -> list[Load]:
    """In order of time. Unless they must be `timed`, a file with no times holds the loads of just now."""
    text = read_text(path, layout.encoding)
    try:
        rows = _rows(text, layout, timed)
        measured = [row for row in rows if row.text("load 0").casefold() not in _MISSING]
        if not measured:
            raise InputError("there are no loads under the header")
        loads = _loads(measured, layout)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if missing := len(rows) - len(measured):
        notify(f"{path}: skipped {missing:,} row{'s' * (missing > 1)} with no load.")
    return loads


def _rows(text: str, layout: Layout, timed: bool) -> list[Row]:
    """Their cells are named `time 0`, `time 1`, `sector 0` and so on."""
    required: dict[str, Sequence[str]] = {}
    optional: dict[str, Sequence[str]] = {} if layout.time else {"time 0": ("date", "day")}
    for part, usual in _HEADINGS.items():
        if named := getattr(layout, part):
            required |= {f"{part} {n}": (heading,) for n, heading in enumerate(named)}
        else:
            (optional if part == "time" else required)[f"{part} {int(part == 'time')}"] = (part, *usual)
    try:
        rows = parse_table(text, required, optional)
    except InputError as error:
        raise _in_the_users_terms(error, required) from None
    if timed and rows and not _joined(rows[0], "time"):
        raise InputError(
            f"row {rows[0].line} has no time; if its column has another heading, give --time-column"
        )
    return rows


def _in_the_users_terms(error: InputError, columns: Columns) -> InputError:
    if not (missing := re.match("no column is headed (.*?);", str(error))):
        return error
    names = missing[1].split(" and ")
    options = ", ".join(dict.fromkeys(f"--{name.split()[0]}-column" for name in names))
    return InputError(
        f"no column is headed {' or '.join(columns[n][0] for n in names)}; name it with {options}"
    )


def _joined(row: Row, part: str, between: str = " ") -> str:
    return between.join(cell for name, cell in sorted(row.cells.items()) if cell and name.startswith(part))


def _loads(rows: Sequence[Row], layout: Layout) -> list[Load]:
    cells = [_time_cell(row) for row in rows]
    lines = {cell: row.line for cell, row in zip(reversed(cells), reversed(rows), strict=True)}
    times = read_times(dict(reversed(lines.items())), layout.date_order, layout.zone) if any(cells) else {}
    shares = read_shares(rows, "load 0", "load", layout.unit, MOST_LOAD)

    found: dict[tuple[float, str], tuple[Row, Load]] = {}
    for row, cell, share in zip(rows, cells, shares, strict=True):
        sector, time = sector_id(row, _joined(row, "sector", "/")), times.get(cell)
        if time and (time.timestamp(), sector) in found:
            time = time.replace(fold=1)  # The hour that comes twice when the clocks go back.
        first, kept = found.setdefault(
            (time.timestamp() if time else 0, sector), (row, Load(sector, share, time))
        )
        if kept.load != share:
            raise row.error(
                f"{sector!r} has another load for that time in row {first.line}; "
                "if two columns make up a sector, name both with --sector-column"
            )
    loads = [found[key][1] for key in sorted(found)]
    seconds = _period_seconds(loads)
    return [dataclasses.replace(load, seconds=seconds) for load in loads]


def _time_cell(row: Row) -> str:
    """A column of its own may hold the hour as a bare number."""
    return re.sub(r"(?<=\d) (\d{1,2})$", r" \1:00", _joined(row, "time"))


def _period_seconds(loads: Sequence[Load]) -> float | None:
    """The commonest step from one of a sector's loads to its next."""
    by_sector: dict[str, list[datetime]] = defaultdict(list)
    for load in loads:
        by_sector[load.sector] += [load.time] if load.time else []
    pairs = (pair for times in by_sector.values() for pair in itertools.pairwise(times))
    steps = Counter(later.timestamp() - earlier.timestamp() for earlier, later in pairs)
    return min(*(step for step, _ in steps.most_common(1)), LONGEST_SECONDS) if steps else None
