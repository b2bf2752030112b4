"""Reading and writing thousands of rows at once.

PostgreSQL gets them in one JSON array: a statement for each row takes it ten times as long.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec
from sqlalchemy import (
    ColumnElement,
    Connection,
    Executable,
    Select,
    Table,
    Text,
    bindparam,
    cast,
    delete,
    func,
    insert,
    select,
    update,
)
from sqlalchemy.dialects.postgresql import JSONB

Rows = Sequence[tuple[object, ...]]

Cells = Mapping[str, ColumnElement[Any]]


def read_columns(db: Connection, query: Select[*tuple[Any, ...]]) -> list[list[Any]]:
    """In no particular order of rows. Not for floats, which SQLite's JSON rounds."""
    gather = func.json_group_array if db.dialect.name == "sqlite" else func.json_agg
    arrays = (cast(gather(column), Text) for column in query.selected_columns)
    return [
        msgspec.json.decode(array or "[]") for array in db.execute(query.with_only_columns(*arrays)).one()
    ]


def insert_all(db: Connection, table: Table, names: Sequence[str], rows: Rows) -> None:
    _run(
        db, table, names, rows, lambda cells: insert(table).from_select(list(cells), select(*cells.values()))
    )


def update_all(db: Connection, table: Table, names: Sequence[str], rows: Rows, add: bool = False) -> None:
    """Set, or `add` to, the named columns, but for those of the primary key or `zone`, which find the row.

    No two of the rows may find the same.
    """
    keys = {"zone", *table.primary_key.columns.keys()}

    def statement(cells: Cells) -> Executable:
        changes = {n: table.c[n] + cell if add else cell for n, cell in cells.items() if n not in keys}
        return update(table).values(changes).where(*(table.c[n] == cells[n] for n in cells if n in keys))

    _run(db, table, names, rows, statement)


def delete_all(db: Connection, table: Table, names: Sequence[str], rows: Rows) -> None:
    _run(db, table, names, rows, lambda cells: delete(table).where(*(table.c[n] == cells[n] for n in cells)))


def _run(
    db: Connection, table: Table, names: Sequence[str], rows: Rows, statement: Callable[[Cells], Executable]
) -> None:
    if not rows:
        return
    if db.dialect.name == "sqlite":
        keys = [f"given_{name}" for name in names]
        cells: Cells = {name: bindparam(f"given_{name}", type_=table.c[name].type) for name in names}
        db.execute(statement(cells), [dict(zip(keys, row, strict=True)) for row in rows])
    else:
        array = cast(bindparam("given", msgspec.json.encode(rows).decode(), Text), JSONB)
        given = func.jsonb_array_elements(array).table_valued("value").c.value
        cells = {name: cast(given.op("->>")(n), table.c[name].type) for n, name in enumerate(names)}
        db.execute(statement(cells))
