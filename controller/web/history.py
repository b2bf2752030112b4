"""An AP's history: its leases, welcomes and lost bids in one list."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from ap_agent.protocol import MICROS
from controller.exchange.rules.reports.lost_bids import LostBids
from controller.ledger.analysis.pay import Payment
from controller.ledger.records.settlement import micros_for

_KINDS = ("lease", "unleased", "welcome")
"""Latest first: a close records the welcomes that were given before it."""


@dataclass(frozen=True, slots=True)
class Event:
    kind: Literal["lease", "welcome", "unleased"]
    epoch: int
    at: float
    """Unix time of its close."""
    reason: str | None
    """A settlement's, once there is one, or why the bid won nothing."""
    price_micros_per_hour: int | None = None
    """Its bid. Nobody bids for a welcome."""
    epochs: int = 1
    """Bids in a row that lost at one price for one reason are one event, dated by the first."""
    seconds: float | None = None
    guests: int | None = None
    amount_micros: int | None = None
    paid_micros: int | None = None


def make_history(
    payments: Iterable[Payment], lost: Iterable[LostBids], present_price: int | None
) -> list[Event]:
    """Newest first."""
    events = [
        Event(
            kind="welcome" if own.welcome else "lease",
            epoch=own.epoch,
            at=own.closed_at,
            reason=own.reason,
            price_micros_per_hour=None if own.welcome else _hourly_price(own, present_price),
            seconds=own.seconds,
            guests=own.guests,
            amount_micros=own.amount_micros,
            paid_micros=own.paid_micros,
        )
        for own in payments
    ]
    events += (
        Event("unleased", run.first_epoch, run.at, run.reason, run.price_micros_per_hour, run.epochs)
        for run in lost
    )
    return sorted(events, key=lambda event: (-event.epoch, _KINDS.index(event.kind)))


def _hourly_price(lease: Payment, present_price: int | None) -> int:
    """The ledger rounds a bid to the epoch, which must not look like a change of price."""
    if present_price is not None and micros_for(present_price / MICROS, lease.seconds) == lease.bid_micros:
        return present_price
    return round(lease.bid_micros * 3600 / lease.seconds)
