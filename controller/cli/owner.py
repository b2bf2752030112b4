import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import click
from sqlalchemy import Connection

from controller.cli._files import file_names, write_private
from controller.cli._money import format_option, print_lines, write_csv
from controller.cli._offline import progress, working, writing
from controller.cli._operator import config_option, open_ledger
from controller.cli._options import json_option
from controller.cli._owner_statement import OwnerStatement
from controller.cli._period import period_of, period_options
from controller.cli._tables import spreadsheet_text
from controller.enrolment.keystore import Keystore
from controller.files import InputError
from controller.files.homes import email_address, one_line
from controller.ledger.billing import leaving
from controller.ledger.billing.owner_statements import read_earnings
from controller.ledger.billing.payouts import minor_decimals
from controller.ledger.billing.periods import read_payees, read_payouts, read_period
from controller.ledger.billing.statements import money
from controller.ledger.records.owners import Owner, find
from controller.ledger.storage import owners
from controller.ledger.storage.credentials import read_enrolments, withdrawn_serials
from controller.ledger.storage.database import Ledger
from controller.settings import Settings, load_settings

_COLUMNS = ("owner_id", "owner", "email", "payment_reference", "state", "aps")
_email_option = click.option("--email", help="Where statements go.")
_reference_option = click.option("--payment-reference", help="What finance pays to, such as a vendor number.")


@click.group()
def command() -> None:
    """Keep the owners of APs, and write their statements. OWNER is an owner's id or name."""


@command.command("list")
@format_option
@json_option
@config_option
def list_(form: str, as_json: bool, config: Path) -> None:
    """List every owner, with their APs."""
    with _opened(config) as (_, ledger):
        records = list(_records(ledger).values())
    rows = [[*(record[name] for name in _COLUMNS[:-1]), " ".join(record["aps"])] for record in records]
    if as_json or form == "json":
        click.echo(json.dumps({"owners": records}, indent=2))
    elif form == "csv":
        write_csv(_COLUMNS, (list(map(spreadsheet_text, row)) for row in rows))
    else:
        print_lines(_COLUMNS, rows, "")


@command.command()
@click.argument("owner")
@json_option
@config_option
def show(owner: str, as_json: bool, config: Path) -> None:
    """Show OWNER's details, APs and balance."""
    with _opened(config) as (settings, ledger):
        _show(ledger, settings, owners.find_owner(ledger, owner).id, as_json)


@command.command()
@click.argument("owner_id")
@click.argument("name")
@_email_option
@_reference_option
@json_option
@config_option
def add(
    owner_id: str, name: str, email: str | None, payment_reference: str | None, as_json: bool, config: Path
) -> None:
    """Add an owner who has no AP yet, so that one can be transferred to them."""
    if not (owner_id := one_line(owner_id, "OWNER_ID")):
        raise InputError("OWNER_ID: must not be empty")
    details: dict[str, Any] = _details(name, email, payment_reference)
    with _opened(config, create=True) as (settings, ledger):
        owners.add_owner(ledger, Owner(owner_id, **details))
        _show(ledger, settings, owner_id, as_json)


@command.command("set")
@click.argument("owner")
@click.option("--name", help="Rename the owner.")
@_email_option
@_reference_option
@json_option
@config_option
def set_(
    owner: str,
    name: str | None,
    email: str | None,
    payment_reference: str | None,
    as_json: bool,
    config: Path,
) -> None:
    """Rename OWNER, or change their details. Closed periods keep the name and reference that they had."""
    if not (details := _details(name, email, payment_reference)):
        raise InputError("give --name, --email or --payment-reference")
    with _opened(config) as (settings, ledger):
        found = owners.find_owner(ledger, owner)
        with ledger.writing() as db:
            owners.change_owner(ledger, db, found, details)
        _show(ledger, settings, found.id, as_json)


