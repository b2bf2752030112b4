"""How much of one direction of the line the owner leaves, and how far the line's rate can be trusted."""

from collections import deque

SUSTAINED_SAMPLES = 5
TRICKLE_MBPS = 0.25

_CROWDED_SHARE = 0.9
_CROWDED_FACTOR = 4
_BASELINE_SAMPLES = 300


class Headroom:
    """Fed about once a second.

    The owner's sustained peak can take the whole line. A burst, such as a video's next segment, squeezes
    guests to a trickle at once but does not evict them.
    """

    def __init__(self, reserve: float, peak_seconds: float) -> None:
        self._reserve, self._peak_seconds = reserve, peak_seconds
        self._recent: deque[float] = deque(maxlen=SUSTAINED_SAMPLES)
        self._sustained: deque[tuple[float, float]] = deque()

    def spare_mbps(self, total_mbps: float, guests_mbps: float, line_mbps: float, now: float) -> float:
        """Take in a sample, and return the spare Mbit/s."""
        owner_mbps = max(total_mbps - guests_mbps, 0.0)
        # On a full line the counters show what the owner got, not what the owner wanted.
        crowded = guests_mbps > TRICKLE_MBPS and total_mbps > line_mbps * max(
            1 - self._reserve / 2, _CROWDED_SHARE
        )
        burst_mbps = owner_mbps * (_CROWDED_FACTOR if crowded else 1)
        self._recent.append(owner_mbps)
        self._sustained.append((now, sum(self._recent) / len(self._recent)))
        while self._sustained[0][0] < now - self._peak_seconds:
            self._sustained.popleft()
        usable = line_mbps * (1 - self._reserve)
        beside_peak = usable - max(mbps for _, mbps in self._sustained)
        return max(min(beside_peak, max(usable - burst_mbps, TRICKLE_MBPS)), 0.0)


class Trust:
    """The share of the spare rate to offer, given the round trips seen.

    Delay that builds under load means that the line is slower than it is said to be. The share then
    falls quickly, and it recovers slowly.
    """

    def __init__(self, max_delay_ms: float) -> None:
        self._max_delay_ms = max_delay_ms
        self._round_trips_ms: deque[float] = deque(maxlen=_BASELINE_SAMPLES)
        self._late = 0
        self.share = 1.0

    def observe(self, round_trip_ms: float, loaded: bool) -> None:
        self._round_trips_ms.append(round_trip_ms)
        late = loaded and round_trip_ms - min(self._round_trips_ms) > self._max_delay_ms
        self._late = self._late + 1 if late else 0
        if self._late >= 2:  # One slow reply is noise.
            self.share = max(self.share * 0.7, 0.1)
        elif not late:
            self.share = min(self.share + 0.03, 1.0)
