import signal
from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.settings import load_settings


@click.command()
@click.argument("target", type=click.Path(dir_okay=False, path_type=Path))
@config_option
def command(target: Path, config: Path) -> None:
    """Copy a SQLite ledger to the new file TARGET, as it is, while the controller runs."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the partial copy is removed.
    try:
        with open_ledger(load_settings(config), migrate=False) as ledger:
            ledger.back_up(target)
    finally:
        signal.signal(signal.SIGTERM, before)
    click.echo(f"Backed up the ledger to {target}.")
