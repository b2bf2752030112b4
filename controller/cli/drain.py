from pathlib import Path

import click

from controller.cli._operator import Api, api_options, segment


@click.command()
@click.argument("ap")
@click.option("--undo", is_flag=True, help="Let it win again.")
@api_options
def command(ap: str, undo: bool, config: Path, url: str | None, zone: str | None) -> None:
    """Move AP's guests elsewhere at the next epoch, and lease it no more."""
    Api(config, url, zone).call("DELETE" if undo else "PUT", f"/aps/{segment(ap)}/drain")
    click.echo(f"{ap} {'may win again' if undo else 'is drained'} from the next epoch.")
