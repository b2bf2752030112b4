"""The pure parts of what the operations page is told."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import get_args

import pytest

from controller.exchange.rules.intake.demand import Need
from controller.exchange.rules.market.freeze import Books
from controller.exchange.rules.reports.diagnosis import Reason
from controller.exchange.rules.reports.lost_bids import HISTORY_EPOCHS, LostBidLog
from controller.exchange.rules.reports.sectors import describe_sectors
from controller.ledger.analysis.pay import Payment
from controller.ledger.records.settlement import REASONS
from controller.messaging.messages import Refusal
from controller.web.codes import CODES
from controller.web.history import make_history
from controller.web.money import period_starts
from tests.support.examples import demand


@pytest.mark.parametrize(
    ("sentences", "codes"),
    [
        (CODES.on_cellular, get_args(Reason)),
        (CODES.settlements, REASONS),
        (CODES.refusals, get_args(Refusal)),
    ],
)
def test_every_code_has_a_sentence(sentences, codes):
    assert sentences.keys() == set(codes) and all(text.endswith(".") for text in sentences.values())


def test_periods_begin_in_utc_and_a_week_may_begin_in_the_month_before():
    starts = period_starts(datetime(2027, 1, 2, 23, 59, tzinfo=UTC).timestamp())
    assert {name: f"{datetime.fromtimestamp(at, UTC):%F %R}" for name, at in starts.items()} == {
        "day": "2027-01-02 00:00",
        "week": "2026-12-28 00:00",
        "month": "2027-01-01 00:00",
    }


def test_bids_lost_in_a_row_are_one_event_between_the_leases_and_welcomes():
    log = LostBidLog()
    for epoch, reason in {1: "lost", 2: "lost", 4: "lost", 5: "reserve"}.items():
        log.note(epoch, 30.0 * epoch, {"ap1": (reason, 44_000)})
    lease = Payment(3, 90.0, 30.0, False, 2, 367, 500, 500, "delivered")
    events = make_history([replace(lease, welcome=True), lease], log.of("ap1", 5), 44_000)
    assert [(e.kind, e.at, e.epochs, e.reason, e.price_micros_per_hour) for e in events] == [
        ("unleased", 150, 1, "reserve", 44_000),
        ("unleased", 120, 1, "lost", 44_000),
        ("lease", 90, 1, "delivered", 44_000),
        ("welcome", 90, 1, "delivered", None),
        ("unleased", 30, 2, "lost", 44_000),
    ]
    assert make_history([lease], (), 90_000)[0].price_micros_per_hour == 44_040
    assert [run.first_epoch for run in log.of("ap1", 4 + HISTORY_EPOCHS)] == [5]


def test_an_emptied_sector_may_sleep_unless_the_whole_zone_has_no_demand():
    books = Books(0, {}, {"subscriber1": Need(demand(1, sector="a"), 0, 2, 0)}, {}, ())
    assert [(row.sector, row.may_sleep) for row in describe_sectors(books, ["a", "b"])] == [
        ("b", True),
        ("a", False),
    ]
    assert [row.may_sleep for row in describe_sectors(replace(books, needs={}), ["a", "b"])] == [False, False]
