"""Leases and welcomes in the ledger: granted, evidenced, and paid exactly once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace

from pydantic import TypeAdapter
from sqlalchemy import Connection, Table, and_, bindparam, delete, select, union_all, update
from sqlalchemy.sql.elements import ColumnElement

from controller.ledger.database import Ledger, insert_all
from controller.ledger.schema import aps, leases, open_leases, open_welcomes, welcomes
from controller.ledger.settlement import Evidence, Lease, Settlement
from controller.ledger.terms import fence
from controller.ledger.trust import Reputation

LeaseKey = tuple[int, str]
"""An epoch and an AP."""

TABLES = {False: (leases, open_leases), True: (welcomes, open_welcomes)}
"""By `Lease.welcome`: the permanent record, and what is kept until settlement."""

_LEASE = TypeAdapter(Lease)
_EVIDENCE = TypeAdapter(Evidence)


@dataclass(frozen=True, slots=True)
class LeaseRecord:
    epoch: int
    ap: str
    guests: int
    bid_micros: int
    amount_micros: int
    paid_micros: int | None
    reason: str | None
    carried_bytes: int | None


def insert_leases(db: Connection, zone: str, granted: Sequence[Lease]) -> None:
    if not granted:
        return
    owner_of = select(aps.c.ap, aps.c.owner)
    owners = dict(db.execute(owner_of.where(aps.c.zone == zone)).all())
    if moved := {lease.ap for lease in granted} - owners.keys():  # To another zone, during this close.
        owners |= dict(db.execute(owner_of.where(aps.c.ap.in_(moved))).all())
    rows: dict[Table, list[Mapping[str, object]]] = {table: [] for pair in TABLES.values() for table in pair}
    for lease in granted:
        records, details = TABLES[lease.welcome]
        key = {"zone": zone, "epoch": lease.epoch, "ap": lease.ap}
        money = {"bid_micros": lease.bid_micros, "amount_micros": lease.amount_micros}
        rows[records].append(key | money | {"owner": owners[lease.ap], "guests": len(lease.seats)})
        rows[details].append(key | {"lease": _LEASE.dump_json(lease, exclude_defaults=True).decode()})
    for table, new in rows.items():
        insert_all(db, table, new)


def read_open_leases(ledger: Ledger, zone: str, since_epoch: int = 0) -> list[tuple[Lease, Evidence]]:
    """With the open welcomes."""
    queries = (
        select(table.c.lease, table.c.evidence).where(table.c.zone == zone, table.c.epoch >= since_epoch)
        for _, table in TABLES.values()
    )
    with ledger.reading() as db:
        rows = db.execute(union_all(*queries)).all()
    return [
        (_LEASE.validate_json(lease), _EVIDENCE.validate_json(evidence or "{}")) for lease, evidence in rows
    ]


def record_delivery(
    ledger: Ledger,
    zone: str,
    term: int,
    evidence: Mapping[LeaseKey, Evidence],
    settlements: Sequence[Settlement],
    recovery_epochs: int,
    welcome: bool = False,
) -> list[Settlement]:
    """Keep the evidence and pay the settlements. Returns those that had not been paid before."""
    records, details = TABLES[welcome]
    noted = [
        {"e": epoch, "a": ap, "evidence": _EVIDENCE.dump_json(item, exclude_defaults=True).decode()}
        for (epoch, ap), item in evidence.items()
    ]
    with ledger.writing() as db:
        epoch = fence(db, zone, term)
        if noted:
            db.execute(update(details).where(_one(details, zone)), noted)
        unsettled = db.execute(select(details.c.epoch, details.c.ap).where(details.c.zone == zone))
        offered = {(settlement.epoch, settlement.ap): settlement for settlement in settlements}
        due = [offered[key] for key in sorted(offered.keys() & {(e, ap) for e, ap in unsettled})]
        if due:
            _pay(db, zone, due, records, details)
            due = _judge(db, zone, due, epoch, recovery_epochs)
    return due


def _one(table: Table, zone: str) -> ColumnElement[bool]:
    return and_(table.c.zone == zone, table.c.epoch == bindparam("e"), table.c.ap == bindparam("a"))


def _pay(db: Connection, zone: str, due: Sequence[Settlement], records: Table, details: Table) -> None:
    paid = [
        {
            "e": s.epoch,
            "a": s.ap,
            "paid_micros": s.paid_micros,
            "reason": s.reason,
            "carried_bytes": s.carried_bytes,
        }
        for s in due
    ]
    db.execute(update(records).where(_one(records, zone)), paid)
    db.execute(delete(details).where(_one(details, zone)), [{"e": s.epoch, "a": s.ap} for s in due])
    credit = (
        update(aps)
        .where(aps.c.ap == bindparam("a"))
        .values(earned_micros=aps.c.earned_micros + bindparam("n"))
    )
    db.execute(credit, [{"a": s.ap, "n": s.paid_micros} for s in due])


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
    if changed:
        rows = [{"a": ap, **asdict(reputation)} for ap, reputation in changed.items()]
        db.execute(update(aps).where(aps.c.ap == bindparam("a"), aps.c.zone == zone), rows)
    return judged


def read_leases(ledger: Ledger, zone: str, epochs: Iterable[int], ap: str | None = None) -> list[LeaseRecord]:
    """Newest first. Naming the epochs lets the primary key find one AP's leases without a scan."""
    query = select(*(leases.c[field.name] for field in fields(LeaseRecord)))
    query = query.where(leases.c.zone == zone, leases.c.epoch.in_(list(epochs)))
    if ap is not None:
        query = query.where(leases.c.ap == ap)
    with ledger.reading() as db:
        return [LeaseRecord(*row) for row in db.execute(query.order_by(leases.c.epoch.desc(), leases.c.ap))]
