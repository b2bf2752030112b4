"""How long each AP was leased. The books count leases, each of which lasts as long as its epoch."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from sqlalchemy import ColumnElement, Connection, and_, func, select

from controller.ledger.billing.lines import between
from controller.ledger.storage.owners import spans_of_ownership
from controller.ledger.storage.packing import read_blocks
from controller.ledger.storage.schema import DAY_SECONDS, accounts, epochs, leases, totals


def leased_seconds(db: Connection, start: float, end: float) -> dict[tuple[str, str], float]:
    """By owner and AP, between two midnights, either of which may be infinite. Welcomes are left out."""
    leased: dict[tuple[str, str], float] = defaultdict(float)
    for first, stop, passed in spans_of_ownership(db, start, end):
        for owner, ap, seconds in (*_packed(db, first, stop), *_in_journal(db, first, stop)):
            leased[passed.get(ap, owner), ap] += seconds
    return leased


def _packed(db: Connection, start: float, end: float) -> Iterator[tuple[str, str, float]]:
    """A day's totals will do, unless the length of an epoch changed on that day."""
    known = {row.account: row for row in db.execute(select(accounts).where(~accounts.c.welcome))}
    days = select(totals.c.day).where(*between(totals.c.day, start / DAY_SECONDS, end / DAY_SECONDS, int))
    leased: dict[int, float] = defaultdict(float)
    for day in db.scalars(days.distinct()).all():
        that_day = between(epochs.c.closed_at, day * DAY_SECONDS, (day + 1) * DAY_SECONDS)
        lengths = db.execute(select(epochs.c.zone, epochs.c.seconds).where(*that_day).distinct()).all()
        if len(by_zone := dict(lengths)) == len(lengths):
            counts = select(totals.c.account, totals.c.entries).where(totals.c.day == day)
            for account, count in db.execute(counts):
                if account in known:
                    leased[account] += count * by_zone[known[account].zone]
            continue
        for seconds in {seconds for _, seconds in lengths}:
            for account, count in _count_in_blocks(db, *that_day, epochs.c.seconds == seconds).items():
                leased[account] += count * seconds
    return ((row.owner, row.ap, leased[account]) for account, row in known.items() if account in leased)


def _count_in_blocks(db: Connection, *conditions: ColumnElement[bool]) -> Counter[int]:
    return Counter(
        account for _, _, block in read_blocks(db, *conditions) for account in block.account.tolist()
    )


def _in_journal(db: Connection, start: float, end: float) -> Iterator[tuple[str, str, float]]:
    query = select(leases.c.owner, leases.c.ap, func.sum(epochs.c.seconds)).group_by(
        leases.c.owner, leases.c.ap
    )
    query = query.join_from(
        leases, epochs, and_(epochs.c.zone == leases.c.zone, epochs.c.epoch == leases.c.epoch)
    )
    yield from db.execute(query.where(*between(epochs.c.closed_at, start, end)))
