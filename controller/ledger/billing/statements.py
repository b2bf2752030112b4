"""What each owner has earned in any span of time."""

import math
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal

from sqlalchemy import select

from controller.ledger.billing.balance import imbalances as imbalances
from controller.ledger.billing.lines import GROUPINGS as GROUPINGS
from controller.ledger.billing.lines import Grouping as Grouping
from controller.ledger.billing.lines import Line as Line
from controller.ledger.billing.lines import Lines
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.schema import accounts, welcomes


def money(micros: int) -> Decimal:
    return Decimal(micros).scaleb(-6)


def statement(
    ledger: Ledger, grouping: Grouping, start: datetime | None, end: datetime | None, owner: str | None = None
) -> Iterator[Line]:
    """The leases and welcomes whose epoch closed at or after `start` and before `end`."""
    span = (start.timestamp() if start else -math.inf, end.timestamp() if end else math.inf)
    with Lines(grouping, *span, owner) as lines:
        with ledger.reading() as db:
            lines.gather(db)
        yield from lines


def has_welcomes(ledger: Ledger) -> bool:
    queries = (select(welcomes.c.ap), select(accounts.c.ap).where(accounts.c.welcome))
    with ledger.reading() as db:
        return any(db.execute(query.limit(1)).first() for query in queries)
