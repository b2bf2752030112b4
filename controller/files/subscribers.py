"""A list of the gateway's own subscribers."""

from pathlib import Path

from controller.files import InputError
from controller.files.homes import cell_text, refusal
from controller.files.table import parse_table, refuse_total
from controller.files.text import read_text


def read_names(path: Path, encoding: str | None = None) -> list[str]:
    text = read_text(path, encoding)
    try:
        rows = parse_table(text, {"name": ("subscriber", "subscriber name", "device")})
        refuse_total(rows, "name")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not rows:
        raise InputError(f"{path}: there are no names under the header")
    lines: dict[str, int] = {}
    faults = []
    for row in rows:
        try:
            if not (name := cell_text(row, "name")):
                raise row.error("name is empty")
            if lines.setdefault(name, row.line) != row.line:
                raise row.error(f"{name!r} is in row {lines[name]} too; each device needs a name of its own")
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise refusal(path, faults)
    return list(lines)
