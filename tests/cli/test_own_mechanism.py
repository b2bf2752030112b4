"""examples/posted-price, installed as a package beside two that are broken."""

import json
import os
import subprocess

import pandas as pd
import pytest

from controller.auction.installed import Installed, MechanismError
from controller.auction.mechanisms import MECHANISMS, Mechanism
from tests.support.processes import airlease, write_config
from tests.support.system import BIN, ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    install = [BIN / "uv", "pip", "install", "--offline", "--no-cache", "--python", BIN / "python"]
    subprocess.run([*install, "--target", folder, ROOT / "examples/posted-price"], check=True)
    (broken := folder / "broken-1.dist-info").mkdir()
    (broken / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (broken / "entry_points.txt").write_text("[airlease.mechanisms]\nlost = absent:IT\nPlain = math:sqrt\n")
    return folder


def installed(site, *arguments):
    environment = os.environ | {"PYTHONPATH": str(site)}
    command = [BIN / "airlease", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=environment)


@pytest.mark.slow
def test_it_clears_in_a_running_controller_whose_ledger_exports_and_replays(site, tmp_path):
    town = ("--aps=10", "--epochs=4", "--epoch-seconds=0.7", "--ledger", tmp_path / "ledger.db")
    done = installed(site, "demo", "--mechanism=posted-price", *town)
    assert (done.returncode, done.stderr) == (0, "")
    assert airlease("export", tmp_path, "--ledger", tmp_path / "ledger.db").exit_code == 0
    epochs, bids = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("epochs", "bids"))
    assert set(epochs.mechanism) == {"posted-price"}
    # Half of a customer's gain, and a tenth more for an AP that already has guests.
    assert {0.125} <= set(bids[bids.won].payment_per_hour.round(4)) <= {0.125, 0.1375}

    replay = ("replay", bids[bids.won].epoch.max(), "-c", write_config(tmp_path / "c.toml", ["demo"]))
    assert "is confirmed" in installed(site, *replay).stdout
    assert "posted-price, which is not installed" in airlease(*replay).stderr


def test_a_broken_package_is_named_only_when_it_is_used(site, monkeypatch):
    market = ROOT / "tests/auction/markets/busy-sector.json"
    done = installed(site, "compare", market, "--json", "-m", "posted-price", "-m", "clock")
    assert [result["mechanism"] for result in json.loads(done.stdout)] == ["posted-price", "clock"]
    assert installed(site, "clear", market, "-m", "lost").stderr == (
        "Error: the mechanism lost (absent:IT in the package broken) cannot be loaded: "
        "ModuleNotFoundError: No module named 'absent'\n"
    )

    monkeypatch.syspath_prepend(site)
    known = Installed({"posted-price": MECHANISMS["clock"]})
    with pytest.warns(UserWarning, match="posted-price .* is ignored, since that name is taken"):
        known.discover(Mechanism)
    assert known["posted-price"] is MECHANISMS["clock"]
    with pytest.raises(MechanismError, match="must be a Mechanism"):
        known["plain"]
