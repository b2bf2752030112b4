"""The options that say where an AP is."""

from collections.abc import Callable, Collection
from typing import Any, TypeVar

import click

from controller.cells.coverage import Position
from controller.cells.register import ApSite
from controller.cli._offline import warn
from controller.files.sectors import is_sector_id, one_spelling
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
    if text is not None and not is_sector_id(text := one_spelling(text.strip())):
        raise click.BadParameter("must be one line of 1 to 128 characters.")
    return text


def site_options(command: F) -> F:
    sector = click.option("--sector", callback=_sector, help="The cell sector that the AP relieves.")
    text = "Where the AP is. With no --sector, its sector follows from this."
    return sector(click.option("--position", callback=_position, metavar="LAT,LON", help=text)(command))


def place(ledger: Ledger, settings: Settings, zone: str, ap: str, site: ApSite) -> str | None:
    """Returns the AP's sector."""
    place_aps(ledger, {ap: site})
    return check_places(ledger, settings, zone, [ap]).get(ap, site.sector)


def check_places(ledger: Ledger, settings: Settings, zone: str, aps: Collection[str]) -> dict[str, str]:
    """Returns the sectors of these placed APs. One that nothing else names may be a typing error."""
    if (rules := settings.cells) is None:
        warn("sectors have no effect until the settings have a [cells] section.")
        return {}
    with ledger.reading() as db:
        register = read_register(db, zone)
        known = {*register.sectors, *read_latest(db, zone), *rules.open_sectors}
    sectors = {ap: s for ap, s in register.sectors_of_aps({}, rules.range_metres).items() if ap in aps}
    for sector in sorted({*sectors.values()} - known):
        warn(f"sector {sector!r} has not been imported and has no load yet; is it spelt right?")
    if far := [ap for ap in aps if ap not in sectors and register.sites.get(ap, ApSite()).position]:
        named = far[0] + (f" or {len(far) - 1} more" if far[1:] else "")
        warn(
            f"no imported sector has its site within {rules.range_metres:g} m of {named} "
            "(cells.range_metres)."
        )
    return sectors
