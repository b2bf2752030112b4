from pathlib import Path

import click

from controller.cli._loads import FILE, layout_options
from controller.cli._offline import warn
from controller.cli._operator import Api, api_options
from controller.files.loads import LOAD_BATCH, Layout, LoadBatch, read_loads

AT_ONCE = 5000


@click.command()
@click.argument("file", type=FILE)
@layout_options
@click.option("--encoding", help="The file's code page, if not Unicode or Windows-1252.")
@click.option("--dry-run", is_flag=True, help="Print the loads as JSON, and send nothing.")
@api_options
def command(
    file: Path,
    layout: Layout,
    encoding: str | None,
    dry_run: bool,
    config: Path,
    url: str | None,
    zone: str | None,
) -> None:
    """Send sectors' loads from a CSV file. If any row is wrong, none is sent.

    The columns are time, sector and load. With no time, the loads are those of just now. Past ones teach
    the controller each sector's usual load, and a file may be sent twice.
    """
    loads = read_loads(file, layout, warn, timed=False)
    if dry_run:
        click.echo(LOAD_BATCH.dump_json(LoadBatch(tuple(loads)), exclude_defaults=True, indent=2))
        return
    api = Api(config, url, zone)
    # The latest go first: if they are in the future, the time zone is wrong for all.
    for end in range(len(loads), 0, -AT_ONCE):
        batch = LoadBatch(tuple(loads[max(0, end - AT_ONCE) : end]))
        api.call("POST", "/loads", LOAD_BATCH.dump_json(batch, exclude_defaults=True))
    click.echo(
        f"Zone {api.zone} took them. Loads: {len(loads):,}. Sectors: {len({x.sector for x in loads}):,}."
    )
