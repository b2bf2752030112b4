"""Markets that follow their cells' loads, through the real close and ledger on made-up time."""

import asyncio
import itertools
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from ap_agent import protocol
from ap_agent.protocol import Account, Directive, NearbyBss, Report, Sighting, Station, Usage
from controller.auction.spending import most_paid
from controller.cells.register import ApSite
from controller.cells.returns import total
from controller.exchange.clearing import clear_here
from controller.exchange.closing import Closer
from controller.exchange.metrics import Metrics
from controller.exchange.rules.zone import Zone
from controller.exchange.settling import settle_due
from controller.files import InputError
from controller.files.demand import Demand, Heard
from controller.files.loads import Load
from controller.files.sectors import SectorFacts
from controller.ledger.analysis.history import read_market
from controller.ledger.analysis.pay import read_paid_by_day, read_payments
from controller.ledger.billing.statements import statement
from controller.ledger.storage import registry, sectors
from controller.ledger.storage.loads import record_loads
from controller.ledger.storage.offload import read_returns
from controller.messaging.tunnels import GatewayNews, Stay, Tally
from tests.support.examples import bid, bssid, demand, lead, mac, radio, settings
from tests.support.servers import connect

NOON = datetime(2027, 1, 15, 12, tzinfo=UTC).timestamp()
WELCOMES = {"welcome": {"rate_per_hour": 0.05}}


class Town:
    """AP n is in sector `a`, and hears customer n, who moves 1 Mbit/s."""

    def __init__(self, url, aps=1, cells=None, sections=None, **market):
        market = {"gain_per_hour": 0, "incumbent_advantage": 0, "link_patience_seconds": 1e6, **market}
        self.settings = settings(
            {"cells": {"hold_seconds": 0, **(cells or {})}, **(sections or {})}, **market
        )
        self.now, self._sequence, self.sent = 0.0, itertools.count(1), {}
        self.ledger = connect(url, clock=lambda: NOON + self.now)
        self.ledger.migrate("USD")
        registry.claim(self.ledger, "default", {f"ap{n}": [bssid(n)] for n in range(1, aps + 1)})
        sectors.place_aps(self.ledger, {f"ap{n}": ApSite("a") for n in range(1, aps + 1)})
        self.customers = [demand(n, traffic_mbps=1.0, ttl_seconds=86_400) for n in range(1, aps + 1)]
        self.restart()

    def restart(self):
        self.term, self.metrics = lead(self.ledger, "default"), Metrics(self.settings)
        self.zone = Zone("default", self.settings, self.metrics)
        self.closer = Closer(
            self.zone, self.settings, self.ledger, self.metrics, self, self._send, lambda: self.now
        )
        self.declare(*self.customers)

    async def clear(self, market, left_out, meanwhile):
        self.market, self.left_out = market, left_out
        return clear_here(market, left_out, self.settings.market.mechanism), meanwhile()

    def _send(self, topic, payload):
        self.sent[topic.split("/")[-2]] = protocol.decode(Directive, payload)

    def declare(self, *customers):
        self.zone.demand.apply(customers, (), self.now)

    def load(self, load, sector="a", **more):
        record_loads(self.ledger, "default", [Load(sector, load, **more)], self.settings.cells, 10)

    def bid(self, n, price=0.1, hears=None, **fields):
        offer = bid(n, price, [n] if hears is None else hears, next(self._sequence), **fields)
        self.zone.enter_bid(f"ap{n}", offer, self.now)

    def close(self, *prices, carried_mbps=1.0):
        """Each AP reports its last lease delivered, and bids."""
        for lease in self.zone.leases.of_epoch(self.zone.epoch):
            usages = (Usage(True, 30, round(carried_mbps * 30 * 125_000)),) * len(lease.seats)
            account = Account(lease.term, lease.epoch, 30, 10, usages, True)
            self.zone.take_report(lease.ap, Report("boot", next(self._sequence), (account,)), self.now)
        self.now += 15
        if self.closer.is_in_step(self.term):
            asyncio.run(settle_due(self.zone, self.term, self.settings, self.ledger, self.metrics))
        for n, price in enumerate(prices, 1):
            self.bid(n, price)
        self.now += 15
        self.sent = {}
        self.plan = asyncio.run(self.closer.close(self.term, self.zone.end_bidding(self.now)))
        return {lease.ap: round(lease.amount_micros * 120 / 1e6, 3) for lease in self.plan.leases}

    def sector(self, name="a"):
        return self.plan.cells.cells.sectors[name]


