from pathlib import Path

import click

from controller.cli._operator import Api, api_options


@click.command()
@click.option("--undo", is_flag=True, help="Resume the market.")
@api_options
def command(undo: bool, config: Path, url: str | None, zone: str | None) -> None:
    """Lease nothing from the next epoch. Customers return to cellular."""
    api = Api(config, url, zone)
    api.call("DELETE" if undo else "PUT", "/pause")
    click.echo(f"Zone {api.zone} {'resumes' if undo else 'is paused'} from the next epoch.")
