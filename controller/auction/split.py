"""The problem as the clock's search sees it, where there are sectors or rivals are presumed.

The search compares customers by one gain each, so it is given a rough one that includes their traffic.

A customer whose links rest on one AP's reports is split in two. Its own number keeps the links to that AP.
Its *twin* has the links to all others, and waits until that AP has left the auction or has no room for it.
So no plan of an AP can depend on what it reported.
"""

from dataclasses import dataclass

import numpy as np

from controller.auction.packing import NONE
from controller.auction.problem import Indices, Links, Problem, Upstream


@dataclass(frozen=True)
class Split:
    problem: Problem
    """Its customers are the market's, and then the twins."""
    customer: Indices
    """For each of those, its number in the market."""
    twin: Indices
    """For each, its twin or NONE."""
    host: Indices
    """For each, the AP for whose leaving it waits, or NONE."""

    @classmethod
    def of(cls, problem: Problem) -> "Split":
        links, count = problem.usable_links, len(problem.gain)
        reporter = problem.rivals.reporter if problem.rivals else np.full(count, NONE)
        at_reporter = links.ap == reporter[links.customer]
        reported = np.unique(links.customer[at_reporter])
        customer = np.append(np.arange(count), reported)
        twin = np.full(len(customer), NONE)
        twin[reported] = np.arange(count, len(customer))
        holder = np.where((twin[links.customer] == NONE) | at_reporter, links.customer, twin[links.customer])
        split = Problem(
            problem.capacity_mbps,
            problem.free_airtime,
            problem.radio_names,
            problem.demand_mbps[customer],
            problem.rough_gains[customer],
            Links(holder, links.ap, links.radio, links.airtime).where(np.argsort(holder, kind="stable")),
            problem.current_ap[customer],
            problem.current_radio[customer],
            Upstream(problem.up.capacity_mbps, problem.up.demand_mbps[customer]),
            None if problem.stay_gain is None else problem.stay_gain[customer],
        )
        return cls(split, customer, twin, np.append(np.full(count, NONE), reporter[reported]))
