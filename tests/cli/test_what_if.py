import csv

import pytest
from sqlalchemy import text

from controller.ledger.analysis.alternatives import Alternative
from controller.ledger.analysis.conditions import conditions_of
from controller.ledger.analysis.history import read_markets
from controller.ledger.analysis.what_if import Run
from controller.ledger.storage import epochs, registry
from controller.settings import load_settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket
from tests.releases.test_stored import RUN_A_MARKET
from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = pytest.mark.ledger


@pytest.fixture
def town(tmp_path):
    url = f"sqlite:///{tmp_path}/ledger.db"

    def configure(market=(), **sections):
        sections |= {"ledger": {"url": url}, "enrolment": {"required": False}}
        return write_config(
            tmp_path / "controller.toml", market={"epoch_seconds": 30, **dict(market)}, **sections
        )

    with connect(url) as ledger:

        def run(phones="ideal", **sections):
            ledger.migrate("USD")
            config = configure(**sections)
            city = City(scattered_sites(10, 1), 20, 1, phones=phones)
            market = OfflineMarket(city, load_settings(config), ledger)
            market.run_epoch()
            with ledger.writing() as db:
                db.execute(text("UPDATE aps SET distrust = 0.2 WHERE ap > 'ap07'"))
            run.market, run.plans = market, [market.run_epoch() for _ in range(6)]
            return config

        run.ledger, run.configure = ledger, configure
        yield run


def rows(config, *arguments):
    result = airlease("what-if", "--format", "csv", "--config", config, *arguments)
    assert result.exit_code == 0, result.output
    return {row.pop("alternative"): row for row in csv.DictReader(result.stdout.splitlines())}


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"market": {"reserve_per_hour": 0.2, "stay_gain_per_hour": 0.02}},
        {"phones": "real", "welcome": {"rate_per_hour": 0.05}},
    ],
)
def test_the_same_settings_give_the_stored_outcomes(town, sections):
    rules, run = load_settings(town(**sections)).market, Run(Alternative())
    for conditions in conditions_of(read_markets(town.ledger, "north", range(1, 8)), rules):
        assert run.step(conditions) == conditions.outcome
    summaries = epochs.read_epochs(town.ledger, "north", 7)
    assert run.tally.moves == sum(summary.moves for summary in summaries)
    assert run.tally.spend == pytest.approx(sum(s.amount_micros for s in summaries) / 1e6, rel=0.01)
    assert run.tally.spend > 0


def test_shadow_data_gives_a_table_a_csv_and_a_chart(town, tmp_path):
    config = town(market={"shadow": True})
    found = rows(config, "--reserve", "0.1", "--reserve", "none", "--posted-price", "0")
    assert list(found)[:5] == ["as stored", "same settings", "reserve 0.1", "no reserve", "posted price 0"]
    assert list(found)[5].startswith("best posted price 0.")
    assert float(found["reserve 0.1"]["spend"]) < float(found["no reserve"]["spend"])
    assert float(found["same settings"]["moves_per_customer_hour"]) > 0
    assert (found["posted price 0"]["offloaded_share"], found["posted price 0"]["cost_per_gb"]) == ("0.0", "")

    shown = airlease("what-if", "--last", 2, "--chart", tmp_path / "chart.svg", "--config", config).output
    assert all(words in shown for words in ("epochs 6 to 7", "stay gain 0.05", "cannot know", "shade"))
    assert "reserve 0.15" in (tmp_path / "chart.svg").read_text()


def test_what_cannot_be_done_is_explained(town, tmp_path):
    config = town()
    registry.set_paused(town.ledger, "north", True)
    town.market.run_epoch()
    with town.ledger.writing() as db:
        db.execute(text("DELETE FROM markets WHERE epoch < 3"))
        db.execute(text("UPDATE markets SET archive = x'00' WHERE epoch = 3"))
    many = [word for n in range(11) for word in ("--reserve", n, "--stay-gain", n)]
    for arguments, words in [
        ((), "epoch 3 is damaged"),
        (("--month", "2001-01"), "closed no epoch"),
        (("--zone", "south"), "zone south closed no epoch"),
        (("--from", "2001-01-02", "--to", "2001-01-01"), "--to is before --from"),
        (("--stay-gain", "nan"), "not a finite number"),
        (("--reserve", "-1"), "not in the range"),
        (("--chart", tmp_path / "chart.gif"), ".png, .svg or .pdf"),
        (("--chart", tmp_path / "none" / "chart.png"), "no folder"),
        (many, "combinations"),
    ]:
        result = airlease("what-if", "--config", config, *arguments)
        assert (result.exit_code > 0, words in result.output) == (True, True), result.output
    with town.ledger.writing() as db:
        db.execute(text("DELETE FROM markets WHERE epoch = 3"))
    partial = airlease("what-if", "--no-best-price", "--gain", 1, "--config", config).output
    assert ("epochs 4 to 7" in partial, "3 epochs are left out" in partial) == (True, True)
    epochs.compact(town.ledger, "north", -1)
    assert "all 7 epochs have expired" in airlease("what-if", "--config", config).output


def test_a_released_ledger_is_cleared_again(release, town):
    config = town.configure()
    release.run(RUN_A_MARKET, config)
    found = rows(config, "--no-best-price", "--reserve", "0.15")
    stored, same, capped = (float(row["spend"]) for row in found.values())
    assert capped < same == pytest.approx(stored, rel=0.15)
