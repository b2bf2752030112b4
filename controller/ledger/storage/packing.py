"""Moving settled epochs out of the journal, which has a row for each lease, into blocks and daily totals.

Each step is one transaction, so a lease is always in the journal or in a block, and never in both. Every
reader looks in both, so the ledger is right however far packing has got.
"""

import itertools
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Double,
    Table,
    and_,
    cast,
    delete,
    func,
    insert,
    literal,
    select,
)

from controller.files import InputError
from controller.ledger.storage import blocks as block_form
from controller.ledger.storage.blocks import Block, Entry, Sum
from controller.ledger.storage.bulk import read_columns
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import DAY_SECONDS, TABLES, accounts, blocks, epochs, totals, zones

STEP_ROWS = 20_000
"""A step takes no more epochs once it has this many rows, but two if it can, so that a backlog shrinks."""
_STEP_EPOCHS = 200


def pack(ledger: Ledger, zone: str) -> int:
    """Pack the zone's oldest settled epochs, and return how many epochs that passed."""
    with ledger.writing() as db:
        if not ledger.try_lock(db, f"packing {zone}"):
            return 0
        day, span = _next_step(db, zone, _waiting(db, zone))
        if not span:
            return 0
        rows = [row for welcome in TABLES for row in _entries(db, zone, span, welcome)]
        if not rows or None in map(itemgetter(2), rows):
            return 0  # The books do not balance, and `imbalances` says why. Nothing is hidden in a block.
        rows.sort(key=itemgetter(0))
        packed = [
            {"zone": zone, "epoch": epoch, "entries": _packed([row[1:] for row in own], zone, epoch)}
            for epoch, own in itertools.groupby(rows, itemgetter(0))
        ]
        db.execute(insert(blocks), packed)
        for welcome, (journal, _) in TABLES.items():
            _add_to_totals(ledger, db, day, zone, span, welcome)
            db.execute(delete(journal).where(_within(journal, zone, span)))
    return len(span)


def backlog(ledger: Ledger) -> dict[str, range]:
    """For each zone, the epochs that have settled and are not yet packed."""
    with ledger.reading() as db:
        return {
            zone: _waiting(db, zone) for zone in db.scalars(select(zones.c.zone).order_by(zones.c.zone)).all()
        }


def read_blocks(db: Connection, *conditions: ColumnElement[bool]) -> Iterator[tuple[str, int, Block]]:
    """Each with its zone and epoch. The conditions may be on `blocks` or `epochs`."""
    query = select(blocks).join(
        epochs, and_(epochs.c.zone == blocks.c.zone, epochs.c.epoch == blocks.c.epoch)
    )
    with db.execute(query.where(*conditions).execution_options(yield_per=100)) as rows:
        for zone, epoch, packed in rows:
            yield zone, epoch, block_form.unpack(packed, zone, epoch)


def _waiting(db: Connection, zone: str) -> range:
    """From the journal's first epoch up to the first that has something unsettled."""

    def first(table: Table) -> ColumnElement[Any]:
        return select(func.min(table.c.epoch)).where(table.c.zone == zone).scalar_subquery()

    journals, details = zip(*TABLES.values(), strict=True)
    query = select(*map(first, journals), *map(first, details), zones.c.epoch + 1).where(zones.c.zone == zone)
    found = db.execute(query).first() or ()
    starts, stops = ([n for n in part if n is not None] for part in (found[:2], found[2:]))
    stop = min(stops, default=0)
    return range(min(starts, default=stop), stop)


def _next_step(db: Connection, zone: str, waiting: range) -> tuple[int, range]:
    """The first of these epochs, all of one day, and that day."""
    if not waiting:
        return 0, waiting
    sizes = select(epochs.c.epoch, epochs.c.closed_at, epochs.c.winners + epochs.c.welcomes)
    found = db.execute(sizes.where(_within(epochs, zone, waiting[:_STEP_EPOCHS])).order_by(epochs.c.epoch))
    day = count = rows = 0
    for epoch, closed_at, size in found.all():
        day = day if count else int(closed_at // DAY_SECONDS)
        if epoch != waiting[count] or closed_at // DAY_SECONDS != day or (rows >= STEP_ROWS and count >= 2):
            break
        count, rows = count + 1, rows + size
    return day, waiting[:count]


def _within(table: Table, zone: str, span: range) -> ColumnElement[bool]:
    return and_(table.c.zone == zone, table.c.epoch >= span.start, table.c.epoch < span.stop)


def _is_account_of(welcome: bool) -> ColumnElement[bool]:
    same = (accounts.c[name] == TABLES[welcome][0].c[name] for name in ("zone", "ap", "owner"))
    return and_(*same, accounts.c.welcome == welcome)


def _entries(db: Connection, zone: str, span: range, welcome: bool) -> Iterator[tuple[Any, ...]]:
    """Each row's epoch and then its Entry, having opened any account that is new."""
    journal = TABLES[welcome][0]
    joined, wanted = journal.outerjoin(accounts, _is_account_of(welcome)), _within(journal, zone, span)
    figures = (journal.c[name] for name in Entry._fields[1:])
    query = select(journal.c.epoch, accounts.c.account, *figures).select_from(joined).where(wanted)
    columns = read_columns(db, query)
    if None in columns[1]:
        new = select(journal.c.zone, journal.c.ap, journal.c.owner, literal(welcome)).select_from(joined)
        new = new.where(wanted, accounts.c.account.is_(None)).distinct().order_by(journal.c.ap)
        db.execute(insert(accounts).from_select(["zone", "ap", "owner", "welcome"], new))
        columns = read_columns(db, query)
    return zip(*columns, strict=True)


def _packed(entries: Sequence[Sequence[object]], zone: str, epoch: int) -> bytes:
    """It is about to be the only record, so it is read back first."""
    block = block_form.block_of(entries)
    again = block_form.unpack(packed := block_form.pack(block), zone, epoch)
    if not all((getattr(block, name) == getattr(again, name)).all() for name in Entry._fields):
        raise InputError(f"the leases of epoch {zone} {epoch} changed in packing, so they stay as they are")
    return packed


def _add_to_totals(ledger: Ledger, db: Connection, day: int, zone: str, span: range, welcome: bool) -> None:
    """The database adds up the journal's rows itself, so the totals are a check on the blocks."""
    journal = TABLES[welcome][0]
    sums = (func.sum(journal.c[name]) for name in ("guests", "amount_micros", "paid_micros"))
    carried = func.sum(cast(journal.c.carried_bytes, Double))
    key = (accounts.c.account, journal.c.reason)
    query = select(literal(day), *key, func.count(), *sums, carried)
    query = query.join_from(journal, accounts, _is_account_of(welcome)).where(_within(journal, zone, span))
    db.execute(ledger.insert_or_add(totals, Sum._fields, query.group_by(*key)))
