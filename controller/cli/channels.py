import json
from pathlib import Path

import click

from controller.cli._operator import Api, api_options
from controller.cli._options import json_option
from controller.cli._tables import print_table


@click.command()
@api_options
@json_option
def command(config: Path, url: str | None, zone: str | None, as_json: bool) -> None:
    """Advise a channel plan from the APs' scans. It changes nothing."""
    plan = Api(config, url, zone).call("GET", "/channels")
    if as_json:
        click.echo(json.dumps(plan, indent=2))
        return
    changes = [advice for advice in plan if advice["advised_channel"] != advice["channel"]]
    if changes:
        headings = ["AP", "radio", "GHz", "channel", "advised", "overlaps", "after"]
        print_table(headings, (list(advice.values()) for advice in changes))
    before, after = (sum(advice[key] for advice in plan) for key in ("overlaps", "overlaps_after"))
    click.echo(
        f"Change {len(changes)} of {len(plan)} radios: "
        f"the overlaps that they hear go from {before} to {after}."
    )
