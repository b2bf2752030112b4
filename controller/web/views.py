"""What the API reads: the running state joined with the ledger, made at most once in a short while."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ap_agent.protocol import MICROS, Radio
from controller.exchange.exchange import Exchange
from controller.exchange.faults import Fault
from controller.exchange.metrics import BYTES_PER_MEGABIT
from controller.exchange.rules.reports.health import Health, make_health
from controller.exchange.rules.reports.lost_bids import HISTORY_EPOCHS
from controller.exchange.rules.reports.overview import ApRow, Overview, make_overview
from controller.exchange.rules.reports.verdict import Verdict
from controller.ledger.analysis.pay import read_payments
from controller.ledger.analysis.recent import read_recent
from controller.ledger.records.epochs import EpochSummary, LeaseRecord, Recent
from controller.ledger.storage import contacts, epochs, leases
from controller.ledger.storage.database import LedgerUnavailableError
from controller.web.history import Event, make_history
from controller.web.money import MoneyViews
from controller.web.sectors import SectorViews
from controller.web.verdict import zone_verdict

FRESH_SECONDS = 5
LEASE_HISTORY_EPOCHS = HISTORY_EPOCHS


@dataclass(frozen=True, slots=True)
class ZoneStatus:
    zone: str
    role: Literal["leader", "standby"]
    mode: Literal["live", "shadow", "paused"]
    currency: str
    epoch_seconds: float
    last_epoch: EpochSummary | None
    aps: dict[str, int]
    """How many are in each state."""
    sectors: int
    sectors_can_sleep: int
    spent_today_micros: int
    daily_cap_micros: int | None
    problems: list[str]
    sectors_open: int | None = None
    sectors_without_fresh_load: int | None = None
    """These two need [cells]. The second counts those with an AP or a customer."""
    verdict: Verdict | None = None
    aps_online: int = 0
    versions: dict[str, int] = field(default_factory=dict)
    """How many APs run each version of the agent."""
    time: float = 0.0
    """Now, by the clock that dates epochs."""
    reserve_micros_per_hour: int | None = None


@dataclass(frozen=True, slots=True)
class ApDetail:
    summary: ApRow
    radios: tuple[Radio, ...]
    leases: list[LeaseRecord]
    faults: list[Fault]
    history: list[Event] = field(default_factory=list)
    """Newest first. Lost bids are known only to the controller that led at the time."""
    history_seconds: float = 0.0
    earned_micros: dict[str, int] = field(default_factory=dict)
    """Settled this `day`, `week` and `month`, in UTC."""


class Views:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange, self.sectors = exchange, SectorViews(exchange)
        self.money = MoneyViews(exchange)
        self._made: dict[str, tuple[int, float, Overview]] = {}
        self._making = asyncio.Lock()
        self._recent: dict[str, tuple[int, Recent]] = {}
        self._summing = asyncio.Lock()

    def forget(self, zone: str) -> None:
        self._made.pop(zone, None)

    async def overview(self, name: str) -> Overview:
        exchange, zone = self._exchange, self._exchange.loops[name].zone
        if problem := exchange.loops[name].leadership.problem:  # Asking a frozen ledger would hang.
            raise LedgerUnavailableError(problem)
        async with self._making:
            now, made = time.monotonic(), self._made.get(name)
            if made is None or made[0] != zone.epoch or now - made[1] > FRESH_SECONDS:
                epoch, books = zone.epoch, await exchange.loops[name].look()
                standing = await asyncio.to_thread(epochs.read_standing, exchange.ledger, name)
                records = await asyncio.to_thread(contacts.read_fleet, exchange.ledger, name)
                emptied, last_close = list(zone.demand.sectors_left_at), exchange.loops[name].last_close
                overview = await asyncio.to_thread(
                    make_overview, books, standing, exchange.settings, records, last_close, emptied
                )
                made = self._made[name] = (epoch, now, overview)
            return made[2]

    async def verdict(self, zone: str) -> Verdict:
        return await zone_verdict(self._exchange, zone, self.overview)

    async def last_epoch(self, zone: str) -> tuple[float, EpochSummary | None]:
        """After the present time, by the ledger's clock."""
        ledger = self._exchange.ledger

        def read() -> tuple[float, EpochSummary | None]:
            latest = epochs.read_epochs(ledger, zone, 1)
            with ledger.reading() as db:
                return ledger.now(db), latest[0] if latest else None

        return await asyncio.to_thread(read)

    async def status(self, zone: str) -> ZoneStatus:
        exchange, rules = self._exchange, self._exchange.settings.market
        overview, reserve = await self.overview(zone), rules.reserve_per_hour
        (now, last), cells = await self.last_epoch(zone), exchange.settings.cells
        unmeasured = sum(count for source, count in overview.load_sources.items() if source != "measured")
        return ZoneStatus(
            zone=zone,
            role="standby" if exchange.loops[zone].leadership.term is None else "leader",
            mode="paused" if overview.paused else "shadow" if rules.shadow else "live",
            currency=rules.currency,
            epoch_seconds=rules.epoch_seconds,
            last_epoch=last,
            aps=dict(Counter(row.state for row in overview.aps).most_common()),
            sectors=len(overview.sectors),
            sectors_can_sleep=sum(row.may_sleep for row in overview.sectors),
            spent_today_micros=overview.spent_today_micros,
            daily_cap_micros=rules.daily_cap_micros,
            problems=exchange.problems(),
            sectors_open=sum(row.state != "idle" for row in overview.sectors) if cells else None,
            sectors_without_fresh_load=unmeasured if cells else None,
            verdict=await self.verdict(zone),
            aps_online=overview.aps_online,
            versions=dict(Counter(row.version or "none" for row in overview.aps).most_common()),
            time=now,
            reserve_micros_per_hour=None if reserve is None else round(reserve * MICROS),
        )

    async def health(self, name: str) -> Health:
        exchange, loop = self._exchange, self._exchange.loops[name]
        aps = (await self.overview(name)).aps
        async with self._summing:  # Once an epoch, since a city has half a million recent leases.
            epoch = loop.zone.epoch
            if name not in self._recent or self._recent[name][0] != epoch:
                after = epoch - LEASE_HISTORY_EPOCHS
                self._recent[name] = epoch, await asyncio.to_thread(read_recent, exchange.ledger, name, after)
            _, recent = self._recent[name]
        since = time.monotonic() - LEASE_HISTORY_EPOCHS * exchange.settings.market.epoch_seconds
        return make_health(aps, recent, exchange.faults.reasons_since(name, since), loop.diagnosis)

    async def ap(self, name: str, ap: str) -> ApDetail | None:
        row = next((row for row in (await self.overview(name)).aps if row.ap == ap), None)
        if row is None:
            return None
        zone = self._exchange.loops[name].zone
        recent = range(zone.epoch, zone.epoch - LEASE_HISTORY_EPOCHS, -1)
        history = await asyncio.to_thread(leases.read_leases, self._exchange.ledger, name, recent, ap)
        offer = zone.bids.offers.get(ap)
        radios = offer.bid.radios if offer else ()
        payments = await asyncio.to_thread(read_payments, self._exchange.ledger, name, ap, recent.stop)
        now, _ = await self.last_epoch(name)
        lost = self._exchange.loops[name].lost_bids.of(ap, zone.epoch)
        return ApDetail(
            summary=row,
            radios=radios,
            leases=history,
            faults=self._exchange.faults.of(name, ap),
            history=make_history(payments, lost, row.price_micros_per_hour),
            history_seconds=LEASE_HISTORY_EPOCHS * self._exchange.settings.market.epoch_seconds,
            earned_micros=await self.money.paid(name, now, ap),
        )

    async def per_ap_series(self) -> "PerApSeries":
        """Without the ledger there are none, but the other metrics must still be served."""
        try:
            async with asyncio.timeout(FRESH_SECONDS):
                return PerApSeries({zone: (await self.overview(zone)).aps for zone in self._exchange.loops})
        except (LedgerUnavailableError, TimeoutError):
            return PerApSeries({})


@dataclass(frozen=True, slots=True)
class PerApSeries:
    rows: dict[str, list[ApRow]]

    def collect(self) -> Iterator[Metric]:
        labels = ["zone", "ap"]
        offered = GaugeMetricFamily(
            "airlease_ap_offered_bytes_per_second", "Capacity in the AP's bid", labels=labels
        )
        guests = GaugeMetricFamily("airlease_ap_guests", "Customers assigned to the AP", labels=labels)
        trust = GaugeMetricFamily(
            "airlease_ap_trust_ratio", "How far the AP's claims are believed", labels=labels
        )
        earned = CounterMetricFamily(
            "airlease_ap_earned_money", "Everything settled to the AP", labels=labels
        )
        for zone, rows in self.rows.items():
            for row in rows:
                if row.owner and row.state != "revoked":
                    offered.add_metric([zone, row.ap], (row.capacity_mbps or 0) * BYTES_PER_MEGABIT)
                    guests.add_metric([zone, row.ap], row.guests)
                    trust.add_metric([zone, row.ap], row.trust)
                    earned.add_metric([zone, row.ap], row.earned_micros / MICROS)
        yield from (offered, guests, trust, earned)
