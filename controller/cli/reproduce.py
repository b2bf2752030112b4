from pathlib import Path
from typing import Any

import click

from controller.cli import _offline
from controller.cli._scenario import scenario_options
from controller.simulation.experiment import CUSTOMERS_PER_SECTOR, summarise, trials
from controller.simulation.figure import draw, write_csv
from controller.simulation.scenario import Scenario


@click.command()
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    default="figure2.png",
    help="The figure, as .png, .svg or .pdf. Its numbers go beside it, as .csv.",
)
@click.option("--markets", type=click.IntRange(min=2), default=10, help="Markets behind each point.")
@click.option("--seed", type=click.IntRange(min=0), default=1, help="The first market's seed.")
@_offline.mechanisms_option
@_offline.time_limit_option
@scenario_options
def command(
    output: Path, markets: int, seed: int, mechanisms: list[str], time_limit: float, **settings: Any
) -> None:
    """Draw the paper's Figure 2, with the clock added. Takes a few minutes."""
    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.BadParameter("the name must end in .png, .svg or .pdf.", param_hint="--output")
    with _offline.writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)

    scenario = Scenario(**settings)
    results = trials(scenario, mechanisms, range(seed, seed + markets), time_limit)
    total = markets * len(CUSTOMERS_PER_SECTOR) * len(mechanisms)
    with _offline.progress() as progress:
        points = summarise(progress.track(results, total, description="Clearing markets"))

    numbers = output.with_suffix(".csv")
    with _offline.writing(numbers):
        write_csv(points, numbers)
    with _offline.writing(output):
        draw(points, scenario).savefig(output)
    click.echo(f"Wrote {output} and {numbers}.")
    if cut_short := sum(point.cut_short for point in points):
        _offline.warn(
            f"the time limit cut `optimal` short on {cut_short} markets, where it is partly the clock."
        )
