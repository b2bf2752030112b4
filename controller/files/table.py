"""CSV as people save it: any usual delimiter, decimal commas, blank rows, a title above the header."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from controller.files import InputError

Columns = Mapping[str, Sequence[str]]
"""Each column's name, and the other headings that it goes by, the most telling first."""

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 50
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_CODE_FENCE = "```"
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    """Counted from 1 at the top of the file, as a spreadsheet does."""
    cells: Mapping[str, str]
    """Trimmed text by column name, for the columns that the file has."""
    decimal_marks: str = "."
    """The marks that this file is known to use for decimals."""

    def text(self, column: str) -> str:
        """The cell, or "" where it or its column is missing."""
        return self.cells.get(column, "")

    def number(self, column: str, *, below_thousand: bool = False) -> float:
        """The cell as a finite number. `below_thousand` says that 1,234 can only be a decimal."""
        cell = self.text(column)
        if not cell:
            raise self.error(f"{column} is empty")
        digits = _plain_digits(cell)
        if not _NUMBER.fullmatch(digits) or not math.isfinite(value := float(digits.replace(",", "."))):
            raise self.error(f"{column} is {cell[:40]!r}, which is not a plain number")
        if _MAYBE_THOUSANDS.fullmatch(digits) and digits[-4] not in self.decimal_marks and not below_thousand:
            whole = digits[:-4] + digits[-3:]
            raise self.error(f"{column} is {cell!r}, which is ambiguous: write {whole} or {digits}0")
        return value

    def error(self, cause: str) -> InputError:
        return InputError(f"row {self.line}: {cause}")


def parse_table(text: str, required: Columns, optional: Columns | None = None) -> list[Row]:
    """The rows under the first row that names every required column. Other columns are left out.

    Headings match whatever their case, spacing and punctuation: `Demand (Mbps)` is `demand_mbps`.
    """
    delimiters = _DELIMITERS
    if declared := _SEPARATOR_LINE.match(text):
        delimiters, text = declared[1], "\n" + text[declared.end() :]
    delimiter, header_line, header = _find_header(text, delimiters, required)
    places = _places(header, {**required, **(optional or {})})
    for name, place in places.items():
        if [_heading(cell) for cell in header].count(_heading(header[place])) > 1:
            raise InputError(f"row {header_line}: two columns are headed {header[place]!r}; keep one {name}")

    headed = max(place for place, cell in enumerate(header, start=1) if cell)
    body = {}
    for line, cells in _records(text, delimiter, strict_after=header_line):
        if line <= header_line or cells in (header, [_CODE_FENCE]):
            continue
        # A note may stand under an empty heading, but bare digits there are what a decimal comma leaves.
        if any(cells[len(header) :]) or (delimiter == "," and any(map(str.isdigit, cells[headed:]))):
            raise InputError(
                f"row {line}: {len(cells)} cells under {headed} headings; "
                f"put quotes round a value that holds {delimiter!r}"
            )
        body[line] = {name: cells[place] if place < len(cells) else "" for name, place in places.items()}
    marks = _decimal_marks([cell for cells in body.values() for cell in cells.values()], delimiter)
    return [Row(line, cells, marks) for line, cells in body.items()]


def refuse_total(rows: Sequence[Row], column: str) -> None:
    """For a list whose rows need only a name, so that nothing else would stop a spreadsheet's last line."""
    if rows and _TOTAL.fullmatch(name := rows[-1].text(column)):
        raise rows[-1].error(f"{name!r} looks like a total; delete the row, or move it up if that is a name")


def _records(text: str, delimiter: str, strict_after: float = math.inf) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its number. An unclosed quote would swallow the rows after it."""
    end = "\0"
    reader = csv.reader(io.StringIO(f"{text}\n{end}"), delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for line, raw in enumerate(reader, start=1):
            cells = [cell.strip().strip("\ufeff\u200b") for cell in raw]
            if raw == [end]:
                return
            if raw and raw[-1].endswith(end) and line > strict_after:
                raise InputError(f"row {line}: a quote is never closed")
            if any(cells):
                yield line, cells
    except csv.Error as error:
        if line >= strict_after:
            raise InputError(f"row {line + 1}: {error}; is a quote left open?") from error


def _find_header(text: str, delimiters: str, required: Columns) -> tuple[str, int, list[str]]:
    closest: Collection[str] = ()
    for delimiter in delimiters:
        for line, cells in _records(text, delimiter):
            if line > _HEADER_WITHIN_ROWS:
                break
            found = _places(cells, required)
            if len(found) == len(required):
                return delimiter, line, cells
            closest = max(closest, found, key=len)
    if not text.strip():
        raise InputError("the file is empty")
    missing = " and ".join(name for name in required if name not in closest)
    raise InputError(f"no column is headed {missing}; the header must name {', '.join(required)}")


def _places(header: Sequence[str], columns: Columns) -> dict[str, int]:
    headings = [_heading(cell) for cell in header]
    places = {}
    for name, aliases in columns.items():
        if match := next((h for h in map(_heading, (name, *aliases)) if h in headings), None):
            places[name] = headings.index(match)
    return places


def _heading(cell: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", cell).casefold()))


def _plain_digits(cell: str) -> str:
    """Without a typographic minus, wide digits, or the apostrophe that makes a spreadsheet keep text."""
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").removeprefix("'")


def _decimal_marks(cells: Sequence[str], delimiter: str) -> str:
    """The marks seen in numbers that can be read only one way, such as 2,5."""
    numbers = (n for n in map(_plain_digits, cells) if _NUMBER.fullmatch(n))
    seen = {mark for n in numbers if not _MAYBE_THOUSANDS.fullmatch(n) for mark in ".," if mark in n}
    if delimiter == "," and "," not in seen:
        return "."
    return seen.pop() if len(seen) == 1 else ""
