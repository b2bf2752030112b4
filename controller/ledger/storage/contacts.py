"""When each AP was last heard, and the rest of what the ledger can tell of a fleet."""

from collections.abc import Mapping
from functools import lru_cache

from sqlalchemy import Connection, delete, func, insert, select

from ap_agent import protocol
from controller.ledger.records.contacts import ApRecord, Contact, FleetRecords
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import ap_sites, aps, certificates, contacts, tokens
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
        heard = read_contacts(db, zone)
        records = {ap: ApRecord(heard.get(ap), *rest) for ap, *rest in db.execute(query)}
        return FleetRecords(ledger.now(db), records)


def read_contacts(db: Connection, zone: str) -> dict[str, Contact]:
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
        db.execute(delete(contacts).where(contacts.c.ap.in_(changed)))
        db.execute(insert(contacts), rows)


@lru_cache(maxsize=256)  # A fleet has few kinds of agent.
def _agent(stored: str | None) -> protocol.AgentInfo | None:
    return protocol.decode(protocol.AgentInfo, stored.encode()) if stored else None
