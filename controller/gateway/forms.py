"""The fields of a question from FreeRADIUS, and the attributes that answer it."""

import hashlib
import re
from collections.abc import Mapping

from controller.gateway.signin import Admitter, UnavailableError

Form = Mapping[str, str]
Attributes = dict[str, str | list[str] | None]


def sender(access: Admitter, form: Form) -> str:
    """An AP is known by its tunnel address alone."""
    if (ap := access.ap_at(form["address"])) is None:
        raise UnavailableError
    return ap


def split_name(name_hex: str) -> tuple[str, str | None]:
    name, at, realm = bytes.fromhex(name_hex).decode(errors="replace").rpartition("@")
    return (name, realm.lower()) if at else (realm, None)


def station_mac(form: Form) -> str:
    """Empty unless Calling-Station-Id is a MAC address."""
    digits = re.sub(r"[:.-]", "", printable(form["mac"])).lower()
    return bytes.fromhex(digits).hex(":") if re.fullmatch(r"[0-9a-f]{12}", digits) else ""


def printable(value_hex: str) -> str:
    """What is not printable stays in hex, so that distinct values stay distinct."""
    text = bytes.fromhex(value_hex).decode(errors="surrogateescape")
    return text if text.isprintable() else f"0x{value_hex}"


def literal(text: str) -> str:
    """FreeRADIUS reads backslash escapes in a value, even after JSON's."""
    return text.replace("\\", "\\\\")


def carrier_session_id(ap: str, session_hex: str) -> str:
    """An AP's own ids may clash with another's, by chance or by design."""
    return hashlib.sha256(f"{ap} {session_hex}".encode()).hexdigest()[:32]
