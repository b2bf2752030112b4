import asyncio
from pathlib import Path

import click

from controller.cli._operator import config_option
from controller.daemon.controller import Controller, sole_ledger
from controller.daemon.logs import configure_logs
from controller.settings import load_settings


@click.command()
@config_option
def command(config: Path) -> None:
    """Run the controller until SIGTERM."""
    settings = load_settings(config)
    configure_logs(settings.log)
    with sole_ledger(settings) as ledger:
        asyncio.run(Controller(settings, ledger).run())
