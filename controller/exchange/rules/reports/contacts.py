"""Which APs have come or gone since the ledger last heard, and whose record is out of date."""

import heapq
from collections.abc import Mapping
from dataclasses import replace

from controller.ledger.records.contacts import Contact

REFRESH_SECONDS = 60.0
MOST_REFRESHED = 1000
"""In one round, so that a city's APs take turns."""


def follow_contacts(
    known: Mapping[str, Contact], bidding: Mapping[str, Contact], has_heard_all: bool
) -> dict[str, Contact]:
    """Until the controller `has_heard_all` who are online, an AP without a bid may only be late."""
    gone = (ap for ap, last in known.items() if last.online and ap not in bidding and has_heard_all)
    return {**known, **bidding, **{ap: replace(known[ap], online=False) for ap in gone}}


def worth_storing(stored: Mapping[str, Contact], latest: Mapping[str, Contact]) -> dict[str, Contact]:
    """Every change but the mere passing of time, and of the rest those that are furthest behind."""
    changed, behind = {}, []
    for ap, contact in latest.items():
        old = stored.get(ap)
        if old is None or (old.online, old.agent) != (contact.online, contact.agent):
            changed[ap] = contact
        elif contact.last_seen - old.last_seen >= REFRESH_SECONDS:
            behind.append((old.last_seen, ap))
    return changed | {ap: latest[ap] for _, ap in heapq.nsmallest(MOST_REFRESHED, behind)}
