"""Waits that double each time they are needed again."""

import math

LONGEST_SECONDS = 3600.0
"""Unless the first is longer. A wait is also forgotten this long after it has ended."""


class Backoffs:
    def __init__(self, first_seconds: float) -> None:
        self.first_seconds = first_seconds
        self._waits: dict[str, tuple[float, float]] = {}
        """When each ends, and its length."""

    def seconds_left(self, name: str, now: float) -> float:
        return max(0.0, self._waits.get(name, (-math.inf, 0.0))[0] - now)

    def next_seconds(self, name: str, now: float) -> float:
        """How long it would wait if `begin` were called now."""
        last_seconds = self._waits.get(name, (-math.inf, 0.0))[1]
        doubled = max(self.first_seconds, min(2 * last_seconds, LONGEST_SECONDS))
        return self.seconds_left(name, now) or doubled

    def begin(self, name: str, now: float) -> None:
        """A wait that is under way is left as it is."""
        if not self.seconds_left(name, now):
            seconds = self.next_seconds(name, now)
            self._waits[name] = (now + seconds, seconds)

    def hold(self, name: str, until: float) -> None:
        """A wait of a set length, which does not lengthen the next."""
        end, seconds = self._waits.get(name, (-math.inf, 0.0))
        self._waits[name] = (max(end, until), seconds)

    def has_waited(self, name: str) -> bool:
        return name in self._waits

    def forgive(self, name: str) -> None:
        self._waits.pop(name, None)

    def waiting(self, now: float) -> set[str]:
        self._waits = {name: wait for name, wait in self._waits.items() if now < wait[0] + LONGEST_SECONDS}
        return {name for name, (until, _) in self._waits.items() if until > now}
