"""Free airtime, from two readings of the channel survey."""

import math

from ap_agent.measure.iw import Survey

ASSUMED_FREE = 0.5
"""For a driver that keeps no survey."""
_FRESH_SECONDS = 300.0
_SHORTEST_MS = 500


class Airtime:
    def __init__(self) -> None:
        self._last: tuple[float, int, Survey] | None = None
        self._free, self._measured_at = ASSUMED_FREE, -math.inf

    def free(self, now: float) -> float:
        return round(self._free, 3) if now - self._measured_at < _FRESH_SECONDS else ASSUMED_FREE

    def observe(self, frequency_mhz: int, reading: Survey | None, guests_ms: float, now: float) -> None:
        """What guests used since the last reading is free: it is the very airtime on offer."""
        last, self._last = self._last, (now, frequency_mhz, reading) if reading else None
        if last is None or reading is None:
            return
        if last[1] != frequency_mhz:
            self._measured_at = -math.inf
            return
        active_ms, busy_ms = reading.active_ms - last[2].active_ms, reading.busy_ms - last[2].busy_ms
        # Drivers reset these counters, and some let them leap by centuries.
        if not (_SHORTEST_MS <= active_ms <= (now - last[0]) * 1100 + 1000 and 0 <= busy_ms <= active_ms):
            return
        free = 1 - max(busy_ms - guests_ms, 0) / active_ms
        # Bad news counts at once, and good news by halves.
        fresh = now - self._measured_at < _FRESH_SECONDS
        self._free, self._measured_at = min(free, (free + self._free) / 2) if fresh else free, now
