"""The demand that the operator has declared, kept until it lapses so that a restart loses none."""

from collections.abc import Mapping
from dataclasses import replace

from sqlalchemy import delete, select

from controller.files.demand import DEMAND, Demand
from controller.ledger.storage.bulk import delete_all, insert_all
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import DAY_SECONDS, declarations


def read_declarations(ledger: Ledger, zone: str) -> list[tuple[Demand, float]]:
    """Each with the seconds that it has left."""
    with ledger.reading() as db:
        now = ledger.now(db)
        live = select(declarations).where(declarations.c.zone == zone, declarations.c.expires_at > now)
        return [(DEMAND.validate_json(row.demand), row.expires_at - now) for row in db.execute(live)]


def record_declarations(
    ledger: Ledger, zone: str, changed: Mapping[str, tuple[Demand, float] | None]
) -> None:
    """By customer, as they are read. None withdraws one. Whatever has lapsed is deleted too."""
    with ledger.writing() as db:
        now = ledger.now(db)
        db.execute(delete(declarations).where(declarations.c.expires_at <= now))
        delete_all(db, declarations, ["zone", "customer"], [(zone, customer) for customer in changed])
        declared = filter(None, changed.values())
        rows = [(zone, demand.id, _stored(demand), now + seconds) for demand, seconds in declared]
        insert_all(db, declarations, declarations.c.keys(), rows)


def forget_declarations(ledger: Ledger, zone: str) -> None:
    with ledger.writing() as db:
        db.execute(delete(declarations).where(declarations.c.zone == zone))


def _stored(demand: Demand) -> str:
    """Where a customer is goes stale in minutes, and is not to be kept."""
    if demand.ttl_seconds > DAY_SECONDS:  # A peer's copy can be, by rounding, and could not be read back.
        demand = replace(demand, ttl_seconds=DAY_SECONDS)
    return DEMAND.dump_json(demand, exclude={"scan", "latitude", "longitude"}, exclude_defaults=True).decode()
