"""What offload costs, and which APs need attention."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from controller.exchange.rules.market.screening import STRANGERS
from controller.exchange.rules.reports.diagnosis import Diagnosis
from controller.exchange.rules.reports.overview import ApRow
from controller.ledger.records.epochs import Deliveries, Recent
from controller.ledger.records.trust import ORDINARY

MOST_TROUBLED = 100
FAILING_SHARE = 0.05
"""Of its pay, withheld. Less is any home's, whose owner sometimes needs the line."""
_BARRED = {*STRANGERS, "suspended", "invented-guest"}
_BY_CHOICE = ("revoked", "drained")


@dataclass(frozen=True, slots=True)
class Trouble:
    ap: str
    state: str
    trust: float
    short_leases: dict[str, int]
    """By the reason that settlement gave, the commonest first."""
    withheld_micros: int
    refused: list[str]
    """Why its messages were refused."""


@dataclass(frozen=True, slots=True)
class Health:
    seconds: float
    """Of the latest epochs, which all but `last_close` cover."""
    paid_micros_per_gb: int | None
    moves_per_customer_hour: float | None
    """Of the hours that customers were offloaded."""
    last_close: Diagnosis | None
    """Only the controller that made it knows."""
    troubled: int
    worst: list[Trouble]
    """Those that may not win come first, and then the least trusted."""


def make_health(
    aps: Iterable[ApRow], recent: Recent, refused: Mapping[str, Sequence[str]], last_close: Diagnosis | None
) -> Health:
    troubles = []
    for row in aps:
        own = recent.deliveries.get(row.ap) or Deliveries()
        falls_short = own.short and own.withheld_micros >= FAILING_SHARE * own.agreed_micros
        is_failing = falls_short or row.state in _BARRED or row.ap in refused
        if (is_failing or row.trust < ORDINARY) and row.state not in _BY_CHOICE:
            why = dict(own.short.most_common()), own.withheld_micros, list(refused.get(row.ap, ()))
            troubles.append(Trouble(row.ap, row.state, row.trust, *why))
    troubles.sort(key=lambda t: (t.state not in _BARRED, t.trust, -t.withheld_micros, t.ap))
    gigabytes, hours = recent.carried_bytes / 1e9, recent.offloaded_seconds / 3600
    return Health(
        seconds=recent.seconds,
        paid_micros_per_gb=round(recent.paid_micros / gigabytes) if gigabytes else None,
        moves_per_customer_hour=recent.moves / hours if hours else None,
        last_close=last_close,
        troubled=len(troubles),
        worst=troubles[:MOST_TROUBLED],
    )
