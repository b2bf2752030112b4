"""Trust, from observations to the reputation that they leave."""

from dataclasses import replace

import pytest

from ap_agent.protocol import Account, Report, Sighting, Station, Usage
from controller.ledger.records.settlement import Evidence, settle
from controller.ledger.records.trust import Reputation
from controller.messaging.messages import Observation
from tests.exchange.desk import Desk, amounts
from tests.support.examples import bid, bssid, delivered, demand, lease, mac

pytestmark = pytest.mark.ledger

ONE_GUEST, TWO_GUESTS = lease(), lease(customers=("a", "b"))


def reputations(item, evidence, count):
    reputation, found = Reputation(), []
    for epoch in range(1, count + 1):
        reputation = reputation.after(settle(item, evidence(epoch)), epoch, 240)
        found.append((reputation.trust(epoch, 240), reputation.suspended(epoch + 1)))
    return found


@pytest.mark.parametrize("every", [1, 4])
def test_a_steady_ninety_percent_levels_off_near_ninety(every):
    found = reputations(ONE_GUEST, lambda n: delivered(witnessed={} if n % every else {0: 0.9}), 3000)
    assert 0.89 <= min(found)[0] <= found[-1][0] <= 0.92 and not any(suspended for _, suspended in found)


def test_more_evidence_moves_it_further():
    def after(item, **evidence):
        return reputations(item, lambda _: delivered(**evidence), 1)[0][0]

    twenty = lease(customers=[str(n) for n in range(20)])
    assert after(twenty, capacity_mbps=40, witnessed={0: 0.5}) == 1
    assert after(twenty, capacity_mbps=40, witnessed=dict.fromkeys(range(20), 0.5)) == 0.95
    assert after(ONE_GUEST, witnessed={0: 0.5}, held_seconds=6) == 0.99
    assert after(replace(ONE_GUEST, capacity_mbps=2), witnessed={0: 0.5}) == 0.86
    assert after(replace(ONE_GUEST, capacity_mbps=20), witnessed={0: 0.5}) == 0.99


def test_an_ap_that_delivers_nothing_is_suspended_once_and_recovers():
    lie, reputation = settle(TWO_GUESTS, delivered(witnessed={0: 0.0, 1: 0.0})), Reputation()
    twice = reputation.after(lie, 10, 100).after(lie, 10, 100)
    assert (twice.trust(10, 100), twice.suspended(11)) == (0.51, False)
    caught = twice.after(lie, 11, 100)
    assert (caught.trust(11, 100), caught.suspended(110), caught.suspended(111)) == (0.37, True, False)
    assert caught.after(lie, 12, 100).suspended_until_epoch == 111
    assert (caught.trust(111, 100), caught.trust(1000, 100)) == (0.68, 1.0)


def test_owning_up_costs_less_trust_than_being_caught_and_pausing_costs_none():
    def trust(evidence):
        return reputations(TWO_GUESTS, lambda _: evidence, 10)[-1][0]

    assert trust(delivered(held_seconds=3, cause="paused")) == 1
    assert trust(delivered(capacity_mbps=2, witnessed={0: 0.5})) == 0.99
    assert trust(delivered(witnessed={0: 0.5})) == 0.81


def test_errors_of_measurement_cancel_out():
    def seen(epoch):
        return delivered(
            witnessed={0: Observation("c", 1, True, 2, 2.4 if epoch % 2 else 1.6).share(2, 1.25)}
        )

    assert min(reputations(ONE_GUEST, seen, 500))[0] >= 0.98


def test_a_shortfall_is_not_taken_twice_once_by_distrust_and_once_by_observation():
    discounted = replace(lease(amount=900), discount=0.9)
    assert settle(discounted, delivered(witnessed={0: 0.9})).paid_micros == 900
    assert settle(discounted, delivered(witnessed={0: 0.45})).paid_micros == 450


