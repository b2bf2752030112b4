"""Each sector's load as it would be without offload, and whether it is open. No price affects either."""

import math
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from controller.auction.market import Relief, Sector
from controller.cells.register import CellRegister
from controller.cells.value import GB_PER_MBPS_HOUR, Cell
from controller.files.loads import LONGEST_SECONDS
from controller.ledger.records.cells import Reading
from controller.ledger.records.settlement import Lease
from controller.settings.model import CellSettings

LoadSource = Literal["measured", "usual", "none"]

_WITHOUT_LIMIT_MBPS = 1e6


@dataclass(frozen=True, slots=True)
class CellNews:
    """What the ledger holds on a zone's cells at one moment."""

    time: float
    """The database's."""
    register: CellRegister
    latest: Mapping[str, Reading] = field(default_factory=dict)
    usual: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """For each whose load is late: the usual one at this hour, and the Mbit/s that were then offloaded."""


@dataclass(frozen=True, slots=True)
class SectorState:
    cell: Cell
    source: LoadSource
    load: float | None
    """Expected without offload."""
    reading: Reading | None
    terms: Sector | None
    """What a market offers for its traffic. None while it needs nothing."""
    why: Literal["busy", "sleep", "hold", "always", "gain"] | None
    """Why it is open."""

    def may_sleep(self, offloaded_mbps: float) -> bool:
        left = None if self.load is None else self.load - (offloaded_mbps + 1e-6) / self.cell.capacity_mbps
        return left is not None and self.cell.can_sleep(left)


class _Offload(NamedTuple):
    epoch: int
    start: float
    end: float
    mbps: dict[str, float]


def offloaded_mbps(leases: Iterable[Lease]) -> dict[str, float]:
    """The traffic that they are expected to take off each sector."""
    found: dict[str, float] = {}
    for lease in leases:
        for sector, mbps in lease.sectors:
            found[sector] = found.get(sector, 0.0) + mbps
    return found


class SectorBook:
    def __init__(self, rules: CellSettings, lease_seconds: float) -> None:
        self._rules, self._lease_seconds = rules, lease_seconds
        self._history: deque[_Offload] = deque()
        self._added_back: dict[str, tuple[Reading, float]] = {}
        self._holds: dict[str, tuple[float, Sector]] = {}
        """For each that is open: since when, and the terms of its last need."""

    def reconfigure(self, rules: CellSettings) -> None:
        """A sector that is only being held open would otherwise go on paying the old costs."""
        if rules != self._rules:
            self._rules, self._holds = rules, {}

    def note_leases(self, epoch: int, leases: Iterable[Lease], opened_at: float) -> None:
        """Those of each epoch. After a restart, the first stand for all that came before."""
        history = self._history
        if history:
            history[-1] = history[-1]._replace(end=min(history[-1].end, opened_at))
        mbps = offloaded_mbps(leases)
        history.append(
            _Offload(epoch, opened_at if history else -math.inf, opened_at + self._lease_seconds, mbps)
        )
        while history[0].end < opened_at - self._rules.late - LONGEST_SECONDS:
            history.popleft()

    def note_carried(self, lease: Lease, megabits: float) -> None:
        """The gateway's count takes the place of what was expected of a lease that has ended."""
        entry = next((entry for entry in reversed(self._history) if entry.epoch <= lease.epoch), None)
        expected = sum(mbps for _, mbps in lease.sectors)
        if entry and entry.epoch == lease.epoch and expected:
            for sector, mbps in lease.sectors:
                entry.mbps[sector] += mbps / expected * megabits / lease.seconds - mbps

    def offload_now(self, now: float) -> Mapping[str, float]:
        return self._history[-1].mbps if self._history and now < self._history[-1].end else {}

    def review(
        self, news: CellNews, reach_mbps: Mapping[str, float], with_gain: Collection[str], now: float
    ) -> dict[str, SectorState]:
        """`reach_mbps` is what the APs could take off each. Some have customers `with_gain` of their own."""
        names = {*news.register.sectors, *news.latest, *reach_mbps, *self._rules.open_sectors}
        self._holds = {name: hold for name, hold in self._holds.items() if name in names}
        return {
            name: self._state(name, news, reach_mbps.get(name, 0), name in with_gain, now)
            for name in sorted(names)
        }

    def _state(self, name: str, news: CellNews, reach_mbps: float, has_gain: bool, now: float) -> SectorState:
        rules, cell, reading = self._rules, news.register.cell(name, self._rules), news.latest.get(name)
        source, load = self._load_without_offload(cell, news, now)
        facts = (cell, source, load, reading)
        if name in rules.open_sectors:
            dearest = Relief(_WITHOUT_LIMIT_MBPS, rules.cost_per_gb[-1][1] * GB_PER_MBPS_HOUR)
            return SectorState(*facts, Sector(name, [dearest]), "always")
        opened_at, last_terms = self._holds.get(name, (now, None))
        if load is not None and (terms := cell.need(load, reach_mbps)):
            self._holds[name] = (opened_at, terms)
            return SectorState(*facts, terms, "busy" if cell.is_busy(load) else "sleep")
        if last_terms and now - opened_at < rules.hold_seconds:
            return SectorState(*facts, last_terms, "hold")
        self._holds.pop(name, None)
        return SectorState(*facts, None, "gain" if has_gain else None)

    def _load_without_offload(
        self, cell: Cell, news: CellNews, now: float
    ) -> tuple[LoadSource, float | None]:
        name = cell.facts.id
        if (reading := news.latest.get(name)) and news.time - reading.ended_at <= self._rules.late:
            mbps = self._add_back(name, reading, now - news.time)
            return "measured", round(reading.load + mbps / cell.capacity_mbps, 6)
        if name in news.usual:
            load, mbps = news.usual[name]
            return "usual", round(load + mbps / cell.capacity_mbps, 6)
        return "none", None

    def _add_back(self, name: str, reading: Reading, clock_offset: float) -> float:
        """The mean offload while the load was measured. Without this, relief would look like no need."""
        known, mbps = self._added_back.get(name, (None, 0.0))
        if known != reading:
            end = reading.ended_at + clock_offset
            start, megabits = end - reading.seconds, 0.0
            for epoch in reversed(self._history):
                if epoch.end <= start:
                    break
                seconds = max(0.0, min(epoch.end, end) - max(epoch.start, start))
                megabits += epoch.mbps.get(name, 0.0) * seconds
            self._added_back[name] = known, mbps = reading, megabits / reading.seconds
        return mbps
