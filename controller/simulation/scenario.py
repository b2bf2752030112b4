"""Seeded markets: the paper's hexagonal cells at any size, or the same cells laid over real sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.problem import Floats, Indices
from controller.files.sites import Site, project_to_metres

SECTORS_PER_CELL = 3
_RATES_MBPS = (6.0, 9.0, 12.0, 18.0, 24.0, 36.0, 48.0, 54.0)
_SENSITIVITIES_DBM = (-88, -87, -85, -83, -80, -75, -73, -71)
"""The weakest signal at which each 802.11a rate works."""
_SIXTH_TURN = complex(0.5, math.sqrt(3) / 2)

Points = NDArray[np.complex128]
"""Metres east, plus i times metres north."""


@dataclass(frozen=True, slots=True)
class Scenario:
    """The paper's settings, and ours for the radio, uplinks and gain, which it does not state."""

    cells: int = 7
    cell_spacing_metres: float = 500
    aps_per_sector: int = 10
    customers_per_sector: int = 6
    sector_mbps: float = 20
    demand_spread: float = 0
    """A demand is an even share of the sector's, times a factor uniform on 1 - spread to 1 + spread."""
    uplink_mbps: tuple[float, float] = (5, 20)
    max_bid: float = 20
    gain: float = 21
    transmit_dbm: float = 18
    loss_at_1m_db: float = 46.7
    path_loss_exponent: float = 3

    def range_metres(self, sensitivity_dbm: float = _SENSITIVITIES_DBM[0]) -> float:
        budget_db = self.transmit_dbm - self.loss_at_1m_db - sensitivity_dbm
        return math.pow(10, min(budget_db / (10 * self.path_loss_exponent), 9))


def hexagonal_market(scenario: Scenario, seed: int) -> Market:
    """APs and customers fall evenly over each sector. A seed gives the same APs for any customers."""
    random = np.random.default_rng(seed)
    sectors = np.arange(scenario.cells * SECTORS_PER_CELL)
    ap_points = _scattered(scenario, sectors.repeat(scenario.aps_per_sector), random)
    aps = _access_points(scenario, len(ap_points), random)
    customer_sectors = sectors.repeat(scenario.customers_per_sector)
    customers = _customers(scenario, customer_sectors, random)
    customer_points = _scattered(scenario, customer_sectors, random)
    return Market(scenario.gain, aps, customers, _links(scenario, aps, ap_points, customers, customer_points))


def market_on_sites(scenario: Scenario, sites: Sequence[Site], seed: int) -> Market:
    """An AP at each site. Every sector with an AP gets its customers, each in range of one of its APs."""
    random = np.random.default_rng(seed)
    ap_points = np.array([complex(east, north) for east, north in project_to_metres(sites)])
    aps = _access_points(scenario, len(ap_points), random)
    sectors = _aps_by_sector(scenario, ap_points)
    hosts = np.concatenate([random.choice(members, scenario.customers_per_sector) for members in sectors])
    customers = _customers(scenario, np.arange(len(sectors)).repeat(scenario.customers_per_sector), random)
    distances = scenario.range_metres() * np.sqrt(random.random(len(hosts)))
    customer_points = ap_points[hosts] + distances * np.exp(2j * np.pi * random.random(len(hosts)))
    return Market(scenario.gain, aps, customers, _links(scenario, aps, ap_points, customers, customer_points))


def _cell_centres(count: int) -> Points:
    """The points of a triangular lattice of unit spacing that are nearest its origin."""
    reach = math.isqrt(count) + 1
    steps = range(-reach, reach + 1)
    lattice = sorted((a * a + a * b + b * b, a, b) for a in steps for b in steps)
    return np.array([a + b * _SIXTH_TURN for _, a, b in lattice[:count]], complex)


def _scattered(scenario: Scenario, sectors: Indices, random: np.random.Generator) -> Points:
    """A point in each of these sectors. A sector is a rhombus, a third of its cell's hexagon."""
    cell, third = np.divmod(sectors, SECTORS_PER_CELL)
    side = np.exp(1j * np.pi * (1 / 6 + third * 2 / 3)) / math.sqrt(3)
    along, across = random.random((2, len(sectors)))
    points: Points = _cell_centres(scenario.cells)[cell] + side * (along + across * _SIXTH_TURN**2)
    return scenario.cell_spacing_metres * points


def _aps_by_sector(scenario: Scenario, points: Points) -> list[list[int]]:
    sectors: dict[tuple[complex, int], list[int]] = {}
    for number, point in enumerate((points / scenario.cell_spacing_metres).tolist()):
        b = point.imag / _SIXTH_TURN.imag
        a = point.real - b / 2
        corners = [math.floor(a) + i + (math.floor(b) + j) * _SIXTH_TURN for i in (0, 1) for j in (0, 1)]
        offset, centre = min(((point - corner, corner) for corner in corners), key=lambda pair: abs(pair[0]))
        third = int((math.degrees(math.atan2(offset.imag, offset.real)) - 30) // 120) % SECTORS_PER_CELL
        sectors.setdefault((centre, third), []).append(number)
    return list(sectors.values())


def _access_points(scenario: Scenario, count: int, random: np.random.Generator) -> list[AccessPoint]:
    bids = random.uniform(0, scenario.max_bid, count).round(6).tolist()
    uplinks = random.uniform(*scenario.uplink_mbps, count).round(3).tolist()
    return [AccessPoint(f"ap{n + 1}", bids[n], uplinks[n]) for n in range(count)]


def _customers(scenario: Scenario, sectors: Indices, random: np.random.Generator) -> list[Customer]:
    shares = 1 + scenario.demand_spread * random.uniform(-1, 1, len(sectors))
    demands = (shares * scenario.sector_mbps / max(scenario.customers_per_sector, 1)).tolist()
    return [Customer(f"mc{n + 1}", demands[n], sector=f"s{s + 1}") for n, s in enumerate(sectors.tolist())]


def _links(
    scenario: Scenario,
    aps: list[AccessPoint],
    ap_points: Points,
    customers: list[Customer],
    customer_points: Points,
) -> list[Link]:
    def tree(points: Points) -> KDTree:
        return KDTree(np.column_stack([points.real, points.imag]))

    ranges: Floats = np.array([scenario.range_metres(dbm) for dbm in _SENSITIVITIES_DBM])
    pairs = tree(customer_points).sparse_distance_matrix(tree(ap_points), ranges[0], output_type="ndarray")
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    steps = np.searchsorted(-ranges[1:], -pairs["v"], side="right")
    return [
        Link(customers[customer].id, aps[ap].id, _RATES_MBPS[step])
        for customer, ap, step in zip(pairs["i"].tolist(), pairs["j"].tolist(), steps.tolist(), strict=True)
    ]
