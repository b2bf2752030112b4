"""What a release wrote opens whole."""

import json

import pandas as pd
import pytest

from controller.ledger.billing.statements import imbalances
from controller.ledger.storage import epochs, leases
from controller.settings import load_settings, parse_settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket
from controller.simulation.trial import FLAT_SETTINGS
from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = pytest.mark.ledger

FORMS = ("table", "csv", "json")
RUN_A_MARKET = """
import json, sys
from pathlib import Path
from controller.exchange.messages import Observation
from controller.ledger import epochs
from controller.ledger.database import Ledger
from controller.settings import load_settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket
settings = load_settings(Path(sys.argv[1]))
with Ledger(settings.ledger.url.get_secret_value()) as ledger:
    ledger.migrate("USD")
    market = OfflineMarket(City(scattered_sites(15, 2), 30, 2), settings, ledger)
    for _ in range(8):
        epoch = market.run_epoch().summary.epoch
        seen = [Observation(f"customer{n}", epoch, True, 1, 0.1 * n) for n in (1, 9)]
        market.zone.observe(seen, market.now)
    members = epochs.read_standing(ledger, "north").members
print(json.dumps({ap: [m.reputation.trust(9, 240), m.reputation.suspended(9)] for ap, m in members.items()}))
"""


def test_a_released_ledger_is_migrated_whole_and_carries_on(release, ledger_url, tmp_path):
    sections = {"ledger": {"url": ledger_url}, "enrolment": {"required": False}}
    config = write_config(tmp_path / "controller.toml", **sections)
    trust = json.loads(release.run(RUN_A_MARKET, config))
    assert min(trust.values())[0] < 0.9
    asked = [("statement", "--by", "lease", "--format", form, "--config", config) for form in FORMS]
    before = [release.airlease(*arguments) for arguments in asked]

    with connect(ledger_url) as ledger:
        ledger.migrate("USD")
        assert [airlease(*arguments).output for arguments in asked] == before
        assert "epochs (100%)" in airlease("migrate", "--config", config).output
        assert [airlease(*arguments).output for arguments in asked] == before
        assert all("is confirmed" in airlease("replay", n, "--config", config).output for n in range(1, 9))
        told = [airlease("replay", 8, "--ap", f"ap{n:02}", "--config", config).output for n in range(1, 16)]
        assert all("clock version 1" in text for text in told)
        assert any("It won at" in text for text in told) and any("It would have won below" in t for t in told)
        members = epochs.read_standing(ledger, "north").members
        assert {
            ap: [m.reputation.trust(9, 240), m.reputation.suspended(9)] for ap, m in members.items()
        } == trust
        assert leases.read_open_leases(ledger, "north")

        settings = parse_settings({"zones": ["north"], **sections, **FLAT_SETTINGS}, tmp_path)
        market = OfflineMarket(City(scattered_sites(15, 2), 30, 2, phones="real"), settings, ledger)
        assert sum(market.run_epoch().summary.welcomes for _ in range(14)) > 20
        assert all(r.paid_micros is not None for r in leases.read_leases(ledger, "north", range(1, 9)))
        assert imbalances(ledger) == []

    assert airlease("export", tmp_path, "--format", "csv", "--config", config).stderr == ""
    paid, bids = (pd.read_csv(tmp_path / f"{table}.csv") for table in ("leases", "bids"))
    total = json.loads(airlease(*asked[-1]).output)["total"]
    assert paid.paid_micros.sum() == total["paid_micros"] and set(bids.epoch) == set(range(1, 23))


@pytest.mark.parametrize("file", ["deploy/controller.toml", "deploy/compose/controller.toml"])
def test_released_settings_load_and_spend_nothing_new(release, file, monkeypatch):
    monkeypatch.setenv("AIRLEASE_READ_TOKEN", "a token for reading")
    monkeypatch.setenv("AIRLEASE_WRITE_TOKEN", "a token for writing")
    settings = load_settings(release.folder / file)
    assert (settings.welcome.rate_per_hour, settings.presence.realms) == (None, ())
