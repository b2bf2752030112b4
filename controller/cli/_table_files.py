"""One file for each table, written a batch of rows at a time."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from controller.cli._tables import no_formula

BATCH_ROWS = 20_000

Columns = Mapping[str, type]
Write = Callable[[Sequence[Sequence[Any]]], None]


@contextmanager
def _csv(path: Path, columns: Columns) -> Iterator[Write]:
    forms: dict[type, Callable[[Any], object]] = {
        str: no_formula,
        datetime: lambda seconds: datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds"),
    }
    form_of = [forms.get(kind, kind) for kind in columns.values()]

    def cells(row: Sequence[Any]) -> list[object]:
        return [None if value is None else form(value) for form, value in zip(form_of, row, strict=True)]

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(columns)
        yield lambda rows: writer.writerows(map(cells, rows))


@contextmanager
def _parquet(path: Path, columns: Columns) -> Iterator[Write]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    kinds = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
    schema = pa.schema({name: kinds.get(kind, pa.timestamp("ms", "UTC")) for name, kind in columns.items()})

    def write(rows: Sequence[Sequence[Any]]) -> None:
        arrays = [
            [int(seconds * 1000) for seconds in values] if kind is datetime else values
            for kind, values in zip(columns.values(), zip(*rows, strict=True), strict=True)
        ]
        writer.write_batch(pa.record_batch(arrays, schema=schema))

    with path.open("wb") as file, ParquetWriter(file, schema, compression="zstd") as writer:
        yield write


FORMATS = {"parquet": _parquet, "csv": _csv}


class TableFiles(ExitStack):
    def __init__(self, folder: Path, form: str, tables: Mapping[str, Columns]) -> None:
        super().__init__()
        self.rows = dict.fromkeys(tables, 0)
        self._waiting: dict[str, list[Sequence[object]]] = {name: [] for name in tables}
        self._writers = {
            name: self.enter_context(FORMATS[form](folder / f"{name}.{form}", columns))
            for name, columns in tables.items()
        }

    def add(self, table: str, row: Sequence[object]) -> None:
        self._waiting[table].append(row)
        if len(self._waiting[table]) >= BATCH_ROWS:
            self.flush(table)

    def flush(self, *tables: str) -> None:
        for table in tables:
            if rows := self._waiting[table]:
                self._writers[table](rows)
                self.rows[table] += len(rows)
                rows.clear()
