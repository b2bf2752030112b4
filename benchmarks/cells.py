"""Whether buying by the cells' loads pays: `python -m benchmarks.cells`.

It plays the ITU's sample of real loads, with 50 APs, 150 simulated phones and the gateway. Nothing is timed.
"""

import itertools
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from statistics import fmean, pstdev

from benchmarks.figures import report, run_parts
from controller.auction import clock
from controller.auction.mechanisms import Mechanism, register
from controller.cells.register import CellRegister
from controller.daemon.logs import configure_logs
from controller.files.loads import Layout, read_loads
from controller.ledger.storage.offload import read_returns
from controller.ledger.storage.sectors import set_household
from controller.settings import parse_settings
from controller.settings.model import LogSettings
from controller.simulation.cells import by_sector, made_up_loads
from controller.simulation.cheating import CHEAT_EVERY, HidesRivals
from controller.simulation.city import City, scattered_sites
from controller.simulation.devices import Router
from controller.simulation.planner import WITH_CELLS, Playback, play
from tests.support.system import ITU_LOADS

DAY = datetime(2023, 1, 3, tzinfo=UTC)
POSTED_PRICES = (0.08, 0.11, 0.14)
SEEDS = (11, 12, 13)

configure_logs(LogSettings(level="error", format="console"))
# No report can raise a posted price, so it need presume no rival.
register(
    "posted", Mechanism(1, True, lambda problem, bids, _: clock.run(replace(problem, rivals=None), bids))
)


@cache
def sample():
    if not ITU_LOADS.exists():
        sys.exit(f"Needs the ITU's sample of cell loads, at {ITU_LOADS}")
    return by_sector(read_loads(ITU_LOADS, Layout(sector=("BS", "CellName")), print))


