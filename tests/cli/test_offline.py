"""The commands that work on market files: clear, scenario, compare, audit and reproduce."""

import csv
import json
from dataclasses import replace

import pytest
from click.testing import CliRunner

from controller.auction.mechanisms import MECHANISMS, clear
from controller.cli import _offline, main
from controller.files.market import read_market
from tests.support.markets import REWARDS_A_LIE
from tests.support.system import ROOT

BUSY_SECTOR = ROOT / "tests/auction/markets/busy-sector.json"


def airlease(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_clear_prints_the_public_outcome_format():
    outcome = json.loads(airlease("clear", REWARDS_A_LIE, "--mechanism", "optimal", "--json").stdout)
    assert outcome == {
        "mechanism": "optimal",
        "version": MECHANISMS["optimal"].version,
        "objective": -36,
        "winners": [{"ap": "ap2", "payment": 10}],
        "assignments": [{"customer": "mc1", "ap": "ap2"}, {"customer": "mc2", "ap": "ap2"}],
    }


def test_clear_shows_an_id_as_plain_text(tmp_path):
    (tmp_path / "m.json").write_text(REWARDS_A_LIE.read_text().replace("ap2", r"[/bold]\u001b[2J"))
    shown = airlease("clear", tmp_path / "m.json").stdout
    assert "[/bold]" in shown
    assert "\x1b" not in shown
    assert "leases 1 of 4 APs" in shown


def test_clear_and_compare_show_what_each_sector_gets():
    outcome = json.loads(airlease("clear", BUSY_SECTOR, "--json").stdout)
    assert (outcome["objective"], outcome["sleeping_sectors"]) == (pytest.approx(-1.71), ["south-2"])
    rows = [line.split() for line in airlease("clear", BUSY_SECTOR).stdout.splitlines()]
    assert ["north-1", "2.00", "1.35", "-"] in rows and ["south-2", "1.00", "0.60", "yes"] in rows
    results = json.loads(airlease("compare", BUSY_SECTOR, "-m", "clock", "-m", "optimal", "--json").stdout)
    assert [(r["sector_value"], r["sleeping_sectors"]) for r in results] == [(pytest.approx(1.95), 1)] * 2
    assert "Sleeping sectors" in airlease("compare", BUSY_SECTOR, "-m", "clock").stdout
    assert "Sleeping sectors" not in airlease("compare", REWARDS_A_LIE, "-m", "clock").stdout


def test_audit_finds_that_hiding_rivals_pays_unless_they_are_presumed():
    found = {
        m: json.loads(airlease("audit", BUSY_SECTOR, "-m", m, "--ap", "ap1", "--tries", 1, "--json").stdout)
        for m in ("clock", "optimal")
    }
    assert found["clock"] == {"mechanism": "clock", "aps": 1, "lies": [], "hidden_rivals": []}
    assert [hider["ap"] for hider in found["optimal"]["hidden_rivals"]] == ["ap1"]
    assert "other choices pays for 0 of 5 APs" in airlease("audit", BUSY_SECTOR).stdout


def test_clear_warns_of_what_can_be_gamed():
    assert "can be gamed" in airlease("clear", REWARDS_A_LIE, "-m", "greedy-customers").stderr
    result = airlease("clear", REWARDS_A_LIE, "-m", "optimal", "--time-limit", 1e-9, "--json")
    assert json.loads(result.stdout)["cut_short"]
    assert "time limit" in result.stderr


def test_an_unsound_outcome_is_never_printed(monkeypatch):
    monkeypatch.setattr(_offline, "clear", lambda *arguments: replace(clear(*arguments), winners=[]))
    result = airlease("clear", REWARDS_A_LIE, "--json", status=1)
    assert result.stdout == ""
    assert "did not win" in result.stderr


def test_a_bad_file_gets_one_line(tmp_path):
    (tmp_path / "m.json").write_text(REWARDS_A_LIE.read_text().replace('"bid": 4', '"bid": NaN'))
    error = airlease("clear", tmp_path / "m.json", status=1).stderr
    assert error == f"Error: {tmp_path / 'm.json'}: AP 'ap1': bid should be a finite number, not NaN\n"


def test_a_scenario_can_be_compared(tmp_path):
    airlease("scenario", "--cells", 1, "--uplink-mbps", 8, 8, "-o", tmp_path / "m.json")
    assert [ap.capacity_mbps for ap in read_market(tmp_path / "m.json").aps] == [8] * 30
    results = json.loads(airlease("compare", tmp_path / "m.json", "--json").stdout)
    objectives = {result["mechanism"]: result["objective"] for result in results}
    assert list(objectives) == list(MECHANISMS)
    assert objectives["optimal"] == min(objectives.values()) < 0
    assert "Jain's index" in airlease("compare", tmp_path / "m.json", "-m", "clock").stdout


def test_a_scenario_on_sites_has_an_ap_at_each(tmp_path):
    (tmp_path / "sites.csv").write_text("lat,lon\n50,8\n50.001,8\n")
    assert len(json.loads(airlease("scenario", "--sites", tmp_path / "sites.csv").stdout)["aps"]) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["scenario", "--gain", "nan"], "not a finite number"),
        (["scenario", "--uplink-mbps", 9, 1], "least first"),
        (["scenario", "--sites", "sites.csv", "--cells", 3], "cannot go with --sites"),
        (["audit", REWARDS_A_LIE, "--ap", "ghost"], "has the id 'ghost'"),
        (["reproduce", "-o", "figure.csv"], "must end in"),
    ],
)
def test_a_bad_option_is_named(arguments, cause):
    assert cause in airlease(*arguments, status=2).stderr


def test_an_unwritable_output_is_named(tmp_path):
    assert "cannot write" in airlease("scenario", "-o", tmp_path / "gone/m.json", status=1).stderr


def test_audit_finds_the_greedy_lie_and_none_for_the_clock():
    found = json.loads(
        airlease("audit", REWARDS_A_LIE, "-m", "greedy-customers", "--ap", "ap1", "--json").stdout
    )
    assert [(lie["ap"], lie["profit"]) for lie in found["lies"]] == [("ap1", 1)]
    assert "loses" in airlease("audit", REWARDS_A_LIE, "-m", "greedy-customers").stdout
    assert "no profitable false bid" in airlease("audit", REWARDS_A_LIE).stdout


def test_reproduce_writes_the_figure_and_its_numbers(tmp_path):
    airlease("reproduce", "--cells", 1, "--aps-per-sector", 3, "--markets", 2, "-o", tmp_path / "new/f.png")
    assert (tmp_path / "new/f.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader((tmp_path / "new/f.csv").read_text().splitlines()))
    assert len(rows) == 4 * 9
    assert all(float(row["cost"]) > 0 and float(row["cost_ci95"]) >= 0 for row in rows)
