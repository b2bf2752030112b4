"""What to do while the controller is not heard. Pure.

The agent cannot tell an absent controller from a fault of its own. So it tries what would mend its own, and
ever more seldom, since a whole fleet falls silent when the controller is away.
"""

from typing import Literal

MISSED_DIRECTIVES = 4
LEAST_PATIENCE_SECONDS = 60.0
RESTART_SECONDS = 3600.0
UNSETTLED_RESTART_SECONDS = 86_400.0
"""Accounts that are not yet settled are kept in memory, and the owner's pay rests on them."""


class Watchdog:
    def __init__(self, now: float, jitter: float = 1.0) -> None:
        """`jitter` is 1 or a little more, and keeps routers from acting all at once."""
        self._heard_at, self._jitter = now, jitter
        self._reconnected_after = 0.0

    def heard(self, now: float) -> None:
        self._heard_at, self._reconnected_after = now, 0.0

    def silent_seconds(self, now: float) -> float | None:
        """None until the silence has lasted long enough to be a fault."""
        return now - self._heard_at if self._reconnected_after else None

    def remedy(self, now: float, interval: float, unsettled: bool) -> Literal["reconnect", "restart"] | None:
        """The step that is due now. A directive is expected every `interval` seconds."""
        silence = now - self._heard_at
        patience = max(MISSED_DIRECTIVES * interval, LEAST_PATIENCE_SECONDS) * self._jitter
        if silence >= max(patience, 2 * self._reconnected_after):
            self._reconnected_after = silence
            return "reconnect"
        longest = UNSETTLED_RESTART_SECONDS if unsettled else RESTART_SECONDS
        return "restart" if silence >= max(longest * self._jitter, 3 * patience) else None
