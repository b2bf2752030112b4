import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import click

from controller.auction.mechanisms import MECHANISMS
from controller.cli import _offline
from controller.cli._loads import FILE, layout_options, register_of, sector_file_option
from controller.cli._options import Number, json_option
from controller.cli._tables import printable
from controller.cli._town import ledger_option, town_options, town_sites
from controller.daemon.logs import configure_logs
from controller.files import InputError
from controller.files.loads import Layout, read_loads
from controller.settings import Settings, load_settings
from controller.settings.model import LogSettings
from controller.simulation.cells import made_up_loads
from controller.simulation.city import City, PhoneKind
from controller.simulation.planner import (
    HOMES_PER_SECTOR,
    PHONES_PER_HOME,
    choose_playback,
    planning_settings,
    play,
)
from controller.simulation.trial import Findings, epochs_in, recommended_settings, run_trial
from controller.simulation.usage import GB_PER_MONTH, RHYTHM

DEFAULT_APS = 200
_EXAMPLE_DAY = made_up_loads(
    "example", [round(0.65 * share, 2) for share in RHYTHM], datetime(2025, 1, 1, tzinfo=UTC)
)


@click.command()
@town_options(DEFAULT_APS, fewest_customers=1)
@click.option(
    "--hours",
    type=Number(0, 24 * 366, min_open=True),
    help="Of made-up time. By default 1, or a day of --loads.",
)
@click.option(
    "--config",
    "-c",
    type=FILE,
    help="A controller's settings. By default, with --loads, those that the field-trial guide recommends.",
)
@click.option(
    "--loads",
    type=FILE,
    help=f"Play this CSV of time, sector and load, by default with {HOMES_PER_SECTOR} APs and "
    f"{PHONES_PER_HOME} customers for each. Phones then move a real amount.",
)
@click.option(
    "--sector",
    "sectors",
    multiple=True,
    help=f"One to play. By default the busiest, one for {HOMES_PER_SECTOR} APs.",
)
@click.option(
    "--from",
    "start",
    type=click.DateTime(["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M"]),
    help="Where in the loads to begin.",
)
@sector_file_option
@layout_options
@click.option("--chart", type=FILE, help="Draw the loads and the money to a .png, .svg or .pdf.")
@click.option(
    "--mechanism", "-m", type=click.Choice(list(MECHANISMS)), help="In place of the settings' auction."
)
@ledger_option
@json_option
def command(
    aps: int | None,
    customers: int | None,
    sites: Path | None,
    encoding: str | None,
    phones: PhoneKind,
    seed: int,
    hours: float | None,
    config: Path | None,
    as_json: bool,
    loads: Path | None = None,
    sectors: tuple[str, ...] = (),
    start: datetime | None = None,
    sector_file: Path | None = None,
    layout: Layout = Layout(),  # noqa: B008 (frozen)
    chart: Path | None = None,
    mechanism: str | None = None,
    ledger: Path | None = None,
) -> None:
    """Cost a trial, by running a town on made-up time. It touches no broker and no real ledger."""
    settings = load_settings(config) if config else planning_settings() if loads else recommended_settings()
    if mechanism:
        market = settings.market.model_copy(update={"mechanism": mechanism})
        settings = settings.model_copy(update={"market": market})
    configure_logs(LogSettings(level="error", format="console"))
    _warn_of(settings, phones, has_loads=bool(loads))
    _offline.check_chart(chart)
    if not (loads or settings.cells):
        if sectors or start or sector_file or chart:
            raise InputError("--sector, --from, --sector-file and --chart go with --loads")
        places, hours = town_sites(aps, DEFAULT_APS, sites, encoding, seed), hours or 1
        with _offline.counting("Simulating", epochs_in(hours, settings)) as advance:
            people = customers or 2 * len(places)
            found = run_trial(places, people, hours, seed, phones, settings, advance, ledger)
    else:
        places = town_sites(aps, HOMES_PER_SECTOR * max(1, len(sectors)), sites, encoding, seed)
        given = read_loads(loads, layout, _offline.warn) if loads else _EXAMPLE_DAY
        register = register_of(sector_file, encoding)
        playback = choose_playback(given, register, settings, len(places), sectors, start, hours)
        realm = next(iter(settings.presence.realms), None)
        city = City(places, customers or PHONES_PER_HOME * len(places), seed, phones=phones, realm=realm)
        with _offline.counting("Simulating", epochs_in(playback.hours, settings)) as advance:
            played = play(city, playback, settings, seed, advance, ledger_file=ledger)
        found = played.findings
    click.echo(json.dumps(asdict(found), indent=2) if as_json else _report(found))
    if chart:
        from controller.simulation.chart import draw_day  # Matplotlib is slow to import.

        with _offline.writing(chart):
            draw_day(played, playback.start.tzinfo).savefig(chart)


def _warn_of(settings: Settings, phones: PhoneKind, has_loads: bool) -> None:
    if settings.market.shadow:
        _offline.warn("market.shadow is set, but the simulation runs the market live.")
    if phones == "real" and settings.welcome.rate_per_hour is None:
        _offline.warn(
            "welcome.rate_per_hour is not set, and without welcomes few lifelike phones get in, if any."
        )
    if settings.cells and not has_loads:
        _offline.warn("the settings have [cells], so this plays a made-up day. Give your own with --loads.")
    if has_loads and not settings.cells:
        _offline.warn(
            "the settings have no [cells], so the market ignores the loads. Default costs judge it."
        )


def _report(found: Findings) -> str:
    def hourly(amount: float) -> str:
        return f"{_offline.rounded(amount)} {found.currency} an hour"

    cost = hourly(found.paid_per_hour)
    if found.paid_per_gb is not None and found.welcome_share is not None:
        cost += f", {_offline.rounded(found.paid_per_gb)} a GB; {found.welcome_share:.1%} of it for welcomes"
    kind = "lifelike" if found.phones == "real" else found.phones
    rows = {
        "Town": f"{found.aps:,} APs and {found.customers:,} {kind} phones, for {found.hours:.3g} h",
        "Traffic": f"{GB_PER_MONTH} GB a month for each phone, in bursts"
        if found.traffic == "real"
        else "always busy, some 25 times a real phone's, so a GB looks cheap; see --loads",
        "Offloaded": f"{found.offloaded_share:.1%} of customer-time, {found.gb_per_hour:,.1f} GB an hour",
        "Paid": cost,
    }
    if found.avoided_per_hour is not None and found.net_per_hour is not None:
        rows |= {
            "Avoided": f"{hourly(found.avoided_per_hour)}, an estimate from the bytes carried",
            "Net": f"{hourly(found.net_per_hour)}, an estimate too",
            "Sectors": f"{printable(', '.join(found.sectors))}: busy for {found.busy_hours:.3g} h, or "
            f"{found.busy_hours_without_offload:.3g} h without offload; "
            f"able to sleep for {found.sleep_hours:.3g} h",
        }
    rows |= {
        "Moved": f"{found.still_moves_per_hour:.1f} times an hour if still, "
        f"{found.walker_moves_per_hour:.1f} if walking",
        "Refused": f"{found.refusals_per_hour:.1f} times an hour; "
        f"the longest back-off was {found.longest_backoff_seconds / 60:.0f} min",
        "Stranded": f"{found.longest_stranded_seconds:.1f} s at most; {found.phones_given_up} phones gave up",
    }
    return "\n".join(f"{label:<10} {text}" for label, text in rows.items())
