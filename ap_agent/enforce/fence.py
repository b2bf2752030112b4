"""Which directives count, and when their leases begin."""

import math

from ap_agent.protocol import Directive

_BIDS_KEPT = 32


class IgnoredDirective(Exception):
    """A directive that is late, replayed or not meant for this run of the agent."""


class Fence:
    def __init__(self, boot_id: str) -> None:
        self._boot_id = boot_id
        self._sent_at: dict[int, float] = {}
        self._order = (-1, -1, -1)
        self._start = self._lapses_at = -math.inf

    def bid_sent(self, sequence: int, now: float) -> None:
        self._sent_at[sequence] = now
        self._sent_at.pop(sequence - _BIDS_KEPT, None)

    def accept(self, directive: Directive, now: float) -> tuple[float, bool]:
        """When the directive's lease began, and whether the controller's order has started afresh.

        The order binds only while the last lease could still be running. A directive that answers a bid
        sent after that cannot be a replay, and may come from a controller restored from a backup.
        """
        if directive.boot_id != self._boot_id:
            raise IgnoredDirective("it is for an earlier run of the agent")
        sent_at = self._sent_at.get(directive.bid_sequence)
        if sent_at is None:
            raise IgnoredDirective("it answers no recent bid")
        order = (directive.term, directive.epoch, directive.revision)
        afresh = order <= self._order
        if afresh and sent_at <= self._lapses_at:
            raise IgnoredDirective("it is no newer than the last")
        revises = not afresh and order[:2] == self._order[:2]
        start = self._start if revises else min(sent_at + directive.bid_age_seconds, now)
        expiry = start + directive.epoch_seconds + directive.grace_seconds
        if expiry <= now:
            raise IgnoredDirective("its lease is already over")
        self._order, self._start, self._lapses_at = order, start, expiry
        return start, afresh
