"""The options that describe a simulated town."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from controller.cli._offline import warn
from controller.files import InputError
from controller.files.sites import Site, read_sites
from controller.simulation.city import PhoneKind, scattered_sites

F = TypeVar("F", bound=Callable[..., Any])

ledger_option = click.option(
    "--ledger",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Keep the ledger, with every market, in this new file. `airlease export` reads it.",
)


def town_options(default_aps: int, fewest_customers: int) -> Callable[[F], F]:
    options = [
        click.option(
            "--aps", type=click.IntRange(1, 50_000), help=f"By default {default_aps}, or one for each site."
        ),
        click.option(
            "--customers", type=click.IntRange(fewest_customers, 200_000), help="By default two for each AP."
        ),
        click.option(
            "--sites",
            type=click.Path(dir_okay=False, path_type=Path),
            help="A CSV with latitude and longitude.",
        ),
        click.option("--encoding", help="The code page of --sites, if not Unicode or Windows-1252."),
        click.option(
            "--phones",
            type=click.Choice(get_args(PhoneKind), case_sensitive=False),
            default="real",
            help="Ideal ones can be named by every AP, and forgive any refusal.",
        ),
        click.option("--seed", type=int, default=1),
    ]

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def town_sites(
    aps: int | None, default_aps: int, sites: Path | None, encoding: str | None, seed: int
) -> list[Site]:
    places = read_sites(sites, encoding, warn)[:aps] if sites else scattered_sites(aps or default_aps, seed)
    if aps and len(places) < aps:
        raise InputError(f"--aps: {sites} has only {len(places)} sites")
    return places
