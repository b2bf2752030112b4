import codecs
import csv
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.cli._tables import print_table, spreadsheet_text
from controller.files import InputError
from controller.ledger.statements import GROUPINGS, Grouping, Line, money, statement
from controller.settings import load_settings

_AMOUNTS = ("agreed", "paid", "withheld", "unsettled")
_DAY = click.DateTime(["%Y-%m-%d"])


@click.command()
@click.option("--month", type=click.DateTime(["%Y-%m"]), help="A calendar month, in UTC.")
@click.option("--from", "first_day", type=_DAY, help="The first day, in UTC.")
@click.option("--to", "last_day", type=_DAY, help="The last day, which is included.")
@click.option("--owner", help="Only this owner.")
@click.option(
    "--by", "grouping", type=click.Choice(list(GROUPINGS)), default="owner", help="What a line covers."
)
@click.option(
    "--format", "form", type=click.Choice(["table", "csv", "json"], case_sensitive=False), default="table"
)
@config_option
def command(
    month: datetime | None,
    first_day: datetime | None,
    last_day: datetime | None,
    owner: str | None,
    grouping: Grouping,
    form: str,
    config: Path,
) -> None:
    """Show what each owner has earned in a period, by default ever."""
    start, end = _period(month, first_day, last_day)
    settings = load_settings(config)
    labels, currency = GROUPINGS[grouping], settings.market.currency
    with open_ledger(settings) as ledger:
        lines = statement(ledger, grouping, start, end, owner)
        if form == "csv":
            _write_csv(codecs.getwriter("utf-8")(sys.stdout.buffer), labels, lines, currency)
            return
        listed = list(lines)
    total = Line(
        (), sum(line.leases for line in listed), *(sum(_micros(line)[n] for line in listed) for n in range(4))
    )
    if form == "json":
        period = {"from": start and start.isoformat(), "until": end and end.isoformat()}
        body = {"lines": [_record(labels, line) for line in listed], "total": _record((), total)}
        click.echo(json.dumps({"currency": currency, **period, **body}, indent=2))
        return
    rows = [[*line.labels, *_figures(line)] for line in listed]
    rows.append(["Total", *[""] * (len(labels) - 1), *_figures(total)])
    print_table([*labels, "leases", *(f"{name} {currency}" for name in _AMOUNTS)], rows)


def _period(
    month: datetime | None, first: datetime | None, last: datetime | None
) -> tuple[datetime | None, datetime | None]:
    if month and (first or last):
        raise InputError("give --month, or --from and --to, but not both")
    if first and last and last < first:
        raise InputError("--to is before --from")
    try:
        end = (month + timedelta(days=31)).replace(day=1) if month else last and last + timedelta(days=1)
    except OverflowError:
        end = None
    start = month or first
    return start and start.replace(tzinfo=UTC), end and end.replace(tzinfo=UTC)


def _micros(line: Line) -> tuple[int, int, int, int]:
    return line.agreed_micros, line.paid_micros, line.withheld_micros, line.unsettled_micros


def _figures(line: Line) -> Iterator[object]:
    yield line.leases
    yield from map(money, _micros(line))


def _record(labels: Sequence[str], line: Line) -> dict[str, object]:
    amounts = {f"{name}_micros": value for name, value in zip(_AMOUNTS, _micros(line), strict=True)}
    return {**dict(zip(labels, line.labels, strict=True)), "leases": line.leases, **amounts}


def _write_csv(out: codecs.StreamWriter, labels: Sequence[str], lines: Iterable[Line], currency: str) -> None:
    """With no total row, so that a column sums to the ledger."""
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow([*labels, "leases", *_AMOUNTS, "currency"])
    for line in lines:
        names = (spreadsheet_text(label) if isinstance(label, str) else label for label in line.labels)
        writer.writerow([*names, *_figures(line), currency])