class Market(Desk):
    """Settles as it goes, and keeps the reputations."""

    def epoch(self, bids, observe, connected=True):
        for n, offer in bids.items():
            self.zone.enter_bid(f"ap{n}", replace(offer, sequence=next(self._sequence)), self.now + 20)
        plan = self.close()
        epoch = plan.summary.epoch
        for item in plan.leases:
            running = Account(1, epoch, 1, 1000, (Usage(connected),) * len(item.seats))
            accounts = (running, Account(1, epoch, 30, 1000, final=True))
            self.zone.take_report(item.ap, Report("boot", next(self._sequence), accounts), self.now)
        self.zone.observe(observe(epoch), self.now)
        due = self.zone.leases.due(epoch + 2, 12)
        self.zone.leases.recorded({}, due)
        for s in due:
            member = self.members[s.ap]
            self.members[s.ap] = replace(member, reputation=member.reputation.after(s, epoch, 240))
        return plan, due

    def trust(self, ap):
        return self.members[ap].reputation.trust(self.zone.epoch, 240)


def test_one_bad_link_of_twenty_is_dropped_and_the_ap_is_not_blamed():
    market, radio_hears = Market(20), [Station(mac(n), "radio0", 500.0) for n in range(1, 21)]
    guests = []
    for _ in range(60):
        offer = bid(1, 1, radio_hears, capacity_mbps=50)
        plan, _ = market.epoch({1: offer}, lambda epoch: [Observation("subscriber1", epoch, True, 2, 1)])
        guests.append(len(plan.leases[0].seats))
    assert market.trust("ap1") == 1 and guests[:11] == [20, *[19] * 9, 20]


def test_a_second_bad_link_is_the_aps_fault():
    market = Market(2)
    market.epoch({1: bid(1, 1, [1, 2])}, lambda e: [Observation(f"subscriber{n}", e, False) for n in (1, 2)])
    assert market.trust("ap1") == 0.83


def test_links_from_a_rivals_beacon_report_cost_no_trust_and_no_pay():
    market = Market(4)
    relayed = [Station(mac(n), "radio0", 50.0, True, hears=(Sighting(bssid(1), -50),)) for n in range(1, 5)]
    plan, [settled] = market.epoch(
        {1: bid(1, 1), 2: bid(2, 2, relayed)},
        lambda epoch: [Observation(f"subscriber{n}", epoch, False) for n in range(1, 5)],
        connected=False,
    )
    assert (list(amounts(plan)), settled.reason, market.trust("ap1")) == (["ap1"], "delivered", 1)
    plan, _ = market.epoch({1: bid(1, 1), 2: bid(2, 2, relayed)}, lambda _: [])
    assert list(amounts(plan)) == ["ap2"]


@pytest.mark.parametrize(
    ("declared", "got", "reason"),
    [
        (None, 0.5, "delivered"),
        (0.4, 0.4, "delivered"),
        (None, 0.1, "observed-short"),
        (0.4, 0.1, "observed-short"),
    ],
)
def test_upstream_is_judged_by_what_was_offered_upstream(declared, got, reason):
    market = Market(0)
    market.zone.demand.apply([demand(1, upload_mbps=declared)], (), 0)
    seen = [
        Observation("subscriber1", 1, True, 2, got, direction="up"),
        Observation("subscriber1", 1, True, 2, 2),
    ]
    _, [settled] = market.epoch({1: bid(1, 1, [1], upload_mbps=0.5)}, lambda _: seen)
    assert (settled.reason, market.trust("ap1")) == (reason, 1)


def test_the_auction_sells_no_more_upstream_than_was_offered():
    market = Market(0)
    market.zone.demand.apply([demand(n, upload_mbps=0.2) for n in (1, 2, 3)], (), 0)
    plan, _ = market.epoch({1: bid(1, 1, [1, 2, 3], upload_mbps=0.5)}, lambda _: [])
    [granted] = plan.leases
    assert len(granted.seats) == 2
    squeezed = settle(granted, Evidence(True, True, 30, 10, upload_mbps=0.2))
    assert (squeezed.reason, squeezed.paid_micros) == ("capacity-short", round(granted.amount_micros / 2))


def test_distrust_lowers_pay_that_the_reserve_caps_too_and_the_owner_is_told():
    desk = Desk(reserve_per_hour=1.2)
    desk.members["ap1"] = replace(desk.members["ap1"], reputation=Reputation(0.25, 1))
    desk.members["ap2"] = replace(desk.members["ap2"], reputation=Reputation(0.6, 1, 50))
    plan = desk.close(0.5, 0.5)
    assert (amounts(plan), plan.directives["ap1"].trust) == ({"ap1": 7500}, 0.75)
    assert (plan.directives["ap2"].trust, plan.directives["ap2"].suspended_epochs) == (0.4, 49)
