"""Separates what a stored market owes to the world from what it owes to earlier outcomes. Pure.

Distrust and the phones' own roaming hold under any rules. Seats and incumbents' advantages do not.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from controller.auction.market import AccessPoint, Market, Outcome
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage.archive import Archive
from controller.settings.model import MarketSettings

Seats = Mapping[str, tuple[str, str | None]]
"""Each customer's AP and radio."""


@dataclass(frozen=True, slots=True)
class Conditions:
    summary: EpochSummary
    market: Market
    outcome: Outcome
    leased: Seats | None
    """What the last close really leased. None after a gap, over which no seating can be carried."""
    incumbents: Collection[str]
    advantage: float
    """The incumbent advantage then in force."""
    pay_shares: Mapping[str, float]
    """What distrust left of each AP's payment."""


def seats_of(outcome: Outcome) -> Seats:
    return {seat.customer: (seat.ap, seat.radio) for seat in outcome.assignments}


def conditions_of(
    stored: Iterable[tuple[EpochSummary, Archive]], rules: MarketSettings
) -> Iterator[Conditions]:
    last: EpochSummary | None = None
    seats: Seats = {}
    for summary, archive in stored:
        market, leased = archive.market, seats if last and _follows(summary, last, rules) else None
        incumbents = {ap for ap, _ in (leased or {}).values()}
        incumbents |= {ap.id for ap in market.aps if ap.advantage > 0}
        advantage = _advantage_then(market, incumbents, rules.incumbent_advantage)
        shares = {ap.id: _pay_share(market, ap, advantage * (ap.id in incumbents)) for ap in market.aps}
        yield Conditions(summary, market, archive.outcome, leased, incumbents, advantage, shares)
        last, seats = summary, seats_of(archive.outcome) if summary.mode == "live" else {}


def _follows(summary: EpochSummary, last: EpochSummary, rules: MarketSettings) -> bool:
    """Whether the last epoch's leases were still running."""
    lease_seconds = last.seconds + (rules.grace_seconds or last.seconds / 2)
    return summary.epoch == last.epoch + 1 and summary.closed_at - last.closed_at < lease_seconds


def _advantage_then(market: Market, incumbents: Collection[str], today: float) -> float:
    """It is stored only multiplied by trust. A lone best incumbent may be distrusted; two alike, seldom."""
    found = sorted((ap.advantage for ap in market.aps if ap.id in incumbents), reverse=True)
    if found and (found[0] > today or (found[0] >= 0 and found[0] in found[1:2])):
        return round(found[0], 12)
    return today


def _pay_share(market: Market, ap: AccessPoint, advantage: float) -> float:
    share = (
        ap.reserve / market.reserve if ap.reserve and market.reserve else (1 + ap.advantage) / (1 + advantage)
    )
    return min(1.0, round(share, 4))
