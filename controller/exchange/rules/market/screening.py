"""Which bidders are who they say they are, and which of those may win."""

from collections.abc import Mapping
from typing import Literal

from controller.exchange.rules.intake.book import Offer
from controller.ledger.records.members import MAX_BSSIDS, Member

Exclusion = Literal[
    "not-enrolled",
    "revoked",
    "bssid-taken",
    "too-many-bssids",
    "drained",
    "suspended",
    "invented-guest",
    "nothing-offered",
    "no-customer-in-range",
    "sector-idle",
    "agent-fault",
]

STRANGERS: frozenset[Exclusion] = frozenset({"not-enrolled", "revoked", "bssid-taken", "too-many-bssids"})
"""Nothing in such a bid is believed, and its directive says only why."""
SHUT_OUT: frozenset[Exclusion] = frozenset({"drained", "suspended", "invented-guest", "sector-idle"})
"""Such an AP is told to welcome nobody."""
OFFERING_NOTHING: frozenset[Exclusion] = frozenset({"nothing-offered", "agent-fault"})
"""The market treats them alike, since only the AP's own word tells them apart."""


def unclaimed(
    offers: Mapping[str, Offer], members: Mapping[str, Member], enrolment_required: bool
) -> dict[str, list[str]]:
    """The APs to register and the BSSIDs to bind to them, before their bids can count."""
    wanted = {}
    for ap, offer in offers.items():
        member = members.get(ap)
        if (member and member.revoked) or (enrolment_required and not (member and member.enrolled)):
            continue
        new = [radio.bssid for radio in offer.bid.radios if not member or radio.bssid not in member.bssids]
        if not member or (new and len(member.bssids) < MAX_BSSIDS):
            wanted[ap] = new
    return wanted


def screen(offer: Offer, member: Member | None, epoch: int, enrolment_required: bool) -> Exclusion | None:
    if member and member.revoked:
        return "revoked"
    if member is None or (enrolment_required and not member.enrolled):
        return "not-enrolled"
    if any(radio.bssid not in member.bssids for radio in offer.bid.radios):
        return "too-many-bssids" if len(member.bssids) >= MAX_BSSIDS else "bssid-taken"
    if member.drained:
        return "drained"
    if member.reputation.suspended(epoch):
        return "suspended"
    if not (offer.bid.capacity_mbps and offer.bid.radios):
        faults = offer.bid.agent.faults if offer.bid.agent else ()
        return "agent-fault" if any(fault.stops_offer for fault in faults) else "nothing-offered"
    return None
