"""The file of tokens that `enrol --csv` and `token reissue` write. It holds the only copy of each."""

import csv
import json
import os
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

import click
from sqlalchemy import Connection

from controller.cli._money import write_csv
from controller.cli._offline import warn, writing
from controller.cli._tables import spreadsheet_text
from controller.enrolment.registrar import Registrar, secret_of
from controller.files import InputError
from controller.files.table import parse_table
from controller.files.text import read_text
from controller.ledger.storage.credentials import read_enrolments
from controller.ledger.storage.database import Ledger

Record = dict[str, str]

_COLUMNS = ("ap", "owner_id", "owner", "email", "state", "expires", "token")
_STATES = {
    "new": "New tokens",
    "unused": "Earlier tokens, still valid",
    "joined": "Joined already",
    "revoked": "Revoked",
}

hours_option = click.option(
    "--hours", type=click.IntRange(1, 24 * 90), default=72, help="How long a token lasts."
)
out_option = click.option(
    "--out",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The CSV file for the tokens, instead of standard output. Valid tokens that it holds are kept.",
)


class TokenFile:
    """Enter it around the transaction: the file is on the disk before the commit, and is renamed after."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._draft, self._earlier = path, "", list[str]()
        if path and path.exists() and not path.is_file():
            raise InputError(f"--out: {path} is not a file; leave --out off to print the tokens")
        if path and path.exists() and path.stat().st_size:
            try:
                rows = parse_table(read_text(path), dict.fromkeys(("ap", "state", "token"), ()))
            except InputError:
                raise InputError(
                    f"--out: {path} exists and is not a file of tokens; choose another"
                ) from None
            self._earlier = [row.text("token") for row in rows]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self._draft and failure:
            Path(self._draft).unlink()
        elif self._draft and self._path:
            with writing(self._path):
                Path(self._draft).replace(self._path)

    def prepare(
        self,
        ledger: Ledger,
        db: Connection,
        registrar: Registrar,
        aps: Sequence[str],
        issued: Mapping[str, str],
    ) -> list[Record]:
        """A row for each of these APs. The file also keeps the other valid tokens that it had."""
        enrolments = read_enrolments(ledger, db)
        earlier = registrar.still_valid(enrolments.values(), filter(None, map(secret_of, self._earlier)))
        rows = {}
        for ap in sorted({*aps, *earlier}):
            known = enrolments[ap]
            state = "new" if ap in issued else "unused" if known.awaited else "joined"
            expires = datetime.fromtimestamp(known.expires_at, UTC)
            cells = (
                *(ap, known.owner.id, known.owner.name, known.owner.email),
                "revoked" if known.revoked else state,
                f"{expires:%Y-%m-%dT%H:%M:%SZ}" if known.awaited else "",
                issued.get(ap) or earlier.get(ap, ""),
            )
            rows[ap] = dict(zip(_COLUMNS, cells, strict=True))
        if self._path:
            with writing(self._path):
                descriptor, self._draft = tempfile.mkstemp(".partial", self._path.name, self._path.parent)
                with os.fdopen(descriptor, "w", encoding="utf-8", newline="") as file:
                    csv.writer(file, lineterminator="\n").writerows([_COLUMNS, *map(_cells, rows.values())])
                    file.flush()
                    os.fsync(file)
        return [rows[ap] for ap in aps]


def report(rows: Sequence[Record], out: Path | None, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps({"tokens": rows}, indent=2))
    elif not out:
        write_csv(_COLUMNS, map(_cells, rows))
    counts = Counter(row["state"] for row in rows)
    told = [
        f"{words}: {counts[state]}." for state, words in _STATES.items() if counts[state] or state == "new"
    ]
    click.echo(
        " ".join(told) + (f" Wrote {out}; send each owner only their own row." if out else ""), err=True
    )
    if lacking := [row["ap"] for row in rows if row["state"] == "unused" and not row["token"]]:
        warn(
            f"valid tokens that are only in an earlier run's output: {len(lacking)}, such as {lacking[0]}'s. "
            "If that is lost, `airlease token reissue` replaces them."
        )


def _cells(row: Record) -> list[str]:
    return [spreadsheet_text(cell) for cell in row.values()]
