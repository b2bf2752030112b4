import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from controller.cli._money import format_option, print_lines, write_csv
from controller.cli._offline import warn
from controller.cli._operator import config_option, open_ledger
from controller.cli._options import json_option
from controller.cli._period import period_of, period_options
from controller.cli._tables import spreadsheet_text
from controller.files import InputError
from controller.ledger.billing.payouts import MICRO_DECIMALS, Payout, minor_decimals
from controller.ledger.billing.periods import (
    ClosedPeriod,
    close_period,
    read_payees,
    read_payouts,
    read_period,
    read_periods,
)
from controller.ledger.billing.statements import money
from controller.ledger.records.owners import Owner, find
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.owners import read_owners
from controller.settings import load_settings

Record = Mapping[str, Any]

_PAYEE = ("owner_id", "payment_reference")


@click.group()
def command() -> None:
    """Close a period for payment, and print it again."""


@command.command()
@period_options
@click.option(
    "--decimals",
    type=click.IntRange(0, MICRO_DECIMALS),
    help="Of a payout, if not those of the currency's minor unit.",
)
@json_option
@config_option
def close(
    month: datetime | None,
    first_day: datetime | None,
    last_day: datetime | None,
    decimals: int | None,
    config: Path,
    as_json: bool = False,
) -> None:
    """Fix and number the statement of the days since the last period. This cannot be undone."""
    start, end = period_of(month, first_day, last_day)
    if end is None:
        raise InputError("give --month or --to, for a period that has ended")
    settings = load_settings(config)
    currency = settings.market.currency
    decimals = minor_decimals(currency) if decimals is None else decimals
    with open_ledger(settings) as ledger:
        number = close_period(ledger, (end - timedelta(days=1)).date(), decimals, start and start.date())
        period, payouts, payees = _read(ledger, number)
    lacking = [
        str(payees[p.owner]) for p in payouts if p.payout_micros and not payees[p.owner].payment_reference
    ]
    if lacking and any(payee.payment_reference for payee in payees.values()):
        warn(f"these owners are due a payout, and have no payment reference: {', '.join(lacking)}.")
    if as_json:
        click.echo(json.dumps({"currency": currency, **_heading(period)}, indent=2))
        return
    click.echo(
        f"Closed period {number}, {period.first_day} to {period.last_day}. Owners: {period.owners}. "
        f"To pay: {_rounded(period.payout_micros, decimals)} {currency}. "
        f"Carried forward: {money(period.carried_forward_micros)} {currency}.\n"
        f"Print it with: airlease period show {number} --format csv"
    )


@command.command("list")
@format_option
@json_option
@config_option
def list_periods(form: str, config: Path, as_json: bool = False) -> None:
    """List the closed periods."""
    settings = load_settings(config)
    currency = settings.market.currency
    with open_ledger(settings) as ledger, ledger.reading() as db:
        records = [_heading(period) for period in read_periods(db)]
    names = ["period", "from", "to", "closed", "owners", "payout_micros", "carried_forward_micros"]
    if form == "json" or as_json:
        click.echo(json.dumps({"currency": currency, "periods": records}, indent=2))
    elif form == "csv":
        _write_csv(names, records, currency)
    else:
        _print(names, records, currency)


@command.command()
@click.argument("number", type=click.IntRange(1, 2**31 - 1))
@click.option("--owner", help="Only the owner with this id or name.")
@format_option
@json_option
@config_option
def show(number: int, owner: str | None, form: str, config: Path, as_json: bool = False) -> None:
    """Print the statement of period NUMBER, which never changes."""
    settings = load_settings(config)
    currency = settings.market.currency
    with open_ledger(settings) as ledger:
        period, payouts, payees = _read(ledger, number)
        with ledger.reading() as db:
            only = None if owner is None else find((payees | read_owners(db)).values(), owner).id
    lines = [_line(payout, payees[payout.owner]) for payout in payouts if only in (None, payout.owner)]
    names, heading = [field.name for field in fields(Payout)], _heading(period)
    total = {name: sum(line[name] for line in lines) for name in names[1:]}
    if form == "json" or as_json:
        terms = {name: heading[name] for name in ("period", "from", "to", "closed", "decimals")}
        click.echo(json.dumps({"currency": currency, **terms, "lines": lines, "total": total}, indent=2))
    elif form == "csv":
        _write_csv(["period", "from", "to", *names], (heading | line for line in lines), currency, _PAYEE)
    else:
        click.echo(f"Period {number}, {period.first_day} to {period.last_day}, closed {heading['closed']}")
        last = total | {"owner": "Total"} | dict.fromkeys(_PAYEE, "")
        _print([*names, *_PAYEE], (heading | line for line in [*lines, last]), currency)


def _read(ledger: Ledger, number: int) -> tuple[ClosedPeriod, list[Payout], dict[str, Owner]]:
    with ledger.reading() as db:
        return read_period(db, number), read_payouts(db, number), read_payees(db, number)


def _line(payout: Payout, payee: Owner) -> dict[str, Any]:
    return asdict(payout) | {
        "owner": payee.name,
        "owner_id": payee.id,
        "payment_reference": payee.payment_reference,
    }


def _heading(period: ClosedPeriod) -> dict[str, Any]:
    closed = datetime.fromtimestamp(period.closed_at, UTC).isoformat(timespec="seconds")
    days = {"from": period.first_day.isoformat(), "to": period.last_day.isoformat(), "closed": closed}
    figures = ("decimals", "owners", "payout_micros", "carried_forward_micros")
    return {"period": period.number, **days, **{name: getattr(period, name) for name in figures}}


def _rounded(micros: int, decimals: int) -> Decimal:
    return money(micros).quantize(Decimal(1).scaleb(-decimals))


def _cell(record: Record, name: str) -> object:
    if name == "payout_micros":
        return _rounded(record[name], record["decimals"])
    return money(record[name]) if name.endswith("_micros") else record[name]


def _print(names: Sequence[str], records: Iterable[Record], currency: str) -> None:
    print_lines(names, [[_cell(record, name) for name in names] for record in records], currency)


def _write_csv(
    names: Sequence[str], records: Iterable[Record], currency: str, more: Sequence[str] = ()
) -> None:
    """`more` are texts, and come last so that no column moves."""

    def row(record: Record) -> list[object]:
        cells = (spreadsheet_text(record[name]) if name == "owner" else _cell(record, name) for name in names)
        return [*cells, currency, *(spreadsheet_text(record[name]) for name in more)]

    write_csv([*names, "currency", *more], map(row, records))
