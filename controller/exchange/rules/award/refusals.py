"""Telling an AP why its bid was not believed."""

from ap_agent.protocol import Directive
from controller.exchange.rules.market.freeze import Books, Frozen
from controller.exchange.rules.market.screening import STRANGERS
from controller.ledger.records.epochs import Standing
from controller.settings.model import MarketSettings


def refusals(
    term: int, books: Books, frozen: Frozen, standing: Standing, rules: MarketSettings
) -> dict[str, Directive]:
    """Each grants nothing and settles nothing, so the AP keeps its accounts of earlier leases."""
    return {
        ap: Directive(
            term=term,
            epoch=standing.last_epoch + 1,
            boot_id=books.offers[ap].bid.boot_id,
            bid_sequence=books.offers[ap].bid.sequence,
            bid_age_seconds=round(books.now - books.offers[ap].received_at, 4),
            epoch_seconds=rules.epoch_seconds,
            grace_seconds=rules.grace,
            currency=rules.currency,
            earned_micros=standing.members[ap].earned_micros if ap in standing.members else 0,
            shut=reason,
        )
        for ap, reason in frozen.left_out.items()
        if reason in STRANGERS
    }
