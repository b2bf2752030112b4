from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.files import InputError
from controller.files.demand import parse_mac
from controller.ledger.storage import registry
from controller.settings import load_settings


@click.command()
@click.argument("bssids", metavar="BSSID...", nargs=-1, required=True)
@click.option("--to", "ap", metavar="AP", required=True, help="The AP that is left out as bssid-taken.")
@config_option
def command(bssids: tuple[str, ...], ap: str, config: Path) -> None:
    """Give BSSIDs to another AP from the next epoch, as when a router has enrolled under a new name."""
    try:
        wanted = list(dict.fromkeys(map(parse_mac, bssids)))
    except ValueError as error:
        raise InputError(f"BSSID: {error}") from None
    with open_ledger(load_settings(config)) as ledger:
        before = registry.hand_over(ledger, ap, wanted)
    for bssid, holder in sorted(before.items()):
        click.echo(
            f"{bssid} was {ap}'s already." if holder == ap else f"{bssid} has passed from {holder} to {ap}."
        )
    for holder in sorted(set(before.values()) - {ap}):
        click.echo(
            f"{holder} keeps its earnings and its record. If it is gone for good: airlease revoke {holder}"
        )
