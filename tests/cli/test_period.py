import csv
import io
import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime

import pytest
from sqlalchemy import text

from controller.files import InputError
from controller.ledger.billing.periods import close_period
from controller.ledger.billing.statements import imbalances
from controller.ledger.records.settlement import settle
from controller.ledger.storage import credentials, packing
from tests.support.examples import commit, delivered, lead, lease, pay
from tests.support.kills import start_doomed, was_killed
from tests.support.processes import airlease, write_config
from tests.support.servers import connect

pytestmark = pytest.mark.ledger

FORMULA = '=HYPERLINK("x","[red]y"), Zoë'


class Books:
    def __init__(self, ledger, config):
        self.ledger, self.config, self._epochs = ledger, config, itertools.count(1)

    def earn(self, month, amount, ap="ap1", settled=True):
        """In the last second of the 28th of a month of 2024."""
        self.ledger.time = datetime(2024, month, 28, 23, 59, 59, tzinfo=UTC).timestamp()
        granted = lease(next(self._epochs), ap, amount)
        commit(self.ledger, granted.epoch, [granted])
        due = [settle(granted, delivered())]
        return pay(self.ledger, due) if settled else due

    def period(self, *arguments):
        return airlease("period", *arguments, "--config", self.config).output

    def rows(self, *arguments):
        return list(csv.DictReader(io.StringIO(self.period(*arguments, "--format", "csv"))))


@pytest.fixture
def currency():
    return "USD"


@pytest.fixture
def books(ledger_url, tmp_path, currency):
    config = write_config(tmp_path / "c.toml", ledger={"url": ledger_url}, market={"currency": currency})
    with connect(ledger_url, clock=lambda: ledger.time) as ledger:
        ledger.time = 0
        ledger.migrate(currency)
        lead(ledger)
        yield Books(ledger, config)


@pytest.mark.parametrize(
    ("currency", "payouts", "left"),
    [
        ("USD", ["1.99", "2.00", "0.00"], "0.009000"),
        ("JPY", ["1", "2", "0"], "0.999000"),
        ("KWD", ["1.999", "2.000", "0.000"], "0.000000"),
    ],
)
def test_payouts_are_whole_minor_units_and_the_rest_is_carried_forward(books, currency, payouts, left):
    books.earn(1, 1_999_500), books.earn(2, 1_999_500), books.earn(3, 0)
    packing.pack(books.ledger, "north")
    for number in (1, 2, 3):
        assert f"Closed period {number}" in books.period("close", "--month", f"2024-0{number}")
    rows = [row for number in (1, 2, 3) for row in books.rows("show", number)]
    assert [(row["payout"], row["currency"]) for row in rows] == [(payout, currency) for payout in payouts]
    assert [row["brought_forward"] for row in rows[1:]] == [row["carried_forward"] for row in rows[:2]]
    assert rows[2]["carried_forward"] == left
    assert [row["payout"] for row in books.rows("list")] == payouts
    assert imbalances(books.ledger) == []


def test_an_owner_is_text_and_is_remembered_while_it_earns_nothing(books):
    credentials.invite(books.ledger, "ap1", "north", FORMULA, "secret", 60)
    books.earn(1, 6000), books.earn(2, 10_000, "007"), books.earn(3, 6000)
    for month in (1, 2, 3):
        books.period("close", "--month", f"2024-0{month}")
    assert [(row["owner"], row["payout"]) for row in books.rows("show", 2)] == [
        ("'007", "0.01"),
        ("'" + FORMULA, "0.00"),
    ]
    [line] = json.loads(books.period("show", 3, "--owner", FORMULA, "--format", "json"))["lines"]
    assert (line["owner"], line["payout_micros"], line["carried_forward_micros"]) == (FORMULA, 10_000, 2000)
    assert FORMULA in books.period("show", 3)


def test_a_period_closes_once_in_order_and_only_when_it_has_settled(books):
    assert "no epoch had closed" in books.period("close", "--month", "2024-01")
    due = books.earn(1, 50_000, settled=False)
    assert "epoch 1 of zone north has yet to settle" in books.period("close", "--month", "2024-01")
    pay(books.ledger, due)
    books.earn(2, 70_000, settled=False)
    assert "To pay: 0.05 USD" in books.period("close", "--month", "2024-01")
    for arguments, words in [
        (("close", "--month", "2024-01"), "closed already, by period 1"),
        (("close", "--month", "2024-03"), "leave a gap; the next begins on 2024-02-01"),
        (("close", "--from", "2024-01-30", "--to", "2024-02-02"), "overlap"),
        (("close", "--month", "2999-01"), "has not ended"),
        (("close", "--from", "2024-02-01"), "give --month or --to"),
        (("show", 2), "there is no period 2; the last is 1"),
    ]:
        assert words in books.period(*arguments)
    assert len(books.rows("list")) == 1


def test_a_closed_period_is_fixed_even_if_the_clock_goes_back(books):
    books.earn(1, 50_000)
    books.period("close", "--month", "2024-01")
    before = books.period("show", 1)
    books.earn(1, 70_000)
    assert "To pay: 0.07 USD" in books.period("close", "--month", "2024-02")
    assert books.period("show", 1) == before and imbalances(books.ledger) == []
    with books.ledger.writing() as db:
        db.execute(text("DELETE FROM payouts WHERE period = 1"))
    assert "in period 1 is not what the leases add up to" in imbalances(books.ledger)[0]


def test_of_rival_closers_one_succeeds(books):
    books.earn(1, 50_000), books.earn(2, 1)

    def close(day):
        try:
            return close_period(books.ledger, date(2024, 1, day), 2, date(2024, 1, 1))
        except InputError:
            return None

    with ThreadPoolExecutor(4) as pool:
        assert [number for number in pool.map(close, range(28, 32)) if number] == [1]
    assert imbalances(books.ledger) == []


@pytest.mark.slow
def test_a_closing_that_is_killed_closes_nothing(books):
    books.earn(1, 50_000)
    command, writes = ["period", "close", "--month", "2024-01", "-c", books.config], 0
    while was_killed(start_doomed(command, writes)):
        assert books.rows("list") == []
        writes += 1
    assert writes > 5 and [row["payout"] for row in books.rows("show", 1)] == ["0.05"]
