"""What the commands that work on market files have in common."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

import click
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

from controller.auction.check import violations
from controller.auction.market import Market, Outcome
from controller.auction.mechanisms import MECHANISMS, clear
from controller.cli._options import Number
from controller.files.market import read_market

SECONDS = Number(min=0, min_open=True)
market_argument = click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
mechanisms_option = click.option(
    "--mechanism",
    "-m",
    "mechanisms",
    type=click.Choice(list(MECHANISMS)),
    multiple=True,
    callback=lambda _context, _option, chosen: list(dict.fromkeys(chosen or MECHANISMS)),
    help="Run only this auction. May be repeated.",
)
time_limit_option = click.option(
    "--time-limit", type=SECONDS, default=60, help="Seconds that `optimal` may spend on a market."
)


def progress() -> Progress:
    """Shown on standard error, and only at a terminal, so that it never mixes with the result."""
    console = Console(stderr=True)
    columns = (SpinnerColumn(), *Progress.get_default_columns(), TimeElapsedColumn())
    return Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )


@contextmanager
def working(description: str) -> Iterator[None]:
    with progress() as shown:
        shown.add_task(description, total=None)
        yield


@contextmanager
def counting(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Gives what to call after each step."""
    with progress() as shown:
        task = shown.add_task(description, total=total)
        yield lambda: shown.advance(task)


def check_chart(chart: Path | None) -> None:
    """Before the long part."""
    if chart and chart.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.BadParameter("the name must end in .png, .svg or .pdf.", param_hint="--chart")
    if chart and not chart.parent.is_dir():
        raise click.BadParameter(f"there is no folder {chart.parent}.", param_hint="--chart")


def load(file: Path) -> Market:
    with working("Reading"):
        return read_market(file, columns=True)


def clear_and_check(market: Market, mechanism: str, time_limit_seconds: float | None) -> Outcome:
    with working(f"Clearing with {mechanism}"):
        outcome = clear(market, mechanism, time_limit_seconds)
        if broken := violations(market, outcome):
            raise click.ClickException(f"{mechanism} gave an unsound outcome, which is a bug: {broken[0]}")
    if outcome.cut_short:
        warn("the time limit cut `optimal` short: the clock cleared what it left, and lying could pay.")
    return outcome


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


def rounded(amount: float) -> Decimal:
    """Two decimals, or three significant digits of an amount that two would hide."""
    return Decimal(f"{amount:.3g}" if 0 < abs(amount) < 0.1 else f"{amount:.2f}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise click.ClickException(f"cannot write {path}: {error.strerror}") from error
