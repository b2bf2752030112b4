from pathlib import Path

import click

from controller.cells.coverage import Position
from controller.cells.register import ApSite
from controller.cli import _site
from controller.cli._operator import config_option, one_zone, open_ledger, zone_option
from controller.enrolment.registrar import Registrar
from controller.exchange.rules.intake.throttle import is_name
from controller.files import InputError
from controller.files.demand import parse_mac
from controller.ledger.storage.credentials import enrolled_as
from controller.settings import load_settings


@click.command()
@click.argument("ap")
@click.option("--owner", help="Whom statements name. By default whoever it was, or else the AP.")
@click.option("--hours", type=click.IntRange(1, 24 * 90), default=72, help="How long the token lasts.")
@click.option("--bssid", "bssids", multiple=True, help="Bind this BSSID to the AP, taking it from any other.")
@_site.site_options
@zone_option
@config_option
def command(
    ap: str,
    owner: str | None,
    hours: int,
    bssids: tuple[str, ...],
    zone: str | None,
    config: Path,
    sector: str | None = None,
    position: Position | None = None,
) -> None:
    """Print a one-time token with which AP gets its certificate. Another --zone moves it there."""
    if not is_name(ap):
        raise InputError(
            "AP: must be up to 64 letters, digits, dots, dashes or underscores, "
            "and start with a letter or digit"
        )
    owner = (owner or "").strip()
    if not owner.isprintable() or len(owner) > 200:
        raise InputError("--owner: must be one line of at most 200 printable characters")
    try:
        pinned = [parse_mac(bssid) for bssid in bssids]
    except ValueError as error:
        raise InputError(f"--bssid: {error}") from None
    settings = load_settings(config)
    zone = one_zone(settings.zones, zone)
    with open_ledger(settings, create=True) as ledger:
        old_owner, old_zone = enrolled_as(ledger, ap) or (ap, zone)
        token = Registrar(settings.enrolment, ledger).invite(
            ap, zone, owner or old_owner, hours * 3600, pinned
        )
        if sector or position:
            _site.place(ledger, settings, zone, ap, ApSite(sector, position))
    if old_zone != zone:
        click.echo(
            f"{ap} has moved from {old_zone} to {zone}, with its earnings and trust. "
            "It can win again once it has used the token and restarted.",
            err=True,
        )
    if dotted := [name for name in (ap, zone) if "." in name]:
        click.echo(
            f"Warning: RabbitMQ takes a dot for a topic level, so {dotted[0]} cannot bid through it. "
            "With that broker, use a name without dots.",
            err=True,
        )
    verb = "join" if settings.ssid.name else "enrol"
    click.echo(f"Within {hours} hours, run `airlease-agent {verb} TOKEN` on {ap} with this token:", err=True)
    click.echo(token)
