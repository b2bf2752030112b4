"""Value that belongs to a sector, under the clock and the exact auction."""

import itertools
import math
import random
from dataclasses import replace

import pytest

from controller.auction import finish
from controller.auction.audit import hiding_rivals, payment_at
from controller.auction.check import violations
from controller.auction.market import Assignment, Relief, Sector, Sleep, Winner, sector_value
from controller.auction.mechanisms import MECHANISMS, clear
from controller.auction.spending import most_paid
from tests.support.markets import market_of, next_epoch, payments, random_market, seats
from tests.support.sectors import Street, random_sector_market, street_market

truthful_mechanisms = pytest.mark.parametrize("mechanism", ["clock", "optimal"])


def homes(bids, *relief, sleep=None, **fields):
    """Each AP has one customer, named after it, who moves 1 Mbit/s and has no gain."""
    market = market_of(bids, {ap.upper(): [ap] for ap in bids}, gain=0, **fields)
    customers = [replace(c, sector="north") for c in market.customers]
    return replace(market, customers=customers, sectors=[Sector("north", relief, sleep)])


def in_place(market):
    return replace(market, customers=[replace(c, current_ap=c.id.lower()) for c in market.customers])


def value_bought(market, outcome):
    bids = sum(ap.bid for ap in market.aps if ap.id in payments(outcome))
    return bids - outcome.objective - sum(sector_value(sector, 0) for sector in market.sectors)


@pytest.mark.parametrize(("mbps", "value"), [(0, 0), (1, 4), (2.5, 9), (3, 110), (50, 112)])
def test_a_sectors_value_is_its_relief_and_its_sleep(mbps, value):
    assert sector_value(Sector("s", [Relief(2, 4), Relief(2, 2)], Sleep(3, 100)), mbps) == value


def test_relief_whose_gains_rise_is_refused():
    with pytest.raises(ValueError, match=r"sector 's'.* 3 follows 2"):
        Sector("s", [Relief(1, 2), Relief(1, 3)])


@truthful_mechanisms
def test_aps_that_share_no_customer_compete_for_a_sectors_relief(mechanism):
    outcome = clear(homes({"a": 1, "b": 2, "c": 3, "d": 4}, Relief(2, 10), Relief(5, 0.5)), mechanism)
    assert payments(outcome) == pytest.approx({"a": 3, "b": 3})
    assert outcome.objective == 3 - 20


@truthful_mechanisms
def test_a_sector_values_traffic_and_an_ap_makes_room_for_demand(mechanism):
    market = homes({"a": 1, "b": 1, "c": 1}, Relief(9, 10))
    a, b, c = market.customers
    customers = [
        replace(a, traffic_mbps=0.05),
        replace(b, traffic_mbps=0.5),
        replace(c, demand_mbps=11, traffic_mbps=1),
    ]
    assert payments(clear(replace(market, customers=customers), mechanism)) == pytest.approx({"b": 5})


@pytest.mark.parametrize(("mechanism", "paid"), [("clock", 4), ("optimal", 10)])
def test_the_clock_shares_a_sleep_gain_and_vcg_pays_it_to_each_ap_needed(mechanism, paid):
    market = homes({"a": 1, "b": 1, "c": 1}, sleep=Sleep(3, 12))
    outcome = clear(market, mechanism)
    assert payments(outcome) == pytest.approx(dict.fromkeys("abc", paid))
    assert (outcome.sleeping_sectors, outcome.objective) == (("north",), 3 - 12)
    assert most_paid(market, mechanism) == {"clock": 12, "optimal": 36}[mechanism]


def test_what_one_ap_cannot_be_paid_of_a_sleep_gain_goes_to_the_others():
    market = homes({"big": 7, "b": 1, "c": 2}, sleep=Sleep(11, 10))
    market = replace(market, customers=[replace(market.customers[0], traffic_mbps=10), *market.customers[1:]])
    assert payments(clear(market)) == pytest.approx({"big": 8, "b": 2})


@truthful_mechanisms
@pytest.mark.parametrize("sleep", [Sleep(3, 100), Sleep(2, 1.9)], ids=["out of reach", "too dear"])
def test_nothing_is_bought_towards_a_sleep_that_is_not_earned(mechanism, sleep):
    outcome = clear(homes({"a": 1, "b": 1}, sleep=sleep), mechanism)
    assert (outcome.winners, outcome.sleeping_sectors, outcome.objective) == ([], (), 0)


@truthful_mechanisms
def test_a_sleep_survives_rounding_and_one_that_needs_nothing_is_free(mechanism):
    market = homes({"a": 1, "b": 1}, sleep=Sleep(0.8, 9))
    customers = [replace(c, traffic_mbps=mbps) for c, mbps in zip(market.customers, (0.7, 0.1), strict=True)]
    assert clear(replace(market, customers=customers), mechanism).sleeping_sectors == ("north",)
    free = clear(homes({"a": 1}, sleep=Sleep(0, 9)), mechanism)
    assert (free.winners, free.sleeping_sectors, free.objective) == ([], ("north",), -9)