@pytest.fixture
def towns(tmp_path):
    made = []
    yield (
        lambda url=None, **options: (
            made.append(Town(url or f"sqlite:///{tmp_path}/{len(made)}.db", **options)) or made[-1]
        )
    )
    for town in made:
        town.ledger.engine.dispose()


@pytest.mark.parametrize(("load", "paid"), [(0.92, 0.9), (0.8, 0.45), (0.855, 0.675), (0.705, 0.23)])
def test_a_lone_ap_is_paid_what_its_traffic_would_have_cost_the_cell(towns, load, paid):
    town = towns()
    town.load(load)
    assert town.close(0.1) == {"ap1": pytest.approx(paid, abs=0.001)}
    assert town.close(paid + 0.01) == {}


def test_aps_that_share_no_customer_compete_for_what_the_sector_needs(towns):
    town = towns(aps=3)
    town.load(0.72)
    assert town.close(0.1, 0.3, 0.2) == {"ap1": 0.3, "ap3": 0.3}


@pytest.mark.parametrize("load", [None, 0.7])
def test_a_sector_that_needs_nothing_idles_and_stores_no_market(towns, load):
    town = towns(sections=WELCOMES, stay_gain_per_hour=5)
    if load:
        town.load(load)
    assert town.close(0) == {} and town.plan.summary.idle and read_market(town.ledger, "default", 1) is None
    assert (town.sent["ap1"].idle_seconds, town.sent["ap1"].shut, town.sent["ap1"].welcome) == (
        180,
        "sector-idle",
        None,
    )
    assert asyncio.run(town.closer.review()).on_cellular["sector-idle"] == 1

    town.bid(1, heartbeat=True)
    assert [(town.close(), list(town.sent)) for _ in range(6)] == [({}, ["ap1"])] + [({}, [])] * 5
    assert town.plan.summary.bids == 1


def test_an_idle_ap_is_woken_between_closes(towns):
    town = towns()
    town.close(0.1)
    town.bid(1, heartbeat=True)
    for _ in range(5):
        town.close()
    town.load(0.9)
    asyncio.run(town.closer.wake(town.term))
    woken = town.sent["ap1"]
    assert (woken.idle_seconds, woken.epoch, woken.bid_age_seconds, woken.guests) == (0, 6, 150, ())
    assert town.close(0.1) == {"ap1": 0.9}


def test_a_heartbeat_is_no_offer(towns):
    town = towns()
    town.load(0.9)
    town.bid(1, heartbeat=True)
    assert town.close() == {} and town.left_out == {"ap1": "nothing-offered"}


@pytest.mark.parametrize("restarts", [False, True])
def test_an_idle_ap_is_paid_for_no_welcome(towns, restarts):
    town = towns(sections=WELCOMES)
    town.close(0.1)
    town.close()
    if restarts:
        town.restart()
    town.bid(1, hears=[Station(mac(1), "radio0", 50.0, True, welcomed_seconds=5)])
    town.close()
    assert town.plan.welcomes == []


def test_only_the_busy_sector_is_in_the_market_and_a_declared_sector_comes_first(towns):
    town = towns(aps=3)
    sectors.place_aps(town.ledger, {"ap2": ApSite("b")})
    town.declare(replace(town.customers[2], sector="b"))
    town.load(0.9), town.load(0.3, "b")
    assert town.close(0.1, 0, 0) == {"ap1": 0.9}
    stored = read_market(town.ledger, "default", 1)
    assert [(c.id, c.sector) for c in stored.market.customers] == [("subscriber1", "a")]
    assert stored.left_out == {"ap2": "sector-idle", "ap3": "no-customer-in-range"}


def test_an_ap_in_no_sector_serves_customers_who_name_theirs(towns):
    town = towns()
    sectors.place_aps(town.ledger, {"ap1": ApSite()})
    town.load(0.9)
    assert town.close(0.1) == {} and town.sent["ap1"].idle_seconds
    town.declare(replace(town.customers[0], sector="a"))
    assert town.close(0.1) == {"ap1": 0.9}


@pytest.mark.parametrize(("believed", "paid"), [(False, {}), (True, {"ap1": 0.9})])
def test_an_aps_own_word_on_its_position_counts_only_if_the_operator_says_so(towns, believed, paid):
    town = towns(cells={"reported_positions": believed})
    sectors.place_aps(town.ledger, {"ap1": ApSite()})
    sectors.store_sectors(town.ledger, "default", [SectorFacts("a", latitude=45, longitude=9)])
    town.load(0.9)
    town.bid(1, latitude=45.001, longitude=9.0)
    assert town.close() == paid


