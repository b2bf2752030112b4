"""Moving a station: ask with 802.11v, ask once more, then force.

A request never carries a disassociation timer, which would drop a station that had refused without
anyone having decided to.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ap_agent.protocol import MAX_GUESTS, Neighbour, Steering

ASKS = 2
_LONGEST_WAIT_SECONDS = 3.0


class Place(NamedTuple):
    """A station on one of this AP's radios."""

    radio: str
    mac: str


@dataclass(slots=True)
class _Move:
    target: Neighbour
    due: float
    asks: int = 0
    result: Literal["accepted", "refused", "forced", "gone"] | None = None


class Moves:
    def __init__(self) -> None:
        self._moves: dict[Place, _Move] = {}
        self.results: list[Steering] = []
        """Not yet reported."""

    @property
    def due(self) -> float:
        return min((move.due for move in self._moves.values()), default=math.inf)

    def advance(
        self,
        wanted: Mapping[Place, Neighbour],
        is_associated: Callable[[Place], bool],
        ask: Callable[[Place, Neighbour], bool],
        grace_seconds: float,
        now: float,
    ) -> set[Place]:
        """Take the next step of each wanted move, and return the stations to force off."""
        self._moves = {place: move for place, move in self._moves.items() if wanted.get(place) == move.target}
        wait = min(grace_seconds / (ASKS + 2), _LONGEST_WAIT_SECONDS)
        for place, target in wanted.items():
            move = self._moves.setdefault(place, _Move(target, due=now))
            if not is_associated(place):
                if move.result is None:
                    self._conclude(move, "gone")
                # It is no longer admitted here either, so that it can only come back at the target.
                move.asks, move.due = ASKS + 1, math.inf
            elif now < move.due:
                continue
            elif move.asks < ASKS and move.result != "accepted" and ask(place, target):
                move.asks, move.due = move.asks + 1, now + wait
            elif move.result == "accepted":
                # hostapd goes on listing a station that has roamed, so this is tidying, not force.
                move.asks, move.due = ASKS + 1, math.inf
            else:
                self._conclude(move, "forced")
                move.asks, move.due = ASKS + 1, math.inf
        return {place for place, move in self._moves.items() if move.asks > ASKS}

    def answered(self, mac: str, accepted: bool) -> None:
        for place, move in self._moves.items():
            if place.mac == mac and move.result in (None, "refused"):
                self._conclude(move, "accepted" if accepted else "refused")

    def _conclude(self, move: _Move, result: Literal["accepted", "refused", "forced", "gone"]) -> None:
        if move.result != result and len(self.results) < MAX_GUESTS:
            self.results.append(Steering(move.target.bssid, result))
        move.result = result
