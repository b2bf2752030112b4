"""What one owner is told of a span of days: each AP's hours, data and pay, and why anything was withheld."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, select

from controller.ledger.billing.hours import leased_seconds
from controller.ledger.billing.lines import Line, Lines
from controller.ledger.storage.owners import owner_at, spans_of_ownership
from controller.ledger.storage.schema import aps

_REASONS = {
    "cut-short": "The lease ended early",
    "capacity-short": "There was less capacity to spare than the lease needed",
    "observed-short": "Guests were measured to get less than the router reported",
    "vanished": "The router stopped reporting during the lease, as in a power cut or an outage of the line",
    "unacknowledged": "The router never confirmed the lease",
}
_CAUSES = {
    "paused": "sharing was paused",
    "owner-traffic": "your household was using the line",
    "owner-limit": "of the speed limit that you set",
    "data-cap": "the data cap that you set was reached",
    "out-of-hours": "it was outside the hours that you set",
    "radio-down": "the WiFi radio was off",
    "gate-down": "the router could not protect your network from guests",
    "tunnel-down": "the router's tunnel to the operator was down",
}


@dataclass(frozen=True, slots=True)
class Withheld:
    reason: str
    explanation: str
    micros: int


@dataclass(frozen=True, slots=True)
class ApEarnings:
    ap: str
    hours: float
    """Under lease."""
    gigabytes: float
    welcomes: int
    agreed_micros: int
    withheld_micros: int
    unsettled_micros: int
    paid_micros: int
    withheld: tuple[Withheld, ...]
    """The most first."""


def read_earnings(
    db: Connection, start: float, end: float, now: float, owner: str | None = None
) -> Mapping[str, list[ApEarnings]]:
    """By owner, between two midnights. An AP that has joined is listed even if it earned nothing."""
    by_ap: dict[tuple[str, str], list[Line]] = defaultdict(list)
    for first, _, _ in spans_of_ownership(db, start, min(end, now)):
        held = select(owner_at(max(first, 0)), aps.c.ap).where(aps.c.key_sha256.is_not(None), ~aps.c.revoked)
        by_ap.update({(whose, ap): [] for whose, ap in db.execute(held) if owner in (None, whose)})
    with Lines("reason", start, end, owner) as lines:
        lines.gather(db)
        for line in lines:
            by_ap[str(line.labels[0]), str(line.labels[1])].append(line)
    seconds, earnings = leased_seconds(db, start, end), defaultdict(list)
    for (whose, ap), own in sorted(by_ap.items()):
        earnings[whose].append(_earnings(ap, own, seconds.get((whose, ap), 0)))
    return earnings


def explain(reason: str) -> str:
    """A cause is the AP's own word, so one that is not known here is quoted."""
    kind, _, cause = reason.partition(":")
    words = _REASONS.get(kind, kind)
    if cause in _CAUSES:
        return f"{words}, because {_CAUSES[cause]}."
    return f'{words}; the router said "{cause}".' if cause else f"{words}."


def _earnings(ap: str, lines: Sequence[Line], seconds: float) -> ApEarnings:
    withheld: Counter[str] = Counter()
    for line in lines:
        withheld[str(line.labels[2]).removeprefix("welcome:")] += line.withheld_micros
    figures = ("welcomes", "agreed_micros", "withheld_micros", "unsettled_micros", "paid_micros")
    return ApEarnings(
        ap=ap,
        hours=seconds / 3600,
        gigabytes=sum(line.carried_bytes for line in lines) / 1e9,
        withheld=tuple(Withheld(why, explain(why), n) for why, n in withheld.most_common() if n),
        **{name: sum(getattr(line, name) for line in lines) for name in figures},
    )