@pytest.mark.parametrize("restarts", [False, True])
def test_a_steady_load_gives_a_steady_market_though_offload_hides_it(towns, restarts):
    town, prices, winners = towns(aps=4, cells={"load_seconds": 120}), (0.1, 0.2, 0.3, 0.4), []
    town.load(0.73)
    for period in range(5):
        won = [town.close(*prices) for _ in range(4)]
        winners += map(sorted, won)
        town.load(0.73 - len(won[-1]) / 100 * (0.75 if period == 0 else 1))
        if restarts:
            town.restart()
    assert winners == [["ap1", "ap2", "ap3"]] * 20
    assert town.sector().reading.load == pytest.approx(0.7) and town.sector().load == pytest.approx(0.73)


def test_an_open_sector_is_held_and_then_no_stay_gain_keeps_its_lease(towns):
    town = towns(cells={"hold_seconds": 100}, stay_gain_per_hour=5)
    town.load(0.9)
    town.close(0.1)
    town.load(0.2)
    assert [(bool(town.close(0.1)), town.sector().why) for _ in range(4)] == [(True, "hold")] * 3 + [
        (False, None)
    ]


def test_a_late_load_gives_way_to_the_usual_one_or_to_nothing(towns):
    town = towns()
    town.load(0.3)
    town.now += 7200
    assert (town.close(0.1), town.sector().source) == ({}, "none")
    for day, load in ((1, 0.88), (2, 0.92)):
        town.load(load, time=datetime.fromtimestamp(NOON + 7200 - day * 86_400, UTC), seconds=3600.0)
    assert (town.close(0.1), town.sector().source, town.sector().load) == ({"ap1": 0.9}, "usual", 0.9)
    town.load(0.3)
    assert (town.close(0.1), town.sector().source) == ({}, "measured")


def test_a_bad_batch_of_loads_changes_nothing(towns):
    town, tomorrow = towns(), datetime.fromtimestamp(NOON + 86_400, UTC)
    for loads, error in (
        ([Load("b", 0.5, tomorrow)], "is in the future"),
        ([Load("b", 0.5)], "sectors_per_zone"),
    ):
        with pytest.raises(InputError, match=error):
            record_loads(
                town.ledger, "default", [Load("a", 0.9), *loads], town.settings.cells, 1 + ("future" in error)
            )
    assert town.close(0.1) == {}


def test_a_sector_for_tests_and_a_customers_own_gain_need_no_load(towns):
    town = towns(cells={"open_sectors": ["a"]})
    town.declare(demand(1, mbps=2.0))
    assert town.close(0.1) == {"ap1": 1.8}
    town = towns()
    town.declare(demand(1, gain_per_hour=0.5))
    assert (town.close(0.1), town.sector().why) == ({"ap1": 0.5}, "gain")


def test_only_the_gateways_bytes_teach_a_customers_traffic_and_only_up_to_the_cap(towns):
    town, name = towns(), "gateway-" + "0" * 24
    town.declare(demand(1))
    town.load(0.95)
    assert [town.close(0.01, carried_mbps=50) for _ in range(4)] == [{"ap1": 0.063}] * 4

    def learn(epoch, seconds, mbps):
        stay = Stay(name, seconds, round(seconds * mbps * 125_000))
        town.zone.hear_gateway(GatewayNews(epoch, (Tally("ap1", guests=(stay,)),)), town.now)
        return town.zone.cells.traffic.expected_mbps(Demand(name, 1.0, identity=name), town.now)

    assert [learn(1, 1800, 0.13), learn(2, 3600, 40), learn(3, 7200, 0)] == [0.1, 0.3, 0.15]
    assert (
        town.zone.cells.traffic.expected_mbps(Demand(name, 1.0, identity=name, traffic_mbps=0.5), town.now)
        == 0.5
    )


def test_a_households_own_phone_earns_its_owner_nothing_but_may_earn_a_neighbour(towns):
    town = towns(aps=2, sections=WELCOMES)
    sectors.set_household(town.ledger, "ap1", ["subscriber1"])
    town.load(0.95)
    town.close(0.01, 0.5)
    town.bid(1, 0.01, [Station(mac(1), "radio0", 50.0, True, welcomed_seconds=5)])
    town.bid(2, 0.5, [1, 2])
    assert list(town.close()) == ["ap2"] and town.plan.welcomes == [] and len(town.plan.leases[0].seats) == 2


