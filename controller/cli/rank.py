import json
from dataclasses import asdict, astuple
from decimal import Decimal
from pathlib import Path

import click

from controller.cli import _offline
from controller.cli._loads import FILE, layout_options, register_of, sector_file_option
from controller.cli._money import format_option, print_lines, write_csv
from controller.cli._options import json_option
from controller.cli._tables import spreadsheet_text
from controller.files import InputError
from controller.files.loads import Layout, read_loads
from controller.settings import load_settings
from controller.simulation.cells import by_sector
from controller.simulation.planner import PHONES_PER_HOME, planning_settings
from controller.simulation.ranking import Ranker

_FIGURES = ("busy_hours", "gb", "paid", "avoided", "net")
_CAVEAT = """\
Estimates for a month, in {currency}, with every link and load known at once and nobody walking.
A real trial nets less: `airlease simulate --loads FILE --sector NAME` plays one."""


@click.command()
@click.argument("file", type=FILE)
@click.option("--homes", type=click.IntRange(1, 2000), default=50, help="In the trial, all in one sector.")
@click.option(
    "--customers", type=click.IntRange(1, 20_000), help=f"By default {PHONES_PER_HOME} for each home."
)
@click.option("--top", type=click.IntRange(1), help="Show only this many sectors.")
@sector_file_option
@layout_options
@click.option("--encoding", help="The files' code page, if not Unicode or Windows-1252.")
@click.option(
    "--config", "-c", type=FILE, help="A controller's settings. By default the field-trial guide's."
)
@click.option("--seed", type=int, default=1)
@format_option
@json_option
def command(
    file: Path,
    homes: int,
    customers: int | None,
    top: int | None,
    sector_file: Path | None,
    layout: Layout,
    encoding: str | None,
    config: Path | None,
    seed: int,
    form: str,
    as_json: bool,
) -> None:
    """Rank the sectors in a FILE of loads by what a trial there would return."""
    settings = load_settings(config) if config else planning_settings()
    if (rules := settings.cells) is None:
        raise InputError(f"{config}: needs a [cells] section, which says what a load costs")
    sectors, register = by_sector(read_loads(file, layout, _offline.warn)), register_of(sector_file, encoding)
    ranker = Ranker(homes, customers or PHONES_PER_HOME * homes, seed, settings)
    with _offline.progress() as progress:
        found = [
            ranker.prospect(register.cell(name, rules), sectors[name])
            for name in progress.track(sectors, description="Ranking")
        ]
    found = sorted(found, key=lambda prospect: (-prospect.net, prospect.sector))[:top]

    currency = settings.market.currency
    rows = [[p.sector, *(Decimal(f"{figure:.1f}") for figure in astuple(p)[1:])] for p in found]
    if as_json or form == "json":
        body = {"currency": currency, "homes": homes, "estimates_for_a_month": list(map(asdict, found))}
        click.echo(json.dumps(body, indent=2))
    elif form == "csv":
        names = ["sector", *(f"estimated_monthly_{name}" for name in _FIGURES), "currency"]
        write_csv(names, ([spreadsheet_text(str(name)), *figures, currency] for name, *figures in rows))
    else:
        print_lines(["sector", "busy h", "GB", *_FIGURES[2:]], rows, currency)
        click.echo(_CAVEAT.format(currency=currency))
