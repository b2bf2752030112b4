"""From a TOML file, as somebody saved it, to settings or an error that names the setting."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from controller.files import InputError
from controller.files.text import read_text
from controller.settings.model import Section, Settings

SECRETS_FROM_ENVIRONMENT = {
    "AIRLEASE_LEDGER_URL": ("ledger", "url"),
    "AIRLEASE_BROKER_PASSWORD": ("broker", "password"),
    "AIRLEASE_READ_TOKEN": ("http", "read_token"),
    "AIRLEASE_WRITE_TOKEN": ("http", "write_token"),
}
SECTIONS: dict[str, type[Section]] = {
    name: field.annotation
    for name, field in Settings.model_fields.items()
    if isinstance(field.annotation, type) and issubclass(field.annotation, Section)
}

_BARE_VALUE = re.compile(r"^(\s*([\w.]+)\s*=\s*)(\d+,\d+|true|false)(?=\s*(#|$))", re.IGNORECASE)


def load_settings(path: Path) -> Settings:
    text = read_text(path)
    try:
        lines = (_as_toml(line, number) for number, line in enumerate(text.split("\n"), 1))
        document = _lower_keys(tomllib.loads("\n".join(lines)))
        for variable, (section, name) in SECRETS_FROM_ENVIRONMENT.items():
            if (secret := environment_secret(variable)) and isinstance(
                document.setdefault(section, {}), dict
            ):
                document[section][name] = secret
        return parse_settings(document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def environment_secret(variable: str) -> str:
    """The variable's value, or what is in the file named by the same variable with `_FILE` after it."""
    file = os.environ.get(f"{variable}_FILE")
    return (read_text(file) if file else os.environ.get(variable, "")).strip()


def parse_settings(document: Mapping[str, Any], folder: Path) -> Settings:
    """Relative paths are taken from `folder`."""
    sections: dict[str, Any] = {name: {} for name in SECTIONS}
    try:
        return Settings.model_validate(sections | dict(document), context={"folder": folder})
    except ValidationError as error:
        problems = error.errors()
        # A list whose only item is wrong is also reported as too short.
        causes = [problem for problem in problems if problem["loc"] != ("zones",)] or problems
        raise InputError("; ".join(map(_describe, causes))) from None


def _as_toml(line: str, number: int) -> str:
    """Accept `0,25` and `True`, which people type and TOML forbids."""
    match = _BARE_VALUE.match(line)
    if not match:
        return line
    start, name, value = match.group(1, 2, 3)
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", value):
        whole, decimal = value.replace(",", ""), value.replace(",", ".")
        raise InputError(f"line {number}: {name} = {value} is ambiguous; write {whole} or {decimal}")
    return start + value.lower().replace(",", ".") + line[match.end() :]


def _lower_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise InputError(f"{key.lower()}: is given twice")
        lowered[key.lower()] = _lower_keys(value) if isinstance(value, dict) else value
    return lowered


def _describe(problem: ErrorDetails) -> str:
    """Never quotes the value, which may be a secret."""
    name = ".".join(str(part) for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "extra_forbidden":
        return f"{name}: no such setting{_suggestion(name)}"
    if problem["type"] == "model_type":
        return f"{name}: must be a section, written [{name}]"
    if problem["type"] == "tuple_type":
        return f'{name}: must be a list, such as ["north"]'
    return f"{name}: {problem['msg'].removeprefix('Value error, ')}"


def _suggestion(name: str) -> str:
    known = [*Settings.model_fields]
    known += [f"{section}.{key}" for section, model in SECTIONS.items() for key in model.model_fields]
    misplaced = [other for other in known if other.rpartition(".")[2] == name.rpartition(".")[2]]
    close = misplaced or difflib.get_close_matches(name, known, n=1, cutoff=0.7)
    return f" (did you mean {close[0]}?)" if close else ""
