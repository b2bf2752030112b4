import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import click

from controller.cells.coverage import Position
from controller.cells.register import ApSite
from controller.cli import _site
from controller.cli._loads import FILE, unit_option
from controller.cli._operator import config_option, one_zone, open_ledger, zone_option
from controller.cli._options import json_option
from controller.cli._tables import print_table
from controller.files import InputError
from controller.files.sectors import Unit, read_sectors
from controller.ledger.storage import sectors
from controller.ledger.storage.credentials import enrolled_as
from controller.ledger.storage.loads import read_latest
from controller.settings import load_settings
from controller.settings.model import CellSettings


@click.group()
def command() -> None:
    """Keep the cell sectors, and say which AP is in which. A running controller follows within an epoch."""


@command.command("import")
@click.argument("file", type=FILE)
@unit_option
@click.option("--encoding", help="The file's code page, if not Unicode or Windows-1252.")
@click.option("--dry-run", is_flag=True, help="Print the sectors as JSON, and store nothing.")
@zone_option
@config_option
def import_(
    file: Path, unit: Unit | None, encoding: str | None, dry_run: bool, zone: str | None, config: Path
) -> None:
    """Add or replace sectors from a CSV file. If any row is wrong, none is stored.

    The columns are id, and if wanted capacity_mbps, latitude, longitude, bearing, sleep_load and
    sleep_gain_per_hour.
    """
    given = read_sectors(file, unit, encoding)
    if dry_run:
        click.echo(json.dumps({"sectors": list(map(asdict, given))}, indent=2))
        return
    settings = load_settings(config)
    zone = one_zone(settings.zones, zone)
    if len(given) > (most := settings.limits.sectors_per_zone):
        raise InputError(f"{file}: has more sectors than limits.sectors_per_zone ({most})")
    with open_ledger(settings, create=True) as ledger:
        sectors.store_sectors(ledger, zone, given)
    click.echo(f"Stored {len(given):,} sector{'s' * (len(given) != 1)} in zone {zone}.")


@command.command("list")
@json_option
@zone_option
@config_option
def list_(as_json: bool, zone: str | None, config: Path) -> None:
    """Show each sector that is imported, has an AP, or has had a load."""
    settings = load_settings(config)
    zone, rules = one_zone(settings.zones, zone), settings.cells or CellSettings.model_validate({})
    with open_ledger(settings) as ledger, ledger.reading() as db:
        register, latest, now = sectors.read_register(db, zone), read_latest(db, zone), ledger.now(db)
    aps = Counter(register.sectors_of_aps({}, rules.range_metres).values())
    rows = []
    for name in sorted({*register.sectors, *latest, *aps}):
        cell, last = register.cell(name, rules), latest.get(name)
        measured = {"load": last and last.load, "load_age_seconds": last and round(now - last.ended_at)}
        rows.append(asdict(cell.facts) | {"capacity_mbps": cell.capacity_mbps, "aps": aps[name], **measured})
    if as_json:
        click.echo(json.dumps({"sectors": rows}, indent=2))
    elif rows:
        print_table([name.replace("_", " ") for name in rows[0]], [list(row.values()) for row in rows])
    else:
        click.echo(f"Zone {zone} has no sectors.")


@command.command()
@click.argument("ap")
@_site.site_options
@click.option("--nowhere", is_flag=True, help="Take the AP out of every sector.")
@config_option
def place(ap: str, sector: str | None, position: Position | None, nowhere: bool, config: Path) -> None:
    """Put AP in a sector, or at a position. This replaces what was given before."""
    if nowhere == bool(sector or position):
        raise InputError("give --sector or --position, or else --nowhere")
    settings = load_settings(config)
    with open_ledger(settings) as ledger:
        if not (known := enrolled_as(ledger, ap)):
            raise InputError(f"the ledger knows no AP named {ap!r}")
        sector = _site.place(ledger, settings, known[1], ap, ApSite(sector, position))
    click.echo(f"{ap} is in {f'sector {sector}' if sector else 'no sector'}.")


@command.command()
@click.argument("sector")
@zone_option
@config_option
def remove(sector: str, zone: str | None, config: Path) -> None:
    """Forget SECTOR, until a load or a customer names it again. Its past returns stay."""
    settings = load_settings(config)
    with open_ledger(settings) as ledger:
        sectors.remove_sector(ledger, one_zone(settings.zones, zone), sector)
    click.echo(f"Removed sector {sector}.")
