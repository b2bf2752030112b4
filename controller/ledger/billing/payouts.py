"""What each owner is paid for a period: whole minor units, with the rest carried forward. Pure."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from controller.ledger.billing.lines import Line

MICRO_DECIMALS = 6
_NOT_IN_HUNDREDTHS = {
    0: "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
    3: "BHD IQD JOD KWD LYD OMR TND",
    4: "CLF UYW",
}


@dataclass(frozen=True, slots=True)
class Payout:
    """Brought forward plus earned is always the payout plus carried forward."""

    owner: str
    leases: int
    welcomes: int
    agreed_micros: int
    withheld_micros: int
    earned_micros: int
    brought_forward_micros: int
    payout_micros: int
    carried_forward_micros: int


def minor_decimals(currency: str) -> int:
    """Of its minor unit, by ISO 4217."""
    return next((count for count, codes in _NOT_IN_HUNDREDTHS.items() if currency in codes.split()), 2)


def payouts_for(lines: Iterable[Line], before: Iterable[Payout], decimals: int) -> list[Payout]:
    """From a statement by owner and the last period's payouts. Rounded down, so no owner is ever in debt."""
    brought = {payout.owner: left for payout in before if (left := payout.carried_forward_micros)}
    by_owner: Mapping[str, Line] = {str(line.labels[0]): line for line in lines}
    payouts = []
    for owner in sorted(by_owner.keys() | brought.keys()):
        line, left = by_owner.get(owner, Line((), 0, 0, 0, 0, 0)), brought.get(owner, 0)
        due = left + line.paid_micros
        rest = due % 10 ** (MICRO_DECIMALS - decimals)
        earnings = (line.agreed_micros, line.withheld_micros, line.paid_micros)
        payouts.append(Payout(owner, line.leases, line.welcomes, *earnings, left, due - rest, rest))
    return payouts
