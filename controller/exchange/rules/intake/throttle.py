"""Each AP's allowance of messages, charged before a message is parsed."""

import math
import re

from ap_agent.protocol import MAX_MESSAGE_BYTES, NAME_PATTERN
from controller.messaging.messages import RefusedError

BYTES_PER_EPOCH = 4 * MAX_MESSAGE_BYTES
FLOOD_ALLOWANCES = 10
MUTE_EPOCHS = 10

_NAME = re.compile(NAME_PATTERN)


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None


class Throttle:
    def __init__(self, messages_per_epoch: int, aps: int, epoch_seconds: float) -> None:
        self._messages, self._aps, self._epoch_seconds = messages_per_epoch, aps, epoch_seconds
        self._used: dict[str, tuple[int, int]] = {}
        self._renew_at = -math.inf
        self._muted_until: dict[str, float] = {}

    def charge(self, ap: str, size: int, now: float) -> None:
        if now >= self._renew_at:
            self._used, self._renew_at = {}, now + self._epoch_seconds
        if ap not in self._used:
            if not is_name(ap):
                raise RefusedError("malformed", f"the AP's name is not like {NAME_PATTERN}")
            if len(self._used) >= self._aps:
                raise RefusedError("full", f"the zone would exceed limits.aps_per_zone ({self._aps})")
        messages, octets = self._used.get(ap, (0, 0))
        self._used[ap] = messages + 1, octets + size
        allowances = max((messages + 1) / self._messages, (octets + size) / BYTES_PER_EPOCH)
        if allowances > FLOOD_ALLOWANCES:
            self._muted_until[ap] = now + MUTE_EPOCHS * self._epoch_seconds
        if allowances > 1:
            raise RefusedError(
                "rate", f"more than {self._messages} messages or {BYTES_PER_EPOCH} bytes in an epoch"
            )

    def muted(self, now: float) -> set[str]:
        """The APs that lately sent so much that even refusing it is too much work."""
        self._muted_until = {ap: until for ap, until in self._muted_until.items() if until > now}
        return set(self._muted_until)
