from dataclasses import replace

import pytest

from controller.auction.mechanisms import clear
from controller.exchange.rules.market.freeze import freeze
from controller.exchange.rules.reports.diagnosis import diagnose
from controller.exchange.rules.reports.health import make_health
from controller.exchange.rules.reports.overview import ApRow
from controller.ledger.analysis.recent import read_recent
from controller.ledger.records.epochs import Standing
from controller.ledger.records.settlement import micros_for, settle
from controller.ledger.storage import leases
from tests.exchange.desk import Desk
from tests.support.examples import commit, delivered, lead, lease

ONE = frozenset({"subscriber1"})


def diagnosed(bids, customers=1, market=None, books=None, standing=None, drained=False):
    desk = Desk(customers, **market or {})
    desk.members["ap1"] = replace(desk.members["ap1"], drained=drained)
    for n, (price, hears) in enumerate(bids, 1):
        desk.bid(n, hears, price=price)
    books = replace(desk.zone.end_bidding(30), **books or {})
    standing = replace(Standing(0, False, 0, desk.members, frozenset()), **standing or {})
    frozen = freeze(books, standing, desk.settings)
    return diagnose(books, standing, frozen, clear(frozen.market), 30)


@pytest.mark.parametrize(
    ("reason", "bids", "changes"),
    [
        (None, [(1, [1])], {}),
        ("paused", [(1, [1])], {"standing": {"paused": True}}),
        ("other-zone", [(1, [1])], {"standing": {"leased_elsewhere": ONE}}),
        ("walking", [(1, [1])], {"books": {"walkers": ONE}}),
        ("daily-cap", [(1, [1])], {"market": {"daily_cap": 0}}),
        ("over-reserve", [(3, [1])], {"market": {"reserve_per_hour": 2}}),
        ("not-worth-it", [(11, [1]), (30, [1])], {"market": {"reserve_per_hour": 20}}),
        ("no-room", [(1, range(1, 7))], {"customers": 6}),
        ("backed-off", [(1, [1])], {"books": {"blocked": {("subscriber1", "ap1")}}}),
        ("ap-left-out", [(1, [1])], {"drained": True}),
        ("no-ap-in-range", [(1, [])], {"market": {"daily_cap": 0}}),
    ],
)
def test_a_customer_on_cellular_has_one_reason(reason, bids, changes):
    counts = diagnosed(bids, **changes).on_cellular
    assert {name: count for name, count in counts.items() if count} == ({reason: 1} if reason else {})


def test_an_ap_over_the_reserve_is_no_rival():
    found = diagnosed([(1, [1]), (2, [1]), (1, [2]), (6, [2])], 2, {"reserve_per_hour": 5})
    assert (found.unrivalled_aps, found.unrivalled_micros) == (1, micros_for(5, 30))
    assert found.amount_micros == micros_for(5, 30) + micros_for(2, 30)


def test_the_figures_reach_the_metrics_and_leave_with_the_lead():
    desk = Desk(2)
    for prices in ((1, 2), (9, 1)):
        summary = desk.close(*prices).summary
    desk.metrics.record_diagnosis(summary, diagnosed([(1, [1])], 2))
    short = settle(lease(), delivered(held_seconds=15, carried_bytes=700))
    desk.metrics.record_settlement("default", short)
    desk.metrics.record_failing("default", [short, short])

    def value(name, **labels):
        return desk.metrics.registry.get_sample_value(f"airlease_{name}", {"zone": "default", **labels})

    def gauges():
        cellular = value("customers_on_cellular", reason="no-ap-in-range")
        return cellular, value("aps_failing", reason="cut-short"), value("aps_unrivalled")

    counters = [value(f"{name}_total") for name in ("moves", "offloaded_customer_seconds", "carried_bytes")]
    assert (counters, gauges()) == ([1, 60, 700], (1, 1, 1))
    assert value("unrivalled_money_total") == pytest.approx(10 / 120, abs=1e-6)
    desk.metrics.clear_last_close("default")
    assert gauges() == (0, 0, 0)


@pytest.mark.ledger
def test_health_prices_what_was_settled_and_names_the_failing_aps(ledger):
    term = lead(ledger)
    for epoch in (1, 2, 3):
        commit(ledger, epoch, [lease(epoch, "good"), lease(epoch, "bad")])
    evidence = {
        "good": delivered(carried_bytes=10**9),
        "bad": delivered(held_seconds=15, carried_bytes=10**9),
    }
    due = [settle(lease(epoch, ap), seen) for epoch in (1, 2) for ap, seen in evidence.items()]
    leases.record_delivery(ledger, "north", term, {}, due, 240)
    states = {"good": "leased", "bad": "leased", "barred": "suspended", "noisy": "offline", "off": "drained"}
    rows = [ApRow(ap, "", state, None, None, 0, 1.0, 0, None, None) for ap, state in states.items()]
    rows.append(replace(rows[0], ap="doubted", trust=0.8))

    health = make_health(rows, read_recent(ledger, "north", 1), {"noisy": ["rate"], "off": ["rate"]}, None)
    assert (health.seconds, health.paid_micros_per_gb, health.moves_per_customer_hour) == (60, 750, 0)
    assert [(t.ap, t.short_leases, t.withheld_micros, t.refused) for t in health.worst] == [
        ("barred", {}, 0, []),
        ("doubted", {}, 0, []),
        ("bad", {"cut-short": 1}, 500, []),
        ("noisy", {}, 0, ["rate"]),
    ]
    recent = read_recent(ledger, "north", 1)
    recent.deliveries["bad"].agreed_micros *= 20
    assert "bad" not in [trouble.ap for trouble in make_health(rows, recent, {}, None).worst]
    idle = make_health([], read_recent(ledger, "south", 0), {}, None)
    assert (idle.paid_micros_per_gb, idle.moves_per_customer_hour) == (None, None)


def test_looking_at_a_zone_does_not_make_a_walker():
    def is_walker(looking):
        desk = Desk(keep_still_seconds=300)
        for at, here in enumerate((1, 2, 3), 1):
            for n in (1, 2, 3):
                desk.bid(n, [1] if n == here else [], at=at)
            (desk.zone.snapshot if looking else desk.zone.end_bidding)(at)
        return bool(desk.zone.end_bidding(4).walkers)

    assert (is_walker(looking=False), is_walker(looking=True)) == (True, False)
