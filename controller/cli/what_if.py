import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from controller.auction.mechanisms import MECHANISMS
from controller.cli import _offline
from controller.cli._operator import config_option, one_zone, open_ledger, zone_option
from controller.cli._options import Number
from controller.cli._period import period_of, period_options
from controller.cli._what_if_report import csv_text, save_chart, show_table
from controller.files import InputError
from controller.ledger.analysis.alternatives import Alternative
from controller.ledger.analysis.best_price import SAMPLE_MARKETS, best_posted_price, spread
from controller.ledger.analysis.conditions import Conditions, conditions_of
from controller.ledger.analysis.history import Period, find_period, read_markets
from controller.ledger.analysis.what_if import Run, play
from controller.settings import load_settings

MOST_ALTERNATIVES = 100
_RESERVE_SHARES, _STAY_GAIN_SHARE = (0.6, 0.8), 0.2
"""Of the gain, or of the reserve where there is no gain: what is tried when nothing is asked for."""
_CAVEATS = """\
Moves and drops are for one offloaded customer. Spend is as agreed, without welcomes, and GB are as expected.
This cannot know how owners would have bid, whom APs would have heard, or what they would have delivered.
A reserve or price tuned on these owners' bids gives them a reason to shade them. See docs/what-if.md."""


class _Reserve(Number):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return math.inf if str(value).lower() == "none" else super().convert(value, param, ctx)


def _repeated(flag: str, name: str, kind: Number | click.Choice[str], text: str) -> Callable[[Any], Any]:
    return click.option(flag, name, type=kind, multiple=True, help=text)


@click.command()
@period_options
@click.option("--last", type=click.IntRange(min=1), help="Only this many of the period's latest epochs.")
@_repeated("--reserve", "reserves", _Reserve(0, 1e9), "A reserve an hour, or `none`.")
@_repeated("--gain", "gains", Number(0, 1e9), "A gain an hour.")
@_repeated("--stay-gain", "stay_gains", Number(0, 1e9), "A stay gain an hour.")
@_repeated("--advantage", "advantages", Number(0, 10), "An incumbent advantage.")
@_repeated("--mechanism", "mechanisms", click.Choice(list(MECHANISMS)), "An auction.")
@_repeated("--posted-price", "prices", Number(0, 1e9), "One price an hour for every AP, with no auction.")
@click.option("--best-price/--no-best-price", "search", default=True, help="Find the best posted price.")
@click.option("--format", "form", type=click.Choice(["table", "csv"], case_sensitive=False), default="table")
@click.option(
    "--chart", type=click.Path(dir_okay=False, path_type=Path), help="Draw to a .png, .svg or .pdf."
)
@_offline.time_limit_option
@zone_option
@config_option
def command(
    month: datetime | None,
    first_day: datetime | None,
    last_day: datetime | None,
    last: int | None,
    search: bool,
    form: str,
    chart: Path | None,
    time_limit: float,
    zone: str | None,
    config: Path,
    **asked: Sequence[Any],
) -> None:
    """Clear stored markets again under other settings.

    Each setting may be repeated, and every combination is tried. What is not given stays as it was.
    With none, it tries two reserves and a stay gain. Nothing in the ledger changes.
    """
    start, end = period_of(month, first_day, last_day)
    _offline.check_chart(chart)
    if math.prod(len(set(values)) or 1 for values in asked.values()) > MOST_ALTERNATIVES:
        raise InputError(f"that is more than {MOST_ALTERNATIVES} combinations; give fewer values")
    settings = load_settings(config)
    zone, rules = zone or one_zone(settings.zones, None), settings.market
    with open_ledger(settings) as ledger:
        period = find_period(ledger, zone, start, end)
        if not (chosen := period.stored[-(last or 0) :]):
            raise InputError(_why_nothing(zone, period))

        def read(epochs: Sequence[int]) -> Iterator[Conditions]:
            return conditions_of(read_markets(ledger, zone, epochs), rules)

        with _offline.working("Seeking the best posted price"):
            best = best_posted_price(lambda: read(spread(chosen, SAMPLE_MARKETS))) if search else None
        auctions = (
            _auctions(asked)
            if any(asked.values())
            else _suggestions(rules.gain_per_hour or rules.reserve_per_hour)
        )
        tried = dict.fromkeys([Alternative(), *auctions, *_posted_prices(asked, best)])
        runs = [Run(None), *(Run(alternative, time_limit) for alternative in tried)]
        with _offline.progress() as progress:
            task = progress.add_task("Clearing markets", total=len(chosen) * len(runs))
            play(runs, read(chosen), lambda: progress.advance(task))

    if not (whole := runs[0].tally).epochs:
        raise InputError("the markets expired while they were being read (ledger.keep_markets_hours)")
    title = f"Zone {zone}, epochs {chosen[0]} to {chosen[-1]}: {whole.epochs} markets, {whole.hours:.3g} h."
    if form == "csv":
        click.echo(csv_text(runs, best, rules.currency), nl=False)
    else:
        click.echo(title)
        show_table(runs, best, rules.currency)
    click.echo(_CAVEATS, err=True)
    if missing := len(chosen) - whole.epochs + (0 if len(chosen) == last else period.expired):
        _offline.warn(
            f"{missing} epochs are left out: their markets have expired (ledger.keep_markets_hours)."
        )
    if cut_short := sum(run.tally.cut_short for run in runs):
        _offline.warn(f"the time limit cut `optimal` short {cut_short} times, where it is partly the clock.")
    if chart:
        with _offline.writing(chart):
            save_chart(runs, best, rules.currency, title, chart)


def _why_nothing(zone: str, period: Period) -> str:
    if period.expired:
        return f"the markets of all {period.expired} epochs have expired (ledger.keep_markets_hours)"
    if period.idle:
        return f"no sector of zone {zone} needed anything in that period, so it stored no market"
    return f"zone {zone} {'was paused throughout' if period.paused else 'closed no epoch in'} that period"


def _combinations(asked: dict[str, Sequence[Any]], *first: str) -> Iterator[tuple[Any, ...]]:
    return itertools.product(
        *(asked[name] or [None] for name in (*first, "gains", "stay_gains", "advantages"))
    )


def _auctions(asked: dict[str, Sequence[Any]]) -> list[Alternative]:
    return [Alternative(m, r, None, *rest) for m, r, *rest in _combinations(asked, "mechanisms", "reserves")]


def _posted_prices(asked: dict[str, Sequence[Any]], best: float | None) -> list[Alternative]:
    prices = [*asked["prices"], *([] if best is None else [best])]
    return [Alternative(None, None, price, *rest) for price in prices for rest in _combinations(asked)]


def _suggestions(scale: float | None) -> list[Alternative]:
    if not scale:
        return []
    reserves = (Alternative(reserve=round(share * scale, 6)) for share in _RESERVE_SHARES)
    return [*reserves, Alternative(stay_gain=round(_STAY_GAIN_SHARE * scale, 6))]
