import json
from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.cli._options import json_option
from controller.ledger.storage.homes import remove_aps
from controller.settings import load_settings


@click.command()
@click.argument("aps", nargs=-1, required=True)
@json_option
@config_option
def command(aps: tuple[str, ...], as_json: bool, config: Path) -> None:
    """Forget APS, which never joined, and their tokens. An owner who has nothing else goes too."""
    with open_ledger(load_settings(config)) as ledger:
        owners = remove_aps(ledger, aps)
    if as_json:
        click.echo(json.dumps({"aps": sorted(set(aps)), "owner_ids": owners}, indent=2))
        return
    click.echo(f"Removed {', '.join(sorted(set(aps)))}.")
    if owners:
        click.echo(f"Removed the owners who had no other AP: {', '.join(owners)}.")
