import json
from collections.abc import Iterable
from pathlib import Path

import click

from controller.cells.coverage import Position
from controller.cells.register import ApSite
from controller.cli import _site, _tokens
from controller.cli._offline import progress, warn
from controller.cli._operator import config_option, one_zone, open_ledger, zone_option
from controller.cli._options import json_option
from controller.enrolment.registrar import Registrar
from controller.exchange.rules.intake.throttle import is_name
from controller.files import InputError
from controller.files.demand import parse_mac
from controller.files.homes import AP_NAME_RULE, one_line, read_homes, refusal
from controller.ledger.records.owners import Owner, match, nearest
from controller.ledger.storage.credentials import enrolled_as, read_enrolments
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.homes import register_homes
from controller.ledger.storage.owners import read_owners
from controller.settings import Settings, load_settings

_SPREADSHEETS = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")


@click.command()
@click.argument("ap", required=False)
@click.option("--owner", help="The owner's name or id. By default whoever it was, or else the AP.")
@click.option("--owner-id", help="Your id for the owner, which tells namesakes apart. By default the name.")
@_tokens.hours_option
@click.option("--bssid", "bssids", multiple=True, help="Bind this BSSID to the AP, taking it from any other.")
@_site.site_options
@click.option(
    "--csv",
    "homes",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Enrol this list instead of AP. Its columns are ap, owner_id and owner, "
    "and optionally email, payment_reference, sector and position.",
)
@_tokens.out_option
@click.option("--update", is_flag=True, help="Let the list replace owners' details and APs' places.")
@click.option("--encoding", help="Of the list, if it is not Unicode or Windows-1252.")
@json_option
@zone_option
@config_option
def command(
    ap: str | None,
    owner: str | None,
    hours: int,
    bssids: tuple[str, ...],
    zone: str | None,
    config: Path,
    sector: str | None = None,
    position: Position | None = None,
    owner_id: str | None = None,
    homes: Path | None = None,
    out: Path | None = None,
    update: bool = False,
    encoding: str | None = None,
    as_json: bool = False,
) -> None:
    """Print a one-time token with which AP gets its certificate. Another --zone moves it there.

    With --csv, enrol every home in a list, or none if a row is wrong. Running that again replaces only the
    tokens that have expired.
    """
    if homes:
        if ap or owner or owner_id or bssids or sector or position:
            raise InputError("--csv: the list gives each AP, its owner and its place, so give none of them")
        settings = load_settings(config)
        rows = _enrol_list(settings, one_zone(settings.zones, zone), homes, encoding, out, hours, update)
        return _tokens.report(rows, out, as_json)
    if ap is None:
        raise click.UsageError("Name an AP, or give a list with --csv.")
    if ap.lower().endswith(_SPREADSHEETS):
        raise InputError(f"{ap} looks like a file, not an AP; did you mean `airlease enrol --csv {ap}`?")
    if out or update or encoding:
        raise InputError("--out, --update and --encoding are for a list; give it with --csv")
    if not is_name(ap):
        raise InputError(f"AP: {AP_NAME_RULE}")
    owner, owner_id = one_line(owner or "", "--owner"), one_line(owner_id or "", "--owner-id")
    try:
        pinned = [parse_mac(bssid) for bssid in bssids]
    except ValueError as error:
        raise InputError(f"--bssid: {error}") from None
    settings = load_settings(config)
    zone = one_zone(settings.zones, zone)
    with open_ledger(settings, create=True) as ledger:
        old_owner, old_zone = enrolled_as(ledger, ap) or (ap, zone)
        record = _owner(ledger, owner, owner_id, old_owner)
        token = Registrar(settings.enrolment, ledger).invite(
            ap, zone, record.id, hours * 3600, pinned, record
        )
        if sector or position:
            _site.place(ledger, settings, zone, ap, ApSite(sector, position))
    if old_zone != zone:
        click.echo(
            f"{ap} has moved from {old_zone} to {zone}, with its earnings and trust. "
            "It can win again once it has used the token and restarted.",
            err=True,
        )
    _warn_of_dots([ap, zone])
    verb = "join" if settings.ssid.name else "enrol"
    click.echo(f"Within {hours} hours, run `airlease-agent {verb} TOKEN` on {ap} with this token:", err=True)
    told = {"ap": ap, "zone": zone, "owner_id": record.id, "owner": record.name, "token": token}
    return click.echo(json.dumps(told, indent=2) if as_json else token)


def _owner(ledger: Ledger, name: str, owner_id: str, otherwise: str) -> Owner:
    """The owner whom the options mean, who may be new."""
    with ledger.reading() as db:
        known = read_owners(db)
    if not (name or owner_id):
        return known.get(otherwise, Owner(otherwise, otherwise))
    if owner_id:
        found = known.get(owner_id) or next(
            (o for o in known.values() if o.id.lower() == owner_id.lower()), None
        )
        if found and name and not match([found], name):
            raise InputError(f"--owner-id: that is {found}; `airlease owner set` renames an owner")
        if not (found or name):
            raise InputError(f"--owner-id: {owner_id} is new, so give the owner's name with --owner")
        return found or Owner(owner_id, name)
    if found := match(known.values(), name):
        if found.id != otherwise:
            click.echo(f"{found} is an owner already. For a namesake, give a new --owner-id.", err=True)
        return found
    if near := nearest(known.values(), name, likeness=0.85):
        warn(f"{name} is a new owner. If you meant {near}, run this again with that name.")
    return Owner(name, name)


def _enrol_list(
    settings: Settings,
    zone: str,
    path: Path,
    encoding: str | None,
    out: Path | None,
    hours: int,
    update: bool,
) -> list[_tokens.Record]:
    homes = read_homes(path, encoding)
    aps = [home.ap for home in homes]
    with _tokens.TokenFile(out) as file, open_ledger(settings, create=True) as ledger:
        registrar = Registrar(settings.enrolment, ledger)
        with progress() as shown, ledger.writing() as db:
            if faults := register_homes(
                ledger, db, zone, shown.track(homes, description="Enrolling"), update
            ):
                raise refusal(path, faults)
            known = read_enrolments(ledger, db)
            due = [ap for ap in aps if not (known[ap].joined or known[ap].revoked or known[ap].awaited)]
            rows = file.prepare(ledger, db, registrar, aps, registrar.issue(db, due, hours * 3600))
    if placed := [home.ap for home in homes if home.sector or home.position]:
        with open_ledger(settings) as ledger:
            _site.check_places(ledger, settings, zone, placed)
    _warn_of_dots([*aps, zone])
    return rows


def _warn_of_dots(names: Iterable[str]) -> None:
    if dotted := [name for name in names if "." in name]:
        warn(
            f"RabbitMQ takes a dot for a topic level, so {dotted[0]} cannot bid through it. "
            "With that broker, use a name without dots."
        )
