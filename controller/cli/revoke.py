from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.enrolment.keystore import Keystore
from controller.ledger.storage import credentials, registry
from controller.settings import load_settings


@click.command()
@click.argument("ap")
@config_option
def command(ap: str, config: Path) -> None:
    """Shut AP out for good, from the next epoch. What it has earned is still paid."""
    settings = load_settings(config)
    with open_ledger(settings) as ledger:
        registry.revoke(ledger, ap)
        click.echo(f"{ap} is revoked: its bids count no more, even on an open connection.")
        if settings.enrolment.public_host:
            keystore = Keystore(settings.enrolment.folder)
            keystore.write_revocations(credentials.withdrawn_serials(ledger))
            if not settings.broker.mosquitto_file:  # `run` reloads its own.
                click.echo(
                    f"Reload the broker with {keystore.revocation_file} to refuse its connections too."
                )