@command.command()
@click.argument("ap")
@click.argument("owner")
@click.option(
    "--from",
    "first_day",
    type=click.DateTime(["%Y-%m-%d"]),
    help="The new owner's first day, in UTC: any that is not in a closed period. By default today.",
)
@json_option
@config_option
def transfer(ap: str, owner: str, first_day: datetime | None, as_json: bool, config: Path) -> None:
    """Pass AP, and what it earns from a given day, to OWNER. To undo it, pass it back from the same day."""
    with _opened(config) as (_, ledger):
        to = owners.find_owner(ledger, owner)
        day, before = owners.transfer(ledger, ap, to, first_day and first_day.date())
    told = {"ap": ap, "from": day.isoformat(), "owner_id": to.id, "previous_owner_id": before.id}
    words = f"From {day}, {ap} and its earnings belong to {to}" + f", instead of {before}" * (to != before)
    click.echo(json.dumps(told, indent=2) if as_json else f"{words}.")


@command.command()
@click.argument("owner", required=False)
@click.option(
    "--period", "number", type=click.IntRange(1, 2**31 - 1), help="A closed period, with its payout."
)
@period_options
@click.option(
    "--out",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder in which to write a page for each owner, to print or to mail.",
)
@json_option
@config_option
def statement(
    owner: str | None,
    number: int | None,
    month: datetime | None,
    first_day: datetime | None,
    last_day: datetime | None,
    out: Path | None,
    as_json: bool,
    config: Path,
) -> None:
    """Give OWNER, or every owner, each AP's hours, GB and pay, and why anything was withheld."""
    start, end = period_of(month, first_day, last_day)
    if number and (start or end):
        raise InputError("give --period or some days, but not both")
    with _opened(config) as (settings, ledger), working("Adding up"), ledger.reading() as db:
        currency = settings.market.currency
        statements = _statements(ledger, db, currency, owner, number, start, end)
    files = _write_pages(out, statements) if out else {}
    if as_json:
        records = [each.record() | {"file": files.get(each.owner.id)} for each in statements]
        click.echo(json.dumps({"currency": currency, "period": number, "statements": records}, indent=2))
    elif out or not statements:
        click.echo(f"Statements written to {out}: {len(files)}." if out else "No owner had an AP then.")
    else:
        for each in statements:
            each.echo()


@command.command()
@click.argument("owner")
@json_option
@config_option
def leave(owner: str, as_json: bool, config: Path) -> None:
    """Revoke OWNER's APs for good, and show the final balance. First transfer any AP that is to carry on."""
    with _opened(config) as (settings, ledger):
        found = owners.find_owner(ledger, owner)
        if leaving.leave(ledger, found) and settings.enrolment.public_host:
            keystore = Keystore(settings.enrolment.folder)
            keystore.write_revocations(withdrawn_serials(ledger))
            click.echo(
                f"Reload the broker with {keystore.revocation_file} to refuse those APs too.", err=True
            )
        _show(ledger, settings, found.id, as_json)


@command.command()
@click.argument("owner")
@click.option("--even-if-owed", is_flag=True, help="Erase them although no period has paid their balance.")
@json_option
@config_option
def erase(owner: str, even_if_owed: bool, as_json: bool, config: Path) -> None:
    """Erase the name, contact and places of OWNER, who has left, for good. Every amount stays."""
    with _opened(config) as (settings, ledger):
        found, currency = owners.find_owner(ledger, owner), settings.market.currency
        with ledger.reading() as db:
            balance = leaving.read_balance(db, found.id, minor_decimals(currency))
        if found.left_at and (owed := balance.due_micros + balance.unsettled_micros) and not even_if_owed:
            raise InputError(
                f"{found} is still owed {money(owed).normalize():f} {currency}, which needs their details; "
                "close and pay the period first, or add --even-if-owed"
            )
        _show(ledger, settings, leaving.erase(ledger, found), as_json)


@contextmanager
def _opened(config: Path, create: bool = False) -> Iterator[tuple[Settings, Ledger]]:
    settings = load_settings(config)
    with open_ledger(settings, create) as ledger:
        yield settings, ledger


def _details(name: str | None, email: str | None, reference: str | None) -> dict[str, str]:
    """Those that were given. An empty one clears what was there."""
    if name is not None and not (name := one_line(name, "the name")):
        raise InputError("the name: must not be empty")
    details = {
        "name": name,
        "email": email and email_address(email, "--email"),
        "payment_reference": reference and one_line(reference, "--payment-reference"),
    }
    return {key: value for key, value in details.items() if value is not None}


