"""A deferred-acceptance auction: reject the AP that is least worth its bid, until all are worth it."""

import heapq
import math
from bisect import bisect_left

import numpy as np

from controller.auction.packing import Move, Packing
from controller.auction.problem import Award, Floats, Problem

_EFFORT = 12


def run(problem: Problem, bids: Floats) -> Award:
    links = problem.usable_links
    packing = Packing(problem, links)
    for customer in np.argsort(-problem.gain, kind="stable").tolist():
        for mover, seat in packing.chain(customer, set(), _EFFORT):
            packing.move(mover, seat)
    reach: list[list[int]] = [[] for _ in bids]
    for customer, ap in zip(links.customer.tolist(), links.ap.tolist(), strict=True):
        reach[ap].append(customer)
    active = {ap for ap in range(len(bids)) if reach[ap]}
    weight = [math.sqrt(len(customers)) for customers in reach]
    plans: dict[int, list[Move]] = {}
    loss, score, since = [0.0] * len(bids), [0.0] * len(bids), [0] * len(bids)
    price = [math.inf] * len(bids)
    watchers: list[set[int]] = [set() for _ in bids]
    heap: list[tuple[float, int]] = []
    times: list[int] = []
    lows: list[float] = []
    now = 0

    def settle(ap: int) -> None:
        if (k := bisect_left(times, since[ap])) < len(times):
            price[ap] = min(price[ap], loss[ap] + weight[ap] * lows[k])
        since[ap] = now

    def replan(ap: int) -> None:
        settle(ap)
        plans[ap], undo, loss[ap] = [], [], 0.0
        watchers[ap].add(ap)
        for customer in list(packing.guests[ap]):
            seen = {ap}
            moves: list[Move] = [*packing.chain(customer, seen, _EFFORT)]
            if not moves:
                loss[ap] += packing.gain[customer]
                moves = [(customer, None)]
            for mover, seat in moves:
                undo.append((mover, packing.seat[mover]))
                packing.move(mover, seat)
                if seat:
                    seen.add(seat[0])
            for other in seen:
                watchers[other].add(ap)
            plans[ap] += moves
        for move in reversed(undo):
            packing.move(*move)
        score[ap] = (float(bids[ap]) - loss[ap]) / weight[ap]
        heapq.heappush(heap, (-score[ap], ap))

    for ap in sorted(active):
        replan(ap)
    while heap and heap[0][0] < 0:
        negated, ap = heapq.heappop(heap)
        if ap not in active or -negated != score[ap]:
            continue
        while lows and lows[-1] >= score[ap]:
            lows.pop()
            times.pop()
        times.append(now)
        lows.append(score[ap])
        now += 1
        active.remove(ap)
        for customer in reach[ap]:
            packing.options[customer] = [seat for seat in packing.options[customer] if seat[0] != ap]
        stale = set(watchers[ap])
        for mover, to in plans[ap]:
            packing.move(mover, to)
            if to:
                stale |= watchers[to[0]]
                watchers[to[0]] = set()
        for other in sorted(stale & active):
            replan(other)
    for ap in active:
        settle(ap)
    return Award({ap: min(price[ap], loss[ap]) for ap in active}, packing.seated())
