import os
import re

import pytest
from sqlalchemy import text

from controller.ledger.storage import epochs, registry
from controller.settings import load_settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.offline import OfflineMarket
from tests.support.processes import airlease, write_config

pytestmark = pytest.mark.ledger


@pytest.fixture
def replay(ledger, ledger_url, tmp_path):
    config = write_config(
        tmp_path / "controller.toml", ledger={"url": ledger_url}, enrolment={"required": False}
    )
    market = OfflineMarket(City(scattered_sites(12, 1), 12, 1), load_settings(config), ledger)
    market.run_epoch()
    registry.set_drained(ledger, "ap01", True)
    with ledger.writing() as db:
        db.execute(text("UPDATE aps SET distrust = 0.2 WHERE ap > 'ap08'"))
    plans = [market.run_epoch() for _ in range(4)]

    def run(*arguments):
        return airlease("replay", *arguments, "--config", config)

    run.winners = [lease.ap for lease in plans[0].leases]
    return run


def test_stored_epochs_are_confirmed_and_explained(replay, tmp_path):
    assert all("is confirmed: clock version" in replay(epoch).output for epoch in range(1, 6))
    stories = {f"ap{n:02}": replay(2, "--ap", f"ap{n:02}").output for n in range(1, 13)}
    assert "the operator had drained it" in stories["ap01"]
    assert [
        ap for ap, story in stories.items() if "It won at" in story and "and paid" in story
    ] == replay.winners
    lost = [re.search(r"asked ([\d.]+).*won below ([\d.]+)", story, re.DOTALL) for story in stories.values()]
    assert any(lost)
    assert all(float(match[2]) <= float(match[1]) for match in lost if match)
    assert all(set(re.findall(r"ap\d+|customer\d+", story)) == {ap} for ap, story in stories.items())

    replay(2, "--save-market", tmp_path / "market.json")
    assert airlease("clear", tmp_path / "market.json").exit_code == 0


def test_a_changed_lease_an_expired_market_and_a_missing_epoch_are_errors(replay, ledger):
    with ledger.writing() as db:
        db.execute(text("UPDATE leases SET amount_micros = amount_micros + 1 WHERE epoch = 5"))
    assert (replay(5).exit_code, "the leases do not match" in replay(5).output) == (1, True)
    assert "its last is 5" in replay(9).output
    epochs.compact(ledger, "north", -1)
    assert "has expired" in replay(3).output


def test_a_mechanism_that_is_not_installed_and_undecodable_text_are_explained(replay, ledger, tmp_path):
    with ledger.writing() as db:
        db.execute(text("UPDATE epochs SET mechanism = 'their-own'"))
    config = ("--config", tmp_path / "controller.toml")
    for result in (replay(2), replay(2, "--ap", "ap02"), airlease("what-if", *config)):
        assert result.exit_code == 1 and "their-own, which is not installed" in result.output
    latin = os.fsdecode("Müller".encode("latin-1"))
    for arguments in (("statement", "--owner", latin), ("replay", 1, "--zone", latin), ("revoke", latin)):
        result = airlease(*arguments, *config)
        assert result.exit_code == 2 and "is not valid utf-8" in result.output
