import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path

import click

from controller.cli._money import format_option, print_lines, write_csv
from controller.cli._operator import config_option, open_ledger
from controller.cli._options import json_option
from controller.cli._period import period_of, period_options
from controller.cli._tables import spreadsheet_text
from controller.ledger.billing.statements import GROUPINGS, Grouping, Line, has_welcomes, money, statement
from controller.ledger.records.owners import find
from controller.ledger.storage.owners import read_owners
from controller.settings import load_settings

_FIGURES = ("leases", "agreed_micros", "paid_micros", "withheld_micros", "unsettled_micros")
_WELCOME_FIGURES = ("welcomes", "welcome_paid_micros")


@click.command()
@period_options
@click.option("--owner", help="Only the owner with this id or name.")
@click.option(
    "--by", "grouping", type=click.Choice(list(GROUPINGS)), default="owner", help="What a line covers."
)
@format_option
@json_option
@config_option
def command(
    month: datetime | None,
    first_day: datetime | None,
    last_day: datetime | None,
    owner: str | None,
    grouping: Grouping,
    form: str,
    config: Path,
    as_json: bool = False,
) -> None:
    """Show what each owner has earned in a period, by default ever."""
    start, end = period_of(month, first_day, last_day)
    settings = load_settings(config)
    labels, currency = GROUPINGS[grouping], settings.market.currency
    with open_ledger(settings) as ledger:
        welcoming = settings.welcome.rate_per_hour is not None or has_welcomes(ledger)
        more = _WELCOME_FIGURES if welcoming else ()
        with ledger.reading() as db:
            owners = read_owners(db)
        only = None if owner is None else find(owners.values(), owner).id
        # Ids get a column once some owner has one that is not their name. It comes last, so none moves.
        named = {id: known.name for id, known in owners.items() if known.name != id}
        lines = statement(ledger, grouping, start, end, only)
        if form == "csv" and not as_json:
            _write_csv(labels, more, lines, currency, named)
            return
        listed = list(lines)
    names = (*_FIGURES, *more)
    total = Line((), **{name: sum(getattr(line, name) for line in listed) for name in names})
    if form == "json" or as_json:
        period = {"from": start and start.isoformat(), "until": end and end.isoformat()}
        body = {
            "lines": [_record(labels, names, line, named) for line in listed],
            "total": _record((), names, total, {}),
        }
        click.echo(json.dumps({"currency": currency, **period, **body}, indent=2))
        return
    ids = ["owner_id"] * bool(named)
    rows = [[*_labels(line, named), *_figures(names, line), *line.labels[: len(ids)]] for line in listed]
    rows.append(["Total", *[""] * (len(labels) - 1), *_figures(names, total), *[""] * len(ids)])
    print_lines([*labels, *names, *ids], rows, currency)


def _labels(line: Line, named: Mapping[str, str]) -> list[object]:
    """With the owner's name in place of the id."""
    return [*(named.get(str(id), id) for id in line.labels[:1]), *line.labels[1:]]


def _figures(names: Sequence[str], line: Line) -> list[object]:
    return [money(getattr(line, name)) if name.endswith("_micros") else getattr(line, name) for name in names]


def _record(
    labels: Sequence[str], names: Sequence[str], line: Line, named: Mapping[str, str]
) -> dict[str, object]:
    record = dict(zip(labels, _labels(line, named), strict=True)) | {
        name: getattr(line, name) for name in names
    }
    return record | ({"owner_id": line.labels[0]} if named else {})


def _write_csv(
    labels: Sequence[str], more: Sequence[str], lines: Iterable[Line], currency: str, named: Mapping[str, str]
) -> None:
    """`more` comes last, so that no column moves."""

    def row(line: Line) -> list[object]:
        names = (
            spreadsheet_text(label) if isinstance(label, str) else label for label in _labels(line, named)
        )
        ids = [spreadsheet_text(str(line.labels[0]))] if named else []
        return [*names, *_figures(_FIGURES, line), currency, *_figures(more, line), *ids]

    write_csv([*labels, *_FIGURES, "currency", *more, *["owner_id"] * bool(named)], map(row, lines))
