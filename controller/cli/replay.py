from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import click

from controller.cli._operator import config_option, one_zone, open_ledger, zone_option
from controller.files import InputError
from controller.files.market import market_json
from controller.ledger.analysis.history import read_market
from controller.ledger.analysis.replay import discrepancies, explain
from controller.ledger.storage import epochs, leases
from controller.settings import load_settings


@click.command()
@click.argument("epoch", type=click.IntRange(1, 2**53))
@click.option("--ap", help="Explain why this AP won or lost, in words fit for its owner.")
@click.option(
    "--save-market", type=click.File("xb"), help="Write the market to a new file. It holds sealed bids."
)
@zone_option
@config_option
def command(epoch: int, ap: str | None, save_market: BinaryIO | None, zone: str | None, config: Path) -> None:
    """Clear a stored market again, and confirm its outcome and leases."""
    settings = load_settings(config)
    zone = zone or one_zone(settings.zones, None)
    with open_ledger(settings) as ledger:
        found = epochs.read_epochs(ledger, zone, 1, until=epoch)
        if not found or found[0].epoch != epoch:
            raise InputError(
                f"zone {zone} has no epoch {epoch}; its last is {found[0].epoch if found else 'yet to come'}"
            )
        archive, granted = read_market(ledger, zone, epoch), leases.read_leases(ledger, zone, [epoch])
    if found[0].idle:
        click.echo(f"Epoch {epoch} of {zone} had no market: no sector needed anything.")
        if ap:
            click.echo(f"{ap} took no part: your sector needed nothing.")
        if save_market:
            raise InputError("--save-market: there is no market to save")
        return
    if archive is None:
        raise InputError(
            f"the market of epoch {epoch} has expired (ledger.keep_markets_hours); its payments remain"
        )
    summary = found[0]
    if save_market:
        save_market.write(market_json(archive.market))
    if problems := discrepancies(summary, archive, granted):
        raise InputError(f"epoch {epoch} is not confirmed: {'; '.join(problems[:10])}")
    click.echo(
        f"Epoch {epoch} of {zone} is confirmed: "
        f"{summary.mechanism} version {summary.mechanism_version}, {summary.mode}, "
        f"closed {datetime.fromtimestamp(summary.closed_at, UTC):%Y-%m-%d %H:%M:%S} UTC. "
        f"Bids: {summary.bids}. Winners: {summary.winners}. Offloaded: {summary.offloaded}."
    )
    if ap:
        lease = next((lease for lease in granted if lease.ap == ap), None)
        click.echo("\n".join(explain(ap, summary, archive, lease, settings.market.currency)))
