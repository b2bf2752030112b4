import math
from dataclasses import replace

import pytest

from controller.auction.market import AccessPoint, Customer, Link, Market, Relief, Sector, Sleep
from controller.auction.mechanisms import clear
from controller.ledger.analysis.alternatives import Alternative, restate
from controller.ledger.analysis.best_price import best_posted_price
from controller.ledger.analysis.conditions import conditions_of
from controller.ledger.analysis.what_if import Run, play
from controller.ledger.records.epochs import EpochSummary
from controller.ledger.storage.archive import Archive
from controller.settings.model import MarketSettings

HOUR = EpochSummary("north", 1, 1, 3600, "shadow", "clock", 1, False, 1, 1, 1, 1, 0, 0, 2, 2, 0, 0.1)


def market(*bids, **changes):
    """One customer, whom every AP hears."""
    aps = [AccessPoint(f"ap{n}", bid, 10) for n, bid in enumerate(bids)]
    return replace(Market(10, aps, [Customer("c", 2)], [Link("c", ap.id, 50) for ap in aps]), **changes)


def history(*markets, epochs=range(1, 99), hours=range(1, 99), mode="shadow", advantage=0):
    stored = [
        (replace(HOUR, epoch=epoch, closed_at=3600 * hour, mode=mode), Archive(m, clear(m), {}))
        for epoch, hour, m in zip(epochs, hours, markets, strict=False)
    ]
    return list(conditions_of(stored, MarketSettings(incumbent_advantage=advantage)))


def tally(past, **rules):
    run = Run(Alternative(**rules))
    play([run], past)
    return run.tally


def test_each_alternative_carries_its_own_seating_through_shadow_epochs():
    past = history(market(1, 2), market(2, 1), market(1, 2))
    assert [tally(past, **rules).moves for rules in ({}, {"stay_gain": 3}, {"advantage": 2})] == [2, 0, 0]
    assert tally(past, stay_gain=3).spend == pytest.approx(2 + 4 + 5)
    assert tally(past).figures() == pytest.approx(
        {
            "spend": 6,
            "spend_per_hour": 2,
            "offloaded_share": 1,
            "gb_per_hour": 0.9,
            "cost_per_gb": 2 / 0.9,
            "moves_per_customer_hour": 2 / 3,
            "drops_per_customer_hour": 0,
            "net_gain_per_hour": 8,
        }
    )


def sector(*bids, **terms):
    """Each AP has a customer of its own, with no gain, who needs 2 Mbit/s and moves 0.5."""
    aps = [AccessPoint(f"ap{n}", bid, 10) for n, bid in enumerate(bids)]
    customers = [Customer(f"at {ap.id}", 2, sector="s", traffic_mbps=0.5, reported_by=ap.id) for ap in aps]
    links = [Link(f"at {ap.id}", ap.id, 50) for ap in aps]
    return Market(0, aps, customers, links, sectors=[Sector("s", **terms)], shows_rivals=0.63)


@pytest.mark.parametrize("terms", [{"relief": [Relief(1, 10)]}, {"sleep": Sleep(1, 10)}])
def test_a_sectors_value_is_the_gain_and_its_traffic_the_gigabytes(terms):
    past = history(sector(1, 2, 3, 9, **terms))
    figures = tally(past).figures()
    assert [figures[name] for name in ("spend", "net_gain_per_hour", "gb_per_hour")] == pytest.approx(
        [6, 4, 0.45]
    )
    assert best_posted_price(lambda: past) == 2
    assert tally(past, posted_price=2).figures()["net_gain_per_hour"] == pytest.approx(6)


def test_a_customer_seated_elsewhere_reports_through_that_ap():
    (conditions,) = history(sector(1, 2))
    restated = restate(conditions, Alternative(), {"at ap0": ("ap1", None)}, ())
    assert [customer.reported_by for customer in restated.customers] == ["ap1", "ap1"]


@pytest.mark.parametrize("gap", [{"epochs": (1, 3)}, {"hours": (1, 5)}])
def test_no_seat_is_carried_over_a_gap(gap):
    assert tally(history(market(1, 2), market(2, 1), **gap)).moves == 0


def test_a_lower_reserve_drops_a_customer_and_a_gain_of_its_own_is_kept():
    past = history(market(1), market(3))
    assert (tally(past, reserve=2).drops, tally(past, reserve=2).spend) == (1, 2)
    assert tally(past, gain=0.5).figures()["cost_per_gb"] is None
    assert tally(history(market(1, customers=[Customer("c", 2, gain=4)])), gain=0.5).spend == 4


@pytest.mark.parametrize("reserve", [None, 5])
def test_distrust_outlasts_a_change_of_reserve_and_incumbency_does_not(reserve):
    incumbent = AccessPoint("ap0", 1, 10, advantage=1.1 * 0.8 - 1, reserve=reserve and reserve * 0.8)
    later = market(1, aps=[incumbent], reserve=reserve)
    _, conditions = history(market(1), later, mode="live", advantage=0.1)
    [ap] = restate(conditions, Alternative(reserve=2), {}, ()).aps
    assert (ap.advantage, ap.reserve) == pytest.approx((-0.2, 1.6))
    assert restate(conditions, Alternative(), {}, {"ap0"}) == later
    assert restate(conditions, Alternative(reserve=math.inf), {}, ()).aps[0].reserve is None
    assert tally([conditions], posted_price=2).spend == pytest.approx(1.6)


def test_the_advantage_is_that_of_the_day_and_not_todays():
    aps = [AccessPoint(f"ap{n}", 1, 10, advantage=0.1) for n in range(2)]
    [conditions] = history(market(1, 1, aps=aps), advantage=0.5)
    assert (conditions.advantage, conditions.pay_shares) == (0.1, {"ap0": 1, "ap1": 1})


def test_a_posted_price_pays_only_the_aps_used_and_is_blind_to_bids():
    outcomes = [
        Run(Alternative(posted_price=3)).step(*history(market(*bids))) for bids in ((1, 3, 4), (3, 1, 4))
    ]
    assert outcomes[0] == outcomes[1]
    assert [winner.payment for winner in outcomes[0].winners] == [3]
    assert tally(history(market(4)), posted_price=3).offloaded_hours == 0


def test_the_best_posted_price_is_the_monopsonists():
    """With a lone AP for each customer and bids of 1 to 40, a price p nets p * (gain - p)."""
    aps = [AccessPoint(f"ap{n}", n, 10) for n in range(1, 41)]
    town = Market(46, aps, [Customer(ap.id, 1) for ap in aps], [Link(ap.id, ap.id, 50) for ap in aps])
    assert best_posted_price(lambda: history(town)) == 23
    assert best_posted_price(lambda: history(market())) is None
