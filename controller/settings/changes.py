"""Which changes a running controller can take from its file, and which need a restart."""

from dataclasses import dataclass
from typing import Any

from controller.files import InputError
from controller.settings.load import SECTIONS
from controller.settings.model import Settings, WelcomeSettings

_KEY_FILES = {
    "broker": ("ca_file", "certificate_file", "key_file"),
    "http": ("certificate_file", "key_file"),
}
RELOADABLE: dict[str, tuple[str, ...]] = {
    "market": (
        "gain_per_hour",
        "reserve_per_hour",
        "daily_cap",
        "incumbent_advantage",
        "stay_gain_per_hour",
        "forced_stay_gain_per_hour",
    ),
    "cells": ("cost_per_gb", "capacity_mbps", "offered_share", "busy_load", "open_sectors"),
    "welcome": tuple(WelcomeSettings.model_fields),
    **_KEY_FILES,
}


@dataclass(frozen=True, slots=True)
class Changes:
    """Names only, since a value may be a secret."""

    applied: list[str]
    needs_restart: list[str]
    """These keep the values that they had."""


def take_changes(running: Settings, read: Settings) -> tuple[Settings, Changes]:
    """The running settings, with as much of what was read as can change without a restart."""
    if read.market.currency != running.market.currency:
        raise InputError(
            f"market.currency: is {read.market.currency}, but the ledger is kept in {running.market.currency}"
        )
    changes, sections = Changes([], []), dict[str, Any]()
    for section in Settings.model_fields:
        old, new = getattr(running, section), getattr(read, section)
        if old == new:
            continue
        if section not in SECTIONS or old is None or new is None:
            changes.needs_restart.append(section)
            continue
        taken = {}
        for name, value in new:
            if value == getattr(old, name):
                continue
            if _can_change(section, name, running, read):
                taken[name] = value
            (changes.applied if name in taken else changes.needs_restart).append(f"{section}.{name}")
        sections[section] = old.model_copy(update=taken)
    return running.model_copy(update=sections), changes


def _can_change(section: str, name: str, running: Settings, read: Settings) -> bool:
    if name == "gain_per_hour" and (running.cells is None) != (read.cells is None):
        return False  # Its default and its meaning go with [cells].
    old, new = getattr(running, section), getattr(read, section)
    if any(
        (getattr(old, file) is None) != (getattr(new, file) is None) for file in _KEY_FILES.get(section, ())
    ):
        return False  # TLS is being turned on or off.
    return name in RELOADABLE.get(section, ())
