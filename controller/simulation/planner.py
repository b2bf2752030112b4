"""A trial under real cell loads: what it would pay, and what that would save."""

import difflib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

from ap_agent.protocol import MICROS
from controller.cells.register import ApSite, CellRegister
from controller.cells.value import Cell
from controller.files import InputError
from controller.files.loads import Load
from controller.ledger.records.settlement import Settlement
from controller.ledger.storage import sectors
from controller.ledger.storage.database import Ledger
from controller.ledger.storage.loads import record_loads
from controller.ledger.storage.registry import claim
from controller.settings import Settings, parse_settings
from controller.settings.model import CellSettings
from controller.simulation.cells import LoadCurve, LoadMeter, Measured, busiest_first, by_sector, divide
from controller.simulation.city import City
from controller.simulation.offline import OfflineMarket
from controller.simulation.trial import (
    FLAT_SETTINGS,
    WARM_UP_EPOCHS,
    Findings,
    Stages,
    measure_trial,
    scratch_market,
)
from controller.simulation.usage import use_in_bursts

WITH_CELLS: dict[str, dict[str, object]] = {
    **{section: dict(values) for section, values in FLAT_SETTINGS.items()},
    "market": {
        "gain_per_hour": 0,
        "reserve_per_hour": 0.2,
        "keep_still_seconds": 300,
    },
    "cells": {
        "capacity_mbps": 100,
        "cost_per_gb": [[0, 0.02], [0.7, 1.0], [0.85, 2.0]],
        "hold_seconds": 600,
        "offered_share": 0.5,
    },
    "presence": {"gateway": True, "demand_mbps": 0.3},
}
"""As in docs/field-trial.md, less its daily cap and its sector for tests."""

HOMES_PER_SECTOR, PHONES_PER_HOME = 50, 3
FEED_DELAY_SECONDS = 60
"""From the end of a period until the controller has its load."""


def planning_settings() -> Settings:
    return parse_settings(WITH_CELLS, Path())


@dataclass(frozen=True, slots=True)
class Playback:
    loads: Mapping[str, Sequence[Load]]
    """Of the sectors to play."""
    register: CellRegister
    start: datetime
    """On the loads' own clock, which the phones' daily rhythm follows."""
    hours: float


@dataclass(frozen=True, slots=True)
class Played:
    findings: Findings
    periods: Sequence[Measured]
    paid_by_time: Mapping[float, float]
    """For each epoch."""
    paid_by_ap: Mapping[str, float]


