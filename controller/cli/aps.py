import json
import time
from collections import Counter
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from controller.cli._money import format_option, print_lines, write_csv
from controller.cli._offline import progress
from controller.cli._operator import Api, UnreachableError, api_options, one_zone, open_ledger
from controller.cli._options import Number, json_option
from controller.cli._tables import spreadsheet_text
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.reports.fleet import STATES, LastClose, describe_fleet
from controller.ledger.billing.statements import money
from controller.ledger.storage import contacts, epochs
from controller.settings import load_settings

Row = dict[str, Any]

_PAGE = 1000
_UNKNOWN = "It was online when the controller last looked, and the controller does not answer now."
_TEXTS = ("ap", "owner_id", "owner", "state", "version", "platform", "sector", "reason")
_TIMES = ("last_seen", "certificate_expires_at", "token_expires_at")
_NOT_SAID: Row = {**dict.fromkeys([*_TEXTS, *_TIMES]), "faults": {}}
"""By a controller of an earlier release."""


@click.command()
@click.argument("search", default="")
@click.option(
    "--state",
    "states",
    type=click.Choice([*STATES, "unknown"], case_sensitive=False),
    multiple=True,
    metavar="STATE",
    help="Such as offline, never-joined or agent-fault. May be repeated.",
)
@click.option("--sector", help="Only the APs in this sector.")
@click.option("--version", help="Only the agents of this version, or `none` for those that have not said.")
@click.option("--faulty", is_flag=True, help="Only those whose agent reports a fault.")
@click.option("--silent-hours", type=Number(min=0), help="Only those last heard at least this long ago.")
@click.option("--expiring-days", type=Number(min=0), help="Only those whose certificate ends this soon.")
@format_option
@click.option("--csv", "as_csv", is_flag=True, help="The same as --format csv.")
@json_option
@api_options
def command(
    search: str,
    states: tuple[str, ...],
    sector: str | None,
    version: str | None,
    faulty: bool,
    silent_hours: float | None,
    expiring_days: float | None,
    form: str,
    as_csv: bool,
    as_json: bool,
    config: Path,
    url: str | None,
    zone: str | None,
) -> None:
    """List every enrolled AP, with its state and why it is not earning.

    SEARCH keeps those whose name or owner holds it, in any letter case. If the controller does not
    answer, the list is what the ledger last recorded.
    """
    now, wanted = time.time(), search.strip().casefold()

    def is_wanted(row: Row) -> bool:
        seen, expiry = row["last_seen"], row["certificate_expires_at"]
        return (
            wanted in f"{row['ap']}\n{row['owner']}\n{row['owner_id'] or ''}".casefold()
            and (not states or row["state"] in states)
            and sector in (None, row["sector"])
            and version in (None, row["version"] or "none")
            and (not faulty or bool(row["faults"]))
            and (silent_hours is None or (seen is not None and now - seen >= silent_hours * 3600))
            and (expiring_days is None or (expiry is not None and expiry - now <= expiring_days * 86_400))
        )

    fleet = _read_fleet(config, url, zone)
    rows = list(filter(is_wanted, fleet))
    if as_json or form == "json":
        click.echo(json.dumps({"aps": rows}, indent=2))
    elif as_csv or form == "csv":
        write_csv([*_TEXTS, "faults", *_TIMES, "guests", "trust", "earned"], map(_csv_cells, rows))
    else:
        _print_table(rows, len(fleet), now)


def _read_fleet(config: Path, url: str | None, zone: str | None) -> list[Row]:
    rows: dict[str, Row] = {}
    try:
        api, matches, offset = Api(config, url, zone), 1, 0
        with progress() as shown:
            task = shown.add_task("Reading the APs", total=None)
            while offset < matches:
                page = api.call("GET", f"/aps?offset={offset}&limit={_PAGE}")
                rows |= {row["ap"]: _NOT_SAID | row for row in page["aps"]}
                matches, offset = page["matches"], offset + _PAGE
                shown.update(task, completed=len(rows), total=matches)
    except UnreachableError as error:
        if url or not config.exists():
            raise
        click.echo(f"Warning: {error}. This is what the ledger last recorded.", err=True)
        return _from_the_ledger(config, zone)
    return list(rows.values())


def _from_the_ledger(config: Path, zone: str | None) -> list[Row]:
    settings = load_settings(config)
    zone = one_zone(settings.zones, zone)
    with open_ledger(settings) as ledger:
        standing, records = epochs.read_standing(ledger, zone), contacts.read_fleet(ledger, zone)
    online = {ap for ap, record in records.aps.items() if record.contact and record.contact.online}
    return [
        asdict(
            replace(row, state="unknown", reason_code="unknown", reason=_UNKNOWN)
            if row.state == "offline" and row.ap in online
            else row
        )
        for row in describe_fleet(Books(0, {}, {}, {}, ()), standing, settings, records, LastClose())
    ]


def _csv_cells(row: Row) -> list[object]:
    texts = (*(row[name] or "" for name in _TEXTS), " ".join(row["faults"]))
    times = (_date(row[name], "%Y-%m-%dT%H:%M:%SZ") for name in _TIMES)
    figures = (row["guests"], round(row["trust"], 3), money(row["earned_micros"]))
    return [*map(spreadsheet_text, texts), *times, *figures]


def _print_table(rows: list[Row], enrolled: int, now: float) -> None:
    if not rows:
        click.echo(f"None of the {enrolled} APs matches." if enrolled else "No AP is enrolled.")
        return
    headings = (
        "AP",
        "owner",
        "state",
        "last seen",
        "version",
        "sector",
        "certificate ends",
        "why not earning",
    )
    lines = [
        (
            *(row[name] for name in ("ap", "owner", "state")),
            _ago(row["last_seen"], now),
            row["version"],
            row["sector"],
            _date(row["certificate_expires_at"], "%Y-%m-%d"),
            _remarks(row),
        )
        for row in rows
    ]
    print_lines(headings, lines, "")
    counts = Counter(row["state"] for row in rows).most_common()
    click.echo(f"{len(rows)} of {enrolled} APs: {', '.join(f'{count} {state}' for state, count in counts)}.")


def _remarks(row: Row) -> str:
    reason = row["reason"] or ""
    others = [check for check, words in row["faults"].items() if words not in reason]
    return f"{reason} Failing checks: {', '.join(others)}.".strip() if others else reason


def _date(unix_time: float | None, form: str) -> str:
    return "" if unix_time is None else datetime.fromtimestamp(unix_time, UTC).strftime(form)


def _ago(unix_time: float | None, now: float) -> str:
    if unix_time is None:
        return "never"
    seconds = max(0.0, now - unix_time)
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"