@truthful_mechanisms
@pytest.mark.parametrize(("relief", "kept"), [((), ""), ((Relief(1, 3),), "a"), ((Relief(4, 5),), "abcd")])
def test_stay_gains_keep_no_more_leased_than_the_sector_needs(mechanism, relief, kept):
    market = in_place(homes({"a": 1, "b": 1.1, "c": 1.2, "d": 6}, *relief, stay_gain=2))
    outcome = clear(market, mechanism)
    assert list(payments(outcome)) == list(kept)
    assert violations(market, outcome) == []


def test_a_customer_with_a_gain_or_in_no_listed_sector_keeps_its_whole_stay_gain():
    market = in_place(homes({"a": 1, "b": 1, "c": 1}, stay_gain=2))
    a, b, c = market.customers
    market = replace(market, customers=[replace(a, gain=0.5), replace(b, sector="south"), c])
    assert payments(clear(market)) == {"a": 2.5, "b": 2}


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_outcomes_are_sound_and_cost_no_more_than_was_known_before_the_bids(mechanism):
    for seed in range(60 if mechanism == "optimal" else 150):
        market = random_sector_market(seed, aps=6, customers=1 + seed % 12)
        outcome, most = clear(market, mechanism), most_paid(market, mechanism)
        assert violations(market, outcome) == [], seed
        assert sum(payments(outcome).values()) <= most + 1e-6, seed
        assert most == most_paid(replace(market, aps=[replace(ap, bid=1e9) for ap in market.aps]), mechanism)


@pytest.mark.slow
def test_the_clock_never_pays_more_than_the_value_that_it_buys():
    for seed in range(300):
        market = random_sector_market(seed, aps=3 + seed % 8, customers=4 + seed % 13)
        outcome = clear(market)
        most = (1 + max(ap.advantage for ap in market.aps)) * value_bought(market, outcome)
        assert sum(payments(outcome).values()) <= most + 1e-9, seed


@pytest.mark.slow
@pytest.mark.parametrize(("mechanism", "markets"), [("clock", 50), ("optimal", 6)])
def test_each_payment_is_a_threshold(mechanism, markets):
    for seed in range(markets):
        market = random_sector_market(seed)
        paid = payments(clear(market, mechanism))
        for ap in market.aps:
            if (price := paid.get(ap.id)) is None:
                assert (payment_at(market, ap.id, 0, mechanism) or 0) <= ap.bid + 1e-6, (seed, ap.id)
                continue
            assert payment_at(market, ap.id, price + 1e-4, mechanism) is None, (seed, ap.id)
            for bid in (0, price - 1e-4) if price > 1e-4 else ():
                assert payment_at(market, ap.id, bid, mechanism) == pytest.approx(price), (seed, ap.id)


@pytest.mark.slow
def test_the_invariant_no_winners_bid_affects_anything_but_the_objective(monkeypatch):
    monkeypatch.setattr(finish, "MOST_APS", 0)
    streets = [
        replace(street_market(n, [0.75, 0.9], Street(20, 40, 4)), shows_rivals=[None, 0.63][n % 2])
        for n in range(6)
    ]
    for number, market in enumerate([*streets, *(random_sector_market(seed, 20, 30) for seed in range(40))]):
        outcome = clear(market)
        paid, draw = payments(outcome), random.Random(number)
        shares = (draw.choice([0, draw.random(), 0.999999]) for _ in itertools.count())
        aps = [replace(ap, bid=paid[ap.id] * next(shares)) if ap.id in paid else ap for ap in market.aps]
        again = clear(replace(market, aps=aps))
        assert (again.winners, again.assignments) == (outcome.winners, outcome.assignments), number


def best_objective(market):
    """Of every way to assign the customers that the check accepts."""
    nothing, least = clear(replace(market, links=[])), math.inf
    bids, stays = {ap.id: ap.bid for ap in market.aps}, market.stay_gains_by_customer()
    choices = [
        [None, *((c, link) for link in market.links if link.customer == c.id)] for c in market.customers
    ]
    for choice in itertools.product(*choices):
        chosen = [pair for pair in choice if pair]
        used, offloaded = {link.ap for _, link in chosen}, market.traffic_by_sector(c for c, _ in chosen)
        objective = sum(bids[ap] for ap in used) - sum(
            sector_value(s, offloaded[s.id]) for s in market.sectors
        )
        objective -= sum(
            market.gain_of(c) + stays.get(c.id, 0) * (c.current_ap == link.ap) for c, link in chosen
        )
        if objective < least:
            winners, assignments = (
                [Winner(ap, bids[ap]) for ap in used],
                [Assignment(c.id, link.ap, link.radio) for c, link in chosen],
            )
            faults = violations(market, replace(nothing, winners=winners, assignments=assignments))
            least = (
                objective if all(fault.startswith(("the objective", "sector")) for fault in faults) else least
            )
    return least