def busy_cells():
    """Evenly spaced among those that were busy for a day or more of the week."""
    hours = {name: sum(x.load > 0.7 for x in loads) for name, loads in sample().items()}
    busy = sorted((name for name in hours if hours[name] >= 24), key=lambda name: -hours[name])
    return busy[len(busy) // 6 :: len(busy) // 3 + 1]


def town(seed, router_kind=lambda _: Router):
    return City(scattered_sites(50, seed), 150, seed, router_kind, "real")


def settings(market=None, cells=None):
    changes = {"market": WITH_CELLS["market"] | (market or {}), "cells": WITH_CELLS["cells"] | (cells or {})}
    return parse_settings(WITH_CELLS | changes, Path())


def run(cell, seed, hour, hours, market=None, cells=None):
    """A posted price is the reserve, and an owner who would accept it asks just that."""
    city, rules, estimates = town(seed), settings(market, cells), []
    for home in city.homes if rules.market.mechanism == "posted" else ():
        home.price_per_hour = max(rules.market.reserve_per_hour, home.price_per_hour)
    start = DAY.replace(hour=hour)

    def read_the_books(market, ledger):
        period = (start.timestamp(), start.timestamp() + hours * 3600)
        estimates.extend(read_returns(ledger, market.zone.name, rules.cells, *period))

    played = play(
        city,
        Playback({cell: sample()[cell]}, CellRegister(), start, hours),
        rules,
        seed,
        on_end=read_the_books,
    )
    return played.findings, sum(own.estimated_avoided_micros for own in estimates) / 1e6 / hours


def each(function, cases):
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def days():
    quiet = max(
        (n for n, own in sample().items() if all(x.load <= 0.7 for x in own)),
        key=lambda n: max(x.load for x in sample()[n]),
    )
    cells, held = busy_cells(), []
    *busy, (never, _) = each(
        run, [(cell, seed, 0, 24) for cell, seed in zip([*cells, quiet], itertools.cycle(SEEDS))]
    )
    for cell, (found, estimate) in zip(cells, busy, strict=True):
        for figure in (
            "avoided_per_hour",
            "paid_per_hour",
            "net_per_hour",
            "paid_per_gb",
            "busy_hours_without_offload",
            "busy_hours",
        ):
            report(f"{cell}: {figure}", getattr(found, figure))
        report(
            f"{cell}: the controller's estimate of what was avoided",
            100 * estimate / found.avoided_per_hour,
            "% of the truth",
        )
        report(f"{cell}: a still phone left an AP", 24 * found.still_moves_per_hour, "times a day")
        report(f"{cell}: longest back-off", found.longest_backoff_seconds / 60, "min")
        held += [
            report(
                f"{cell}: paid",
                100 * found.paid_per_hour / found.avoided_per_hour,
                "% of what was avoided",
                most=50,
            ),
            report(f"{cell}: gave up", found.phones_given_up, most=0),
        ]
    return all([*held, report(f"{quiet}, which is never busy: paid", never.paid_per_hour, most=0)])


def posted():
    """For two hours of the evening, since each price is a run of its own."""
    whole, cells = {"offered_share": 1}, list(zip(busy_cells(), SEEDS, strict=True))
    ways = {"by auction": (None, None), "by auction, offering the whole saving": (None, whole)}
    for price in POSTED_PRICES:
        reserve = {"reserve_per_hour": price}
        ways[f"posted at {price}"] = (reserve | {"mechanism": "posted"}, whole)
        ways[f"by auction, with a reserve of {price}"] = (reserve, whole)
    found = iter(each(run, [(cell, seed, 19, 2, *way) for way in ways.values() for cell, seed in cells]))
    nets = {name: [next(found)[0].net_per_hour for _ in cells] for name in ways}
    for name, own in nets.items():
        report(f"net an hour, {name} ({', '.join(f'{net:.2f}' for net in own)})", fmean(own))
    best = max(fmean(own) for name, own in nets.items() if name.startswith("posted"))
    share = 100 * fmean(nets["by auction"]) / best
    return report("the auction nets", share, "% of the best posted price", least=100)


def at_a_steady(load, hours, city, seed, **hooks):
    start = DAY.replace(hour=13)
    playback = Playback(
        {"a": made_up_loads("a", [load] * math.ceil(hours), start)}, CellRegister(), start, hours
    )
    return play(city, playback, settings(), seed, **hooks)


def _swing(load, seed):
    played = at_a_steady(load, 3, town(seed), seed)
    times = sorted(played.paid_by_time)
    quarters = [
        sum(played.paid_by_time[t] for t in times if 0 <= t - p.start < p.seconds) for p in played.periods[2:]
    ]
    closed = sum(later - earlier > 31 for earlier, later in itertools.pairwise(times))
    return pstdev(quarters) / fmean(quarters), closed, played.findings.still_moves_per_hour


def steady():
    held = []
    for load, (swing, closed, moves) in zip(
        (0.74, 0.88), each(_swing, [(0.74, 11), (0.88, 12)]), strict=True
    ):
        report(f"at a steady {load}: pay deviates between quarter-hours by", 100 * swing, "%")
        report(f"at a steady {load}: a still phone left an AP", moves, "times an hour")
        held.append(report(f"at a steady {load}: times that buying stopped", closed, most=0))
    return all(held)


def _earned_hiding(hides, seed):
    """By every third of the twelve cheapest owners, since the others seldom win."""
    prices = {n: home.price_per_hour for n, home in enumerate(town(seed).homes, 1)}
    ranked = sorted(prices, key=prices.get)[1:12:3]
    city = town(seed, lambda n: HidesRivals if hides and n in ranked else Router)
    paid = at_a_steady(0.9, 0.5, city, seed).paid_by_ap
    return sum(paid.get(city.homes[n - 1].ap, 0.0) for n in ranked)


def hiding():
    seeds = range(11, 21)
    found = each(_earned_hiding, list(itertools.product((False, True), seeds)))
    honest, hidden = found[: len(seeds)], found[len(seeds) :]
    shares = sorted(cheat / truth for cheat, truth in zip(hidden, honest, strict=True) if truth)
    name = f"hiding rivals earns (by town, {shares[0]:.2f} to {shares[-1]:.2f})"
    return report(name, sum(hidden) / sum(honest), "of honesty", most=1.15)


def _earned_streaming(how, seed):
    """An hour, by one in eight of the owners."""
    city = town(seed)
    homes = city.homes[CHEAT_EVERY - 1 :: CHEAT_EVERY]
    phones = {home.ap: city.add_customer_at(home).phone for home in homes} if "streaming" in how else {}

    def stream():
        for phone in phones.values():
            phone.burst_mbps = 4.0

    def register_households(market, ledger):
        for ap, phone in phones.items() if how == "streaming, known" else ():
            set_household(ledger, ap, [phone.customer])

    city.scheduler.every(1, 0, stream)
    paid = at_a_steady(0.9, 1, city, seed, on_start=register_households).paid_by_ap
    return sum(paid.get(home.ap, 0.0) for home in homes) / len(homes)


def streaming():
    ways = ("honest", "streaming", "streaming, known")
    found = iter(each(_earned_streaming, list(itertools.product(ways, SEEDS))))
    for how in ways:
        report(f"an owner's pay, {how}", 1000 * fmean(next(found) for _ in SEEDS), "thousandths an hour")
    return True


if __name__ == "__main__":
    run_parts(days, posted, steady, hiding, streaming)
