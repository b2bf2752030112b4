"""Neighbouring APs, from scans of one channel at a time."""

from collections.abc import Callable, Container

from ap_agent.measure.iw import ScannedBss
from ap_agent.protocol import MAX_SIGHTINGS, NearbyBss

RESCAN_SECONDS = 6 * 3600.0

_BANDS = (
    (2412, 2437, 2462),
    (5180, 5200, 5220, 5240, 5745, 5765, 5785, 5805),  # No DFS channel: those are slow to scan.
    tuple(range(5975, 6400, 80)),  # The preferred scanning channels that every 6 GHz country allows.
)


class Nearby:
    def __init__(self) -> None:
        self._scans: dict[int, tuple[float, list[ScannedBss]]] = {}

    def scan_next(self, own_mhz: int, scan: Callable[[int], list[ScannedBss]], now: float) -> None:
        """Scan one channel that is due, if any is. The radio is away for about a tenth of a second."""
        band = _BANDS[(own_mhz > 2500) + (own_mhz > 5925)]
        for mhz in (own_mhz, *band):
            if mhz not in self._scans or now - self._scans[mhz][0] >= RESCAN_SECONDS:
                self._scans[mhz] = (now, [bss for bss in scan(mhz) if bss.frequency_mhz == mhz])
                return

    def report(
        self, own_macs: Container[str], own_ssids: Container[str | None], now: float
    ) -> tuple[NearbyBss, ...]:
        """The strongest first. A BSS with one of the owner's SSIDs is the owner's own repeater."""
        found = [
            NearbyBss(bss.bssid, bss.signal_dbm, bss.frequency_mhz)
            for scanned_at, results in self._scans.values()
            for bss in results
            if now - scanned_at < 4 * RESCAN_SECONDS
            and bss.bssid not in own_macs
            and bss.ssid not in own_ssids
        ]
        return tuple(sorted(found, key=lambda bss: -bss.signal_dbm)[:MAX_SIGHTINGS])