def choose_playback(
    loads: Sequence[Load],
    register: CellRegister,
    settings: Settings,
    homes: int,
    named: Sequence[str] = (),
    start: datetime | None = None,
    hours: float | None = None,
) -> Playback:
    """By default the busiest sectors, from the first time that all have a load, and for a day at most."""
    known = by_sector(loads)
    for name in (name for name in named if name not in known):
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
        raise InputError(f"--sector: the loads have no {name!r}; the nearest is {nearest!r}")
    ranking = busiest_first(known, partial(register.cell, rules=_costs(settings)))
    chosen = {name: known[name] for name in named or ranking[: max(1, homes // HOMES_PER_SECTOR)]}
    if len(chosen) > homes:
        raise InputError(f"--aps: {len(chosen)} sectors need at least as many APs")

    curves, zone = (
        [LoadCurve(own) for own in chosen.values()],
        loads[0].time.tzinfo if loads[0].time else None,
    )
    first, last = max(curve.start for curve in curves), min(curve.end for curve in curves)
    began = start.replace(tzinfo=zone).timestamp() if start else first
    span = " to ".join(f"{datetime.fromtimestamp(time, zone):%Y-%m-%d %H:%M}" for time in (first, last))
    if not first <= began < last:
        raise InputError(
            f"--from: the loads run from {span}" if start else "the sectors have no time in common"
        )
    if hours and began + hours * 3600 > last + 1:
        raise InputError(f"--hours: the loads run only from {span}")
    return Playback(
        chosen, register, datetime.fromtimestamp(began, zone), hours or min(24, (last - began) / 3600)
    )


def _costs(settings: Settings) -> CellSettings:
    return settings.cells or CellSettings.model_validate({})


def play(
    city: City,
    playback: Playback,
    settings: Settings,
    seed: int,
    on_epoch: Callable[[], None] = lambda: None,
    on_start: Callable[[OfflineMarket, Ledger], None] = lambda market, ledger: None,
    on_end: Callable[[OfflineMarket, Ledger], None] = lambda market, ledger: None,
    ledger_file: Path | None = None,
) -> Played:
    """With no [cells] the controller heeds no loads, and the default costs judge what it buys."""
    rules, epoch_seconds = _costs(settings), settings.market.epoch_seconds
    origin = playback.start.timestamp() - WARM_UP_EPOCHS * epoch_seconds

    def time_now() -> float:
        return origin + city.scheduler.now

    divide(city, list(playback.loads))
    use_in_bursts(city, seed, lambda: datetime.fromtimestamp(time_now(), playback.start.tzinfo).hour)
    curves = {playback.register.cell(name, rules): LoadCurve(own) for name, own in playback.loads.items()}
    periods: list[Measured] = []
    paid_by_time: Counter[float] = Counter()
    paid_by_ap: Counter[str] = Counter()

    with scratch_market(city, settings, origin, ledger_file) as (market, ledger):
        zone = market.zone.name
        report = partial(record_loads, ledger, zone, rules=rules, most_sectors=len(curves))

        def period_ended(measured: list[Measured]) -> None:
            periods.extend(measured)
            start = datetime.fromtimestamp(time_now() - rules.load_seconds, playback.start.tzinfo)
            loads = [
                Load(m.cell.facts.id, m.load_left, start, rules.load_seconds)
                for m in measured
                if m.is_reported
            ]
            city.scheduler.after(FEED_DELAY_SECONDS, partial(report, loads))

        def count(settlements: list[Settlement]) -> None:
            for paid in settlements:
                paid_by_time[origin + paid.epoch * epoch_seconds] += paid.paid_micros
                paid_by_ap[paid.ap] += paid.paid_micros

        place_homes(city, playback.register, ledger, zone)
        report(_history(playback, curves, origin, rules.load_seconds))
        market.on_settled = count
        on_start(market, ledger)
        meter = LoadMeter(city, curves, rules.load_seconds, time_now, period_ended)
        counted: list[Measured] = []
        stages = Stages(meter.start, lambda: counted.extend([*periods, *meter.take()]), on_epoch)
        found = measure_trial(market, ledger, playback.hours, settings, stages, origin)
        on_end(market, ledger)

    def hours(holds: Callable[[Measured], bool]) -> float:
        return sum(period.seconds for period in counted if holds(period)) / 3600

    avoided = sum(period.avoided for period in counted) / found.hours
    found = replace(
        found,
        traffic="real",
        sectors=tuple(playback.loads),
        avoided_per_hour=avoided,
        net_per_hour=avoided - found.paid_per_hour,
        busy_hours=hours(lambda period: period.cell.is_busy(period.load_left)),
        busy_hours_without_offload=hours(lambda period: period.cell.is_busy(period.load)),
        sleep_hours=hours(lambda period: period.cell.can_sleep(period.load_left)),
    )
    return Played(
        found,
        counted,
        {time: micros / MICROS for time, micros in paid_by_time.items()},
        {ap: micros / MICROS for ap, micros in paid_by_ap.items()},
    )


def place_homes(city: City, register: CellRegister, ledger: Ledger, zone: str) -> None:
    """As the operator would, at enrolment."""
    claim(ledger, zone, {home.ap: () for home in city.homes})
    named = {home.sector for home in city.homes}
    sectors.store_sectors(ledger, zone, [facts for name, facts in register.sectors.items() if name in named])
    sectors.place_aps(ledger, {home.ap: ApSite(home.sector) for home in city.homes})


def _history(playback: Playback, curves: Mapping[Cell, LoadCurve], now: float, seconds: float) -> list[Load]:
    """What the controller would have heard before the trial: the days before it, and the period just past."""
    over = [x for own in playback.loads.values() for x in own if x.time and x.time.timestamp() + 3600 < now]
    last = (
        Load(cell.facts.id, curve.at(now - seconds / 2), seconds=seconds) for cell, curve in curves.items()
    )
    return [*over, *last]
