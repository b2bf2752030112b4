import json
import math

import pytest
from click.testing import CliRunner

from controller.cli import scenario
from controller.cli._town import town_sites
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
        ("lat,lon\n0,0", "row 2: its coordinates stand for an unknown place"),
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


SOME_BLANK = """SECTEUR;NO;BATIMENT;LONGITUDE;LATITUDE
Nord;12;Bibliothèque A;-71.2501;46.8102
Nord;40;Centre B;{}
Sud;7;Aréna C;-71.2312;46.8011
Sud;95;Parc D;-71.2277;46.7954
"""


@pytest.mark.parametrize("cells", [";", "", "-71.2;", " ; ", "N/A;n/a", "NULL;NULL"])
def test_a_row_without_coordinates_is_skipped_with_a_notice(tmp_path, caplog, cells):
    sites = sites_in(tmp_path, SOME_BLANK.format(cells))
    assert [site.latitude for site in sites] == [46.8102, 46.8011, 46.7954]
    assert caplog.messages == [f"{tmp_path}/sites.csv: skipped row 3, for lack of coordinates."]


STOCKHOLM = """name,latitude,longitude
Bakery,59.33010,18.06010
Library,59.33010,18.06090
Kiosk,{}
Harbour,59.33040,18.06050
"""


def metres_between_the_first_two(sites):
    return round(math.dist(*project_to_metres(sites)[:2]))


@pytest.mark.parametrize(
    "cells",
    ["0.0,0.0", "-0,0", "0.000001,0.0001", "-1,-1", "-90,-180", "91,181", "-999,-999", "0,18.06", "59.33,0"],
)
def test_a_placeholder_is_skipped_with_a_notice(tmp_path, caplog, cells):
    sites = sites_in(tmp_path, STOCKHOLM.format(cells))
    assert (len(sites), metres_between_the_first_two(sites)) == (3, 45)
    assert "skipped row 4, whose coordinates" in caplog.text and len(caplog.messages) == 1


@pytest.mark.parametrize("cells", ["18.06,59.33", "-59.33,18.06", "59.33,-18.06"])
def test_a_site_far_from_the_rest_is_named_and_does_not_stretch_the_map(tmp_path, caplog, cells):
    sites = sites_in(tmp_path, STOCKHOLM.format(cells))
    assert (len(sites), metres_between_the_first_two(sites)) == (4, 45)
    assert "kept row 4, far from all the rest" in caplog.text


@pytest.mark.parametrize("rows", ["51.47,0\n51.48,0.01\n51.47,-0.01", "0,32.03\n0.01,32.04\n0.3,32.58"])
def test_greenwich_and_the_equator_are_places(tmp_path, caplog, rows):
    assert len(sites_in(tmp_path, f"lat,lon\n{rows}")) == 3 and not caplog.messages


def test_many_skipped_rows_make_one_short_notice(tmp_path, caplog):
    assert len(sites_in(tmp_path, "name,lat,lon\na,1,2\n" + "b,,\n" * 25)) == 1
    assert "rows 3, 4, 5, 6, 7, 8, 9, 10, 11, 12 and 15 more" in caplog.text


def test_the_commands_show_the_notice_apart_from_their_result(tmp_path, capsys):
    (file := tmp_path / "sites.csv").write_text(SOME_BLANK.format(";"), "utf-8")
    done = CliRunner().invoke(scenario.command, ["--sites", str(file)])
    assert len(json.loads(done.stdout)["aps"]) == 3 and "skipped row 3" in done.stderr
    assert len(town_sites(None, 10, file, None, 1)) == 3 and "skipped row 3" in capsys.readouterr().err
