"""A city's rows, on which SQLAlchemy's own statements spend several times what the database does.

PostgreSQL gets them all in one JSON array, to save the round trips.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import msgspec
from sqlalchemy import Connection, Select, Table, Text, cast, func

Rows = Sequence[tuple[object, ...]]

_EACH = "jsonb_array_elements(%s::jsonb) AS given"
_ROWS_AT_ONCE = 250
"""In one of SQLite's inserts. Each statement gives up Python's lock, and then has to wait for it."""


def read_columns(db: Connection, query: Select[*tuple[Any, ...]]) -> list[list[Any]]:
    """In no particular order of rows. Not for floats, which SQLite's JSON rounds."""
    gather = func.json_group_array if db.dialect.name == "sqlite" else func.json_agg
    arrays = (cast(gather(column), Text) for column in query.selected_columns)
    return [
        msgspec.json.decode(array or "[]") for array in db.execute(query.with_only_columns(*arrays)).one()
    ]


def insert_all(db: Connection, table: Table, names: Sequence[str], rows: Rows) -> None:
    into = f"INSERT INTO {table.name} ({', '.join(names)})"
    if db.dialect.name != "sqlite":
        _run(db, table, names, rows, lambda cells, _: f"{into} SELECT {', '.join(cells)} FROM {_EACH}")
        return
    places = f"({', '.join('?' * len(names))})"
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[start : start + _ROWS_AT_ONCE]
        db.exec_driver_sql(f"{into} VALUES {', '.join([places] * len(some))}", tuple(chain(*some)))


def update_all(db: Connection, table: Table, names: Sequence[str], rows: Rows, add: bool = False) -> None:
    """Set, or `add` to, the named columns, but for those of the primary key or `zone`, which find the row.

    No two of the rows may find the same.
    """
    keys = {"zone", *table.primary_key.columns.keys()}

    def sql(cells: Sequence[str], is_json: bool) -> str:
        pairs = list(zip(names, cells, strict=True))
        changes = (f"{name} = {f'{name} + ' * add}{cell}" for name, cell in pairs if name not in keys)
        found = " AND ".join(f"{name} = {cell}" for name, cell in pairs if name in keys)
        return f"UPDATE {table.name} SET {', '.join(changes)} {f'FROM {_EACH}' * is_json} WHERE {found}"

    _run(db, table, names, rows, sql)


def delete_all(db: Connection, table: Table, names: Sequence[str], rows: Rows) -> None:
    def sql(cells: Sequence[str], is_json: bool) -> str:
        found = " AND ".join(f"{name} = {cell}" for name, cell in zip(names, cells, strict=True))
        return f"DELETE FROM {table.name} {f'USING {_EACH}' * is_json} WHERE {found}"

    _run(db, table, names, rows, sql)


def _run(
    db: Connection, table: Table, names: Sequence[str], rows: Rows, sql: Callable[[Sequence[str], bool], str]
) -> None:
    if not rows:
        return
    if db.dialect.name == "sqlite":
        db.exec_driver_sql(sql([f"?{n + 1}" for n in range(len(names))], False), list(rows))
    else:
        cells = [f"(given->>{n})::{table.c[name].type.compile(db.dialect)}" for n, name in enumerate(names)]
        db.exec_driver_sql(sql(cells, True), (msgspec.json.encode(rows).decode(),))
