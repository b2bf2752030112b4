from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.files import InputError
from controller.ledger.billing.statements import imbalances
from controller.settings import load_settings


@click.command()
@config_option
def command(config: Path) -> None:
    """Check that the leases add up to every total in the ledger."""
    settings = load_settings(config)
    with open_ledger(settings, migrate=False) as ledger:
        ledger.check_whole()
        ledger.migrate(settings.market.currency)
        if problems := imbalances(ledger):
            raise InputError("the books do not balance:\n" + "\n".join(problems[:50]))
    click.echo("The books balance.")
