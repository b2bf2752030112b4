"""The proof that the books balance."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
from sqlalchemy import Connection, Executable, Table, func, select

from controller.files import InputError
from controller.ledger.billing.lines import between, sum_of
from controller.ledger.billing.periods import date_of, read_payouts, read_periods, work_out
from controller.ledger.storage.blocks import Sum, Sums
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.packing import read_blocks
from controller.ledger.storage.schema import (
    DAY_SECONDS,
    TABLES,
    accounts,
    aps,
    epochs,
    leases,
    spending,
    totals,
    welcomes,
)

Figures = Counter[tuple[Any, ...]]

_NOTHING = Sum(0, 0, 0, 0, 0.0)


def imbalances(ledger: Ledger) -> list[str]:
    """Compare the leases and welcomes with every total kept beside them. Empty when the books balance."""
    with ledger.reading() as db:
        amounts = {welcome: _figures(db, _by_epoch(journal)) for welcome, (journal, _) in TABLES.items()}
        try:
            problems = list(_check_blocks(db, amounts))
        except InputError as damage:
            return [str(damage)]
        for what, (kept, summed) in _totals(db, amounts).items():
            for key in sorted(key for key in kept.keys() | summed.keys() if kept[key] != summed[key]):
                name = " ".join(map(str, (what, *key)))
                problems.append(f"{name} is kept as {kept[key]} but adds up to {summed[key]}")
        return problems + list(_check_periods(db))


def _totals(db: Connection, amounts: Mapping[bool, Figures]) -> dict[str, tuple[Figures, Figures]]:
    """Each as it is kept, and as it adds up."""

    def unsettled(journal: Table, details: Table) -> tuple[Figures, Figures]:
        unpaid = select(journal.c.zone, func.count()).where(journal.c.paid_micros.is_(None))
        kept = select(details.c.zone, func.count()).group_by(details.c.zone)
        return _figures(db, kept), _figures(db, unpaid.group_by(journal.c.zone))

    packed = select(accounts.c.ap, sum_of(totals.c.paid_micros)).group_by(accounts.c.ap)
    paid = (
        packed.join_from(totals, accounts, accounts.c.account == totals.c.account),
        *(select(t.c.ap, sum_of(t.c.paid_micros)).group_by(t.c.ap) for t in (leases, welcomes)),
    )
    epoch = (epochs.c.zone, epochs.c.epoch)
    return {
        "the earnings of AP": (_figures(db, select(aps.c.ap, aps.c.earned_micros)), _figures(db, *paid)),
        "the amount of epoch": (
            _figures(db, select(*epoch, epochs.c.amount_micros).where(epochs.c.mode == "live")),
            amounts[False],
        ),
        "the amount for welcomes of epoch": (
            _figures(db, select(*epoch, epochs.c.welcome_micros).where(epochs.c.welcome_micros != 0)),
            amounts[True],
        ),
        "the count of epochs in zone": (
            _figures(db, select(epochs.c.zone, func.max(epochs.c.epoch)).group_by(epochs.c.zone)),
            _figures(db, select(epochs.c.zone, func.count()).group_by(epochs.c.zone)),
        ),
        "the count of unsettled leases in zone": unsettled(*TABLES[False]),
        "the count of unsettled welcomes in zone": unsettled(*TABLES[True]),
        "the total spent": (
            _figures(db, select(sum_of(spending.c.amount_micros))),
            _figures(db, *(select(sum_of(t.c.amount_micros)) for t in (leases, welcomes, totals))),
        ),
    }


def _check_blocks(db: Connection, amounts: Mapping[bool, Figures]) -> Iterator[str]:
    """Against the daily totals, a day at a time. Their amounts are added to each epoch's in `amounts`."""
    known = {row.account: row for row in db.execute(select(accounts))}
    welcoming = np.zeros(max(known, default=0) + 1, bool)
    welcoming[[account for account, row in known.items() if row.welcome]] = True
    days = set(db.scalars(select(totals.c.day).distinct()))
    days.update(int(at // DAY_SECONDS) for at in db.scalars(select(epochs.c.closed_at)))
    for day in sorted(days):
        sums = Sums()
        for zone, epoch, block in read_blocks(
            db, *between(epochs.c.closed_at, day * DAY_SECONDS, (day + 1) * DAY_SECONDS)
        ):
            sums.add(block)
            is_welcome = welcoming.take(block.account, mode="clip")
            for welcome, by_epoch in amounts.items():
                by_epoch[zone, epoch] += int(block.amount_micros[is_welcome == welcome].sum())
            if ((block.paid_micros < 0) | (block.paid_micros > block.amount_micros)).any():
                yield f"a lease of epoch {zone} {epoch} is paid less than nothing, or more than was agreed"
        rows = db.execute(select(totals).where(totals.c.day == day))
        kept, summed = {(row[1], row[2]): Sum(*row[3:]) for row in rows}, sums.result()
        for account, reason in sorted(kept.keys() | summed.keys()):
            one, other = (side.get((account, reason), _NOTHING) for side in (kept, summed))
            if account not in known:
                yield f"account {account} is missing"
            elif one[:-1] != other[:-1] or not math.isclose(one.carried_bytes, other.carried_bytes):
                name = f"the total of AP {known[account].ap} for {reason} on {date_of(day)}"
                yield f"{name} is kept as {tuple(one)} but adds up to {tuple(other)}"


def _check_periods(db: Connection) -> Iterator[str]:
    closed = read_periods(db)
    for number, period in enumerate(closed, start=1):
        expected = closed[number - 2].last_day + timedelta(days=1) if number > 1 else period.first_day
        if (period.number, period.first_day) != (number, expected):
            yield f"period {period.number} does not follow period {period.number - 1}"
        due = work_out(db, period.number, period.first_day, period.last_day, period.decimals)
        for owner in sorted({payout.owner for payout in set(due) ^ set(read_payouts(db, period.number))}):
            yield f"the payout to {owner!r} in period {period.number} is not what the leases add up to"


def _by_epoch(journal: Table) -> Executable:
    key = (journal.c.zone, journal.c.epoch)
    return select(*key, sum_of(journal.c.amount_micros)).group_by(*key)


def _figures(db: Connection, *queries: Executable) -> Figures:
    """Each row's last column, added up by the others."""
    figures: Figures = Counter()
    for query in queries:
        for *key, value in db.execute(query):
            figures[tuple(key)] += int(value)
    return figures
