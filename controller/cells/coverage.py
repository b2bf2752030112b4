"""Which sector covers a place, by the sectors' sites and bearings."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from controller.files.sectors import SectorFacts
from controller.files.sites import EARTH_RADIUS_METRES

Position = tuple[float, float]
"""Latitude and longitude."""

_CANDIDATES = 24
"""Of the nearest sectors: eight sites of three."""

# 3GPP's reference antenna for three-sector sites, and an urban path loss.
_BEAM_WIDTH_DEGREES, _MOST_OFF_BEAM_DB = 70, 20
_DB_PER_DECADE = 37.6


def sectors_at(
    places: Mapping[str, Position], sectors: Iterable[SectorFacts], range_metres: float
) -> dict[str, str]:
    """For each place that has a sector within range, the one that would be loudest there."""
    sited = [s for s in sectors if s.latitude is not None and s.longitude is not None]
    if not (sited and places):
        return {}
    from scipy.spatial import KDTree  # Slow to import, and most commands never place an AP.

    sites = np.radians(np.array([(sector.latitude, sector.longitude) for sector in sited], float))
    points = np.radians(list(places.values()))
    metres, near = KDTree(_in_space(sites)).query(
        _in_space(points), list(range(1, min(_CANDIDATES, len(sited)) + 1))
    )

    north = points[:, :1] - sites[near, 0]
    east = ((points[:, 1:] - sites[near, 1] + math.pi) % math.tau - math.pi) * np.cos(points[:, :1])
    bearing = np.array([math.nan if s.bearing is None else s.bearing for s in sited])[near]
    off_beam = np.nan_to_num((np.degrees(np.arctan2(east, north)) - bearing + 180) % 360 - 180)
    loss_db = _DB_PER_DECADE * np.log10(np.maximum(metres, 1))
    loss_db += np.minimum(12 * (off_beam / _BEAM_WIDTH_DEGREES) ** 2, _MOST_OFF_BEAM_DB)
    loss_db[metres > range_metres] = math.inf
    best = near[np.arange(len(points)), loss_db.argmin(axis=1)].tolist()
    covered = np.isfinite(loss_db.min(axis=1)).tolist()
    return {
        name: sited[n].id for name, n, is_covered in zip(places, best, covered, strict=True) if is_covered
    }


def _in_space(radians: NDArray[np.float64]) -> NDArray[np.float64]:
    latitude, longitude = radians.T
    axes = (np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude))
    metres: NDArray[np.float64] = EARTH_RADIUS_METRES * np.column_stack(axes)
    return metres
