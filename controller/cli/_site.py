"""The options that say where an AP is."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from controller.cells.coverage import Position
from controller.cells.register import ApSite
from controller.cli._offline import warn
from controller.files.sectors import is_sector_id
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.loads import read_latest
from controller.ledger.storage.sectors import place_aps, read_register
from controller.settings import Settings

F = TypeVar("F", bound=Callable[..., Any])


def _position(_context: click.Context, _option: click.Parameter, text: str | None) -> Position | None:
    if text is None:
        return None
    try:
        latitude, longitude = map(float, text.split(","))
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            return latitude, longitude
    except ValueError:
        pass
    raise click.BadParameter("must be latitude and longitude in degrees, such as 45.478,9.227.")


def _sector(_context: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    if text is not None and not is_sector_id(text := text.strip()):
        raise click.BadParameter("must be one line of 1 to 128 characters.")
    return text


def site_options(command: F) -> F:
    sector = click.option("--sector", callback=_sector, help="The cell sector that the AP relieves.")
    text = "Where the AP is. With no --sector, its sector follows from this."
    return sector(click.option("--position", callback=_position, metavar="LAT,LON", help=text)(command))


def place(ledger: Ledger, settings: Settings, zone: str, ap: str, site: ApSite) -> str | None:
    """Returns the AP's sector. One that nothing else names may be a typing error."""
    with ledger.reading() as db:
        known = {*read_register(db, zone).sectors, *read_latest(db, zone)}
    place_aps(ledger, {ap: site})
    if (rules := settings.cells) is None:
        warn("sectors have no effect until the settings have a [cells] section.")
        return site.sector
    with ledger.reading() as db:
        sector = read_register(db, zone).sectors_of_aps({}, rules.range_metres).get(ap)
    if sector and sector not in (*known, *rules.open_sectors):
        warn(f"sector {sector!r} has not been imported and has no load yet; is it spelt right?")
    elif site.position and not sector:
        warn(f"no imported sector has its site within {rules.range_metres:g} m of {ap} (cells.range_metres).")
    return sector
