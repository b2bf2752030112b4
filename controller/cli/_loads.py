"""The options that describe a file of loads, and the sectors that it is about."""

import functools
from collections.abc import Callable
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Any, get_args
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import click

from controller.cells.register import CellRegister
from controller.files.loads import Layout
from controller.files.sectors import Unit, read_sectors
from controller.files.times import DateOrder

FILE = click.Path(dir_okay=False, path_type=Path)

unit_option = click.option(
    "--unit",
    type=click.Choice(get_args(Unit), case_sensitive=False),
    help="Of loads, if the file leaves it in doubt.",
)
sector_file_option = click.option(
    "--sector-file", type=FILE, help="Capacities and sleep, in a CSV as for `airlease sectors import`."
)


def _time_zone(_context: click.Context, _option: click.Parameter, name: str | None) -> tzinfo:
    try:
        return ZoneInfo(name) if name else UTC
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise click.BadParameter("must be a name such as Europe/Rome.") from None


def _headings(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> list[str]:
    return [heading for each in given for heading in each.split(",") if heading.strip()]


def _column_option(part: str, text: str) -> Callable[[Any], Any]:
    return click.option(f"--{part}-column", multiple=True, callback=_headings, metavar="HEADING", help=text)


def layout_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as one `layout`, which takes in its `encoding` option."""

    @_column_option("time", "When each period began, if not `time`. Repeat it for a date and a time.")
    @_column_option("sector", "If not `sector`. Repeat it, and the columns are joined with a slash.")
    @_column_option("load", "If not `load`.")
    @unit_option
    @click.option(
        "--date-order", type=click.Choice(get_args(DateOrder)), help="If the file leaves it in doubt."
    )
    @click.option(
        "--timezone", callback=_time_zone, metavar="NAME", help="Of times that name none. By default UTC."
    )
    @functools.wraps(command)
    def with_layout(**given: Any) -> None:
        time, sector, load = (given.pop(f"{part}_column") for part in ("time", "sector", "load"))
        if len(load) > 1:
            raise click.BadParameter("name only one.", param_hint="--load-column")
        rest = (given.pop("unit"), given.pop("date_order"), given.pop("timezone"), given["encoding"])
        command(layout=Layout(time, sector, load, *rest), **given)

    decorated: Callable[..., None] = with_layout
    return decorated


def register_of(sector_file: Path | None, encoding: str | None) -> CellRegister:
    return CellRegister(
        sectors={s.id: s for s in (read_sectors(sector_file, None, encoding) if sector_file else ())}
    )
