"""Routers boot with the wrong time, so leases use a clock that nobody sets."""

import time
from datetime import datetime
from pathlib import Path

from ap_agent.config.model import OPENWRT

SYNCHRONISED_FILE = Path("/var/run/airlease-clock-set")
"""Made by the package's NTP hotplug script."""
_EARLIEST_YEAR = 2025


def now() -> float:
    """Unlike CLOCK_MONOTONIC, this goes on counting while a machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def wall() -> datetime | None:
    """The local time, once it can be believed. Until NTP answers, OpenWrt uses its newest file's date."""
    local = datetime.now()
    return local if local.year >= _EARLIEST_YEAR and (not OPENWRT or SYNCHRONISED_FILE.exists()) else None
