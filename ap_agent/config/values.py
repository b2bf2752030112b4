"""From text to values. Each reader raises ValueError with words that can follow the setting's name."""

import ipaddress
import re
from collections.abc import Callable
from pathlib import Path

from ap_agent.protocol import NAME_PATTERN
from ap_agent.settings import Hours, Tariff

_YES, _NO = ("1", "true", "yes", "on", "enabled"), ("0", "false", "no", "off", "disabled")
_TIME = r"([0-9]{1,2})(?:[:.h]([0-5][0-9]))?"
_HOURS = rf"{_TIME} *- *{_TIME}"


def flag(text: str) -> bool:
    if text.lower() not in _YES + _NO:
        raise ValueError("must be true or false")
    return text.lower() in _YES


def number(least: float, most: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        if re.fullmatch("[1-9][0-9]{0,2},[0-9]{3}", text):
            raise ValueError(f"is ambiguous: write {text.replace(',', '')} or {text.replace(',', '.')}")
        if not re.fullmatch(r"[-+]?([0-9]+(_[0-9]+)*[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?", text):
            raise ValueError("must be a number, with no unit")
        value = float(text.replace(",", "."))
        if not least <= value <= most:
            raise ValueError(f"must be from {least:g} to {most:g}")
        return value

    return read


price = number(0, 1e6)


def port(text: str) -> int:
    value = number(1, 65535)(text)
    if not value.is_integer():
        raise ValueError("must be a whole number")
    return int(value)


def matching(pattern: str, expected: str, tidy: Callable[[str], str] = str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if not re.fullmatch(pattern, tidy(text)):
            raise ValueError(f"must be {expected}")
        return tidy(text)

    return read


name = matching(NAME_PATTERN, "at most 64 letters, digits, dots, dashes and underscores")
currency = matching("[A-Z]{3}", "a three-letter code, such as EUR", str.upper)
# These names go into nftables and tc scripts, so nothing that either could read as syntax is allowed.
interface = matching("[A-Za-z0-9][A-Za-z0-9._-]{0,14}", "the name of a network interface")


def host(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        label = "[a-z0-9_][a-z0-9_-]{0,62}"
        return matching(rf"{label}(\.{label})*\.?", "a host name or address, with no port", str.lower)(text)


def path(text: str) -> Path:
    if not text.startswith("/") or "\0" in text:
        raise ValueError("must be a path that starts with /")
    return Path(text)


def hours(text: str) -> Hours:
    match = re.fullmatch(_HOURS, text)
    if not match:
        raise ValueError("must be like 08:00-23:00")
    start, end = (int(match[n]) * 60 + int(match[n + 1] or 0) for n in (1, 3))
    if start >= 24 * 60 or end > 24 * 60 or start == end:
        raise ValueError("must be two different times of day")
    return Hours(start, end)


def tariff(text: str) -> Tariff:
    period, _, amount = text.rpartition(" ")
    if not re.fullmatch(_HOURS, period.strip()):
        raise ValueError("must be hours and a price, like 18:00-23:00 0.40")
    return Tariff(hours(period.strip()), price(amount))
