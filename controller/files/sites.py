"""Places for APs, from any CSV with latitude and longitude."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median, median_low

from controller.files import InputError
from controller.files.table import Row, parse_table
from controller.files.text import read_text

log = logging.getLogger(__name__)

EARTH_RADIUS_METRES = 6_371_000
_COORDINATES = {
    "latitude": ("lat", "latitude deg", "lat deg"),
    "longitude": ("lon", "long", "lng", "longitude deg", "lon deg"),
}
_NAME = {"name": ("site", "site name", "id", "location", "ssid")}
_BLANKS = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
"""What people, spreadsheets and databases leave where there is no value."""
_PLACEHOLDERS = ((0, 0), (-1, -1), (90, 0), (-90, 0), (-90, -180), (90, 180), (91, 181))
"""What programs save for a place that they do not know. No AP stands at any of them."""
_NO_VALUE = (99, 999, 9999)
_FAR_METRES, _FAR_TIMES = 100_000, 100
"""A site is far from the rest if it is this far from their middle, and so many times further than most."""
_MOST_ROWS_NAMED = 10


@dataclass(frozen=True, slots=True)
class Site:
    name: str
    """Not unique: public lists repeat names."""
    latitude: float
    longitude: float


def read_sites(
    path: Path | str, encoding: str | None = None, notify: Callable[[str], None] = log.warning
) -> list[Site]:
    """Rows with no coordinates, or a placeholder such as 0,0, are skipped, and `notify` is told which.

    It is also told of sites far from the rest, which a swapped pair or a lost sign gives. Those are kept.
    """
    text = read_text(path, encoding)
    try:
        rows = parse_table(text, _COORDINATES, _NAME)
        if not rows:
            raise InputError("there are no sites under the header")
        sites = {
            row.line: Site(
                row.text("name") or f"site {number}",
                _degrees(row, "latitude", 90),
                _degrees(row, "longitude", 180),
            )
            for number, row in enumerate(rows, start=1)
            if not (_blank_column(row) or _is_placeholder(row))
        }
        if not sites:
            blank = _blank_column(rows[0])
            cause = f"{blank} is empty" if blank else "its coordinates stand for an unknown place"
            raise rows[0].error(f"{cause}, and no row has both coordinates")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    far = _far_from_the_rest(sites)
    # Greenwich and the equator are real, so one zero is a missing value only far from the other sites.
    for line in [line for line in far if 0 in (sites[line].latitude, sites[line].longitude)]:
        far.remove(line)
        del sites[line]
    if blank_lines := [row.line for row in rows if _blank_column(row)]:
        notify(f"{path}: skipped {_rows(blank_lines)}, for lack of coordinates.")
    if unknown := [row.line for row in rows if row.line not in sites and not _blank_column(row)]:
        notify(f"{path}: skipped {_rows(unknown)}, whose coordinates, like 0,0, stand for an unknown place.")
    if far:
        notify(f"{path}: kept {_rows(far)}, far from all the rest. Look for a lost sign or a swapped pair.")
    return list(sites.values())


def project_to_metres(sites: Sequence[Site]) -> list[tuple[float, float]]:
    """Each site's metres east and north of the sites' middle, on a flat map that suits one city."""
    if not sites:
        return []
    # Measured from one site, longitudes stay close together across the 180th meridian.
    east = [(site.longitude - sites[0].longitude + 180) % 360 - 180 for site in sites]
    north = [site.latitude for site in sites]
    middle_east, middle_north = (min(east) + max(east)) / 2, (min(north) + max(north)) / 2
    metres_north = math.radians(EARTH_RADIUS_METRES)
    usual = median_low(north)
    near = [y for y in north if abs(y - usual) < 1]  # A stray site must not stretch the rest.
    metres_east = metres_north * math.cos(math.radians((min(near) + max(near)) / 2))
    return [
        ((x - middle_east) * metres_east, (y - middle_north) * metres_north)
        for x, y in zip(east, north, strict=True)
    ]


def _far_from_the_rest(sites: dict[int, Site]) -> list[int]:
    points = project_to_metres(list(sites.values()))
    middle = [median(axis) for axis in zip(*points, strict=True)]
    distances = [math.dist(point, middle) for point in points]
    limit = max(_FAR_METRES, _FAR_TIMES * median(distances))
    return [line for line, metres in zip(sites, distances, strict=True) if metres > limit]


def _is_placeholder(row: Row) -> bool:
    pair = tuple(round(row.number(column, below_thousand=True), 2) for column in _COORDINATES)
    return pair in _PLACEHOLDERS or all(int(abs(degrees)) in _NO_VALUE for degrees in pair)


def _rows(lines: Sequence[int]) -> str:
    more = f" and {len(lines) - _MOST_ROWS_NAMED:,} more" if len(lines) > _MOST_ROWS_NAMED else ""
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:_MOST_ROWS_NAMED]))}{more}"


def _blank_column(row: Row) -> str | None:
    return next((column for column in _COORDINATES if row.text(column).casefold() in _BLANKS), None)


def _degrees(row: Row, column: str, limit: int) -> float:
    degrees = row.number(column, below_thousand=True)
    if abs(degrees) > limit:
        raise row.error(f"{column} is {row.text(column)}, which is not between -{limit} and {limit} degrees")
    return degrees
