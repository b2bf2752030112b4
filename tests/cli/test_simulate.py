import json
import re
import tomllib

import pytest

from controller.simulation.planner import WITH_CELLS
from controller.simulation.trial import FLAT_SETTINGS
from tests.support.processes import airlease, write_config
from tests.support.system import ROOT

TOWN = ("simulate", "--aps", 20, "--hours", 0.25)


def simulate(*arguments):
    result = airlease(*TOWN, "--json", *arguments)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_real_phones_get_nearly_what_ideal_ones_do_and_a_seed_repeats():
    real, ideal = simulate(), simulate("--phones", "ideal")
    assert real["offloaded_share"] >= 0.9 * ideal["offloaded_share"] > 0.7
    assert real["phones_given_up"] == 0 and 0 < real["longest_stranded_seconds"] <= 3
    # An ideal phone is welcomed only if it walks into range too late for a bid.
    assert real["welcome_share"] > 5 * ideal["welcome_share"]
    assert real["paid_per_gb"] == pytest.approx(real["paid_per_hour"] / real["gb_per_hour"])
    assert real["still_moves_per_hour"] > 0 and real == simulate() != simulate("--seed", 2)


def test_with_no_welcome_no_real_phone_is_offloaded(tmp_path):
    found = simulate("--config", write_config(tmp_path / "controller.toml"))
    assert (found["offloaded_share"], found["paid_per_hour"], found["paid_per_gb"]) == (0, 0, None)
    assert found["refusals_per_hour"] > 10


def test_a_trial_by_presence_needs_no_demand_and_leaves_the_real_ledger_alone(tmp_path):
    sections = FLAT_SETTINGS | {"presence": {"realms": ["example.net"]}}
    sections["market"] = sections["market"] | {"shadow": True, "currency": "EUR"}
    found = simulate("--config", write_config(tmp_path / "controller.toml", **sections))
    assert (found["offloaded_share"] > 0.7, found["phones_given_up"], found["currency"]) == (True, 0, "EUR")
    assert [file.name for file in tmp_path.iterdir()] == ["controller.toml"]


@pytest.mark.ledger
def test_the_daily_cap_holds_with_welcomes_and_then_the_doors_shut(tmp_path):
    sections = FLAT_SETTINGS | {"market": FLAT_SETTINGS["market"] | {"daily_cap": 0.4}}
    found = simulate("--config", write_config(tmp_path / "controller.toml", **sections))
    assert 0 < found["paid_per_hour"] * found["hours"] <= 0.4 and found["offloaded_share"] < 0.5
    assert found["phones_given_up"] == 0


def test_the_defaults_are_what_the_guide_recommends():
    guide = tomllib.loads(
        re.search(r"```toml\n(.*?)```", (ROOT / "docs/field-trial.md").read_text(), re.S)[1]
    )
    del guide["market"]["daily_cap"], guide["market"]["currency"], guide["cells"]["open_sectors"]
    assert {name: guide[name] for name in WITH_CELLS} == WITH_CELLS
    assert (
        tomllib.loads(re.search(r"```toml\n(.*?)```", (ROOT / "docs/simulation.md").read_text(), re.S)[1])
        == FLAT_SETTINGS
    )


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        (("--hours", 0), "--hours"),
        (("--hours", "nan"), "--hours"),
        (("--customers", 0), "--customers"),
        (("--phones", "lazy"), "real"),
        (("--sites", "absent.csv"), "absent.csv"),
        (("--config", "absent.toml"), "absent.toml"),
    ],
)
def test_bad_input_is_named(arguments, error):
    result = airlease(*TOWN, *arguments)
    assert result.exit_code and error in result.output