@pytest.mark.slow
def test_optimal_finds_the_optimum():
    for seed in range(60):
        market = random_sector_market(seed, aps=3, customers=5)
        market = replace(market, aps=[replace(ap, advantage=0) for ap in market.aps])
        assert clear(market, "optimal").objective == pytest.approx(best_objective(market), abs=1e-6), seed


def test_only_a_district_without_sector_value_has_a_final(monkeypatch):
    plain, sleepy = market_of({"x": 6, "y": 4}, {"z": "xy"}), homes({"a": 1, "b": 1}, sleep=Sleep(2, 12))
    links = [*plain.links, *sleepy.links, replace(sleepy.links[0], ap="b", rate_mbps=1)]
    aps = [*plain.aps, *(replace(ap, capacity_mbps=1) for ap in sleepy.aps)]
    market = replace(
        sleepy, aps=aps, customers=[replace(plain.customers[0], gain=21), *sleepy.customers], links=links
    )
    finals, ready = [], finish.Finals.ready
    monkeypatch.setattr(finish.Finals, "ready", lambda *given: finals.extend(found := ready(*given)) or found)
    assert payments(clear(market)) == pytest.approx({"y": 6, "a": 6, "b": 6})
    assert [final.tolist() for final in finals] == [[0, 1]]


def test_sectors_that_need_nothing_change_no_market_with_gains():
    for seed in range(30):
        market = random_market(seed, extras=False)
        assert clear(replace(market, sectors=[Sector("north"), Sector("south", [Relief(5, 0)])])) == clear(
            market
        )


@pytest.mark.slow
def test_reseating_loses_no_sectors_value_and_moves_nobody_in_an_unchanged_market():
    for seed in range(120):
        market = replace(random_sector_market(seed), stay_gain=0)
        market = replace(market, aps=[replace(ap, stay_gain=0, advantage=0) for ap in market.aps])
        fresh = clear(replace(market, customers=[replace(c, current_ap=None) for c in market.customers]))
        reseated = clear(market)
        before, after = (
            market.traffic_by_sector(c for c in market.customers if c.id in seats(o))
            for o in (fresh, reseated)
        )
        assert all(
            sector_value(s, after[s.id]) >= sector_value(s, before[s.id]) - 1e-9 for s in market.sectors
        ), seed
        assert seats(clear(next_epoch(market, reseated, 0))) == seats(reseated), seed


def test_the_check_knows_a_sectors_value_and_whether_it_sleeps():
    market = homes({"a": 1, "b": 1}, Relief(1, 5), sleep=Sleep(2, 12))
    outcome = clear(market)
    assert violations(market, replace(outcome, sleeping_sectors=())) == [
        "sector north can sleep but is not listed"
    ]
    assert violations(market, replace(outcome, assignments=outcome.assignments[:1], empty_sectors=())) == [
        "the objective is given as -15.0, but bids less gains are -3.0",
        "sector north is wrongly listed as sleeping",
    ]


def reported(market, reporter, **overlaps):
    aps = [replace(ap, overlap=overlaps.get(ap.id, {})) for ap in market.aps]
    return replace(
        market,
        aps=aps,
        customers=[replace(c, reported_by=reporter) for c in market.customers],
        shows_rivals=1,
    )


def test_a_presumed_rival_sets_the_price_whatever_the_ap_reports():
    market = reported(market_of({"a": 1, "b": 4}, {"x": "ab", "y": "b"}), None, a={"b": 0.75})
    market = replace(market, customers=[replace(market.customers[0], reported_by="a"), market.customers[1]])
    assert [payments(clear(m))["a"] for m in (market, hiding_rivals(market, "a"))] == [21 / 4, 21 / 4]
    unpresumed = replace(market, shows_rivals=None)
    assert [payments(clear(m)).get("a") for m in (unpresumed, hiding_rivals(unpresumed, "a"))] == [None, 21]


def test_a_rejected_aps_guests_go_where_its_reports_say():
    market = reported(market_of({"a": 9, "b": 1}, {"x": "ab"}), "a", a={"b": 1})
    assert seats(clear(market)) == {"x": "b"}


def test_an_ap_with_room_for_its_guests_gains_nothing_by_hiding_their_other_choices():
    for seed in range(3):
        market = replace(street_market(seed, [0.8], Street(20)), shows_rivals=0.63)
        hosts = {customer.reported_by for customer in market.customers}
        market = replace(
            market,
            aps=[ap for ap in market.aps if ap.id in hosts],
            links=[link for link in market.links if link.ap in hosts],
        )
        paid = payments(clear(market))
        assert paid
        assert all(
            payments(clear(hiding_rivals(market, ap.id))).get(ap.id) == paid.get(ap.id) for ap in market.aps
        )
