"""Finding an address of the gateway, and a size of packet, that the home's line carries. Pure."""

import math
from collections.abc import Sequence

_SMALLER_MTUS = (1360, 1280, 1220, 1200)
"""The last two fit a link of 1280 bytes, under WireGuard over IPv4 and over IPv6."""
_LOSSES = 3
_RECHECK_SECONDS = 600.0


class Endpoints:
    def __init__(self) -> None:
        self.current: str | None = None
        self._known: Sequence[str] = ()
        self._has_worked = False

    def worked(self) -> None:
        self._has_worked = True

    def advance(self, resolved: Sequence[str]) -> str | None:
        """The address to try now. One that has worked gets a second try, and DNS that fails loses none."""
        known = self._known = resolved or self._known
        if self.current not in known:
            self.current = known[0] if known else None
        elif not self._has_worked:
            self.current = known[(known.index(self.current) + 1) % len(known)]
        self._has_worked = False
        return self.current


class MtuSearch:
    """A narrow link beyond the router may lose fragments and say nothing, so full packets are tried."""

    def __init__(self, ceiling: int) -> None:
        self.ceiling = self.mtu = ceiling
        self.due = -math.inf
        """When to send a ping of `mtu` bytes, given that a small one has just come back."""
        self._losses = 0

    def observe(self, answered: bool, now: float) -> None:
        self._losses = 0 if answered else self._losses + 1
        if answered:
            self.due = now + _RECHECK_SECONDS
        elif self._losses >= _LOSSES:
            self._losses = 0
            if smaller := [mtu for mtu in _SMALLER_MTUS if mtu < self.mtu]:
                self.mtu = smaller[0]
            else:  # Size is not the cause.
                self.mtu, self.due = self.ceiling, now + _RECHECK_SECONDS
