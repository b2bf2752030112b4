from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.cli._tables import printable
from controller.files import InputError
from controller.ledger.storage.owners import find_owner
from controller.ledger.storage.sectors import set_household
from controller.settings import load_settings


@click.command()
@click.argument("owner")
@click.argument("customers", nargs=-1)
@click.option("--undo", is_flag=True, help="Take them out of it.")
@config_option
def command(owner: str, customers: tuple[str, ...], undo: bool, config: Path) -> None:
    """Count CUSTOMERS in OWNER's household, and list it. They earn that owner's APs nothing.

    Name each by its id or its identity. `airlease subscriber list` gives the gateway's subscribers' ids.
    """
    names = [customer.strip() for customer in customers]
    if not all(name and name.isprintable() for name in (owner, *names)):
        raise InputError("a name must be one line of printable characters")
    settings = load_settings(config)
    if settings.cells is None:
        raise InputError("households have no effect until the settings have a [cells] section")
    with open_ledger(settings) as ledger:
        members = set_household(ledger, find_owner(ledger, owner).id, names, not undo)
    click.echo("\n".join(map(printable, members)) or "The household has no customer.")
