"""The routes that say whether a market is healthy, whether it pays, and why a sector is as it is."""

import asyncio
from dataclasses import dataclass

from fastapi import APIRouter, HTTPException

from controller.cells.returns import relieved
from controller.exchange.exchange import Exchange
from controller.exchange.rules.intake.sectors import SectorState
from controller.exchange.rules.reports.fleet import ApRow
from controller.exchange.rules.reports.sectors import SectorRow
from controller.exchange.rules.reports.verdict import Verdict
from controller.ledger.storage.offload import read_sector_periods
from controller.web.api import Problem, served_zone
from controller.web.codes import CODES, Codes
from controller.web.money import Balance, ZoneMoney, hourly_balance
from controller.web.views import Views

LOAD_HISTORY_PERIODS = 96
MOST_SECTOR_APS = 200


@dataclass(frozen=True, slots=True)
class PeriodLoad:
    start: int
    seconds: int
    load: float
    """As the cell measured it, with offload."""
    estimated_load_without_offload: float


@dataclass(frozen=True, slots=True)
class CellDetail:
    capacity_mbps: float
    busy_load: float
    sleep_load: float | None
    measured_at: float | None
    loads: list[PeriodLoad]
    """Oldest first. A period for which no load came is left out."""
    due_until: float
    """A load that is missing before this time is late."""
    day: Balance
    week: Balance
    month: Balance


@dataclass(frozen=True, slots=True)
class SectorDetail:
    summary: SectorRow
    aps: list[ApRow]
    """The first of those that are placed in it or serve its customers, those with most guests first."""
    ap_count: int
    cell: CellDetail | None
    """It needs [cells]."""


def answer_routes(exchange: Exchange, views: Views) -> APIRouter:
    router = APIRouter(prefix="/v1", responses={"4XX": {"model": Problem}, 503: {"model": Problem}})

    @router.get("/codes")
    async def list_codes() -> Codes:
        """A sentence for each code that the other routes give."""
        return CODES

    @router.get("/zones/{zone}/verdict")
    async def zone_verdict(zone: str) -> Verdict:
        """Whether the market is healthy, and if not why. It answers even when the ledger is away."""
        return await views.verdict(served_zone(exchange, zone))

    @router.get("/zones/{zone}/money")
    async def zone_money(zone: str) -> ZoneMoney:
        """Paid, avoided and net: an hour at the present rate, and today, this week and this month."""
        rules, overview = exchange.settings.market, await views.overview(served_zone(exchange, zone))
        now, last = await views.last_epoch(zone)
        in_force = last if last and now < last.closed_at + last.seconds + rules.grace else None
        rate = hourly_balance(in_force, overview.estimated_avoided_per_hour)
        return ZoneMoney(rules.currency, rate, **await views.money.balances(zone, now))

    @router.get("/zones/{zone}/sector")
    async def get_sector(zone: str, name: str) -> SectorDetail:
        """One sector's loads, APs and returns. Its name may be any text, and so is not part of the path."""
        overview = await views.overview(served_zone(exchange, zone))
        if (row := next((row for row in overview.sectors if row.sector == name), None)) is None:
            raise HTTPException(404, "no such sector in this zone")
        hosts, state = overview.hosts.get(name, ()), overview.sector_states.get(name)
        aps = sorted((r for r in overview.aps if r.sector == name or r.ap in hosts), key=lambda r: -r.guests)
        return SectorDetail(
            row, aps[:MOST_SECTOR_APS], len(aps), await cell_detail(zone, state) if state else None
        )

    async def cell_detail(zone: str, state: SectorState) -> CellDetail:
        cell, (now, _) = state.cell, await views.last_epoch(zone)
        name, length = cell.facts.id, cell.rules.load_seconds
        since = now - LOAD_HISTORY_PERIODS * length
        periods = await asyncio.to_thread(read_sector_periods, exchange.ledger, zone, name, since)
        loads = ((period.start, relieved(period, cell)) for period in periods if period.measured_seconds)
        return CellDetail(
            capacity_mbps=cell.capacity_mbps,
            busy_load=cell.rules.busy,
            sleep_load=cell.facts.sleep_load,
            measured_at=state.reading.ended_at if state.reading else None,
            loads=[
                PeriodLoad(start, length, own.load_left, own.load_without_offload) for start, own in loads
            ],
            due_until=now - cell.rules.late,
            **await views.money.balances(zone, now, name),
        )

    return router
