import math

import pytest

from controller.files import InputError
from controller.files.sites import Site, project_to_metres, read_sites
from tests.support.system import sample


def sites_in(tmp_path, text, encoding="utf-8"):
    (tmp_path / "sites.csv").write_text(text, encoding)
    return read_sites(tmp_path / "sites.csv")


def test_a_spreadsheets_export_is_read(tmp_path):
    text = "Our sites\r\nLNG;Lat;Name\r\n2,352;48,857;Café\r\n-0,5;51;\r\n"
    assert sites_in(tmp_path, text, "cp1252") == [Site("Café", 48.857, 2.352), Site("site 2", 51, -0.5)]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("lat,lon\n", "no sites"),
        ("lat,x\n1,2", "no column is headed longitude"),
        ("lat,lon\n1,2\n139.7,35.7", "row 3: latitude is 139.7, which is not between -90 and 90"),
        ("lat,lon\n1,", "row 2: longitude is empty"),
    ],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, text, error):
    with pytest.raises(InputError, match=rf"sites\.csv: .*{error}"):
        sites_in(tmp_path, text)


@pytest.mark.parametrize(
    ("first", "second", "metres"),
    [((10, 5), (10.01, 5), 1112), ((60, 5), (60, 5.01), 556), ((0, 179.995), (0, -179.995), 1112)],
)
def test_projection_keeps_distances(first, second, metres):
    points = project_to_metres([Site("", *first), Site("", *second)])
    assert math.dist(*points) == pytest.approx(metres, abs=1)


def test_new_yorks_hotspots_are_read():
    sites = read_sites(sample("sites/nyc_wifi_hotspots.csv"))
    assert len(sites) == 1390
    assert all(math.hypot(*point) < 40_000 for point in project_to_metres(sites))
