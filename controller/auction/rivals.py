"""Whose word each customer's links rest on, and which rivals are presumed in place of that word."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.auction.market import Market


@dataclass(frozen=True)
class Rivals:
    reporter: NDArray[np.intp]
    """By customer, the AP that relays its beacon reports, or a negative number."""
    shown: float
    """The share of phones presumed to report rivals."""
    ap: NDArray[np.intp]
    other: NDArray[np.intp]
    chance: NDArray[np.float64]
    """These three are parallel, and ordered by AP: the chance that its guest can reach the other."""

    @classmethod
    def of(cls, market: Market) -> "Rivals | None":
        if market.shows_rivals is None:
            return None
        number: dict[str | None, int] = {ap.id: n for n, ap in enumerate(market.aps)}
        reporter = np.array([number.get(c.reported_by, -1) for c in market.customers], np.intp)
        if not (reporter >= 0).any():
            return None
        ap = np.repeat(np.arange(len(market.aps)), [len(each.overlap) for each in market.aps])
        other = np.array([number.get(name, -1) for each in market.aps for name in each.overlap], np.intp)
        chance = np.array([value for each in market.aps for value in each.overlap.values()], float)
        order = np.lexsort((other, ap))
        kept = order[((other >= 0) & (other != ap) & (chance > 0))[order]]
        return cls(reporter, market.shows_rivals, ap[kept], other[kept], chance[kept])
