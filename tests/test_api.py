"""docs/api.md and the packages' exports say the same."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

from controller.ledger import Ledger
from controller.settings import load_settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket

PAGE = Path(__file__).parents[1] / "docs/api.md"
SECTIONS = dict(re.findall(r"^## `(\S+)`\n(.*?)(?=^## |\Z)", PAGE.read_text(), re.M | re.S))


@pytest.mark.parametrize("package", SECTIONS)
def test_a_package_exports_what_the_page_declares_and_no_more(package):
    module, section = importlib.import_module(package), SECTIONS[package]
    first_cells = "".join(re.findall(r"^\| (`.*?) \|", section, re.M))
    assert set(re.findall(r"`(\w+)`", first_cells)) <= set(module.__all__)
    assert [name for name in module.__all__ if f"`{name}`" not in section or not getattr(module, name)] == []


def test_the_first_example_runs_as_shown():
    failed, tried = doctest.testfile(str(PAGE), module_relative=False)
    assert (failed, tried > 0) == (0, True)


def test_the_ledgers_example_prints_what_each_ap_was_paid(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("controller.toml").write_text("[enrolment]\nrequired = false\n")
    settings = load_settings(Path("controller.toml"))
    with Ledger(settings.ledger.url.get_secret_value()) as ledger:
        ledger.migrate("USD")
        market = OfflineMarket(City(scattered_sites(4, 1), 8, 1), settings, ledger)
        for _ in range(6):
            market.run_epoch()
    capsys.readouterr()
    exec(re.search(r"```python\n(.*?)```", SECTIONS["controller.ledger"], re.S)[1], {})
    assert sum(float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()) > 0


def test_the_exchanges_rules_load_no_database_or_network_library():
    script = (
        "import sys, controller.exchange.rules.zone; print(*{'sqlalchemy', 'aiomqtt'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\n"
