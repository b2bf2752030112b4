import json
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

import click

from controller.cli._money import format_option, print_lines, write_csv
from controller.cli._operator import config_option, open_ledger
from controller.cli._period import period_of, period_options
from controller.cli._tables import spreadsheet_text
from controller.ledger.billing.statements import GROUPINGS, Grouping, Line, has_welcomes, money, statement
from controller.settings import load_settings

_FIGURES = ("leases", "agreed_micros", "paid_micros", "withheld_micros", "unsettled_micros")
_WELCOME_FIGURES = ("welcomes", "welcome_paid_micros")


@click.command()
@period_options
@click.option("--owner", help="Only this owner.")
@click.option(
    "--by", "grouping", type=click.Choice(list(GROUPINGS)), default="owner", help="What a line covers."
)
@format_option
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
    start, end = period_of(month, first_day, last_day)
    settings = load_settings(config)
    labels, currency = GROUPINGS[grouping], settings.market.currency
    with open_ledger(settings) as ledger:
        welcoming = settings.welcome.rate_per_hour is not None or has_welcomes(ledger)
        more = _WELCOME_FIGURES if welcoming else ()
        lines = statement(ledger, grouping, start, end, owner)
        if form == "csv":
            _write_csv(labels, more, lines, currency)
            return
        listed = list(lines)
    names = (*_FIGURES, *more)
    total = Line((), **{name: sum(getattr(line, name) for line in listed) for name in names})
    if form == "json":
        period = {"from": start and start.isoformat(), "until": end and end.isoformat()}
        body = {
            "lines": [_record(labels, names, line) for line in listed],
            "total": _record((), names, total),
        }
        click.echo(json.dumps({"currency": currency, **period, **body}, indent=2))
        return
    rows = [[*line.labels, *_figures(names, line)] for line in listed]
    rows.append(["Total", *[""] * (len(labels) - 1), *_figures(names, total)])
    print_lines([*labels, *names], rows, currency)


def _figures(names: Sequence[str], line: Line) -> list[object]:
    return [money(getattr(line, name)) if name.endswith("_micros") else getattr(line, name) for name in names]


def _record(labels: Sequence[str], names: Sequence[str], line: Line) -> dict[str, object]:
    return dict(zip(labels, line.labels, strict=True)) | {name: getattr(line, name) for name in names}


def _write_csv(labels: Sequence[str], more: Sequence[str], lines: Iterable[Line], currency: str) -> None:
    """`more` comes last, so that no column moves."""

    def row(line: Line) -> list[object]:
        names = (spreadsheet_text(label) if isinstance(label, str) else label for label in line.labels)
        return [*names, *_figures(_FIGURES, line), currency, *_figures(more, line)]

    write_csv([*labels, *_FIGURES, "currency", *more], map(row, lines))
