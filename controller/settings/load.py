"""From a TOML file, as somebody saved it, to settings or an error that names the setting."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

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
S = TypeVar("S", bound=Section)


def _sections(model: type[Section]) -> dict[str, type[Section]]:
    """With those that are None until the file has them."""
    return {
        name: kind
        for name, field in model.model_fields.items()
        for kind in (get_args(field.annotation) if field.default is None else [field.annotation])
        if isinstance(kind, type) and issubclass(kind, Section)
    }


SECTIONS = _sections(Settings)

_BARE_VALUE = re.compile(r"^(\s*([\w.]+)\s*=\s*)(\d+,\d+|true|false)(?=\s*(#|$))", re.IGNORECASE)


def load_settings(path: Path) -> Settings:
    return load_file(Settings, path)


def load_file(model: type[S], path: Path) -> S:
    text = read_text(path)
    try:
        lines = (_as_toml(line, number) for number, line in enumerate(text.split("\n"), 1))
        document = _lower_keys(tomllib.loads("\n".join(lines)))
        for variable, (section, name) in SECRETS_FROM_ENVIRONMENT.items():
            secret = section in model.model_fields and environment_secret(variable)
            if secret and isinstance(document.setdefault(section, {}), dict):
                document[section][name] = secret
        return parse_document(model, document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def environment_secret(variable: str) -> str:
    """The variable's value, or what is in the file named by the same variable with `_FILE` after it."""
    file = os.environ.get(f"{variable}_FILE")
    return (read_text(file) if file else os.environ.get(variable, "")).strip()


def parse_settings(document: Mapping[str, Any], folder: Path) -> Settings:
    return parse_document(Settings, document, folder)


def parse_document(model: type[S], document: Mapping[str, Any], folder: Path) -> S:
    """Relative paths are taken from `folder`."""
    sections: dict[str, Any] = {
        name: {} for name in _sections(model) if model.model_fields[name].default is not None
    }
    try:
        return model.model_validate(sections | dict(document), context={"folder": folder})
    except ValidationError as error:
        problems = error.errors()
        # A list whose only item is wrong is also reported as too short.
        within = {problem["loc"][:-1] for problem in problems}
        causes = [p for p in problems if not (p["type"] == "too_short" and p["loc"] in within)]
        raise InputError("; ".join(_describe(problem, model) for problem in causes)) from None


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


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise InputError(f"{key.lower()}: is given twice")
        lowered[key.lower()] = _lower_keys(item)
    return lowered


def _describe(problem: ErrorDetails, model: type[Section]) -> str:
    """Never quotes the value, which may be a secret."""
    name = ".".join(str(part) for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "extra_forbidden":
        return f"{name}: no such setting{_suggestion(name, model)}"
    if problem["type"] == "missing":
        return f"{name}: must be set"
    if problem["type"] == "model_type":
        return f"{name}: must be a section, written [{name}]"
    if problem["type"] == "tuple_type" and isinstance(problem["input"], dict):
        return f"{name}: must be a list; for a list of sections, write [[{name}]]"
    if problem["type"] == "tuple_type":
        return f'{name}: must be a list, such as ["north"]'
    message = problem["msg"].removeprefix("Value error, ")
    return f"{name}: {message}" if name else message


def _suggestion(name: str, model: type[Section]) -> str:
    known = [*model.model_fields]
    known += [f"{section}.{key}" for section, kind in _sections(model).items() for key in kind.model_fields]
    misplaced = [other for other in known if other.rpartition(".")[2] == name.rpartition(".")[2]]
    close = misplaced or difflib.get_close_matches(name, known, n=1, cutoff=0.7)
    return f" (did you mean {close[0]}?)" if close else ""
