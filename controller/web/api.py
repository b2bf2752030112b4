"""The routes under /v1. Their docstrings become the OpenAPI description."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query

from controller.exchange.exchange import Exchange
from controller.exchange.rules.market.screening import STRANGERS
from controller.exchange.rules.reports.channels import Advice, advise_channels
from controller.exchange.rules.reports.health import Health
from controller.exchange.rules.reports.overview import ApRow, SectorRow
from controller.files.demand import DemandBatch
from controller.files.loads import LoadBatch
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage import epochs, registry
from controller.ledger.storage.database import Ledger
from controller.messaging.messages import ObservationBatch, Placement, Welcome
from controller.web.codes import group_of
from controller.web.sectors import ZoneReturns
from controller.web.views import ApDetail, Views, ZoneStatus


@dataclass(frozen=True, slots=True)
class Problem:
    detail: str


@dataclass(frozen=True, slots=True)
class Accepted:
    accepted: int


@dataclass(frozen=True, slots=True)
class Counted:
    accepted: int
    late: int
    """For an epoch that is already settled."""
    unmatched: int
    """For a customer who had no lease, or no such welcome, in that epoch."""


@dataclass(frozen=True, slots=True)
class Assignments:
    epoch: int
    assignments: list[Placement]


@dataclass(frozen=True, slots=True)
class Welcomes:
    epoch: int
    welcomes: list[Welcome]


@dataclass(frozen=True, slots=True)
class ApPage:
    matches: int
    aps: list[ApRow]


@dataclass(frozen=True, slots=True)
class Positions:
    aps: list[tuple[float, float, str, str]]
    """Latitude, longitude, state and name."""
    customers: list[tuple[float, float, bool]]


def _is_found(row: ApRow, wanted: str) -> bool:
    group = group_of(row.state)
    words = (
        word.casefold() for word in (group, f"{group} AP", row.owner_id, row.sector, row.version) if word
    )
    return wanted in f"{row.ap}\n{row.owner}\n{row.state}".casefold() or wanted in words


def served_zone(exchange: Exchange, zone: str) -> str:
    if zone not in exchange.loops:
        raise HTTPException(404, f"no such zone; this controller serves {', '.join(exchange.loops)}")
    return zone


def api_routes(exchange: Exchange, views: Views) -> APIRouter:
    router = APIRouter(prefix="/v1/zones", responses={"4XX": {"model": Problem}, 503: {"model": Problem}})

    async def served(zone: str) -> str:
        return served_zone(exchange, zone)

    Zone = Annotated[str, Depends(served)]

    @router.get("")
    async def list_zones() -> list[str]:
        return list(exchange.loops)

    @router.get("/{zone}")
    async def zone_status(zone: Zone) -> ZoneStatus:
        return await views.status(zone)

    @router.get("/{zone}/health")
    async def zone_health(zone: Zone) -> Health:
        """Cost per GB, moves, why customers are on cellular, spend without rivals, and APs in trouble."""
        return await views.health(zone)

    @router.post("/{zone}/demand")
    async def submit_demand(zone: Zone, batch: DemandBatch) -> Accepted:
        """Add, renew or withdraw customers' demand. If any part is wrong, none is applied."""
        exchange.submit_demand(zone, batch)
        await exchange.store_demand(zone)
        return Accepted(len(batch.customers) + len(batch.withdraw))

    @router.post("/{zone}/loads")
    async def submit_loads(zone: Zone, batch: LoadBatch) -> Accepted:
        """Say how busy sectors were, as their cells measured it. If any part is wrong, none is applied."""
        await exchange.loads.record(zone, batch.loads)
        views.forget(zone)
        return Accepted(len(batch.loads))

    @router.get("/{zone}/returns")
    async def zone_returns(
        zone: Zone, start: datetime | None = None, end: datetime | None = None
    ) -> ZoneReturns:
        """What offload cost, and an estimate of what it saved. By default over the last 24 hours."""
        return await views.sectors.returns(zone, start, end)

    @router.post("/{zone}/observations", status_code=202)
    async def submit_observations(zone: Zone, batch: ObservationBatch) -> Counted:
        """Say what customers got under an epoch's leases, before the next epoch has ended."""
        await exchange.loops[zone].follow(afresh=True)
        fates = exchange.submit_observations(zone, batch)
        return Counted(fates["counted"], fates["late"], fates["unmatched"])

    @router.get("/{zone}/assignments")
    async def list_assignments(zone: Zone) -> Assignments:
        """Where each customer with demand belongs now. With no AP, it belongs on cellular."""
        state, now = exchange.loops[zone].zone, time.monotonic()
        return Assignments(state.epoch, [state.placement(customer, now) for customer in state.demand.needs])

    @router.get("/{zone}/assignments/{customer:path}")
    async def get_assignment(zone: Zone, customer: str) -> Assignments:
        state = exchange.loops[zone].zone
        if customer not in state.demand.needs:
            raise HTTPException(404, "no demand is known for this customer")
        return Assignments(state.epoch, [state.placement(customer, time.monotonic())])

    @router.get("/{zone}/welcomes")
    async def list_welcomes(zone: Zone) -> Welcomes:
        """The welcomes that the last close recorded, for the operator to check against what it saw."""
        state = exchange.loops[zone].zone
        return Welcomes(state.epoch, state.recorded_welcomes())

    @router.get("/{zone}/epochs")
    async def list_epochs(
        zone: Zone, count: Annotated[int, Query(ge=1, le=2880)] = 120
    ) -> list[EpochSummary]:
        """The latest epochs, oldest first."""
        return await asyncio.to_thread(epochs.read_epochs, exchange.ledger, zone, count)

    @router.get("/{zone}/aps")
    async def list_aps(
        zone: Zone,
        search: str = "",
        offset: Annotated[int, Query(ge=0)] = 0,
        limit: Annotated[int, Query(ge=1, le=1000)] = 50,
        state: str | None = None,
        version: str | None = None,
    ) -> ApPage:
        """The APs of this `state` and `version`, which is `none` for an agent that has not said.

        `search` is part of a name, owner or state, or the whole of an owner's id, a sector, a version or
        a group of states, in any letter case.
        """
        wanted = search.strip().casefold()
        rows = [
            row
            for row in (await views.overview(zone)).aps
            if state in (None, row.state)
            and version in (None, row.version or "none")
            and _is_found(row, wanted)
        ]
        return ApPage(len(rows), rows[offset : offset + limit])

    @router.get("/{zone}/aps/{ap}")
    async def get_ap(zone: Zone, ap: str) -> ApDetail:
        if (detail := await views.ap(zone, ap)) is None:
            raise HTTPException(404, "no such AP in this zone")
        return detail

    @router.get("/{zone}/sectors")
    async def list_sectors(zone: Zone) -> list[SectorRow]:
        """Each sector's customers and whether it may sleep; with [cells], its load and why it is open."""
        return (await views.overview(zone)).sectors

    @router.get("/{zone}/positions")
    async def list_positions(zone: Zone) -> Positions:
        overview = await views.overview(zone)
        aps = [
            (round(row.latitude, 5), round(row.longitude, 5), row.state, row.ap)
            for row in overview.aps
            if row.latitude is not None and row.longitude is not None
        ]
        return Positions(aps, overview.customers)

    @router.get("/{zone}/channels")
    async def channel_plan(zone: Zone) -> list[Advice]:
        """A channel for each radio, from the APs' scans. Nothing is changed."""
        online = {row.ap for row in (await views.overview(zone)).aps if row.state not in STRANGERS}
        offers = exchange.loops[zone].zone.bids.offers
        radios = {(ap, radio.name): radio for ap in online & offers.keys() for radio in offers[ap].bid.radios}
        return await asyncio.to_thread(advise_channels, radios)

    async def switch(change: Callable[[Ledger, str, bool], None], zone: str, name: str, on: bool) -> None:
        await asyncio.to_thread(change, exchange.ledger, name, on)
        views.forget(zone)

    @router.put("/{zone}/pause", status_code=204)
    async def pause(zone: Zone) -> None:
        """Lease nothing from the next epoch on. It survives restarts."""
        await switch(registry.set_paused, zone, zone, True)

    @router.delete("/{zone}/pause", status_code=204)
    async def resume(zone: Zone) -> None:
        await switch(registry.set_paused, zone, zone, False)

    @router.put("/{zone}/aps/{ap}/drain", status_code=204)
    async def drain(zone: Zone, detail: Annotated[ApDetail, Depends(get_ap)]) -> None:
        """Move the AP's guests elsewhere at the next epoch, and lease it no more. It survives restarts."""
        await switch(registry.set_drained, zone, detail.summary.ap, True)

    @router.delete("/{zone}/aps/{ap}/drain", status_code=204)
    async def undrain(zone: Zone, detail: Annotated[ApDetail, Depends(get_ap)]) -> None:
        await switch(registry.set_drained, zone, detail.summary.ap, False)

    return router
