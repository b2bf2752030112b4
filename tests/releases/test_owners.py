"""The owners of a release's ledger, who were only names, become records."""

import json

import pytest

from controller.ledger.billing.statements import imbalances
from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = [
    pytest.mark.ledger,
    pytest.mark.slow,
    pytest.mark.parametrize("release", ["ae5783d"], indirect=True),
]

CLOSE_A_PERIOD = """
import sys
from datetime import date
from pathlib import Path
from controller.ledger import credentials, periods
from controller.ledger.database import Ledger
from controller.ledger.settlement import settle
from controller.settings import load_settings
from tests.support.examples import commit, delivered, lead, lease, pay
with Ledger(load_settings(Path(sys.argv[1])).ledger.url.get_secret_value(), clock=lambda: now) as ledger:
    now = 0
    ledger.migrate("USD")
    lead(ledger)
    for ap in ("ap1", "ap2"):
        credentials.invite(ledger, ap, "north", "Sam Lee", ap, 60)
    for epoch, now in enumerate((100, 86_500), start=1):
        granted = [lease(epoch, ap, 25_500, [ap]) for ap in ("ap1", "ap2")]
        commit(ledger, epoch, granted)
        pay(ledger, [settle(each, delivered()) for each in granted])
    periods.close_period(ledger, date(1970, 1, 1), 2)
"""


def test_merged_namesakes_are_parted_and_the_closed_period_stays(release, ledger_url, tmp_path):
    config = write_config(tmp_path / "controller.toml", ledger={"url": ledger_url})
    release.run(CLOSE_A_PERIOD, config)
    [before] = json.loads(release.airlease("period", "show", 1, "--format", "json", "-c", config))["lines"]

    def run(*words):
        return json.loads(airlease(*words, "--json", "-c", config).stdout)

    assert run("owner", "set", "Sam Lee", "--name", "Samuel Lee")["aps"] == ["ap1", "ap2"]
    run("owner", "add", "o2", "Sam Lee")
    run("owner", "transfer", "ap2", "o2", "--from", "1970-01-02")
    run("period", "close", "--to", "1970-01-02")
    assert run("period", "show", 1)["lines"] == [before | {"owner_id": "Sam Lee", "payment_reference": ""}]
    assert [
        (line["owner"], line["carried_forward_micros"]) for line in run("period", "show", 2)["lines"]
    ] == [
        ("Samuel Lee", 6500),
        ("Sam Lee", 5500),
    ]
    with connect(ledger_url) as ledger:
        assert imbalances(ledger) == []
