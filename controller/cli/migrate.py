import time
from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.files import InputError
from controller.ledger.storage import packing
from controller.settings import load_settings

_REPORT_SECONDS = 2
_PAUSE_SECONDS = 0.11
"""A writer that waits for SQLite tries every 0.1 s, so this lets a running controller in."""
_PATIENCE_SECONDS = 20
"""With a zone that gets no further, in case its controller is packing it."""


@click.command()
@config_option
def command(config: Path) -> None:
    """Bring an older ledger up to date, and pack its settled leases.

    The controller may run meanwhile. If this is stopped, nothing is lost, and it carries on when run again.
    """
    with open_ledger(load_settings(config)) as ledger:
        for zone, waiting in packing.backlog(ledger).items():
            left, reported, moved = waiting, 0.0, time.monotonic()
            while left:
                if time.monotonic() - reported >= _REPORT_SECONDS:
                    reported = time.monotonic()
                    _report(zone, waiting, left)
                if not packing.pack(ledger, zone) or ledger.file:
                    ledger.checkpoint()
                    time.sleep(_PAUSE_SECONDS)
                before, left = left, range(max(left.start, packing.backlog(ledger)[zone].start), left.stop)
                if left != before:
                    moved = time.monotonic()
                elif time.monotonic() - moved > _PATIENCE_SECONDS:
                    raise InputError(f"epoch {left.start} of zone {zone} cannot be packed; run check-ledger")
            if waiting:
                _report(zone, waiting, left)
    click.echo("The ledger is up to date.")


def _report(zone: str, waiting: range, left: range) -> None:
    done = len(waiting) - len(left)
    click.echo(
        f"{zone}: packed {done:,} of {len(waiting):,} epochs ({100 * done // len(waiting)}%)", err=True
    )
