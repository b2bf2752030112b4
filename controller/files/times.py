"""A column of dates and times, however a spreadsheet or a network's management system spells them."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Literal

from dateutil import parser

from controller.files import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]

_SHORT_DATE = re.compile(r"(?<![\d/.:-])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
"""One that does not say which number is the day."""
_DOTTED_CLOCK = re.compile(r"(?<=\s)(\d{1,2})\.(\d{2})(?:\.(\d{2}))?$")
_END_OF_DAY = re.compile(r"(?<=[\sT])24(?=:00(:00)?(?!:))")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def read_times(lines: Mapping[str, int], order: DateOrder | None, zone: tzinfo) -> dict[str, datetime]:
    """`lines` has each distinct cell, with its first row. A time that names no zone is taken in `zone`."""
    order = order or _order_of(lines)
    times = {}
    for cell, line in lines.items():
        try:
            time = _parse(cell.removeprefix("'"), order)
            times[cell] = time if time.tzinfo else time.replace(tzinfo=zone)
            if not 1990 <= times[cell].astimezone(UTC).year <= 2200:
                raise ValueError
        except (ValueError, OverflowError, OSError):
            raise InputError(
                f"row {line}: time is {cell[:40]!r}; write a date and a time, such as 2025-03-31 18:00"
            ) from None
    return times


def _order_of(lines: Mapping[str, int]) -> DateOrder:
    """The only order that fits every date, or else the only one in which the days follow each other."""
    found = {match[0]: match for cell in lines if (match := _SHORT_DATE.search(cell))}
    if all(match[2] == "." for match in found.values()):
        return "dmy"
    may_start_with_year = all(match[2] == "-" and len(match[4]) == 2 for match in found.values())
    readings: dict[DateOrder, list[date]] = {}
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd") if may_start_with_year else ("dmy", "mdy")
    for order in orders:
        try:
            readings[order] = [_date(match, order) for match in found.values()]
        except ValueError:
            continue
    if len(set(map(tuple, readings.values()))) <= 1:
        return next(iter(readings), "dmy")  # With none, reading the cells finds the row at fault.
    if len(unbroken := [order for order, days in readings.items() if _follow_each_other(days)]) == 1:
        return unbroken[0]
    example = next(cell for cell in lines if _SHORT_DATE.search(cell))
    choices = " or ".join(f"--date-order {order}" for order in readings)
    raise InputError(f"row {lines[example]}: {example!r} does not say which is the day; give {choices}")


def _follow_each_other(dates: Iterable[date]) -> bool:
    days = set(dates)
    return len(days) > 1 and (max(days) - min(days)).days <= 2 * len(days) + 7


def _date(match: re.Match[str], order: DateOrder) -> date:
    parts = dict(zip(order, map(int, match.group(1, 3, 4)), strict=True))
    return date(parts["y"] + 2000 * (parts["y"] < 100), parts["m"], parts["d"])


def _parse(cell: str, order: DateOrder) -> datetime:
    if re.fullmatch(r"\d{5}([.,]\d+)?", cell):  # A spreadsheet's count of days.
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(float(cell.replace(",", ".")) * 86_400))
    if re.fullmatch(r"1\d{9}(\.\d+|\d{3})?", cell):  # Unix time, in seconds or milliseconds.
        return datetime.fromtimestamp(float(cell) / (1000 if float(cell) > 1e12 else 1), UTC)
    cell = _SHORT_DATE.sub(lambda match: _date(match, order).isoformat(), cell, count=1)
    cell = _DOTTED_CLOCK.sub(lambda match: ":".join(filter(None, match.groups())), cell)
    cell, days = _END_OF_DAY.subn("00", cell)
    # The parser fills in what a cell leaves out, so two defaults show whether it has a whole date.
    first, second = (parser.parse(cell, default=datetime(2000 + n, n, n), tzinfos=_offset) for n in (1, 3))
    if first != second:
        raise ValueError
    time: datetime = first + timedelta(days=days)
    return time


def _offset(name: str | None, seconds: int | None) -> int | None:
    if name and seconds is None:  # Such as CST, which is several zones.
        raise ValueError
    return seconds
