from pathlib import Path

import click
from sqlalchemy import make_url

from controller.cli._operator import config_option
from controller.cli._options import json_option
from controller.daemon.controller import warnings
from controller.enrolment.keystore import Keystore
from controller.messaging.connection import tls_context
from controller.settings import load_settings


@click.command()
@config_option
@json_option
def command(config: Path, as_json: bool) -> None:
    """Check the settings and the keys they name, and connect to nothing.

    With --json, print every setting in force, with secrets hidden.
    """
    settings = load_settings(config)
    tls_context(settings.broker)
    if settings.enrolment.public_host:
        Keystore(settings.enrolment.folder).authority("ap-ca")
    for warning in warnings(settings):
        click.echo(f"Warning: {warning}", err=True)
    if as_json:
        click.echo(settings.model_dump_json(indent=2))
        return
    market, engine = settings.market, make_url(settings.ledger.url.get_secret_value()).get_backend_name()
    click.echo(
        f"{config} is valid: {', '.join(settings.zones)} cleared by {market.mechanism} "
        f"every {market.epoch_seconds:g} s{' in shadow mode' if market.shadow else ''}, "
        f"in {market.currency}, on {engine}."
    )
