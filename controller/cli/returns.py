import json
from dataclasses import asdict
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import click

from controller.cells.returns import NO_SECTOR, Returns, total
from controller.cli._money import format_option, print_lines, write_csv
from controller.cli._operator import config_option, one_zone, open_ledger, zone_option
from controller.cli._options import json_option
from controller.cli._period import period_of, period_options
from controller.cli._tables import spreadsheet_text
from controller.files import InputError
from controller.ledger.billing.statements import money
from controller.ledger.storage.offload import read_returns
from controller.settings import load_settings

_COLUMNS = {
    "sector": "sector",
    "paid_micros": "paid_micros",
    "gb": "GB",
    "estimated_avoided_micros": "avoided_micros*",
    "estimated_net_micros": "net_micros*",
    "busy_hours": "busy h",
    "estimated_busy_hours_without_offload": "without offload*",
    "estimated_sleep_hours": "sleep h*",
}
"""In a CSV, and in a table."""


@click.command()
@period_options
@format_option
@json_option
@zone_option
@config_option
def command(
    month: datetime | None,
    first_day: datetime | None,
    last_day: datetime | None,
    form: str,
    as_json: bool,
    zone: str | None,
    config: Path,
) -> None:
    """Show what offload cost in each sector and an estimate of what it saved, by default ever."""
    start, end = period_of(month, first_day, last_day)
    settings = load_settings(config)
    if settings.cells is None:
        raise InputError(f"{config}: there are no returns without a [cells] section")
    with open_ledger(settings) as ledger:
        times = (day.timestamp() if day else None for day in (start, end))
        sectors = read_returns(ledger, zone or one_zone(settings.zones, None), settings.cells, *times)
    currency = settings.market.currency
    if as_json or form == "json":
        body = {"currency": currency, "total": asdict(total(sectors)), "sectors": list(map(asdict, sectors))}
        click.echo(json.dumps(body, indent=2))
    elif form == "csv":
        rows = ([spreadsheet_text(own.sector or NO_SECTOR), *_figures(own), currency] for own in sectors)
        write_csv([*_COLUMNS, "currency"], rows)
    else:
        lines = [[own.sector or "(no sector)", *_figures(own)] for own in sectors]
        print_lines(list(_COLUMNS.values()), [*lines, ["Total", *_figures(total(sectors))]], currency)
        counted = "the gateway's counts" if settings.presence.gateway else "the APs' own counts"
        click.echo(f"* An estimate, from cells.cost_per_gb, the loads, and {counted} of bytes.")


def _figures(own: Returns) -> list[object]:
    seconds = (own.busy_seconds, own.estimated_busy_seconds_without_offload, own.estimated_sleep_seconds)
    return [
        money(own.paid_micros),
        Decimal(f"{own.carried_bytes / 1e9:.3f}"),
        money(own.estimated_avoided_micros),
        money(own.estimated_net_micros),
        *(Decimal(f"{each / 3600:.2f}") for each in seconds),
    ]
