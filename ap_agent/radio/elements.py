"""The few 802.11 structures that the agent reads and writes itself."""

import struct
from typing import NamedTuple

from ap_agent.protocol import Neighbour, Sighting

BSSID_INFORMATION = 0x0000_0007
"""Reachable, with the same security as this BSS."""
HIGHEST_PREFERENCE = "0301ff"
"""The candidate preference subelement."""
CANDIDATE_VALID_BEACONS = 200
ACTIVE_MEASUREMENT = 1
MEASUREMENT_TU = 30


class Channel(NamedTuple):
    op_class: int
    number: int
    """In a beacon request, zero is every channel of the class."""


def channel_at(frequency_mhz: int) -> Channel:
    """The primary channel, in its global 20 MHz operating class (802.11 table E-4)."""
    if frequency_mhz == 2484:
        return Channel(82, 14)
    if frequency_mhz < 2484:
        return Channel(81, (frequency_mhz - 2407) // 5)
    if frequency_mhz == 5935:
        return Channel(136, 2)
    if frequency_mhz > 5950:
        return Channel(131, (frequency_mhz - 5950) // 5)
    number = (frequency_mhz - 5000) // 5
    return Channel(115 if number <= 48 else 118 if number <= 64 else 121 if number <= 144 else 125, number)


def neighbour_report(neighbour: Neighbour) -> str:
    """The element's body, in hexadecimal."""
    rest = struct.pack("<IBBB", BSSID_INFORMATION, neighbour.op_class, neighbour.channel, neighbour.phy_type)
    return neighbour.bssid.replace(":", "") + rest.hex()


def beacon_request(channel: Channel, ssid: bytes) -> str:
    """A request to measure only the leased SSID, in hexadecimal."""
    request = struct.pack("<BBHHB", *channel, 0, MEASUREMENT_TU, ACTIVE_MEASUREMENT) + b"\xff" * 6
    return (request + bytes([0, len(ssid)]) + ssid).hex()


def beacon_report(report: bytes) -> Sighting | None:
    return sighting(report[15:21].hex(":"), report[13]) if len(report) >= 26 else None


def sighting(bssid: str, rcpi: int) -> Sighting | None:
    """RCPI counts half decibels from -110 dBm. Zero is below that, and 255 is no measurement.

    Not every station keeps to that scale: `measure.rcpi` corrects this reading before it is bid.
    """
    return Sighting(bssid, rcpi / 2 - 110) if 0 < rcpi < 255 else None


def speaks_11v(extended_capabilities: bytes) -> bool:
    """Bit 19 is BSS transition."""
    return len(extended_capabilities) > 2 and bool(extended_capabilities[2] & 0x08)
