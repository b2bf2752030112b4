"""The demand that the operator has declared, kept until it lapses so that a restart loses none."""

from collections.abc import Mapping
from dataclasses import replace

from sqlalchemy import delete, insert, select

from controller.files.demand import DEMAND, Demand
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
        gone = declarations.c.customer.in_(changed) | (declarations.c.expires_at <= now)
        db.execute(delete(declarations).where(declarations.c.zone == zone, gone))
        rows = [
            {"zone": zone, "customer": demand.id, "demand": _stored(demand), "expires_at": now + seconds}
            for demand, seconds in filter(None, changed.values())
        ]
        if rows:
            db.execute(insert(declarations), rows)


def forget_declarations(ledger: Ledger, zone: str) -> None:
    with ledger.writing() as db:
        db.execute(delete(declarations).where(declarations.c.zone == zone))


def _stored(demand: Demand) -> str:
    """Where a customer is goes stale in minutes, and is not to be kept."""
    seconds = min(demand.ttl_seconds, DAY_SECONDS)
    kept = replace(demand, scan=(), latitude=None, longitude=None, ttl_seconds=seconds)
    return DEMAND.dump_json(kept, exclude_defaults=True).decode()
