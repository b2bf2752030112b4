"""Sectors' returns and loads, for the API and for Prometheus. Only a zone's leader gives their series."""

import asyncio
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import get_args

from prometheus_client.core import GaugeMetricFamily, Metric

from ap_agent.protocol import MICROS
from controller.cells.returns import Returns, total
from controller.exchange.exchange import Exchange
from controller.exchange.metrics import BYTES_PER_MEGABIT
from controller.exchange.rules.award.relief import CellPlan
from controller.exchange.rules.intake.sectors import LoadSource
from controller.exchange.rules.reports.sectors import count_load_sources
from controller.files import InputError
from controller.ledger.storage.database import LedgerUnavailableError
from controller.ledger.storage.offload import read_returns
from controller.ledger.storage.schema import DAY_SECONDS

_PATIENCE_SECONDS = 5

_DAILY = {
    "paid_money": ("paid_micros", 1 / MICROS, "Settled pay"),
    "carried_bytes": ("carried_bytes", 1, "Guests' traffic"),
    "estimated_avoided_money": ("estimated_avoided_micros", 1 / MICROS, "Estimate of the cost avoided"),
    "estimated_net_money": ("estimated_net_micros", 1 / MICROS, "Estimate of the cost avoided, less pay"),
    "busy_seconds": ("busy_seconds", 1, "Time above the busy level"),
    "estimated_busy_without_offload_seconds": (
        "estimated_busy_seconds_without_offload",
        1,
        "Estimate of the time above the busy level without offload",
    ),
    "estimated_sleep_seconds": ("estimated_sleep_seconds", 1, "Estimate of the time able to sleep"),
}
_PRESENT = {
    "open": "1 while the sector's market is open",
    "may_sleep": "1 while the sector may sleep",
    "load_ratio": "The last load that the cell measured",
    "estimated_load_ratio": "Estimate of the load without offload",
    "estimated_offload_bytes_per_second": "Estimate of the traffic that the leases take off it",
}


@dataclass(frozen=True, slots=True)
class ZoneReturns:
    currency: str
    total: Returns
    sectors: list[Returns]
    """The best net first. Pay for an AP that is in no sector is under an empty name."""


class SectorViews:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._daily: dict[str, tuple[float, list[Returns]]] = {}

    async def returns(self, zone: str, start: datetime | None, end: datetime | None) -> ZoneReturns:
        """By default of the last day."""
        settings = self._exchange.settings
        if settings.cells is None:
            raise InputError("there are no returns until the controller's settings have a [cells] section")
        first, last = (at.replace(tzinfo=at.tzinfo or UTC).timestamp() if at else None for at in (start, end))
        first = (last or time.time()) - DAY_SECONDS if first is None else first
        sectors = await asyncio.to_thread(
            read_returns, self._exchange.ledger, zone, settings.cells, first, last
        )
        return ZoneReturns(settings.market.currency, total(sectors), sectors)

    async def series(self) -> "SectorSeries":
        """With the ledger away the returns are left out, and the other metrics are still served."""
        plans = {zone: loop.cell_plan for zone, loop in self._exchange.loops.items() if loop.cell_plan}
        daily = {}
        for zone, plan in plans.items():
            with suppress(LedgerUnavailableError, TimeoutError):
                if zone not in self._daily or time.monotonic() > self._daily[zone][0]:
                    async with asyncio.timeout(_PATIENCE_SECONDS):
                        found = await self.returns(zone, None, None)
                    self._daily[zone] = (time.monotonic() + plan.cells.rules.load_seconds / 15, found.sectors)
                daily[zone] = self._daily[zone][1]
        return SectorSeries(plans, daily)


@dataclass(frozen=True, slots=True)
class SectorSeries:
    plans: Mapping[str, CellPlan]
    daily: Mapping[str, Sequence[Returns]]

    def collect(self) -> Iterator[Metric]:
        if not self.plans:
            return
        text = "Sectors with an AP or a customer, by where their load comes from"
        sources = GaugeMetricFamily("airlease_sectors", text, labels=["zone", "load"])
        present = {name: _family(name, text) for name, text in _PRESENT.items()}
        for zone, plan in self.plans.items():
            cells, may_sleep = plan.cells, set(plan.may_sleep)
            counts = count_load_sources(cells)
            for source in get_args(LoadSource):
                sources.add_metric([zone, source], counts[source])
            for name, state in cells.sectors.items():
                _, mbps = plan.purchases.sectors.get(name, (0.0, 0.0))
                measured = state.reading.load if state.reading else None
                values = (bool(state.why), name in may_sleep, measured, state.load, mbps * BYTES_PER_MEGABIT)
                for family, value in zip(present.values(), values, strict=True):
                    if value is not None:
                        family.add_metric([zone, name], value)
        yield from (sources, *present.values())

        for name, (figure, scale, text) in _DAILY.items():
            family = _family(f"daily_{name}", f"{text}, over the last 24 hours")
            for zone, sectors in self.daily.items():
                for own in sectors:
                    family.add_metric([zone, own.sector or ""], getattr(own, figure) * scale)
            yield family


def _family(name: str, text: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"airlease_sector_{name}", text, labels=["zone", "sector"])
