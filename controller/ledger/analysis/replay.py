"""Checking a stored epoch, and explaining it to one owner. Pure."""

import math
from collections.abc import Sequence

from controller.auction.audit import threshold
from controller.auction.check import violations
from controller.auction.market import Market
from controller.auction.mechanisms import MECHANISMS, clear
from controller.auction.sectors import value_bought
from controller.files import InputError
from controller.ledger.billing.statements import money
from controller.ledger.records.epochs import EpochSummary, LeaseRecord
from controller.ledger.records.members import MAX_BSSIDS
from controller.ledger.records.settlement import micros_for
from controller.ledger.storage.archive import Archive

_LEFT_OUT = {
    "not-enrolled": "it was not enrolled in this zone",
    "revoked": "it had been revoked",
    "bssid-taken": "it named a BSSID that belongs to another AP",
    "too-many-bssids": f"it named a new BSSID, and already has the {MAX_BSSIDS} that one AP may",
    "drained": "the operator had drained it",
    "suspended": "it was suspended for delivering less than it had offered",
    "nothing-offered": "it offered no capacity: it was paused, at a limit, or its line was busy, "
    "or it had a fault and an agent too old to report one",
    "agent-fault": "a fault on the router stopped it from offering anything; `airlease-agent doctor` names "
    "any that remains",
    "invented-guest": "it named a guest who, by the gateway, had not signed in there",
    "no-customer-in-range": "no customer whom the operator wanted to offload was in its range",
    "sector-idle": "your sector needed nothing",
}


def own_mechanism(summary: EpochSummary) -> str:
    """The one that cleared the epoch, which may have been registered by a program of the operator's."""
    if summary.mechanism not in MECHANISMS:
        raise InputError(
            f"epoch {summary.epoch} was cleared by the mechanism {summary.mechanism}, which is not "
            "installed here; use the program that registers it"
        )
    return summary.mechanism


def discrepancies(summary: EpochSummary, archive: Archive, leases: Sequence[LeaseRecord]) -> list[str]:
    """Empty when clearing the market again gives the stored outcome, and the leases follow from it."""
    stored = archive.outcome
    found = violations(archive.market, stored)
    paid = {winner.ap: winner.payment for winner in stored.winners}
    agreed = {
        ap: micros_for(payment, summary.seconds) for ap, payment in paid.items() if summary.mode == "live"
    }
    if agreed != {lease.ap: lease.amount_micros for lease in leases}:
        found.append("the leases do not match the stored outcome")

    again = clear(archive.market, own_mechanism(summary), version=summary.mechanism_version)
    repaid = {winner.ap: winner.payment for winner in again.winners}
    differing = [
        ap
        for ap in sorted(paid | repaid)
        if not math.isclose(paid.get(ap, -1), repaid.get(ap, -1), abs_tol=1e-9)
    ]
    if differing:
        found.append(f"cleared again, {len(differing)} APs fare differently, the first being {differing[0]}")
    elif set(again.assignments) != set(stored.assignments):
        found.append("cleared again, customers are assigned differently")
    if found and (version := again.version) != summary.mechanism_version:
        found.append(
            f"it was cleared by version {summary.mechanism_version} of {summary.mechanism}, "
            f"and this is version {version}"
        )
    return found


def _needed_nothing(market: Market, ap: str) -> bool:
    """Whether its customers have sectors and no gain, and none of those sectors would pay for any traffic."""
    in_range = {link.customer for link in market.links if link.ap == ap}
    customers = [customer for customer in market.customers if customer.id in in_range]
    sectors = {customer.sector for customer in customers} - {None}
    return (
        bool(sectors)
        and not any(map(market.gain_of, customers))
        and not any(value_bought(sector, math.inf) for sector in market.sectors if sector.id in sectors)
    )


def explain(
    ap: str, summary: EpochSummary, archive: Archive, lease: LeaseRecord | None, currency: str
) -> list[str]:
    """In terms that give away no customer, and no other AP's bid."""
    if ap in archive.left_out:
        reason = "the market was paused" if summary.mode == "paused" else _LEFT_OUT[archive.left_out[ap]]
        return [f"{ap} took no part: {reason}."]
    market = archive.market
    entry = next((entry for entry in market.aps if entry.id == ap), None)
    if entry is None:
        return [f"{ap} took no part: no bid of its own was in the book at the close."]

    def hourly(price: float) -> str:
        return f"{price:.6f} {currency} an hour"

    in_range = len({link.customer for link in market.links if link.ap == ap})
    lines = [
        f"{ap} asked {hourly(entry.bid)} for {entry.capacity_mbps:g} Mbit/s. Customers in range: {in_range}."
    ]
    if entry.advantage:
        why = "as the incumbent" if entry.advantage > 0 else "for earlier shortfalls"
        lines.append(f"It competed as if it had asked {hourly(entry.bid / (1 + entry.advantage))}, {why}.")
    if ap in market.stay_gains() and (
        present := sum(customer.current_ap == ap for customer in market.customers)
    ):
        lines.append(f"Customers already there, whom the operator would rather not move: {present}.")
    payment = next((winner.payment for winner in archive.outcome.winners if winner.ap == ap), None)
    if payment is not None:
        guests = sum(assignment.ap == ap for assignment in archive.outcome.assignments)
        meaning = (
            ", the most that it could have asked and still won"
            if MECHANISMS[summary.mechanism].truthful
            else ""
        )
        lines.append(f"It won at {hourly(payment)}{meaning}. Guests: {guests}.")
    elif _needed_nothing(market, ap):
        lines.append("It was not leased: your sector needed nothing.")
    elif (highest := threshold(market, ap, summary.mechanism, summary.mechanism_version)) is None:
        lines.append(
            "It lost, and would have at any price: its customers did not fit it, "
            "or others served them for nothing."
        )
    else:
        over = entry.bid > market.reserve_for(entry)
        lines.append(
            f"It lost{', asking more than the reserve price' if over else ''}. "
            f"It would have won below {hourly(highest)}."
        )
    if lease:
        settled = (
            "not yet settled"
            if lease.paid_micros is None
            else f"paid {money(lease.paid_micros)} ({lease.reason})"
        )
        lines.append(
            f"The {summary.seconds:g} s lease was agreed at {money(lease.amount_micros)} {currency}, "
            f"and {settled}."
        )
    return lines
