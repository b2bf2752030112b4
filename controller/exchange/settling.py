"""Paying what is due, half an epoch after each close. The simulation runs this too."""

import asyncio

import structlog

from controller.exchange.metrics import Metrics
from controller.exchange.rules.zone import Zone
from controller.ledger.records.settlement import Settlement
from controller.ledger.storage import epochs, leases
from controller.ledger.storage.database import Ledger
from controller.settings import Settings

log = structlog.get_logger()

EXPIRE_BYTES = 8_000_000
"""Of markets in an epoch, or two markets if that is more. SQLite writes over all that it deletes."""


async def settle_due(
    zone: Zone, term: int, settings: Settings, ledger: Ledger, metrics: Metrics
) -> list[Settlement]:
    """Store the evidence gathered, pay what is due, and tidy the ledger. Returns what was paid."""
    rules, paid = settings.settlement, []
    period = settings.cells.load_seconds if settings.cells else None
    for book, welcome in ((zone.leases, False), (zone.welcomes, True)):
        due, evidence = book.due(zone.epoch, rules.deadline_epochs), book.unstored()
        for settlement in due:
            evidence.pop((settlement.epoch, settlement.ap), None)
        if welcome and not (due or evidence):
            continue
        book.being_paid = {(settlement.epoch, settlement.ap) for settlement in due}
        try:
            settled = await asyncio.to_thread(
                leases.record_delivery,
                ledger,
                zone.name,
                term,
                evidence,
                due,
                rules.recovery_epochs,
                welcome,
                period,
            )
        finally:
            book.being_paid = ()
        book.recorded(evidence, due)
        for settlement in settled:
            metrics.record_settlement(zone.name, settlement)
            if (trust := settlement.suspends_at_trust) is not None:
                facts = {"ap": settlement.ap, "trust": trust, "epochs": rules.recovery_epochs}
                log.warning("ap_suspended", zone=zone.name, **facts, last_reason=settlement.reason)
        paid += settled
    metrics.record_failing(zone.name, paid)
    await asyncio.to_thread(
        epochs.compact, ledger, zone.name, settings.ledger.keep_markets_hours * 3600, EXPIRE_BYTES
    )
    await asyncio.to_thread(ledger.checkpoint)
    return paid
