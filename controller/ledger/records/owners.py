"""Who is paid for an AP, and how what an operator types finds them. Pure."""

import difflib
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

from controller.files import InputError

DETAILS = ("name", "email", "payment_reference")


@dataclass(frozen=True, slots=True)
class Owner:
    id: str
    name: str
    email: str = ""
    payment_reference: str = ""
    left_at: float | None = None
    erased_at: float | None = None

    def __str__(self) -> str:
        return self.name if self.name == self.id else f"{self.name} ({self.id})"


def match(owners: Collection[Owner], typed: str) -> Owner | None:
    """By id, or else by name. Namesakes are an error, since a guess would pay the wrong one."""
    found = [owner for owner in owners if owner.id == typed]
    found = found or [owner for owner in owners if _plain(typed) in (_plain(owner.id), _plain(owner.name))]
    if len(found) > 1:
        ids = ", ".join(sorted(owner.id for owner in found))
        raise InputError(f"{len(found)} owners are called {typed!r}; give one of their ids: {ids}")
    return found[0] if found else None


def nearest(owners: Collection[Owner], typed: str, likeness: float = 0.6) -> Owner | None:
    """The one whose id or name, or failing that a word of whose name, is most like what was typed."""
    whole = {_plain(text): owner for owner in owners for text in (owner.id, owner.name)}
    words = {word: owner for owner in owners for word in _plain(owner.name).split()}
    for by_text in (whole, words):
        if close := difflib.get_close_matches(_plain(typed), by_text, 1, likeness):
            return by_text[close[0]]
    return None


def find(owners: Collection[Owner], typed: str) -> Owner:
    if owner := match(owners, typed):
        return owner
    near = nearest(owners, typed)
    advice = f"did you mean {near}?" if near else "`airlease owner list` shows them all"
    raise InputError(f"no owner has the name or id {typed!r}; {advice}")


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
