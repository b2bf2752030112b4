import json
from datetime import UTC, datetime
from pathlib import Path

import click

from controller.cli import _tokens
from controller.cli._operator import config_option, open_ledger
from controller.cli._options import json_option
from controller.cli._tables import print_table
from controller.enrolment.registrar import Registrar
from controller.files import InputError
from controller.ledger.storage.credentials import unused_tokens
from controller.settings import load_settings


@click.group()
def command() -> None:
    """List and reissue the enrolment tokens that have not been used."""


@command.command("list")
@json_option
@config_option
def list_(as_json: bool, config: Path) -> None:
    """List the unused tokens, the first to expire first. The ledger keeps only a hash of each."""
    with open_ledger(load_settings(config)) as ledger, ledger.reading() as db:
        unused = unused_tokens(ledger, db)
    rows = [
        {
            "ap": token.ap,
            "zone": token.zone,
            "owner_id": token.owner.id,
            "owner": token.owner.name,
            "email": token.owner.email,
            "state": "expired" if token.expired else "valid",
            "expires": f"{datetime.fromtimestamp(token.expires_at, UTC):%Y-%m-%dT%H:%M:%SZ}",
        }
        for token in unused
    ]
    if as_json:
        click.echo(json.dumps({"tokens": rows}, indent=2))
    elif rows:
        print_table([name.replace("_", " ") for name in rows[0]], [list(row.values()) for row in rows])
    else:
        click.echo("There is no unused token.")


@command.command()
@click.argument("aps", nargs=-1)
@click.option("--expired", is_flag=True, help="Every token that expired unused.")
@click.option("--all", "every", is_flag=True, help="Every unused token.")
@_tokens.hours_option
@_tokens.out_option
@json_option
@config_option
def reissue(
    aps: tuple[str, ...],
    expired: bool,
    every: bool,
    hours: int,
    out: Path | None,
    as_json: bool,
    config: Path,
) -> None:
    """Replace the unused tokens of APS. The old ones stop working."""
    if bool(aps) + expired + every != 1:
        raise InputError("name some APs, or give --expired or --all")
    settings = load_settings(config)
    with open_ledger(settings) as ledger, _tokens.TokenFile(out) as file, ledger.writing() as db:
        registrar = Registrar(settings.enrolment, ledger)
        unused = {token.ap: token for token in unused_tokens(ledger, db)}
        if other := next((ap for ap in aps if ap not in unused), None):
            raise InputError(f"{other} has no unused token; `airlease enrol {other}` makes one")
        chosen = list(dict.fromkeys(aps)) or [ap for ap, token in unused.items() if every or token.expired]
        issued = registrar.issue(db, chosen, hours * 3600)
        rows = file.prepare(ledger, db, registrar, chosen, issued)
    _tokens.report(rows, out, as_json)
