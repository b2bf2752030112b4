import pytest

from controller.cells.coverage import sectors_at
from controller.files.sectors import SectorFacts

SITE = [SectorFacts(name, None, 45, 9, bearing) for name, bearing in (("n", 0), ("se", 120), ("sw", 240))]
SMALL_CELL = SectorFacts("small", None, 45.01, 9)


@pytest.mark.parametrize(
    ("place", "sector"),
    [
        ((45.003, 9), "n"),
        ((45, 9.004), "se"),
        ((44.998, 8.999), "sw"),
        ((45.009, 9), "small"),
        ((45.1, 9), None),
    ],
)
def test_a_place_belongs_to_the_sector_that_is_loudest_there(place, sector):
    assert sectors_at({"ap": place}, [*SITE, SMALL_CELL, SectorFacts("unsited")], 5000).get("ap") == sector


def test_bearings_hold_across_the_180th_meridian():
    sectors = [SectorFacts(name, None, -17, 179.999, bearing) for name, bearing in (("w", 270), ("e", 90))]
    assert sectors_at({"ap": (-17, -179.998)}, sectors, 5000) == {"ap": "e"}