def _records(ledger: Ledger) -> dict[str, dict[str, Any]]:
    with ledger.reading() as db:
        known, aps = owners.read_owners(db), defaultdict(list)
        for ap, enrolment in sorted(read_enrolments(ledger, db).items()):
            aps[enrolment.owner.id].append(ap)
    records = {}
    for id, owner in sorted(known.items()):
        state = "erased" if owner.erased_at else "left" if owner.left_at else "active"
        cells = (id, owner.name, owner.email, owner.payment_reference, state, aps[id])
        records[id] = dict(zip(_COLUMNS, cells, strict=True))
    return records


def _show(ledger: Ledger, settings: Settings, owner_id: str, as_json: bool) -> None:
    record, currency = _records(ledger)[owner_id], settings.market.currency
    with ledger.reading() as db:
        balance = leaving.read_balance(db, owner_id, decimals := minor_decimals(currency))
    if as_json:
        click.echo(json.dumps(record | {"currency": currency, "balance": asdict(balance)}, indent=2))
        return
    due = money(balance.due_micros).quantize(Decimal(1).scaleb(-decimals))
    is_final = record["state"] != "active" and not balance.unsettled_micros
    facts = {
        **{name.replace("_", " ").capitalize(): record[name] for name in _COLUMNS[:-1]},
        "APs": " ".join(record["aps"]),
        "Paid by closed periods": f"{money(balance.closed_payouts_micros)} {currency}",
        "Brought forward": f"{money(balance.brought_forward_micros)} {currency}",
        "Earned since": f"{money(balance.earned_micros)} {currency}",
        "Yet to settle": f"{money(balance.unsettled_micros)} {currency}",
        "Final balance" if is_final else "Balance so far": f"{due} {currency}"
        + ", which the next period to close pays" * bool(due),
    }
    click.echo("\n".join(f"{name + ':':24}{value}".rstrip() for name, value in facts.items()))


def _statements(
    ledger: Ledger,
    db: Connection,
    currency: str,
    typed: str | None,
    number: int | None,
    start: datetime | None,
    end: datetime | None,
) -> list[OwnerStatement]:
    known, now = owners.read_owners(db), ledger.now(db)
    only = None if typed is None else find(known.values(), typed).id
    last_day = (end - timedelta(days=1) if end else datetime.fromtimestamp(now, UTC)).date()
    span = f"From {start.date()} to {last_day}" if start else f"Up to {last_day}"
    due, decimals = {}, minor_decimals(currency)
    if number:
        period = read_period(db, number)
        span, decimals = f"Period {number}, {period.first_day} to {period.last_day}", period.decimals
        midnight = datetime.min.time()
        start = datetime.combine(period.first_day, midnight, UTC) if number > 1 else None
        end = datetime.combine(period.last_day + timedelta(days=1), midnight, UTC)
        due = {payout.owner: payout for payout in read_payouts(db, number)}
        for id, then in read_payees(db, number).items():
            known[id] = replace(known.get(id, then), name=then.name, payment_reference=then.payment_reference)
    seconds = (start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf)
    earnings = read_earnings(db, *seconds, now, only)
    # Somebody who has left may keep a remainder below the minor unit, which needs no statement.
    chosen = [only] if only else sorted({*earnings, *(id for id in due if due[id].payout_micros)})
    return [
        OwnerStatement(
            known.get(id, Owner(id, id)), span, currency, earnings.get(id, []), due.get(id), decimals
        )
        for id in chosen
    ]


def _write_pages(folder: Path, statements: Sequence[OwnerStatement]) -> dict[str, str]:
    """Returns each owner's file, which is named by the id."""
    files = {id: folder / f"{name}.html" for id, name in file_names(s.owner.id for s in statements).items()}
    with writing(folder), progress() as shown:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        for each in shown.track(statements, description="Writing"):
            write_private(files[each.owner.id], each.html().encode(), replace=True)
    return {id: str(file) for id, file in files.items()}
