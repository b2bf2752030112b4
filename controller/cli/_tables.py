"""Rows for a terminal or a spreadsheet, in which people's text stays text."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_FORMULA = re.compile(r"(^|[;\t\n])(?=\s*[=+\-@])")
_NUMBER_OR_DATE = re.compile(r"[\d\s.,:/%$()-]*\d[\d\s.,:/%$()eE+-]*|true|false", re.IGNORECASE)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Numbers align right. No cell is ever cut short, however narrow the terminal."""
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for n, heading in enumerate(headings):
        numeric = any(isinstance(row[n], int | float | Decimal) for row in rows)
        table.add_column(heading, justify="right" if numeric else "left")
    for row in rows:
        table.add_row(*(Text(printable("" if cell is None else str(cell))) for cell in row))
    Console(width=10_000).print(table)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else "\ufffd" for c in text)


def spreadsheet_text(text: str) -> str:
    """An apostrophe stops a spreadsheet from running text as a formula, or reading 007 as 7."""
    return f"'{text}" if _NUMBER_OR_DATE.fullmatch(text) else no_formula(text)


def no_formula(text: str) -> str:
    return _FORMULA.sub(r"\1'", text)
