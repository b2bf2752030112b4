"""Homes with routers, and customers who walk among them. The same seed gives the same city."""

import itertools
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

from scipy.spatial import KDTree

from ap_agent.protocol import NearbyBss
from controller.files.demand import Demand
from controller.files.sites import Site, project_to_metres
from controller.moved import forward
from controller.simulation.devices import Phone, Router
from controller.simulation.phones import RealPhone
from controller.simulation.scheduler import Scheduler

STEP_SECONDS = 30
"""Each step is this much of the city's life, however short the epochs that drive it."""

_SPACING_METRES = 50
_RANGE_METRES = 59
"""Where the signal falls to the weakest usable rate."""
_SECTOR_METRES = 100
_METRES_PER_DEGREE = 111_195
_WALKING_SHARE, _WALKING_METRES_PER_SECOND = 0.15, 1.0
_STRIDE_SECONDS = 5
_SHARE_OF_ROUTERS_WITH_MBO = 0.25

Point = tuple[float, float]
PhoneKind = Literal["real", "ideal"]


def signal_dbm(metres: float) -> float:
    """18 dBm, 46.7 dB lost in the first metre, and a path-loss exponent of 3."""
    return round(18 - 46.7 - 30 * math.log10(max(metres, 1.0)), 1)


@dataclass(slots=True)
class Home:
    ap: str
    site: Site
    point: Point
    price_per_hour: float
    router: Router
    sector: str | None = None
    """Without one, customers name the square that they are in."""


@dataclass(slots=True)
class Walker:
    phone: Phone
    haunt: Home
    point: Point
    goal: Point | None
    """None for somebody who sits still."""


def scattered_sites(count: int, seed: int) -> list[Site]:
    """A square of homes about as far apart as a town's."""
    rng = random.Random(seed)
    side = math.sqrt(count) * _SPACING_METRES / _METRES_PER_DEGREE
    return [
        Site(f"home {n}", 45 + rng.uniform(0, side), 9 + rng.uniform(0, side * math.sqrt(2)))
        for n in range(count)
    ]


