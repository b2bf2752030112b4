import json
from pathlib import Path

import click

from controller.cli._operator import Api, config_option, url_option
from controller.cli._options import json_option


@click.command()
@config_option
@url_option
@json_option
def command(config: Path, url: str | None, as_json: bool) -> None:
    """Have the running controller read its settings and certificates again.

    Prices, the cap, cell costs and welcome limits apply from the next epoch. A bad file changes
    nothing. A setting that needs a restart is named, and keeps its value. SIGHUP does the same.
    """
    changes = Api(config, url, None).request("POST", "/v1/reload")
    if as_json:
        click.echo(json.dumps(changes, indent=2))
        return
    applied = ", ".join(changes["applied"])
    click.echo(f"Applied {applied}." if applied else "No setting that can be reloaded has changed.")
    if changes["needs_restart"]:
        click.echo(f"Not applied, because each needs a restart: {', '.join(changes['needs_restart'])}.")
