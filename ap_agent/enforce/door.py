"""Whether newcomers may try the leased SSID. Phones punish a refusal, so it shuts before they knock."""

import math

LONGEST_HOLD = 8
"""In multiples of the first."""


class Door:
    """It shuts at once, and then stays shut for a while: twice as long each time that it soon shuts again."""

    def __init__(self) -> None:
        self.cause: str | None = "cut-off"
        """Why it is shut, or None while it is open."""
        self.due = math.inf
        self._opened_at = self._held_until = -math.inf
        self._hold_seconds = 0.0

    def advance(self, cause: str | None, hold_seconds: float, now: float) -> None:
        """`cause` is why a newcomer could not be served now, if it could not."""
        if cause and self.cause is None:
            soon = now - self._opened_at < hold_seconds
            longer = min(2 * self._hold_seconds, LONGEST_HOLD * hold_seconds)
            self._hold_seconds = max(hold_seconds, longer if soon else 0.0)
            self._held_until = now + self._hold_seconds
        if cause:
            self.cause = cause
        elif self.cause and now >= self._held_until:
            self.cause, self._opened_at = None, now
        self.due = self._held_until if self.cause and not cause else math.inf