@pytest.mark.parametrize(
    ("load", "paid", "may_sleep"), [(0.05, {}, ["a"]), (0.12, {"ap1": 0.5, "ap2": 0.5}, ["a"]), (0.2, {}, [])]
)
def test_a_quiet_sector_buys_what_lets_it_sleep(towns, load, paid, may_sleep):
    town = towns(aps=2, cells={"cost_per_gb": [[0.7, 1]]})
    town.declare(*(replace(customer, sector="a") for customer in town.customers))
    sectors.store_sectors(town.ledger, "default", [SectorFacts("a", sleep_load=0.1, sleep_gain_per_hour=1)])
    town.load(load)
    assert (town.close(0.1, 0.1), town.plan.cells.may_sleep) == (paid, may_sleep)


@pytest.mark.parametrize("mechanism", ["clock", "optimal"])
@pytest.mark.parametrize("cap", ["0.005", "0.02", "0.06"])
def test_the_daily_cap_holds_though_vcg_pays_each_ap_the_whole_sleep_gain(towns, mechanism, cap):
    town = towns(aps=3, mechanism=mechanism, daily_cap=cap)
    town.declare(*(replace(customer, sector="a") for customer in town.customers))
    sectors.store_sectors(town.ledger, "default", [SectorFacts("a", sleep_load=0.69, sleep_gain_per_hour=1)])
    town.load(0.72)
    left = float(cap)
    for _ in range(3):
        town.close(0, 0, 0)
        assert most_paid(town.market, mechanism) / 120 <= left
        left -= town.plan.summary.amount_micros / 1e6
    assert (left < float(cap)) == (cap != "0.005")


def test_only_aps_that_may_win_accept_phones_and_one_that_sent_some_back_rests(towns):
    town = towns(aps=4, sections=WELCOMES, cells={"hold_seconds": 300})
    town.load(0.706)

    def doors(*came):
        for n, price in enumerate((0.02, 0.1, 0.11, 0.5), 1):
            town.bid(n, price, [Station(mac(n), "radio0", 50.0, True, welcomed_seconds=5)] * (n in came))
        town.close()
        return {ap: directive.shut for ap, directive in town.sent.items() if not directive.welcome}

    town.declare(demand(2, traffic_mbps=0.01))
    assert doors() == {"ap3": "not-needed", "ap4": "not-needed"}
    assert doors(2) == {"ap2": "not-needed", "ap4": "not-needed"}
    assert all("ap2" in doors() for _ in range(12))


def test_an_ap_with_no_guests_yet_holds_down_the_price_of_one_that_has_some(towns):
    town = towns(aps=3, sections=WELCOMES, cells={"traffic_mbps": 0.25})
    town.load(0.71)
    town.bid(2, 0.2, []), town.bid(3, 0.3, [])
    assert town.close(0.1) == {"ap1": 0.2}


def test_an_aps_rivals_are_presumed_from_their_scans_and_a_false_scan_is_bounded(towns):
    town = towns(aps=12)
    town.load(0.95)
    for n in range(1, 13):
        heard = {1: [(other, -30) for other in range(2, 13)], 2: [(3, -82)]}.get(n, [])
        town.bid(n, radios=(radio(n, nearby=tuple(NearbyBss(bssid(m), dbm, 2412) for m, dbm in heard)),))
    town.close()
    overlap = {ap.id: ap.overlap for ap in town.market.aps}
    assert (overlap["ap1"], overlap["ap3"]["ap2"]) == ({}, 0.39)
    assert sum(own.get("ap1", 0) for own in overlap.values()) == pytest.approx(4, abs=0.06)


