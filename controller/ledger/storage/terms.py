"""Who leads each zone. The database decides, by compare-and-set on one row."""

from dataclasses import dataclass

from sqlalchemy import Connection, select, update

from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import zones


class DeposedError(Exception):
    """Another controller has begun a later term. Nothing was written."""


@dataclass(frozen=True, slots=True)
class Pulse:
    term: int
    leader: str | None
    heartbeat: int
    epoch: int


def read_pulse(ledger: Ledger, zone: str) -> Pulse:
    query = select(zones.c.term, zones.c.leader, zones.c.heartbeat, zones.c.epoch).where(zones.c.zone == zone)
    with ledger.reading() as db:
        row = db.execute(query).first()
    return Pulse(*row) if row else Pulse(0, None, 0, 0)


def take_over(ledger: Ledger, zone: str, seen: Pulse, leader: str) -> int | None:
    """Begin the next term, unless the zone has shown life since `seen`."""
    unchanged = (zones.c.zone == zone, zones.c.term == seen.term, zones.c.heartbeat == seen.heartbeat)
    with ledger.writing() as db:
        db.execute(ledger.insert_if_absent(zones), {"zone": zone})
        won = db.execute(update(zones).where(*unchanged).values(term=seen.term + 1, leader=leader)).rowcount
    return seen.term + 1 if won else None


def beat(ledger: Ledger, zone: str, term: int) -> None:
    with ledger.writing() as db:
        fence(db, zone, term)


def resign(ledger: Ledger, zone: str, term: int) -> None:
    with ledger.writing() as db:
        db.execute(update(zones).where(zones.c.zone == zone, zones.c.term == term).values(leader=None))


def fence(db: Connection, zone: str, term: int) -> int:
    """Open each of a leader's transactions, and return the zone's last epoch.

    It locks the zone's row, so no new term can begin until the transaction ends.
    """
    held = update(zones).where(zones.c.zone == zone, zones.c.term == term)
    epoch: int | None = db.scalar(held.values(heartbeat=zones.c.heartbeat + 1).returning(zones.c.epoch))
    if epoch is None:
        raise DeposedError
    return epoch
