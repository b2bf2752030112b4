"""Phones that move what real ones do: little, in bursts, unequally, and more in the evening."""

import random
from collections.abc import Callable
from functools import partial
from statistics import fmean

from controller.simulation.city import City
from controller.simulation.devices import Phone

GB_PER_MONTH = 21.6
MEAN_MBPS = GB_PER_MONTH * 8000 / (30 * 86_400)
BURST_SECONDS = 60.0
"""The mean. It is assumed, as is the spread between phones."""
SPREAD = 1.0
"""The deviation of the logarithm of a phone's monthly total."""

RHYTHM = (
    *(1.32, 1.06, 0.67, 0.43, 0.30, 0.25, 0.27, 0.45, 0.88, 1.06, 1.03, 1.04),
    *(1.09, 1.18, 1.22, 1.17, 1.21, 1.27, 1.31, 1.35, 1.29, 1.29, 1.45, 1.44),
)
"""Each hour's traffic against the day's mean, in 125 cells of the ITU's 5G Energy Consumption data."""


def monthly_weights(count: int, rng: random.Random) -> list[float]:
    """Each phone's traffic against the mean of them all."""
    weights = [rng.lognormvariate(0, SPREAD) for _ in range(count)]
    mean = fmean(weights) if weights else 1.0
    return [weight / mean for weight in weights]


def use_in_bursts(city: City, seed: int, hour_now: Callable[[], int]) -> None:
    """In a burst a phone wants its demand, or more if it could not otherwise move its share."""
    scheduler = city.scheduler

    def decide(phone: Phone, mean_mbps: float, rng: random.Random) -> None:
        burst_mbps = max(phone.demand_mbps, 2 * max(RHYTHM) * mean_mbps)
        is_bursting = rng.random() < mean_mbps * RHYTHM[hour_now()] / burst_mbps
        phone.burst_mbps = burst_mbps if is_bursting else 0.0
        scheduler.after(rng.expovariate(1 / BURST_SECONDS), partial(decide, phone, mean_mbps, rng))

    weights = monthly_weights(len(city.walkers), random.Random(f"usage {seed}"))
    for n, (walker, weight) in enumerate(zip(city.walkers, weights, strict=True)):
        decide(walker.phone, MEAN_MBPS * weight, random.Random(f"usage {seed} {n}"))
