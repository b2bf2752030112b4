import json
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from controller.auction.market import Market
from controller.auction.measures import measure
from controller.auction.mechanisms import MECHANISMS
from controller.cli import _offline, _options
from controller.cli._tables import print_table

_ROWS: dict[str, tuple[str, Callable[[Any], object]]] = {
    "cost": ("Cost", _offline.rounded),
    "objective": ("Bids less gains", _offline.rounded),
    "winners": ("Winners", int),
    "customers": ("Customers", int),
    "fairness": ("Jain's index", "{:.2f}".format),
    "utilisation": ("Utilisation", "{:.0%}".format),
    "empty_sectors": ("Empty sectors", int),
    "sector_value": ("Value to sectors", _offline.rounded),
    "sleeping_sectors": ("Sleeping sectors", int),
    "seconds": ("Seconds", "{:.3f}".format),
    "truthful": ("Truthful", lambda truthful: "yes" if truthful else "no"),
}


@click.command()
@_offline.market_argument
@_offline.mechanisms_option
@_offline.time_limit_option
@_options.json_option
def command(file: Path, mechanisms: list[str], time_limit: float, as_json: bool) -> None:
    """Clear a market file with each mechanism, side by side."""
    market = _offline.load(file)
    results = [_result(market, mechanism, time_limit) for mechanism in mechanisms]
    if as_json:
        click.echo(json.dumps(results))
        return
    rows = (
        [title, *("-" if result[field] is None else show(result[field]) for result in results)]
        for field, (title, show) in _ROWS.items()
        if market.sectors or field not in ("sector_value", "sleeping_sectors")
    )
    print_table(["", *mechanisms], rows)


def _result(market: Market, mechanism: str, time_limit: float) -> dict[str, Any]:
    # An empty market brings in the mechanism's solver, which would otherwise be timed with it.
    _offline.clear_and_check(Market(0, [], [], []), mechanism, None)
    start = time.perf_counter()
    outcome = _offline.clear_and_check(market, mechanism, time_limit)
    seconds = time.perf_counter() - start
    return {
        "mechanism": mechanism,
        "objective": outcome.objective,
        **asdict(measure(market, outcome)),
        "seconds": seconds,
        "truthful": MECHANISMS[mechanism].truthful and not outcome.cut_short,
        "cut_short": outcome.cut_short,
    }
