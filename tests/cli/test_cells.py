"""The commands for sectors, and the planner."""

import csv
import io
import json

import pytest

from controller.ledger.storage import registry
from tests.support.processes import airlease, write_config
from tests.support.servers import connect
from tests.support.system import sample

LOADS = "time,sector,load\n" + "".join(
    f"2025-03-04 20:{minute:02},{sector},{load}\n"
    for minute in (0, 15, 30)
    for sector, load in (("quiet", 0.3), ("=busy", 0.95), ("warm", 0.72))
)


@pytest.fixture
def loads(tmp_path):
    (file := tmp_path / "loads.csv").write_text(LOADS)
    return file


@pytest.fixture
def operator(tmp_path):
    config = write_config(tmp_path / "controller.toml", cells={}, enrolment={"public_host": "127.0.0.1"})
    return lambda *arguments: airlease(*arguments, "--config", config).output


def test_an_ap_gets_its_sector_at_enrolment_or_later_or_from_its_position(operator, tmp_path):
    (file := tmp_path / "sectors.csv").write_text("id,lat,lon,bearing\nnorth,45,9,0\nsouth,45,9,180\n")
    operator("certify"), operator("sectors", "import", file)

    def aps():
        return {row["id"]: row["aps"] for row in json.loads(operator("sectors", "list", "--json"))["sectors"]}

    assert "Warning" not in operator("enrol", "ap1", "--sector", "north")
    operator("enrol", "ap2", "--position", "44.99,9")
    assert aps() == {"north": 1, "south": 1}
    assert "ap1 is in sector south" in operator("sectors", "place", "ap1", "--position", "44.995,9.001")
    assert "is it spelt right?" in operator("sectors", "place", "ap2", "--sector", "nrth")
    assert aps() == {"north": 0, "nrth": 1, "south": 1}
    assert "ap2 is in 'nrth'; place it elsewhere first" in operator("sectors", "remove", "nrth")
    assert "within 5000 m" in operator("sectors", "place", "ap2", "--position", "9,45")
    operator("sectors", "remove", "north")
    assert aps() == {"south": 1}
    assert "knows no AP named 'ap9'" in operator("sectors", "place", "ap9", "--nowhere")
    assert "such as 45.478,9.227" in operator("sectors", "place", "ap1", "--position", "45,1;9,2")


def test_a_household_is_kept_by_its_owner(operator, tmp_path):
    with connect(f"sqlite:///{tmp_path}/ledger.db") as ledger:
        ledger.migrate("USD")
        registry.claim(ledger, "north", {"ap1": []})
    assert operator("household", "ap1", "c2", "c1@example.net") == "c1@example.net\nc2\n"
    assert operator("household", "ap1", "c2", "--undo") == "c1@example.net\n"
    assert "no owner has the name or id 'ap2'; did you mean ap1?" in operator("household", "ap2", "c1")


def test_sectors_are_ranked_by_what_a_trial_would_net(loads):
    rows = list(csv.DictReader(io.StringIO(airlease("rank", loads, "--homes", 20, "--format", "csv").output)))
    assert [row["sector"] for row in rows] == ["'=busy", "warm", "quiet"]
    busy, warm, quiet = (float(row["estimated_monthly_net"]) for row in rows)
    assert busy > warm > quiet == 0
    assert float(rows[1]["estimated_monthly_avoided"]) <= 720 * (2 * 0.45 + 70 * 0.009)


def test_the_planner_pays_less_than_it_avoids_and_draws_the_day(loads, tmp_path):
    chart = tmp_path / "day.svg"
    done = airlease("simulate", "--loads", loads, "--aps", 10, "--hours", 0.25, "--json", "--chart", chart)
    found = json.loads(done.output)
    assert (found["sectors"], found["traffic"], found["customers"], found["phones_given_up"]) == (
        ["=busy"],
        "real",
        30,
        0,
    )
    assert found["avoided_per_hour"] == pytest.approx(2 * found["gb_per_hour"], rel=0.05)
    assert 0 < found["net_per_hour"] == found["avoided_per_hour"] - found["paid_per_hour"]
    assert "without offload" in chart.read_text()


def test_a_cell_that_is_never_busy_costs_nothing(loads):
    output = airlease("simulate", "--loads", loads, "--aps", 5, "--hours", 0.1, "--sector", "quiet").output
    assert "Paid       0.00 USD an hour" in output and "0.0% of customer-time" in output


@pytest.mark.parametrize(
    ("options", "error"),
    [
        (("--sector", "quite"), "the nearest is 'quiet'"),
        (("--hours", 2), "the loads run only from 2025-03-04 20:00 to 2025-03-04 20:45"),
        (("--from", "2025-03-05"), "--from: the loads run from"),
        (("--timezone", "Mars"), "such as Europe/Rome"),
    ],
)
def test_the_planner_names_what_it_cannot_play(loads, options, error):
    assert error in airlease("simulate", "--loads", loads, *options).output


def test_the_itu_sample_is_ranked_as_it_is():
    options = ("--sector-column", "BS", "--sector-column", "CellName", "--homes", 5, "--json")
    found = json.loads(airlease("rank", sample("cells/itu_cell_loads.csv"), *options).output)
    assert len(rows := found["estimates_for_a_month"]) == 125
    assert all((row["paid"] > 0) <= (row["busy_hours"] > 0) for row in rows) and rows[0]["net"] > 0
