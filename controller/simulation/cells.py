"""Cell sectors over a town. Each has a load that offload lowers, and reports it as a real one would."""

import bisect
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from controller.cells.value import Cell
from controller.files.loads import LONGEST_SECONDS, Load
from controller.simulation.city import City

SAMPLES_PER_PERIOD = 90


class LoadCurve:
    """One sector's load with no offload. It is flat through each period given, and straight across a gap."""

    def __init__(self, loads: Sequence[Load]) -> None:
        """In order, each with its time."""
        self._starts = [load.time.timestamp() for load in loads if load.time]
        self._loads = [load.load for load in loads]
        self.step_seconds = loads[0].seconds or LONGEST_SECONDS
        self.start, self.end = self._starts[0], self._starts[-1] + self.step_seconds

    def is_given(self, time: float) -> bool:
        """Before its start it has its first load, so that a simulation can begin there."""
        return time < self._starts[self._period(time)] + self.step_seconds

    def at(self, time: float) -> float:
        n = self._period(time)
        if self.is_given(time) or n + 1 == len(self._starts):
            return self._loads[n]
        gap_start = self._starts[n] + self.step_seconds
        part = (time - gap_start) / (self._starts[n + 1] - gap_start)
        return self._loads[n] + part * (self._loads[n + 1] - self._loads[n])

    def _period(self, time: float) -> int:
        return max(0, bisect.bisect_right(self._starts, time) - 1)


def by_sector(loads: Iterable[Load]) -> dict[str, list[Load]]:
    found = defaultdict(list)
    for load in loads:
        found[load.sector].append(load)
    return dict(found)


def busiest_first(sectors: Mapping[str, Sequence[Load]], cell_of: Callable[[str], Cell]) -> list[str]:
    """By what their loads cost in all."""

    def cost(name: str) -> float:
        cell = cell_of(name)
        return sum(cell.avoided(x.load, x.load * cell.capacity_mbps) for x in sectors[name])

    return sorted(sectors, key=lambda name: (-cost(name), name))


def made_up_loads(sector: str, loads: Sequence[float], start: datetime) -> list[Load]:
    """An hour each."""
    times = (datetime.fromtimestamp(start.timestamp() + 3600 * n, start.tzinfo) for n in range(len(loads)))
    return [Load(sector, load, time, 3600) for load, time in zip(loads, times, strict=True)]


def divide(city: City, sectors: Sequence[str]) -> None:
    """Into strips from west to east, each with as many homes."""
    for n, home in enumerate(sorted(city.homes, key=lambda home: home.point)):
        home.sector = sectors[n * len(sectors) // len(city.homes)]


@dataclass(frozen=True, slots=True)
class Measured:
    """One sector in one period, as it truly was."""

    cell: Cell
    start: float
    seconds: float
    load: float
    """Without offload."""
    offloaded_mbps: float
    is_reported: bool

    @property
    def load_left(self) -> float:
        return max(0.0, self.load - self.offloaded_mbps / self.cell.capacity_mbps)

    @property
    def avoided(self) -> float:
        return self.cell.avoided(self.load, self.offloaded_mbps) * self.seconds / 3600


class LoadMeter:
    """On the city's schedule, it measures periods of `seconds`. `time_now` is the time on the curves."""

    def __init__(
        self,
        city: City,
        curves: Mapping[Cell, LoadCurve],
        seconds: float,
        time_now: Callable[[], float],
        on_period: Callable[[list[Measured]], None],
    ) -> None:
        self._city, self._curves, self._time_now, self._on_period = city, curves, time_now, on_period
        self._seconds, self._step_seconds = seconds, seconds / SAMPLES_PER_PERIOD
        self._samples: list[tuple[float, Mapping[str | None, float]]] = []

    def start(self) -> None:
        scheduler = self._city.scheduler
        scheduler.every(self._step_seconds, self._step_seconds / 2, self._sample)
        scheduler.every(self._seconds, self._seconds, lambda: self._on_period(self.take()))

    def take(self) -> list[Measured]:
        """The period so far, which ends it."""
        samples, self._samples = self._samples, []
        count = len(samples)
        return [
            Measured(
                cell,
                samples[0][0] - self._step_seconds / 2,
                count * self._step_seconds,
                sum(curve.at(time) for time, _ in samples) / count,
                sum(mbps.get(cell.facts.id, 0.0) for _, mbps in samples) / count,
                curve.is_given(samples[count // 2][0]),
            )
            for cell, curve in (self._curves.items() if samples else ())
        ]

    def _sample(self) -> None:
        mbps: dict[str | None, float] = defaultdict(float)
        for home in self._city.homes:
            mbps[home.sector] += sum(map(home.router.delivered_mbps, home.router.guests.values()))
        self._samples.append((self._time_now(), mbps))
