"""When each AP was last heard, and the rest of what the ledger can tell of a fleet."""

from collections.abc import Mapping
from functools import lru_cache

from sqlalchemy import Connection, bindparam, delete, func, insert, select

from ap_agent import protocol
from controller.ledger.records.contacts import ApRecord, Contact, FleetCounts, FleetRecords
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import DAY_SECONDS, ap_sites, aps, certificates, contacts, tokens
from controller.ledger.storage.terms import fence


def read_fleet(ledger: Ledger, zone: str) -> FleetRecords:
    newest = (
        select(certificates.c.key_sha256, func.max(certificates.c.expires_at).label("expires_at"))
        .group_by(certificates.c.key_sha256)
        .subquery()
    )
    query = (
        select(aps.c.ap, newest.c.expires_at, tokens.c.expires_at, ap_sites.c.sector)
        .outerjoin_from(aps, newest, newest.c.key_sha256 == aps.c.key_sha256)
        .outerjoin(tokens, tokens.c.ap == aps.c.ap)
        .outerjoin(ap_sites, ap_sites.c.ap == aps.c.ap)
        .where(aps.c.zone == zone)
    )
    with ledger.reading() as db:
        heard = _contacts(db, zone)
        records = {ap: ApRecord(heard.get(ap), *rest) for ap, *rest in db.execute(query)}
        return FleetRecords(ledger.now(db), records)


def read_time(ledger: Ledger) -> float:
    with ledger.reading() as db:
        return ledger.now(db)


def count_fleet(ledger: Ledger, zone: str, listening_since: float) -> FleetCounts:
    """An AP that enrolled and was never heard has been offline for as long as anybody has listened."""
    is_offline = contacts.c.online.is_not(True)
    last_seen = func.coalesce(contacts.c.last_seen, listening_since)
    has_joined = aps.c.key_sha256.is_not(None) | contacts.c.ap.is_not(None)
    with ledger.reading() as db:
        for_a_day = is_offline & (last_seen <= ledger.now(db) - DAY_SECONDS)
        query = (
            select(func.count(), func.count().filter(is_offline), func.count().filter(for_a_day))
            .outerjoin_from(aps, contacts, contacts.c.ap == aps.c.ap)
            .where(aps.c.zone == zone, has_joined, ~aps.c.revoked, ~aps.c.drained)
        )
        return FleetCounts(*db.execute(query).one())


def read_contacts(ledger: Ledger, zone: str) -> dict[str, Contact]:
    with ledger.reading() as db:
        return _contacts(db, zone)


def _contacts(db: Connection, zone: str) -> dict[str, Contact]:
    query = select(contacts).join(aps, aps.c.ap == contacts.c.ap).where(aps.c.zone == zone)
    return {row.ap: Contact(row.last_seen, row.online, _agent(row.agent)) for row in db.execute(query)}


def record_contacts(ledger: Ledger, zone: str, term: int, changed: Mapping[str, Contact]) -> None:
    rows = [
        {
            "ap": ap,
            "last_seen": contact.last_seen,
            "online": contact.online,
            "agent": contact.agent and protocol.encode(contact.agent).decode(),
        }
        for ap, contact in changed.items()
    ]
    with ledger.writing() as db:
        fence(db, zone, term)
        db.execute(
            delete(contacts).where(contacts.c.ap == bindparam("name")), [{"name": ap} for ap in changed]
        )
        db.execute(insert(contacts), rows)


@lru_cache(maxsize=256)  # A fleet has few kinds of agent.
def _agent(stored: str | None) -> protocol.AgentInfo | None:
    return protocol.decode(protocol.AgentInfo, stored.encode()) if stored else None
