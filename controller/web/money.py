"""What offload pays and avoids: now, today, this week and this month."""

import asyncio
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from ap_agent.protocol import MICROS
from controller.cells.returns import Returns, total
from controller.exchange.exchange import Exchange
from controller.ledger.analysis.pay import read_paid_by_day
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage.offload import read_returns
from controller.ledger.storage.schema import DAY_SECONDS
from controller.settings.model import CellSettings

EARLIER_DAYS_KEPT_SECONDS = 300
"""They are most of the reading, and change only with a late settlement or load."""


@dataclass(frozen=True, slots=True)
class Balance:
    start: float | None
    """Unix time. A rate has none."""
    paid_micros: int
    estimated_avoided_micros: int | None = None
    estimated_net_micros: int | None = None
    """These two need [cells]."""


@dataclass(frozen=True, slots=True)
class ZoneMoney:
    currency: str
    now: Balance
    """An hour at the rate of the leases in force, and of the welcomes that their close recorded."""
    day: Balance
    week: Balance
    month: Balance
    """Settled, since each began in UTC. A week begins on Monday."""


def period_starts(now: float) -> dict[str, float]:
    today = datetime.fromtimestamp(now // DAY_SECONDS * DAY_SECONDS, UTC)
    starts = {"day": today, "week": today - timedelta(today.weekday()), "month": today.replace(day=1)}
    return {name: start.timestamp() for name, start in starts.items()}


def hourly_balance(in_force: EpochSummary | None, avoided_per_hour: float | None) -> Balance:
    """In shadow mode an epoch's amount is only what it would have been."""
    paid = 0
    if in_force:
        micros = in_force.welcome_micros + (in_force.amount_micros if in_force.mode == "live" else 0)
        paid = round(micros * 3600 / in_force.seconds)
    if avoided_per_hour is None:
        return Balance(None, paid)
    avoided = round(avoided_per_hour * MICROS)
    return Balance(None, paid, avoided, avoided - paid)


class MoneyViews:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._kept: dict[tuple[str, float, float | None], tuple[float, list[Returns]]] = {}
        self._reading = asyncio.Lock()

    async def paid(self, zone: str, now: float, ap: str | None = None) -> dict[str, int]:
        """In each period, as in `airlease statement`."""
        first_days = {name: int(start // DAY_SECONDS) for name, start in period_starts(now).items()}
        by_day = await asyncio.to_thread(
            read_paid_by_day, self._exchange.ledger, zone, min(first_days.values()), ap
        )
        return {
            name: sum(micros for day, micros in by_day.items() if day >= first_day)
            for name, first_day in first_days.items()
        }

    async def balances(self, zone: str, now: float, sector: str | None = None) -> dict[str, Balance]:
        """In each period, as in `airlease returns`. With no [cells] only the pay is known."""
        starts, rules = period_starts(now), self._exchange.settings.cells
        if rules is None:
            return {name: Balance(starts[name], paid) for name, paid in (await self.paid(zone, now)).items()}
        today, found = await self._returns(zone, rules, starts["day"], None), {}
        for name, start in starts.items():
            earlier = await self._returns(zone, rules, start, starts["day"])
            own = total(each for each in earlier + today if sector in (None, each.sector))
            found[name] = Balance(
                start, own.paid_micros, own.estimated_avoided_micros, own.estimated_net_micros
            )
        return found

    async def _returns(
        self, zone: str, rules: CellSettings, start: float, end: float | None
    ) -> list[Returns]:
        async with self._reading:  # However many pages are open, a month is read once.
            now, key = time.monotonic(), (zone, start, end)
            self._kept = {known: kept for known, kept in self._kept.items() if now < kept[0]}
            if key not in self._kept:
                ledger = self._exchange.ledger
                found = await asyncio.to_thread(
                    read_returns, ledger, zone, rules, start, end, leased_only=True
                )
                seconds = (
                    EARLIER_DAYS_KEPT_SECONDS if end else self._exchange.settings.market.epoch_seconds / 2
                )
                self._kept[key] = (time.monotonic() + seconds, found)
            return self._kept[key][1]
