"""Markets with sectors: streets like a real sector's, and small ones with every field in play."""

import random
from dataclasses import dataclass, replace

import numpy as np

from controller.auction.market import AccessPoint, Customer, Link, Market, Relief, Sector, Sleep
from tests.support.markets import random_market

CAPACITY_MBPS, CUSTOMERS_IN_A_CELL, GB_PER_MBPS_HOUR = 100, 800, 0.45
COST_PER_GB = [(0.85, 2.0), (0.7, 1.0), (0.0, 0.02)]
"""Above each share of a cell's capacity."""
RANGE_METRES, SHOWS_RIVALS = 59, 0.63


@dataclass(frozen=True)
class Street:
    aps: int = 50
    """In each sector, with three customers each."""
    spacing_metres: float = 50
    uplink_mbps: float = 20


def relief_at(load):
    steps, top = [], load
    for share, cost in COST_PER_GB:
        if top > share:
            steps.append(Relief((top - share) * CAPACITY_MBPS, cost * GB_PER_MBPS_HOUR))
            top = share
    return steps


def street_market(seed, loads, street=Street()):
    """A sector for each load, side by side. Homes bid 0.02 to 0.2, and phones' traffic is log-normal.

    A phone is reported by its nearest AP, and 63% show their others. Scans give distance to within 30%.
    """
    rng, count = np.random.default_rng(seed), street.aps * len(loads)
    side, columns = np.sqrt(street.aps) * street.spacing_metres, np.ceil(np.sqrt(len(loads)))
    cell = np.arange(count) // street.aps
    homes = rng.uniform(0, side, (count, 2)) + side * np.stack(np.divmod(cell, columns), 1)
    aps, customers, links = [], [], []
    for n, home in enumerate(homes):
        apart = np.linalg.norm(homes - home, axis=1) * rng.lognormal(0, 0.3, count)
        overlap = {
            f"ap{k}": min(1.0, 1.12 - apart[k].item() / 85) for k in np.flatnonzero(apart < 95) if k != n
        }
        aps.append(AccessPoint(f"ap{n}", rng.uniform(0.02, 0.2), street.uplink_mbps, overlap=overlap))
    for n, home in enumerate(
        np.repeat(np.arange(len(loads)), 3 * street.aps) * street.aps
        + rng.integers(street.aps, size=3 * count)
    ):
        metres = np.linalg.norm(homes - homes[home] - rng.uniform(-50, 50, 2), axis=1)
        reached = sorted(np.flatnonzero(metres < RANGE_METRES), key=metres.__getitem__)
        reached = reached if rng.random() < SHOWS_RIVALS else reached[:1]
        mbps = rng.lognormal(-0.5, 1) * loads[cell[home]] * CAPACITY_MBPS / CUSTOMERS_IN_A_CELL
        reporter = f"ap{reached[0]}" if reached else None
        customers.append(
            Customer(f"mc{n}", 1, sector=f"s{cell[home]}", traffic_mbps=mbps, reported_by=reporter)
        )
        links += [Link(f"mc{n}", f"ap{k}", 100 - metres[k].item()) for k in reached]
    sectors = [Sector(f"s{n}", relief_at(load)) for n, load in enumerate(loads)]
    return Market(0, aps, customers, links, reserve=0.2, sectors=sectors)


def random_sector_market(seed, aps=8, customers=12, extras=True):
    """Like `random_market`, in which room runs out. Two seeds in five presume rivals."""
    market, draw = random_market(seed, aps, customers, extras), random.Random(-seed)

    def sector(name):
        gains = sorted(
            (draw.choice([0, 2, draw.uniform(0, 20)]) for _ in range(draw.randrange(4))), reverse=True
        )
        relief = [Relief(draw.choice([0, 1, draw.uniform(0, customers / 4)]), gain) for gain in gains]
        sleep = Sleep(draw.choice([0, 1, 2, draw.uniform(0, customers / 3)]), draw.choice([0, 15, 60]))
        return Sector(name, relief, draw.choice([None, sleep]))

    reached = {link.customer: link.ap for link in draw.sample(market.links, len(market.links))}
    keeps_gains = draw.random() < 0.4
    people = [
        replace(
            c,
            gain=c.gain if keeps_gains else None,
            traffic_mbps=draw.choice([None, 0, 1, draw.uniform(0, 3)]),
            reported_by=draw.choice([None, "gone", "ap0", *[reached.get(c.id)] * 4]),
        )
        for c in market.customers
    ]
    names = [ap.id for ap in market.aps] + ["gone"]
    return replace(
        market,
        gain=market.gain if keeps_gains else 0,
        aps=[
            replace(ap, overlap={name: draw.choice([0, 1, draw.random()]) for name in draw.sample(names, 2)})
            for ap in market.aps
        ],
        customers=people,
        sectors=[sector(name) for name in ("north", "south", "east", "west") if draw.random() < 0.8],
        shows_rivals=draw.choice([None, None, None, 0.63, 1]),
    )