@pytest.mark.ledger
def test_returns_follow_the_bytes_carried_and_add_up_to_the_statement(towns, ledger_url):
    town = towns(url=ledger_url, cells={"load_seconds": 120})
    town.now = -30
    town.load(0.9, time=datetime.fromtimestamp(NOON - 120, UTC), seconds=60.0)
    for _ in range(4):
        town.close(0.1, carried_mbps=0.5)
    town.close(5, carried_mbps=0.5)
    for _ in range(2):  # Sending it again changes nothing.
        town.load(0.697, time=datetime.fromtimestamp(NOON, UTC), seconds=120.0)
    for _ in range(2):
        town.close()

    [found] = read_returns(town.ledger, "default", town.settings.cells, NOON, NOON + 120)
    assert (found.sector, found.paid_micros, found.carried_bytes) == ("a", 30_000, 7_500_000)
    avoided = (0.2 * 0.45 + 0.3 * 0.009) / 30 * 1e6
    assert (found.estimated_avoided_micros, found.estimated_net_micros) == (
        round(avoided),
        round(avoided) - 30_000,
    )
    assert (found.busy_seconds, found.estimated_busy_seconds_without_offload) == (0, 120)
    paid = sum(line.paid_micros for line in statement(town.ledger, "owner", None, None))
    assert total(read_returns(town.ledger, "default", town.settings.cells)).paid_micros == paid
    leased = total(read_returns(town.ledger, "default", town.settings.cells, leased_only=True))
    whole = total(read_returns(town.ledger, "default", town.settings.cells))
    assert (leased.paid_micros, leased.estimated_net_micros) == (paid, whole.estimated_net_micros)
    assert read_paid_by_day(town.ledger, "default", 0) == {NOON // 86_400: paid}
    assert (
        read_paid_by_day(town.ledger, "another", 0) == read_paid_by_day(town.ledger, "default", 10**6) == {}
    )
    for line in statement(town.ledger, "ap", None, None):
        _, ap = line.labels
        history = read_payments(town.ledger, "default", ap, 0)
        assert len(history) == line.leases and history[0].closed_at > history[-1].closed_at >= NOON
        assert sum(own.paid_micros or 0 for own in history) == line.paid_micros
        assert read_paid_by_day(town.ledger, "default", 0, ap).total() == line.paid_micros


def test_what_the_gateway_counted_is_added_back_in_place_of_what_was_expected(towns):
    town, name = towns(sections={"presence": {"gateway": True}}), "gateway-" + "0" * 24
    town.load(0.9)
    town.declare(demand(1, identity=name, traffic_mbps=1.0, scan=(Heard(bssid(1), -50),)))
    for _ in range(2):
        town.bid(1, hears=[], tunnel_key="A" * 43 + "=")
        assert town.close() == {"ap1": 0.9}
    tally = Tally("ap1", guests=(Stay(name, 30, 3 * 30 * 125_000),))
    for _ in range(2):
        town.zone.hear_gateway(GatewayNews(2, (tally,)), town.now)
    town.load(0.8, seconds=30.0)
    town.close()
    assert town.sector().load == pytest.approx(0.83)


def test_an_ap_is_presumed_a_rival_of_those_whom_its_guests_hear(towns):
    town = towns(aps=3)
    town.load(0.95)
    heard = {2: (Sighting(bssid(2), -50), Sighting(bssid(1), -70)), 3: (Sighting(bssid(2), -50),)}
    town.bid(2, hears=[Station(mac(n), "radio0", 50.0, True, hears=lines) for n, lines in heard.items()])
    town.close(0.1)
    assert {ap.id: ap.overlap for ap in town.market.aps} == {"ap1": {"ap2": 0.5}, "ap2": {}}


def test_the_gateway_is_asked_for_one_tally_even_while_every_ap_idles(towns):
    town = towns(aps=3, sections={"presence": {"gateway": True}})
    for n in (1, 2, 3):
        town.bid(n, hears=[], heartbeat=True, tunnel_key="BCD"[n - 1] * 42 + "A=")
    assert [(town.close(), len(town.plan.roster)) for _ in range(3)] == [({}, 3), ({}, 1), ({}, 1)]


@pytest.mark.parametrize(("sector", "shut"), [(None, "not-needed"), ("a", None)])
def test_an_untried_ap_is_presumed_to_carry_what_its_sectors_customers_move(towns, sector, shut):
    town = towns(sections=WELCOMES)
    town.declare(replace(town.customers[0], sector=sector))
    town.load(0.95)
    town.bid(1, 3, [])
    assert (town.close(), town.sent["ap1"].shut) == ({}, shut)


def test_a_door_stays_open_though_nobody_comes_or_its_guest_goes_or_its_agent_restarts(towns):
    town = towns(sections=WELCOMES, cells={"hold_seconds": 600})
    town.load(0.95)
    for offer in [{"hears": []}] * 6 + [{}, {"hears": []}, {}, {"capacity_mbps": 0}, {"hears": []}]:
        town.bid(1, **offer)
        assert bool(town.close()) == (not offer) and town.sent["ap1"].welcome


def test_what_an_ap_carried_is_remembered_while_its_sector_is_closed(towns):
    town = towns(sections=WELCOMES)
    for load in [0.95] * 5 + [0.2] * 3:
        town.load(load)
        town.close(0.1)
    assert town.plan.summary.idle and town.plan.cells.cells.usual_mbps == {"ap1": 1.0}
