import asyncio
import signal
from contextlib import nullcontext
from pathlib import Path

import click

from controller.broker.process import own_mosquitto
from controller.cli._operator import CONFIG_NAME, config_option
from controller.daemon.controller import Controller, sole_ledger
from controller.daemon.logs import configure_logs
from controller.enrolment.keystore import Keystore
from controller.settings import load_settings


@click.command()
@click.argument("folder", required=False, type=click.Path(exists=True, file_okay=False, path_type=Path))
@config_option
def command(config: Path, folder: Path | None = None) -> None:
    """Run the controller until SIGTERM. SIGHUP reloads the settings.

    FOLDER is one that `init` wrote, in place of --config.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until the controller is there to reload.
    config = folder / CONFIG_NAME if folder else config
    settings = load_settings(config)
    configure_logs(settings.log)
    file, keystore = settings.broker.mosquitto_file, Keystore(settings.enrolment.folder)
    watched = keystore.revocation_file, keystore.certificate_file("broker")
    with sole_ledger(settings) as ledger, own_mosquitto(file, *watched) if file else nullcontext():
        asyncio.run(Controller(settings, ledger, config).run())
