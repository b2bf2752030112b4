from pathlib import Path

import click

from controller.cli._operator import Api, api_options
from controller.files import InputError
from controller.files.demand import parse_demand_csv
from controller.files.text import read_text
from controller.messaging.messages import DEMAND_BATCH


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--encoding", help="The file's code page, if not Unicode or Windows-1252.")
@click.option("--dry-run", is_flag=True, help="Print the demand as JSON, and send nothing.")
@api_options
def command(
    file: Path, encoding: str | None, dry_run: bool, config: Path, url: str | None, zone: str | None
) -> None:
    """Send customers' demand from a CSV file. If any row is wrong, none is applied.

    The columns are id, demand_mbps, and macs or identity; and if wanted sector, traffic_mbps,
    gain_per_hour, ttl_seconds, latitude and longitude.
    """
    text = read_text(file, encoding)
    try:
        batch = parse_demand_csv(text)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    body = DEMAND_BATCH.dump_json(batch, exclude_defaults=True, indent=2 if dry_run else None)
    if dry_run:
        click.echo(body)
        return
    api = Api(config, url, zone)
    accepted = api.call("POST", "/demand", body)["accepted"]
    shortest = min(customer.ttl_seconds for customer in batch.customers)
    click.echo(
        f"Zone {api.zone} took the demand of {accepted} customer{'s' * (accepted != 1)}. "
        f"Send it again within {shortest:g} s to keep it."
    )
