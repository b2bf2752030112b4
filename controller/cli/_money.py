"""Lines of money, for a terminal or a spreadsheet. A city's statement has one for each of 10,000 owners."""

import codecs
import csv
import sys
from collections.abc import Iterable, Sequence
from decimal import Decimal

import click
from rich.cells import cell_len

from controller.cli._tables import printable

format_option = click.option(
    "--format", "form", type=click.Choice(["table", "csv", "json"], case_sensitive=False), default="table"
)


def print_lines(names: Sequence[str], rows: Sequence[Sequence[object]], currency: str) -> None:
    """As `print_table` would, which needs a second for every thousand rows."""
    columns = []
    for n, name in enumerate(names):
        numeric = any(isinstance(row[n], int | Decimal) for row in rows)
        cells = [name.replace("_micros", f" {currency}").replace("_", " ")]
        cells += ("" if row[n] is None else str(row[n]) for row in rows)
        cells = cells if numeric else list(map(printable, cells))
        width = max(lengths := list(map(len if numeric else cell_len, cells)))
        pads = (" " * (width - length) for length in lengths)
        columns.append([pad + cell if numeric else cell + pad for cell, pad in zip(cells, pads, strict=True)])
    heading, *lines = map("   ".join, zip(*columns, strict=True))
    rule = "─" if sys.stdout.encoding.lower().startswith("utf") else "-"
    click.echo("\n".join([heading.rstrip(), rule * len(heading), *map(str.rstrip, lines)]))


def write_csv(names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In UTF-8, and with no total row, so that a column sums to the ledger."""
    out = codecs.getwriter("utf-8")(sys.stdout.buffer)
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([name.removesuffix("_micros") for name in names])
    writer.writerows(rows)
