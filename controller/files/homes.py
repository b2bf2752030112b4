"""The list of a trial's homes: each AP, its owner, and where it is."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ap_agent.protocol import NAME_PATTERN
from controller.files import InputError
from controller.files.sectors import is_sector_id
from controller.files.table import Row, parse_table
from controller.files.text import read_text

AP_NAME_RULE = (
    "must be up to 64 letters, digits, dots, dashes or underscores, and start with a letter or digit"
)

_REQUIRED = {"ap": ("ap name", "ap id", "access point"), "owner_id": (), "owner": ("owner name", "name")}
_OPTIONAL = {
    "email": ("email address", "owner email", "mail"),
    "payment_reference": ("payment ref", "payment"),
    "sector": ("sector id",),
    "position": (),
    "latitude": ("lat",),
    "longitude": ("lon", "long", "lng"),
}
_BLANKS = ("-", "n/a", "#n/a", "null")
_ROUNDED_NUMBER = re.compile(r"\d([.,]\d+)?E\+\d\d")
_MOST_FAULTS_NAMED = 20


@dataclass(frozen=True, slots=True)
class Home:
    line: int
    ap: str
    owner_id: str
    owner: str
    email: str = ""
    payment_reference: str = ""
    sector: str | None = None
    position: tuple[float, float] | None = None


def one_line(typed: str, what: str) -> str:
    """Trimmed, and with one spelling for each accent and for each kind of space."""
    text = "".join(" " if unicodedata.category(c) == "Zs" else c for c in typed).strip()
    # Persian and Indic names are spelt with joiners, which Python does not count as printable.
    if not re.sub("[\u200c\u200d]", "", text).isprintable() or len(text) > 200:
        raise InputError(f"{what}: must be one line of at most 200 printable characters")
    return unicodedata.normalize("NFC", text)


def email_address(typed: str, what: str) -> str:
    if (text := one_line(typed, what)) and not re.fullmatch(r"[^@\s]+@[^@\s]+\.[^@\s]+", text):
        raise InputError(f"{what}: {text!r} is not an email address")
    return text


def read_homes(path: Path, encoding: str | None = None) -> list[Home]:
    """An error names every faulty row, so that one pass through the spreadsheet mends them all."""
    text = read_text(path, encoding)
    try:
        rows = parse_table(text, _REQUIRED, _OPTIONAL)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not rows:
        raise InputError(f"{path}: there are no homes under the header")
    homes: dict[str, Home] = {}
    by_owner: dict[str, list[Home]] = {}
    faults = []
    for row in rows:
        try:
            home = _home(row)
            if twin := homes.get(home.ap.casefold()):
                raise row.error(f"{home.ap} is in row {twin.line} too")
            _check_agrees(home, by_owner.setdefault(home.owner_id.casefold(), []))
            homes[home.ap.casefold()] = home
            by_owner[home.owner_id.casefold()].append(home)
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise refusal(path, faults)
    return list(homes.values())


def refusal(path: Path | str, faults: list[str]) -> InputError:
    more = [f"and {left:,} more"] if (left := len(faults) - _MOST_FAULTS_NAMED) > 0 else []
    return InputError("\n  ".join([f"{path}: nothing was changed.", *faults[:_MOST_FAULTS_NAMED], *more]))


def cell_text(row: Row, column: str) -> str:
    """Without the apostrophe that makes a spreadsheet keep 007 or =x as text."""
    text = one_line(re.sub(r"^'(?=[\d=+@-])", "", row.text(column)), f"row {row.line}: {column}")
    if _ROUNDED_NUMBER.fullmatch(text):
        raise row.error(f"{column} is {text}, a number that a spreadsheet has rounded; format it as text")
    return "" if text.casefold() in _BLANKS else text


def _home(row: Row) -> Home:
    ap, owner_id, owner = required = [cell_text(row, column) for column in _REQUIRED]
    if "" in required:
        raise row.error(f"{list(_REQUIRED)[required.index('')]} is empty")
    if not re.fullmatch(NAME_PATTERN, ap):
        raise row.error(f"ap is {ap!r}, but {AP_NAME_RULE}")
    if (sector := cell_text(row, "sector")) and not is_sector_id(sector):
        raise row.error("sector must be one line of 1 to 128 characters")
    email = email_address(cell_text(row, "email"), f"row {row.line}: email")
    reference = cell_text(row, "payment_reference")
    return Home(row.line, ap, owner_id, owner, email, reference, sector or None, _position(row))


def _position(row: Row) -> tuple[float, float] | None:
    """From one column or from two. With decimal commas, a space or a semicolon parts the one."""
    if both := cell_text(row, "position").strip("()"):
        parts = re.split(r"\s*;\s*|\s*,?\s+", both)
        parts = parts if len(parts) > 1 else both.split(",")
        if len(parts) != 2 or re.fullmatch(r"-?\d+,\d+", both):
            raise row.error(f"position is {both!r}; write latitude and longitude, such as 45.478,9.227")
        row = Row(row.line, {"latitude": parts[0], "longitude": parts[1]})
    elif not {row.text("latitude").casefold(), row.text("longitude").casefold()} - {"", *_BLANKS}:
        return None
    north, east = (row.number(column, below_thousand=True) for column in ("latitude", "longitude"))
    if abs(north) > 90 or abs(east) > 180 or north == east == 0:
        raise row.error(f"{north:g}, {east:g} is not a home's latitude and longitude")
    return north, east


def _check_agrees(home: Home, same_owner: list[Home]) -> None:
    """A mistyped id would otherwise pay one home's earnings to another."""
    for other in same_owner:
        for column in ("owner_id", "owner", "email", "payment_reference"):
            here, there = getattr(home, column), getattr(other, column)
            if here and there and here != there:
                raise InputError(
                    f"row {home.line}: owner {home.owner_id} has {column} {here!r}, "
                    f"but {there!r} in row {other.line}"
                )
