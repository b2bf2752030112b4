"""The clock's rejections. Like `packing`, it can be compiled.

Only `_score` reads a bid, and only the order of rejections depends on what it finds.
"""

import heapq
from typing import NamedTuple

import numpy as np

from controller.auction.losses import Losses, loss_of, replan, revalue, seat_twins
from controller.auction.packing import NONE, Packing, guests_of
from controller.auction.plans import Evacuation, carry_out, draw_up
from controller.auction.prices import Rejections as Rejections
from controller.auction.prices import Scores as Scores
from controller.auction.prices import no_rejections as no_rejections
from controller.auction.prices import note_rejection, update_price
from controller.auction.prices import prices_now as prices_now
from controller.auction.problem import Floats, Indices


class Queue(NamedTuple):
    bids: Floats
    scores: Floats
    ranking: Indices
    """The APs with positive scores at the last weighing, the highest first."""


def reject_some(
    packing: Packing,
    plans: list[Evacuation],
    standing: Scores,
    rejections: Rejections,
    queue: Queue,
    spoilt: Indices,
    count: int,
    effort: int,
    losses: Losses | None = None,
) -> list[int]:
    """Plan afresh for the `spoilt`, and then reject up to `count` APs, while any has a positive score.

    Without `losses`, an AP's loss follows from its plan alone.
    """
    # Entries are (-score, -AP). The ranking feeds the heap an entry at a time, which keeps it small.
    heap, rejected = [(0.0, 0) for _ in range(0)], [NONE for _ in range(0)]
    ranked_scores, fed = queue.scores[queue.ranking], 0
    next_ap = NONE
    while True:
        if losses is None:
            for ap in spoilt:
                update_price(standing, rejections, ap)
            for changed in draw_up(packing, plans, standing.loss, spoilt, standing.price[spoilt], effort):
                _score(queue, heap, changed, standing)
        else:
            replan(packing, plans, losses, spoilt, effort)
            for changed in revalue(losses, standing, rejections, spoilt, next_ap):
                loss = loss_of(losses, changed)
                if loss != standing.loss[changed]:
                    update_price(standing, rejections, changed)
                    standing.loss[changed] = loss
                    _score(queue, heap, changed, standing)
        next_ap = NONE
        while next_ap == NONE and len(rejected) < count and (fed < len(ranked_scores) or len(heap)):
            if fed < len(ranked_scores):
                heapq.heappush(heap, (-float(ranked_scores[fed]), -int(queue.ranking[fed])))
                fed += 1
            negated_score, negated_ap = heapq.heappop(heap)
            if queue.scores[-negated_ap] == -negated_score:
                next_ap = -negated_ap
        if next_ap == NONE:
            return rejected
        note_rejection(rejections, queue.scores[next_ap])
        queue.scores[next_ap] = 0.0
        rejected.append(next_ap)
        if losses is None:
            spoilt = _others(carry_out(packing, plans, next_ap), next_ap)
        else:
            guests = guests_of(packing, next_ap)
            touched = carry_out(packing, plans, next_ap)
            spoilt = _others(touched + seat_twins(packing, plans, losses, guests, effort), next_ap)


def _score(queue: Queue, heap: list[tuple[float, int]], ap: int, standing: Scores) -> None:
    score = float((queue.bids[ap] - standing.loss[ap]) / standing.weight[ap])
    if score > 0 and score != queue.scores[ap]:
        heapq.heappush(heap, (-score, -ap))
    queue.scores[ap] = score


def _others(aps: list[int], but: int) -> Indices:
    """Each once, in order. They are few, and Numba takes seconds to compile a sort."""
    found, size = np.empty(len(aps), np.intp), 0
    for ap in aps:
        place = size
        while place and found[place - 1] > ap:
            place -= 1
        if ap != but and not (place and found[place - 1] == ap):
            for later in range(size, place, -1):
                found[later] = found[later - 1]
            found[place], size = ap, size + 1
    return found[:size]


Standing = Scores
"""Its earlier name."""
