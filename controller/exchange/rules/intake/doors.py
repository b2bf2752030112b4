"""Which APs of an open sector accept new phones.

A phone that is let in and then sent back holds it against the network. So an AP accepts them only if it is
likely to win, judged by what it usually carries. This reads prices, but only after the auction has cleared.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from controller.auction.market import Relief, Sector, sector_value
from controller.exchange.rules.backoff import Backoffs
from controller.settings.model import CellSettings

PRESUMED_GUESTS = 4
"""Of an AP that has not shown lately what it can carry."""
GATHERING_EPOCHS = 3
"""A phone on cellular may scan only once a minute, so an AP's guests take this long to gather."""
MEMORY_SECONDS = 3 * 3600.0


class Candidate(NamedTuple):
    ap: str
    price: float
    mbps: float
    """What it usually carries."""
    presumed_mbps: float = 0.0


@dataclass(frozen=True, slots=True)
class Doors:
    """What one close showed of the APs, and which of them it opened."""

    won_mbps: Mapping[str, float]
    lost_mbps: Mapping[str, float]
    """Of each loser that had customers, the traffic of those whom nobody won."""
    able: Collection[str]
    """Those that nothing else shut. The others show nothing of what they can carry."""
    opened: Collection[str]


def worth_opening(terms: Sector, candidates: Sequence[Candidate]) -> set[str]:
    """Going from the cheapest for its traffic, each that would be worth its price after those before it.

    An open door that nobody has come to harms no phone. It stays open if guests would be worth its price.
    """
    taken, chosen, smooth = 0.0, set(), Sector(terms.id, terms.relief)

    def worth(mbps: float) -> float:
        relief = sector_value(smooth, taken + mbps) - sector_value(smooth, taken)
        if terms.sleep and taken < terms.sleep.mbps:
            return relief + terms.sleep.gain * min(1.0, mbps / terms.sleep.mbps)
        return relief

    for candidate in sorted((c for c in candidates if c.mbps), key=lambda c: (c.price / c.mbps, c.ap)):
        if candidate.price <= worth(candidate.mbps):
            taken += candidate.mbps
            chosen.add(candidate.ap)
    return chosen | {c.ap for c in candidates if not c.mbps and c.price <= worth(c.presumed_mbps)}


def against_those_shut(terms: Sector, shut: Sequence[Candidate]) -> Sector:
    """Relief is worth no more than the price at which APs that have no guests yet would give it.

    Their doors show no customers, so without this each winner would seem to have no rival in its sector.
    """
    supply = [(c.price / c.mbps, c.mbps) for c in shut if c.mbps]
    top = max((step.gain_per_mbps for step in terms.relief), default=0.0)
    prices = {step.gain_per_mbps for step in terms.relief} | {price for price, _ in supply if 0 < price < top}
    steps, so_far = [], 0.0
    for price in sorted(prices, reverse=True):
        wanted = sum(step.mbps for step in terms.relief if step.gain_per_mbps >= price)
        left = wanted - sum(mbps for asked, mbps in supply if asked < price)
        if left > so_far + 1e-9:
            steps.append(Relief(left - so_far, price))
            so_far = left
    return Sector(terms.id, steps, terms.sleep)


class DoorBook:
    def __init__(self, rules: CellSettings) -> None:
        self._carried: dict[str, tuple[float, float]] = {}
        """For each AP, the traffic that it last had, and when."""
        self._open_for: dict[str, int] = {}
        """In epochs."""
        self._rests = Backoffs(rules.hold_seconds)

    def usual_mbps(self, presumed_mbps: Mapping[str, float], now: float) -> dict[str, float]:
        self._carried = {ap: last for ap, last in self._carried.items() if now - last[1] < MEMORY_SECONDS}
        return {ap: self._carried.get(ap, (mbps, now))[0] for ap, mbps in presumed_mbps.items()}

    def resting(self, now: float) -> set[str]:
        """Those that lately lost, and so had to send phones back."""
        return self._rests.waiting(now)

    def gathering(self) -> set[str]:
        """Those that have only just opened."""
        return {ap for ap, epochs in self._open_for.items() if epochs < GATHERING_EPOCHS}

    def note_close(self, doors: Doors, now: float) -> None:
        settled = (self._open_for.keys() & doors.able) - self.gathering()
        for ap in settled | doors.lost_mbps.keys():
            self._carried[ap] = (doors.won_mbps.get(ap) or doors.lost_mbps.get(ap, 0.0), now)
        for ap in doors.lost_mbps:
            self._rests.begin(ap, now)
        self._open_for = {ap: self._open_for.get(ap, -1) + 1 for ap in doors.opened}
