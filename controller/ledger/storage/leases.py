"""Leases and welcomes in the ledger: granted, evidenced, and paid exactly once."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, fields, replace

import numpy as np
from sqlalchemy import Connection, Table, select, union_all

from controller.ledger.records.epochs import LeaseKey, LeaseRecord
from controller.ledger.records.settlement import Evidence, Lease, Settlement
from controller.ledger.records.trust import Reputation
from controller.ledger.storage import documents, offload
from controller.ledger.storage.bulk import delete_all, insert_all, read_columns, update_all
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.packing import read_blocks
from controller.ledger.storage.schema import TABLES, accounts, aps, blocks, leases
from controller.ledger.storage.terms import fence

_KEY = ("zone", "epoch", "ap")


def insert_leases(db: Connection, zone: str, granted: Sequence[Lease]) -> None:
    if not granted:
        return
    owner_of = select(aps.c.ap, aps.c.owner)
    owners = dict(zip(*read_columns(db, owner_of.where(aps.c.zone == zone)), strict=True))
    if moved := {lease.ap for lease in granted} - owners.keys():  # To another zone, during this close.
        owners |= dict(db.execute(owner_of.where(aps.c.ap.in_(moved))).all())
    for welcome, (journal, details) in TABLES.items():
        own = sorted((lease for lease in granted if lease.welcome == welcome), key=lambda lease: lease.ap)
        terms = [
            (zone, g.epoch, g.ap, owners[g.ap], len(g.seats), g.bid_micros, g.amount_micros) for g in own
        ]
        insert_all(db, journal, (*_KEY, "owner", "guests", "bid_micros", "amount_micros"), terms)
        whole = [(zone, g.epoch, g.ap, text) for g, text in zip(own, documents.leases_json(own), strict=True)]
        insert_all(db, details, (*_KEY, "lease"), whole)


def read_open_leases(ledger: Ledger, zone: str, since_epoch: int = 0) -> list[tuple[Lease, Evidence]]:
    """With the open welcomes."""
    queries = (
        select(table.c.lease, table.c.evidence).where(table.c.zone == zone, table.c.epoch >= since_epoch)
        for _, table in TABLES.values()
    )
    with ledger.reading() as db:
        rows = db.execute(union_all(*queries)).all()
    return [(documents.parse_lease(lease), documents.parse_evidence(evidence)) for lease, evidence in rows]


def record_delivery(
    ledger: Ledger,
    zone: str,
    term: int,
    evidence: Mapping[LeaseKey, Evidence],
    settlements: Sequence[Settlement],
    recovery_epochs: int,
    welcome: bool = False,
    period_seconds: int | None = None,
) -> list[Settlement]:
    """Keep the evidence and pay the settlements. Returns those that had not been paid before.

    With `period_seconds`, they count in their sectors' returns too.
    """
    journal, details = TABLES[welcome]
    texts = documents.evidence_json(evidence.values())
    noted = [(zone, e, ap, text) for (e, ap), text in zip(evidence, texts, strict=True)]
    offered = {(settlement.epoch, settlement.ap): settlement for settlement in settlements}
    with ledger.writing() as db:
        epoch = fence(db, zone, term)
        update_all(db, details, (*_KEY, "evidence"), noted)
        unsettled = select(details.c.epoch, details.c.ap).where(
            details.c.zone == zone, details.c.epoch.in_({e for e, _ in offered})
        )
        keys = zip(*read_columns(db, unsettled), strict=True)
        due = [offered[key] for key in sorted(keys) if key in offered]
        if due:
            _pay(db, zone, due, journal, details)
            if period_seconds:
                offload.record_payments(ledger, db, zone, due, period_seconds)
            due = _judge(db, zone, due, epoch, recovery_epochs)
    return due


def _pay(db: Connection, zone: str, due: Sequence[Settlement], journal: Table, details: Table) -> None:
    paid = [(zone, s.epoch, s.ap, s.paid_micros, s.reason, s.carried_bytes) for s in due]
    update_all(db, journal, (*_KEY, "paid_micros", "reason", "carried_bytes"), paid)
    delete_all(db, details, _KEY, [(zone, s.epoch, s.ap) for s in due])
    earned: Counter[str] = Counter()
    for settlement in due:
        earned[settlement.ap] += settlement.paid_micros
    update_all(db, aps, ("ap", "earned_micros"), list(earned.items()), add=True)


def _judge(
    db: Connection, zone: str, due: Iterable[Settlement], epoch: int, recovery_epochs: int
) -> list[Settlement]:
    """An AP that is fully trusted and has delivered, as most are, needs no write.

    One that has moved to another zone is not judged here: its reputation now counts that zone's epochs.
    """
    columns = [aps.c[field.name] for field in fields(Reputation)]
    distrusted = select(aps.c.ap, *columns).where(aps.c.zone == zone, aps.c.distrust > 0)
    known = {ap: Reputation(*values) for ap, *values in db.execute(distrusted)}
    changed: dict[str, Reputation] = {}
    judged = []
    for settlement in due:
        ap = settlement.ap
        if settlement.weight and (ap in known or settlement.shortfall > 0):
            before = known.get(ap, Reputation())
            changed[ap] = known[ap] = after = before.after(settlement, epoch, recovery_epochs)
            if after.suspended_until_epoch != before.suspended_until_epoch:
                settlement = replace(settlement, suspends_at_trust=after.trust(epoch, recovery_epochs))
        judged.append(settlement)
    rows = [(ap, zone, *astuple(reputation)) for ap, reputation in changed.items()]
    update_all(db, aps, ("ap", "zone", *(column.name for column in columns)), rows)
    return judged


def read_leases(ledger: Ledger, zone: str, epochs: Iterable[int], ap: str | None = None) -> list[LeaseRecord]:
    """Newest first. Naming the epochs lets the primary key find one AP's leases without a scan."""
    wanted = list(epochs)
    query = select(*(leases.c[field.name] for field in fields(LeaseRecord)))
    query = query.where(leases.c.zone == zone, leases.c.epoch.in_(wanted))
    names = select(accounts.c.account, accounts.c.ap).where(accounts.c.zone == zone, ~accounts.c.welcome)
    if ap is not None:
        query, names = query.where(leases.c.ap == ap), names.where(accounts.c.ap == ap)
    with ledger.reading() as db:
        records, ap_of = [LeaseRecord(*row) for row in db.execute(query)], dict(db.execute(names).all())
        own = np.array(list(ap_of), np.int64)
        for _, epoch, block in read_blocks(db, blocks.c.zone == zone, blocks.c.epoch.in_(wanted)):
            records += (
                LeaseRecord(epoch, ap_of[account], guests, bid, amount, paid, reason, carried)
                for account, reason, guests, bid, amount, paid, carried in block.entries(own)
            )
    return sorted(records, key=lambda record: (-record.epoch, record.ap))
