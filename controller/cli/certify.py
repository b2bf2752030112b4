import json
from datetime import UTC, datetime
from pathlib import Path

import click

from controller.cli._operator import config_option, open_ledger
from controller.cli._options import json_option
from controller.enrolment.keystore import SERVICE_LIFE, SERVICES, Keystore
from controller.enrolment.registrar import public_host
from controller.ledger.storage.credentials import unused_tokens
from controller.ledger.storage.database import Ledger, LedgerUnavailableError
from controller.settings import Settings, load_settings

_REISSUE = "`airlease token reissue --all --out tokens.csv` makes new ones"


@click.command()
@click.option(
    "--all", "every", is_flag=True, help="Renew the controller's too, though unused tokens then fail."
)
@json_option
@config_option
def command(config: Path, every: bool = False, as_json: bool = False) -> None:
    """Make or renew the services' keys and certificates.

    The first run also makes the two authorities. After a later one, reload the broker and the
    controller. Enrolled APs carry on. Tokens name the controller's certificate, so that one is
    kept while any token is unused, if it can be.
    """
    settings = load_settings(config)
    enrolment, keystore = settings.enrolment, Keystore(settings.enrolment.folder)
    hosts = [public_host(enrolment), enrolment.broker_host, settings.broker.host]
    expiries = _token_expiries(settings, every) if keystore.certificate_file("controller").exists() else []
    last = max(expiries, default=None)
    keeps = bool(last and not every and keystore.serves(public_host(enrolment), last))
    renewed = [service for service in SERVICES if not (keeps and service == "controller")]
    keystore.certify([host for host in hosts if host], renewed)

    if as_json:
        tokens = {"tokens_kept": len(expiries) * keeps, "tokens_to_reissue": len(expiries) * (not keeps)}
        click.echo(json.dumps({"renewed": renewed, **tokens}, indent=2))
    else:
        names = f"{', '.join(sorted(renewed)[:-1])} and {max(renewed)}"
        click.echo(f"Certified the {names} for {SERVICE_LIFE.days} days, in {enrolment.folder}.")
    if keeps:
        ends = keystore.certificate("controller").not_valid_after_utc
        click.echo(
            f"The controller's certificate, which lasts until {ends:%Y-%m-%d}, was kept so that unused "
            f"tokens ({len(expiries)}) still work. Run this again after {last:%Y-%m-%d %H:%M} UTC, "
            "or with --all.",
            err=True,
        )
    elif expiries:
        click.echo(
            f"Warning: unused tokens ({len(expiries)}) stop working at the next reload; {_REISSUE}.", err=True
        )


def _token_expiries(settings: Settings, every: bool) -> list[datetime]:
    """Of those that would work now."""
    with Ledger(settings.ledger.url.get_secret_value()) as unopened:
        if unopened.file and not unopened.file.exists():
            return []
    try:
        with open_ledger(settings) as ledger, ledger.reading() as db:
            unused = unused_tokens(ledger, db)
    except LedgerUnavailableError as error:
        if not every:
            raise LedgerUnavailableError(
                f"{error}; with --all this renews without looking for tokens"
            ) from None
        click.echo(f"Warning: any unused tokens stop working at the next reload; {_REISSUE}.", err=True)
        return []
    return [datetime.fromtimestamp(token.expires_at, UTC) for token in unused if token.awaited]
