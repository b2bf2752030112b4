"""The clock where value belongs to sectors: `python -m benchmarks.sectors [PART]...`.

The clock was tuned on seeds from 1000 up, and none is used here.
"""

import csv
import functools
import math
import random
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import median

from benchmarks.figures import report, run_parts
from controller.auction import compiled
from controller.auction.audit import hiding_rivals
from controller.auction.check import violations
from controller.auction.columns import LinkColumns
from controller.auction.market import Market, Outcome, Sector, Sleep
from controller.auction.mechanisms import clear, pose
from controller.auction.optimal import districts
from controller.auction.program import Program
from tests.support.sectors import SHOWS_RIVALS, Street, street_market
from tests.support.system import ITU_LOADS

USUAL, TIGHT = Street(), Street(aps=30, uplink_mbps=3)
MEAN_BID = 0.11


def busy() -> bool:
    shapes = {
        "50 APs": (200, _busy),
        "10 APs": (200, lambda seed: _busy(seed, Street(aps=10))),
        "50 APs, 30 m apart": (30, lambda seed: _busy(seed, Street(spacing_metres=30))),
        "30 APs with room for three guests": (30, lambda seed: _busy(seed, TIGHT)),
        "nine adjoining sectors of 30 APs, 70 m apart": (10, lambda seed: _busy(seed, Street(30, 70), 9)),
    }
    held = [_welfare(f"Busy, {name}", *shape, least=98.5) for name, shape in shapes.items()]
    return all(held)


def sleep() -> bool:
    shapes = {
        "10% to 70% must go": lambda seed: _sleepy(seed, 0.1, 0.7, 1),
        "the same, for 0.4 of the gain": lambda seed: _sleepy(seed, 0.1, 0.7, 0.4),
        "2% to 15% must go": lambda seed: _sleepy(seed, 0.02, 0.15, 1),
        "70% to 90% must go": lambda seed: _sleepy(seed, 0.7, 0.9, 1),
    }
    held = [_welfare(f"Sleep, {name}", 200, make, least=95) for name, make in shapes.items()]
    return all(held)


def hiding() -> bool:
    """One AP at a time passes on no beacon report. Its pay is added up over APs and markets."""
    held = True
    for name, street in (("50 APs", USUAL), ("30 APs with room for three guests", TIGHT)):
        for shown in (None, SHOWS_RIVALS):
            honest = hidden = 0.0
            for seed in range(60):
                market = replace(_busy(seed, street), shows_rivals=shown)
                paid = _payments(clear(market))
                for ap in random.Random(seed).sample(market.aps, 10):
                    honest += paid.get(ap.id, 0.0)
                    hidden += _payments(clear(hiding_rivals(market, ap.id))).get(ap.id, 0.0)
            rule, most = ("rivals presumed", 1.15) if shown else ("as reported", None)
            held &= report(f"Hiding rivals, {name}, {rule}", hidden / honest, "of honesty", most=most)
    return held


def speed() -> bool:
    compiled.prepare()
    for name, sectors, runs in (("One sector of 50 APs", 1, 50), ("200 such sectors", 200, 1)):
        markets = [replace(_busy(seed, USUAL, sectors), shows_rivals=SHOWS_RIVALS) for seed in range(runs)]
        markets = [replace(market, links=LinkColumns.of(market)) for market in markets]
        report(f"{name}, rivals presumed", 1000 * median(map(_cpu_seconds, markets * 3)), "ms of CPU")
    return True


def _welfare(name: str, count: int, make: Callable[[int], Market], least: float) -> bool:
    """Welfare is the value bought less the winners' bids, added up over the markets."""
    markets = [make(seed) for seed in range(count)]
    best = math.fsum(map(_best_welfare, markets))

    def kept(shown: float | None) -> float:
        return -100 * math.fsum(_cleared(replace(m, shows_rivals=shown)).objective for m in markets) / best

    held = report(name, kept(None), "% of the best welfare", least=least)
    report("  with rivals presumed", kept(SHOWS_RIVALS), "%")
    return held


def _best_welfare(market: Market) -> float:
    lot = pose(market)
    programs = (Program(lot.problem, lot.bids, offers, math.inf) for offers in districts(lot.problem))
    return -math.fsum(program.solve().objective for program in programs)


@functools.cache
def _busy_loads() -> list[float]:
    if not ITU_LOADS.exists():
        print(f"{ITU_LOADS} is absent, so loads are spread evenly from 0.71 to 1.")
        return [percent / 100 for percent in range(71, 101)]
    with ITU_LOADS.open() as file:
        return [load for row in csv.DictReader(file) if (load := float(row["load"])) > 0.7]


def _busy(seed: int, street: Street = USUAL, sectors: int = 1) -> Market:
    return street_market(seed, random.Random(seed).choices(_busy_loads(), k=sectors), street)


def _sleepy(seed: int, least: float, most: float, worth: float) -> Market:
    """A share of the phones' traffic must go. The gain is about `worth` times that share of all the bids."""
    draw = random.Random(seed)
    market, share = street_market(seed, [draw.uniform(0.1, 0.3)]), draw.uniform(least, most)
    mbps = share * math.fsum(customer.expected_mbps for customer in market.customers)
    gain = worth * share * len(market.aps) * MEAN_BID * draw.uniform(0.5, 1.5)
    return replace(market, sectors=[Sector(market.sectors[0].id, sleep=Sleep(mbps, gain))])


def _cleared(market: Market) -> Outcome:
    outcome = clear(market)
    if broken := violations(market, outcome):
        raise AssertionError(broken[0])
    return outcome


def _payments(outcome: Outcome) -> dict[str, float]:
    return {winner.ap: winner.payment for winner in outcome.winners}


def _cpu_seconds(market: Market) -> float:
    start = time.process_time()
    clear(market)
    return time.process_time() - start


if __name__ == "__main__":
    run_parts(busy, sleep, hiding, speed)
