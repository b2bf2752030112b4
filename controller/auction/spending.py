"""The most that a market can cost, known before any bid is read."""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from controller.auction.market import Market
from controller.auction.problem import Floats, Indices, Problem
from controller.auction.sectors import value_bought


def most_paid(market: Market, mechanism: str) -> float:
    """Whatever the bids, all payments together are at most this, but for rounding.

    The clock shares out a sleep gain, and `optimal` may pay it whole to each AP. Only reserves bound any
    other mechanism, so there the result may be infinite.
    """
    problem = Problem.of(market)
    reserves = np.array([market.reserve_for(ap) for ap in market.aps], float)
    if mechanism not in ("clock", "optimal"):
        return math.fsum(reserves[np.unique(problem.links.ap)])

    aps, customers = _pairs(problem)
    linked, gains = np.unique(customers), problem.gain + problem.stay_gains
    relief, sleep = worth_to_sectors(problem)
    alone = np.bincount(aps, gains[customers], len(reserves)) + relief + sleep
    together = math.fsum(gains[linked])
    if sectors := problem.sectors:
        for number, mbps in sectors.offloaded_mbps(linked.tolist()).items():
            sector = sectors.terms[number]
            together += value_bought(sector if mechanism == "clock" else replace(sector, sleep=None), mbps)
        together += 0.0 if mechanism == "clock" else math.fsum(sleep)
    factors = np.array([1 + ap.advantage for ap in market.aps], float)
    return min(together * float(factors.max(initial=0)), math.fsum(np.minimum(alone * factors, reserves)))


def worth_to_sectors(problem: Problem) -> tuple[Floats, Floats]:
    """By AP, the most relief and the most sleep gain that sectors could lose without it."""
    relief, sleep = np.zeros((2, len(problem.capacity_mbps)))
    if not (sectors := problem.sectors):
        return relief, sleep
    aps, customers = _pairs(problem)
    in_range: defaultdict[tuple[int, int], float] = defaultdict(float)
    columns = (aps, sectors.of_customer[customers], sectors.traffic_mbps[customers])
    for ap, number, mbps in zip(*(column.tolist() for column in columns), strict=True):
        in_range[ap, number] += mbps
    awake = [replace(sector, sleep=None) for sector in sectors.terms]
    for (ap, number), mbps in in_range.items():
        if number >= 0 and mbps:
            relief[ap] += value_bought(awake[number], mbps)
            sleep[ap] += terms.gain if (terms := sectors.terms[number].sleep) and terms.mbps else 0.0
    return relief, sleep


def _pairs(problem: Problem) -> tuple[Indices, Indices]:
    """Each AP and customer that a usable link joins, once."""
    links, count = problem.usable_links, max(len(problem.gain), 1)
    return np.divmod(np.unique(links.ap * count + links.customer), count)