class City:
    def __init__(
        self,
        sites: Sequence[Site],
        customers: int,
        seed: int,
        router_kind: Callable[[int], Callable[..., Router]] = lambda _: Router,
        phones: PhoneKind = "ideal",
        realm: str | None = None,
        sector: str | None = None,
    ) -> None:
        """`router_kind` chooses the class of each home's router, by its number from 1.

        With a `realm`, customers are known by identity. The kind of phones changes nothing else in the city.
        """
        self.scheduler = Scheduler()
        self.phones, self._realm = phones, realm
        self._traits = random.Random(f"traits {seed}")
        self._rng = rng = random.Random(seed)
        self._serials = itertools.count(1)
        self.homes = [
            Home(
                f"ap{n:0{len(str(len(sites)))}}",
                site,
                point,
                round(rng.uniform(0.02, 0.2), 3),
                router_kind(n)(_address(0x06, n), rng.choice((1, 6, 11)), rng.choice((10, 15, 20, 30))),
                sector,
            )
            for n, (site, point) in enumerate(zip(sites, project_to_metres(sites), strict=True), start=1)
        ]
        self._tree = KDTree([home.point for home in self.homes])
        for home in self.homes:
            home.router.owner_mbps = rng.uniform(0, 0.5) * home.router.line_mbps
            home.router.has_mbo = self._traits.random() < _SHARE_OF_ROUTERS_WITH_MBO
            home.router.knows_identities = realm is not None
            heard = sorted(self._heard_at(home.point).items(), key=lambda item: -item[1])[:16]
            home.router.nearby = tuple(
                NearbyBss(r.bssid, dbm, r.frequency_mhz) for r, dbm in heard if r is not home.router
            )
        self.walkers = [self._newcomer() for _ in range(customers)]

    def step(self) -> None:
        """People walk on, and a few households start or stop streaming."""
        for home in self.homes:
            self._live_at(home)
        for walker in self.walkers:
            self._walk(walker, STEP_SECONDS)

    def come_alive(self) -> None:
        """In place of `step`: on the schedule, each changes in its own time, whatever the epochs do."""
        for home in self.homes:
            self.scheduler.every(
                STEP_SECONDS, self._traits.uniform(0, STEP_SECONDS), partial(self._live_at, home)
            )
        for walker in (walker for walker in self.walkers if walker.goal):
            stride = partial(self._walk, walker, _STRIDE_SECONDS)
            self.scheduler.every(_STRIDE_SECONDS, self._traits.uniform(0, _STRIDE_SECONDS), stride)

    def replace_customer(self, index: int) -> Walker:
        """One leaves town, and a stranger arrives."""
        self._listen(self.walkers[index].phone, {})
        self.walkers[index] = self._newcomer()
        return self.walkers[index]

    def add_customer_at(self, home: Home) -> Walker:
        """One who sits beside its router."""
        self.walkers.append(walker := self._newcomer())
        walker.haunt, walker.point, walker.goal = home, home.point, None
        self._listen(walker.phone, self._heard_at(home.point))
        return walker

    def demand(self, walker: Walker, ttl_seconds: float) -> Demand:
        """What the operator knows of a customer."""
        (x, y), (home_x, home_y), site = walker.point, walker.haunt.point, walker.haunt.site
        latitude = site.latitude + (y - home_y) / _METRES_PER_DEGREE
        longitude = site.longitude + (x - home_x) / _METRES_PER_DEGREE / max(
            math.cos(math.radians(site.latitude)), 0.01
        )
        return Demand(
            walker.phone.customer,
            walker.phone.demand_mbps,
            () if walker.phone.identity else (walker.phone.mac,),
            walker.phone.identity,
            sector=walker.haunt.sector or f"cell {x // _SECTOR_METRES:.0f},{y // _SECTOR_METRES:.0f}",
            ttl_seconds=ttl_seconds,
            latitude=round(min(max(latitude, -90), 90), 6),
            longitude=round((longitude + 180) % 360 - 180, 6),
        )

    def _live_at(self, home: Home) -> None:
        if self._rng.random() < 0.05:
            home.router.owner_mbps = self._rng.uniform(0, 0.7) * home.router.line_mbps

    def _walk(self, walker: Walker, seconds: float) -> None:
        if walker.goal is None:
            return
        stride = _WALKING_METRES_PER_SECOND * seconds
        (x, y), (to_x, to_y) = walker.point, walker.goal
        part = stride / max(math.dist(walker.point, walker.goal), stride)
        walker.point = (x + (to_x - x) * part, y + (to_y - y) * part)
        if part == 1:
            walker.goal = self._near(walker.haunt, 80)
        self._listen(walker.phone, self._heard_at(walker.point))

    def _newcomer(self) -> Walker:
        rng, n = self._rng, next(self._serials)
        facts = (f"customer{n}", _address(0x02, n), rng.choice((0.5, 1.0, 1.0, 2.0, 4.0)), rng.random() < 0.8)
        seed = self._traits.getrandbits(32)
        phone = RealPhone(*facts, self.scheduler, seed) if self.phones == "real" else Phone(*facts)
        phone.identity = self._realm and f"customer{n}@{self._realm}"
        haunt = rng.choice(self.homes)
        goal = self._near(haunt, 80) if rng.random() < _WALKING_SHARE else None
        walker = Walker(phone, haunt, self._near(haunt, 50), goal)
        self._listen(phone, self._heard_at(walker.point))
        return walker

    def _near(self, home: Home, metres: float) -> Point:
        x, y = home.point
        return x + self._rng.uniform(-metres, metres), y + self._rng.uniform(-metres, metres)

    def _heard_at(self, point: Point) -> dict[Router, float]:
        homes = (self.homes[n] for n in sorted(self._tree.query_ball_point(point, _RANGE_METRES)))
        return {home.router: signal_dbm(math.dist(point, home.point)) for home in homes}

    @staticmethod
    def _listen(phone: Phone, heard: dict[Router, float]) -> None:
        for router in phone.hears:
            del router.in_range[phone.mac]
        for router in heard:
            router.in_range[phone.mac] = phone
        phone.hears = heard
        phone.roam()


def _address(first_octet: int, number: int) -> str:
    return (bytes([first_octet]) + number.to_bytes(5)).hex(":")


forward(__name__)
