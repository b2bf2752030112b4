"""Parsers for what `iw` prints. A line that is missing or not understood leaves its value unknown."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ap_agent.measure.rates import Phy, least_phy_for
from ap_agent.moved import forward
from ap_agent.programs import MAC

_NUMBER = r"-?[0-9]{1,20}(?:\.[0-9]{1,6})?"
_WIDTH = "[0-9]{1,3} MHz(?! .no HT)"
_SIGNALS = ("signal avg:", "signal:", "avg ack signal:", "last ack signal:")
"""The most telling first."""
_NOISE_FLOOR_DBM = -95
"""What Qualcomm's drivers add their measurement to, and so what they print when they have none."""
_HIGHEST_NOISE_DBM = -85
"""Beside a signal of 0, a reading this faint is taken for the noise."""
_AGREEMENT_DB = 20


class Interface(NamedTuple):
    name: str
    phy: str
    bssid: str | None
    ssid: str | None
    width_mhz: int
    """Zero for a 20 MHz channel without HT."""


class MloLink(NamedTuple):
    """One of a WiFi 7 interface's links."""

    address: str
    frequency_mhz: int
    width_mhz: int


class StationStats(NamedTuple):
    signal_dbm: float | None
    tx_mbps: float | None
    tx_phy: Phy
    expected_mbps: float | None
    tx_packets: int | None
    total_bytes: int
    airtime_us: int


class Survey(NamedTuple):
    active_ms: int
    busy_ms: int


class ScannedBss(NamedTuple):
    bssid: str
    frequency_mhz: int
    signal_dbm: float
    ssid: str | None


def interfaces(text: str) -> list[Interface]:
    """From `iw dev`."""
    found = []
    for phy, block in _blocks(text, r"phy#([0-9]+)"):
        for name, lines in _blocks(block, r"[ \t]+Interface (\S+)"):
            address, ssid = _value(lines, "addr", MAC), _value(lines, "ssid", ".*")
            found.append(Interface(name, phy, address, ssid, _width_mhz(lines)))
    return found


def links(text: str) -> dict[str, list[MloLink]]:
    """From `iw dev`, by interface. Vendors' builds lay a link out in two lines."""
    return {
        name: [
            MloLink(address, int(_value(link, r"channel [0-9]{1,3} \(", "[0-9]{1,5}") or 0), _width_mhz(link))
            for address, link in _blocks(lines, rf"[ \t-]+link\b[^\n]{{0,20}}?\s+addr ({MAC})")
        ]
        for name, lines in _blocks(text, r"[ \t]+Interface (\S+)")
    }


def stations(text: str) -> dict[str, StationStats]:
    """From `iw dev NAME station dump`."""
    found = {}
    for mac, lines in _blocks(text, rf"Station ({MAC})"):
        bitrate = _value(lines, "tx bitrate:", ".*") or ""
        marks = {"EHT-MCS": Phy.EHT, "HE-MCS": Phy.HE, "VHT-MCS": Phy.VHT, "MCS": Phy.HT}
        packets, tx_mbps = _number(lines, "tx packets:"), _rate(_number(lines, "tx bitrate:"))
        found[mac] = StationStats(
            signal_dbm=_station_signal(lines),
            tx_mbps=tx_mbps,
            tx_phy=next((phy for mark, phy in marks.items() if mark in bitrate), least_phy_for(tx_mbps)),
            expected_mbps=_rate(_number(lines, "expected throughput:")),
            tx_packets=None if packets is None else int(packets),
            total_bytes=_sum(lines, "rx bytes:", "tx bytes:"),
            airtime_us=_sum(lines, "rx duration:", "tx duration:"),
        )
    return found


def survey(text: str) -> dict[int, Survey]:
    """From `iw dev NAME survey dump`, by frequency in MHz."""
    found = {}
    for _, lines in _blocks(text, r"Survey data from (\S+)"):
        frequency = _number(lines, "frequency:")
        active, busy = _number(lines, "channel active time:"), _number(lines, "channel busy time:")
        if frequency and active is not None and busy is not None:
            found[int(frequency)] = Survey(int(active), int(busy))
    return found


def scan(text: str) -> list[ScannedBss]:
    """From `iw dev NAME scan`."""
    found = []
    for bssid, lines in _blocks(text, rf"BSS ({MAC})"):
        frequency, signal_dbm = _number(lines, "freq:"), signal(_number(lines, "signal:"))
        if frequency and 700 <= frequency <= 72_000 and signal_dbm:
            found.append(ScannedBss(bssid, int(frequency), signal_dbm, _value(lines, "SSID:", ".*")))
    return found


def signal(dbm: object) -> float | None:
    """Drivers give 0 dBm, and worse, for a signal that they did not measure."""
    return float(dbm) if isinstance(dbm, int | float) and -120 < dbm < 0 else None


def _station_signal(lines: str) -> float | None:
    """The only reading, or else the first that another bears out."""
    given = [signal(_number(lines, label)) for label in _SIGNALS]
    floor_dbm = _HIGHEST_NOISE_DBM if _number(lines, "signal:") == 0 else _NOISE_FLOOR_DBM
    readings = [dbm for dbm in given if dbm and dbm > floor_dbm]
    for dbm in readings:
        if sum(abs(dbm - other) <= _AGREEMENT_DB for other in readings) >= min(len(readings), 2):
            return dbm
    return None


def _width_mhz(lines: str) -> int:
    return int((_value(lines, r"channel .{1,30}, width:", _WIDTH) or "0").split()[0])


def _rate(mbps: float | None) -> float | None:
    return mbps if mbps and 0 < mbps < 50_000 else None


def _blocks(text: str, heading: str) -> Iterator[tuple[str, str]]:
    parts = re.split(f"^{heading}", text, flags=re.MULTILINE)
    return zip(parts[1::2], parts[2::2], strict=True)


def _value(lines: str, label: str, pattern: str) -> str | None:
    match = re.search(rf"^[ \t]*{label}[ \t]*({pattern})", lines, flags=re.MULTILINE)
    return match[1] if match else None


def _number(lines: str, label: str) -> float | None:
    value = _value(lines, label, _NUMBER)
    return None if value is None else float(value)


def _sum(lines: str, *labels: str) -> int:
    return int(sum(_number(lines, label) or 0 for label in labels))


forward(__name__)
