import itertools
import json
import subprocess

import pytest

from tests.support.processes import airlease
from tests.support.system import BIN


def demo(*arguments):
    return subprocess.run([BIN / "airlease", "demo", *arguments], capture_output=True, text=True, check=True)


def test_json_is_one_line_an_epoch_and_nothing_else():
    done = demo("--aps=10", "--epochs=3", "--epoch-seconds=1", "--json")
    epochs = [json.loads(line) for line in done.stdout.splitlines()]
    assert [epoch["epoch"] for epoch in epochs] == [1, 2, 3]
    assert epochs[-1]["bids"] == 10
    assert min(epochs[-1][name] for name in ("winners", "offloaded", "paid")) > 0
    assert "Operations page: http://127.0.0.1:" in done.stderr
    assert "Traceback" not in done.stderr


def test_sites_come_from_a_file_and_it_ends_with_a_summary(tmp_path):
    sites = tmp_path / "sites.csv"
    sites.write_text("Name;Lat;Long\n" + "".join(f"Café {n};48,85{n}1;2,3521\n" for n in range(5)), "cp1252")
    done = demo(f"--sites={sites}", "--epochs=3", "--epoch-seconds=0.7", "--mechanism=optimal")
    assert done.stdout.startswith("5 APs and 10 customers")
    assert "per customer-hour" in done.stdout
    assert done.stderr == ""
    assert "has only 5 sites" in airlease("demo", "--sites", sites, "--aps", 6).output


@pytest.mark.slow
def test_by_default_a_cell_gets_busy_and_its_market_opens_and_closes():
    epochs = [json.loads(line) for line in demo("--aps=10", "--json").stdout.splitlines()]
    assert [is_open for is_open, _ in itertools.groupby(e["sector_open"] for e in epochs)] == [
        False,
        True,
        False,
    ]
    assert any(epoch["offloaded"] for epoch in epochs) and epochs[0]["paid"] == epochs[-1]["paid"] == 0
