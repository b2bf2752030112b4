import csv
import io
import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from controller.cli._tables import spreadsheet_text
from controller.ledger.records.settlement import settle
from controller.ledger.storage import credentials, leases
from tests.support.examples import commit, delivered, lead, lease
from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = pytest.mark.ledger

FORMULA = '=HYPERLINK("x","[red]y"), Zoë'


@pytest.fixture
def statement(ledger_url, tmp_path):
    times = [
        datetime(2026, *when, tzinfo=UTC)
        for when in [(1, 31, 23, 59, 59), (2, 1), (2, 28, 23, 59, 59), (3, 1)]
    ]
    with connect(ledger_url, clock=lambda: times[0].timestamp()) as ledger:
        ledger.migrate("USD")
        lead(ledger)
        credentials.invite(ledger, "ap1", "north", FORMULA, "secret", 60)
        for epoch in (1, 2, 3, 4):
            first, second = lease(epoch, amount=1_000_001), lease(epoch, "ap2", 7, ["other"])
            commit(ledger, epoch, [first, second])
            due = [
                settle(first, delivered(held_seconds=10 if epoch == 2 else 30)),
                settle(second, delivered()),
            ]
            leases.record_delivery(ledger, "north", 1, {}, due[: 1 if epoch == 3 else 2], 240)
            times.pop(0)
    config = write_config(tmp_path / "controller.toml", ledger={"url": ledger_url})
    return lambda *arguments: airlease("statement", *arguments, "--config", config).output


def test_a_month_sums_exactly_in_every_format(statement):
    total = {
        "leases": 4,
        "agreed_micros": 2_000_016,
        "paid_micros": 1_333_342,
        "withheld_micros": 666_667,
        "unsettled_micros": 7,
    }
    for by in ("owner", "ap", "reason", "lease"):
        assert json.loads(statement("--month", "2026-02", "--format", "json", "--by", by))["total"] == total
        rows = list(
            csv.DictReader(
                io.StringIO(
                    statement("--from", "2026-02-01", "--to", "2026-02-28", "--format", "csv", "--by", by)
                )
            )
        )
        assert sum(Decimal(row["paid"]) for row in rows) == Decimal("1.333342")
    assert statement("--month", "2026-02").split()[-6:] == [
        "Total",
        "4",
        "2.000016",
        "1.333342",
        "0.666667",
        "0.000007",
    ]


def test_an_owner_is_text_in_every_format(statement):
    assert json.loads(statement("--format", "json", "--owner", FORMULA))["lines"][0]["owner"] == FORMULA
    assert FORMULA in statement()
    assert [row["owner"] for row in csv.DictReader(io.StringIO(statement("--format", "csv")))] == [
        "'" + FORMULA,
        "ap2",
    ]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("+1 a", "'+1 a"),
        (" @x", "' @x"),
        ("-", "'-"),
        ("a;=1", "a;'=1"),
        ("007", "'007"),
        ("1e5", "'1e5"),
        ("42 Elm-Road", "42 Elm-Road"),
    ],
)
def test_what_a_spreadsheet_would_interpret_is_marked_as_text(text, cell):
    assert spreadsheet_text(text) == cell


def test_a_missing_ledger_is_not_an_empty_one(tmp_path):
    result = airlease("statement", "--config", write_config(tmp_path / "controller.toml"))
    assert (result.exit_code, "there is no ledger" in result.output) == (1, True)
    assert not (tmp_path / "ledger.db").exists()
