"""Each AP's price in the clock, which falls as others are rejected. Like `packing`, it can be compiled."""

import math
from typing import NamedTuple

import numpy as np

from controller.auction.problem import Floats, Indices


class Scores(NamedTuple):
    """By AP."""

    loss: Floats
    """Infinite for an AP that is sure to win."""
    weight: Floats
    price: Floats
    priced_at: Indices
    """How many rejections its price allows for."""


class Rejections(NamedTuple):
    """The scores rejected so far. Only a rising run is kept, so the least since any moment is soon found."""

    moments: Indices
    scores: Floats
    counts: Indices
    """Of all rejections, and of those kept."""


def no_rejections(aps: int) -> Rejections:
    return Rejections(np.zeros(aps, np.intp), np.zeros(aps), np.zeros(2, np.intp))


def prices_now(standing: Scores, rejections: Rejections) -> Floats:
    """What `update_price` would make of each."""
    moments, scores, counts = rejections
    least = np.append(scores[: counts[1]], math.inf)[
        np.searchsorted(moments[: counts[1]], standing.priced_at)
    ]
    prices: Floats = np.minimum(standing.price, standing.loss + standing.weight * least)
    return prices


def update_price(standing: Scores, rejections: Rejections, ap: int) -> None:
    """Lower the price by the rejections since the last update. Due before its loss or weight changes."""
    moments, scores, counts = rejections
    if standing.priced_at[ap] < counts[0]:
        least = scores[np.searchsorted(moments[: counts[1]], standing.priced_at[ap])]
        standing.price[ap] = min(standing.price[ap], standing.loss[ap] + standing.weight[ap] * least)
        standing.priced_at[ap] = counts[0]


def note_rejection(rejections: Rejections, score: float) -> None:
    moments, scores, counts = rejections
    kept = counts[1]
    while kept and scores[kept - 1] >= score:
        kept -= 1
    moments[kept], scores[kept] = counts[0], score
    counts[0], counts[1] = counts[0] + 1, kept + 1
