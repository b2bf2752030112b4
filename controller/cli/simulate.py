import json
from dataclasses import asdict
from pathlib import Path

import click

from controller.cli import _offline
from controller.cli._options import Number, json_option
from controller.cli._town import town_options, town_sites
from controller.daemon.logs import configure_logs
from controller.settings import load_settings
from controller.settings.model import LogSettings
from controller.simulation.city import PhoneKind
from controller.simulation.trial import Findings, epochs_in, recommended_settings, run_trial

DEFAULT_APS = 200


@click.command()
@town_options(DEFAULT_APS, fewest_customers=1)
@click.option("--hours", type=Number(0, 24 * 366, min_open=True), default=1, help="Of made-up time.")
@click.option(
    "--config",
    "-c",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A controller's settings. By default, those that the field-trial guide recommends.",
)
@json_option
def command(
    aps: int | None,
    customers: int | None,
    sites: Path | None,
    encoding: str | None,
    phones: PhoneKind,
    seed: int,
    hours: float,
    config: Path | None,
    as_json: bool,
) -> None:
    """Cost a trial, by running a town on made-up time. It touches no broker and no real ledger."""
    settings = load_settings(config) if config else recommended_settings()
    places = town_sites(aps, DEFAULT_APS, sites, encoding, seed)
    configure_logs(LogSettings(level="error", format="console"))
    if settings.market.shadow:
        _offline.warn("market.shadow is set, but the simulation runs the market live.")
    if phones == "real" and settings.welcome.rate_per_hour is None:
        _offline.warn(
            "welcome.rate_per_hour is not set, and without welcomes few real phones get in, if any."
        )
    with _offline.progress() as progress:
        task = progress.add_task("Simulating", total=epochs_in(hours, settings))
        people = customers or 2 * len(places)
        found = run_trial(places, people, hours, seed, phones, settings, lambda: progress.advance(task))
    click.echo(json.dumps(asdict(found), indent=2) if as_json else _report(found))


def _report(found: Findings) -> str:
    cost = f"{_offline.rounded(found.paid_per_hour)} {found.currency} an hour"
    if found.paid_per_gb is not None and found.welcome_share is not None:
        cost += f", {_offline.rounded(found.paid_per_gb)} a GB; {found.welcome_share:.1%} of it for welcomes"
    rows = {
        "Town": f"{found.aps:,} APs and {found.customers:,} {found.phones} phones, for {found.hours:.3g} h",
        "Offloaded": f"{found.offloaded_share:.1%} of customer-time, {found.gb_per_hour:,.1f} GB an hour",
        "Paid": cost,
        "Moved": f"{found.still_moves_per_hour:.1f} times an hour if still, "
        f"{found.walker_moves_per_hour:.1f} if walking",
        "Refused": f"{found.refusals_per_hour:.1f} times an hour; "
        f"the longest back-off was {found.longest_backoff_seconds / 60:.0f} min",
        "Stranded": f"{found.longest_stranded_seconds:.1f} s at most; {found.phones_given_up} phones gave up",
    }
    return "\n".join(f"{label:<10} {text}" for label, text in rows.items())
