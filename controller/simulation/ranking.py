"""What a trial would return in each sector, from one auction for each kind of hour and no simulation."""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from statistics import fmean

from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.mechanisms import clear
from controller.cells.value import GB_PER_MBPS_HOUR, Cell
from controller.files.loads import Load
from controller.settings import Settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.usage import MEAN_MBPS, RHYTHM, monthly_weights

MONTH_HOURS = 720
_LOAD_STEP, _RHYTHM_STEP = 0.01, 0.25
"""Hours that round alike share an auction."""
_AMPLE_MBPS = 1000.0


@dataclass(frozen=True, slots=True)
class Prospect:
    """Estimates for one sector-month."""

    sector: str
    busy_hours: float
    gb: float
    paid: float
    avoided: float
    net: float


class Ranker:
    """The town is `airlease simulate`'s, without its walkers, and with no limit on what WiFi carries."""

    def __init__(self, homes: int, customers: int, seed: int, settings: Settings) -> None:
        city = City(scattered_sites(homes, seed), customers, seed)
        ap_of = {home.router: home.ap for home in city.homes}
        weights = monthly_weights(customers, random.Random(f"usage {seed}"))
        still = [(w.phone, weight) for w, weight in zip(city.walkers, weights, strict=True) if w.goal is None]
        self._town = Market(
            0.0,
            [AccessPoint(home.ap, home.price_per_hour, _AMPLE_MBPS) for home in city.homes],
            [Customer(phone.customer, 0.001, sector="", traffic_mbps=MEAN_MBPS * w) for phone, w in still],
            [
                Link(phone.customer, ap_of[router], _AMPLE_MBPS)
                for phone, _ in still
                for router in phone.hears
            ],
            settings.market.reserve_per_hour,
        )
        self._hour = cache(self._clear)

    def prospect(self, cell: Cell, loads: Sequence[Load]) -> Prospect:
        kind = replace(cell, facts=replace(cell.facts, id="", latitude=None, longitude=None, bearing=None))
        hours = []
        for load in loads:
            rhythm = RHYTHM[load.time.hour] if load.time else 1.0
            mbps, paid = self._hour(kind, _rounded(load.load, _LOAD_STEP), _rounded(rhythm, _RHYTHM_STEP))
            avoided = cell.avoided(load.load, mbps)
            hours.append((cell.is_busy(load.load), mbps * GB_PER_MBPS_HOUR, paid, avoided, avoided - paid))
        return Prospect(cell.facts.id, *(MONTH_HOURS * fmean(column) for column in zip(*hours, strict=True)))

    def _clear(self, cell: Cell, load: float, rhythm: float) -> tuple[float, float]:
        """The Mbit/s offloaded, and the pay."""
        traffic = {c.id: c.expected_mbps * rhythm for c in self._town.customers}
        if (terms := cell.need(load, sum(traffic.values()))) is None:
            return 0.0, 0.0
        customers = [replace(c, traffic_mbps=traffic[c.id]) for c in self._town.customers]
        outcome = clear(replace(self._town, customers=customers, sectors=[terms]))
        return sum(traffic[seat.customer] for seat in outcome.assignments), sum(
            w.payment for w in outcome.winners
        )


def _rounded(value: float, step: float) -> float:
    return round(round(value / step) * step, 6)
