"""Bids that never arrived. A broker whose queue is full drops them and tells nobody."""

from ap_agent.protocol import Bid

MOST_PER_GAP = 4
"""An AP numbers its own bids, so one gap may count for only so many."""


def lost_between(earlier: Bid, later: Bid) -> int:
    """An agent numbers its bids one by one from each start."""
    gap = later.sequence - earlier.sequence - 1 if later.boot_id == earlier.boot_id else 0
    return max(0, min(gap, MOST_PER_GAP))
