"""One lease, and the account of what was delivered under it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ap_agent.interfaces import Traffic
from ap_agent.moved import forward
from ap_agent.protocol import TUNNEL_DOWN, Account, Directive, Usage


@dataclass(slots=True)
class GuestMeter:
    """One guest's time and bytes."""

    connected_since: float | None = None
    connected_seconds: float = 0.0
    down_bytes: int = 0
    up_bytes: int = 0

    def connect(self, now: float) -> None:
        if self.connected_since is None:
            self.connected_since = now

    def disconnect(self, now: float) -> None:
        if self.connected_since is not None:
            self.connected_seconds += now - self.connected_since
            self.connected_since = None

    def add(self, traffic: Traffic) -> None:
        self.down_bytes += traffic.down_bytes
        self.up_bytes += traffic.up_bytes

    def usage(self, end: float) -> Usage:
        running = 0.0 if self.connected_since is None else max(end - self.connected_since, 0.0)
        seconds = round(self.connected_seconds + running, 3)
        return Usage(self.connected_since is not None, seconds, self.down_bytes, self.up_bytes)


class Lease:
    def __init__(self, directive: Directive, start: float) -> None:
        self.directive = directive
        self.start = start
        self.expiry = start + directive.epoch_seconds + directive.grace_seconds
        self.end: float | None = None
        self._counted_until: float | None = None
        self.honoured = False
        """Whether its guests have been admitted yet."""
        self._open_mbps: list[tuple[float, float, float]] = []
        self._cause: str | None = None
        self._tallies = [GuestMeter() for _ in directive.guests]
        self._guest_by_mac: dict[str, int] = {}

    def record(
        self,
        now: float,
        open_mbps: float | None,
        cause: str,
        present: Mapping[str, int],
        up_mbps: float = math.inf,
    ) -> bool:
        """Note the capacity open from now on (None while guests are shut out), and each station's guest.

        Returns whether the controller should hear of it soon.
        """
        # The first record reaches back to the start: the directive's journey is not the AP's doing.
        since = now if self._open_mbps else self.start
        level = -1.0 if open_mbps is None else open_mbps
        up_mbps = min(up_mbps, level)
        if not self._open_mbps or self._open_mbps[-1][1:] != (level, up_mbps):
            self._open_mbps.append((since, level, up_mbps))
        if level < self.directive.capacity_mbps and self._cause != TUNNEL_DOWN:  # That one may be paid for.
            self._cause = cause
        self.honoured |= open_mbps is not None

        self._guest_by_mac.update(present)
        connected, changed = set(present.values()), False
        for guest, tally in enumerate(self._tallies):
            changed |= (guest in connected) != (tally.connected_since is not None)
            (tally.connect if guest in connected else tally.disconnect)(now)
        return changed

    def count(self, carried: Mapping[str, Traffic]) -> None:
        for mac, traffic in carried.items():
            if (guest := self._guest_by_mac.get(mac)) is not None:
                self._tallies[guest].add(traffic)

    def finish(self, at: float, now: float) -> None:
        """The lease ended `at`, but its guests' bytes were counted until `now`, and so is their time."""
        self.end, self._counted_until = min(max(at, self.start), self.expiry), min(now, self.expiry)

    def account(self, now: float) -> Account:
        until = now if self.end is None else self.end
        counted_until = now if self._counted_until is None else self._counted_until
        held_seconds = megabits = megabits_up = 0.0
        for since, mbps, up_mbps in reversed(self._open_mbps):
            if since < until:
                if mbps >= 0:
                    held_seconds += until - since
                    megabits += mbps * (until - since)
                    megabits_up += up_mbps * (until - since)
                until = since
        latest_mbps = max(self._open_mbps[-1][1], 0.0) if self._open_mbps else 0.0
        return Account(
            term=self.directive.term,
            epoch=self.directive.epoch,
            held_seconds=round(held_seconds, 6),
            capacity_mbps=round(megabits / held_seconds if held_seconds else latest_mbps, 6),
            guests=tuple(tally.usage(counted_until) for tally in self._tallies),
            final=self.end is not None,
            cause=self._cause,
            upload_mbps=round(megabits_up / held_seconds, 6) if megabits_up < megabits else None,
        )


forward(__name__)
