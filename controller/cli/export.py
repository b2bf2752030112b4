import math
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path

import click
from sqlalchemy import select

from controller.cli import _offline
from controller.cli._operator import config_option, open_ledger
from controller.cli._period import period_of, period_options
from controller.cli._table_files import FORMATS, TableFiles
from controller.files import InputError
from controller.ledger.analysis.export import COLUMNS, Missing, export
from controller.ledger.storage.database import Ledger, sqlite_url
from controller.ledger.storage.schema import facts
from controller.settings import load_settings

_SHORTEST_KEY_BYTES = 16


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--format", "form", type=click.Choice(list(FORMATS), case_sensitive=False), default="parquet")
@click.option(
    "--ledger",
    "file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="One that `simulate` or `demo` kept, or a backup, in place of --config.",
)
@click.option(
    "--key-file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A secret, made if it is missing, that gives a customer the same pseudonym in every export.",
)
@period_options
@config_option
def command(
    folder: Path,
    form: str,
    file: Path | None,
    key_file: Path | None,
    month: datetime | None,
    first_day: datetime | None,
    last_day: datetime | None,
    config: Path,
) -> None:
    """Write tables of epochs, bids, leases, assignments and sectors into FOLDER."""
    start, end = period_of(month, first_day, last_day)
    span = (start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf)
    if form == "parquet" and find_spec("pyarrow") is None:
        raise InputError("Parquet needs pyarrow, which comes with the extra `parquet`; or give --format csv")
    names = [f"{table}.{form}" for table in COLUMNS]
    for name in names:
        if os.path.lexists(folder / name):  # It may hold markets that have expired since.
            raise InputError(f"{folder / name} exists, and an export replaces nothing; name a new folder")
    with _opened(file, config) as (ledger, currency), _offline.writing(folder):
        key = _key(key_file)
        folder.mkdir(parents=True, exist_ok=True)
        # Until all are whole, no table has its name.
        with tempfile.TemporaryDirectory(".partial", "export-", folder) as draft:
            with _offline.working("Exporting"), TableFiles(Path(draft), form, COLUMNS) as tables:
                missing = export(ledger, tables, key, *span)
                tables.flush(*COLUMNS)
            for name in names:
                Path(draft, name).rename(folder / name)
    for table, count in tables.rows.items():
        click.echo(f"{folder / table}.{form}: {count:,} rows")
    click.echo(f"Money is in {currency}.")
    _tell(missing)


@contextmanager
def _opened(file: Path | None, config: Path) -> Iterator[tuple[Ledger, str]]:
    with Ledger(sqlite_url(file)) if file else open_ledger(load_settings(config), migrate=False) as ledger:
        ledger.check_whole()
        with ledger.reading() as db:
            currency = db.execute(select(facts.c.value).where(facts.c.name == "currency")).scalar_one()
        ledger.migrate(currency)
        yield ledger, currency


def _key(file: Path | None) -> bytes:
    fresh = secrets.token_hex(32).encode()
    if file is None:
        return fresh
    try:
        with (
            suppress(FileExistsError),
            os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as new,
        ):
            new.write(fresh + b"\n")
        key = file.read_bytes().strip()
    except OSError as error:
        raise InputError(f"--key-file: cannot use {file}: {error.strerror}") from None
    if len(key) < _SHORTEST_KEY_BYTES:
        raise InputError(
            f"--key-file: must hold at least {_SHORTEST_KEY_BYTES} bytes, or it could be guessed"
        )
    return key


def _tell(missing: Missing) -> None:
    causes = {"expired": "have expired (ledger.keep_markets_hours)", "damaged": "are damaged"}
    for (zone, cause), gap in missing.markets.items():
        _offline.warn(
            f"bids and assignments lack {gap.count:,} of zone {zone}'s epochs, from {gap.first} to "
            f"{gap.last}, whose markets {causes[cause]}. The other tables have them."
        )
    if missing.unsettled:
        click.echo(f"Of the leases, {missing.unsettled:,} are not yet settled, and have no paid_micros.")
