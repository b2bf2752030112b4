"""What the controller makes of a gateway's word. Epochs last 30 s, and bids come at 20 s."""

import itertools

import pytest

from ap_agent.protocol import TUNNEL_DOWN, Account, Report, Sighting, Station, Tunnel, Usage
from controller.files.demand import Demand
from controller.ledger.records.members import Member
from controller.messaging.messages import Observation
from controller.messaging.tunnels import GatewayNews, Peer, SignIn, Stay, Tally, token_at
from tests.exchange.desk import Desk
from tests.gateway.examples import customer, key
from tests.support.examples import bid, bssid, demand, mac

ADA = customer(1)


def guest(ap, welcomed=None, rivals=(), identity=None):
    hears = tuple(Sighting(bssid(rival), -50) for rival in rivals)
    return Station(mac(1), "radio0", 50.0, True, identity or token_at(ADA, ap), hears, welcomed)


class Town(Desk):
    """ap1 asks 1 an hour, and ap2 asks 2."""

    def __init__(self, gateway=True):
        super().__init__(
            0,
            {"welcome": {"rate_per_hour": 3.6}, "presence": {"gateway": gateway}},
            link_patience_seconds=999,
        )
        self._bids = itertools.count(1)
        self.epoch()

    def epoch(self, one=(), two=(), keys=(1, 2)):
        for n, stations in ((1, one), (2, two)):
            offer = bid(n, n, stations, next(self._bids), tunnel_key=key(n) if n in keys else None)
            self.zone.enter_bid(f"ap{n}", offer, self.now + 20)
        return self.close()

    def sign_in(self, ap, state="in", at=15):
        self.zone.hear_gateway(GatewayNews(sign_ins=(SignIn(ADA, ap, state),)), self.now + at)

    def tally(self, ap, *stays, **fields):
        self.zone.hear_gateway(GatewayNews(self.zone.epoch, (Tally(ap, guests=stays, **fields),)), self.now)

    def lease_to(self, ap):
        self.sign_in(ap)
        return self.epoch(**{"one" if ap == "ap1" else "two": [guest(ap)]}).leases[0]

    def settle(self, lease, seconds=30, connected=True, octets=5000, cause=None):
        usage = Usage(connected, seconds * connected, octets)
        account = Account(1, lease.epoch, seconds, 10, (usage,), True, cause)
        self.zone.take_report(lease.ap, Report("boot", next(self._bids), (account,)), self.now)
        return next(s for s in self.zone.leases.due(lease.epoch + 2, 12) if s.epoch == lease.epoch)


def winners(plan):
    return [lease.ap for lease in plan.leases]


def test_a_sign_in_is_demand_and_each_ap_gets_only_its_own_token():
    town = Town()
    town.sign_in("ap2")
    plan = town.epoch(two=[guest("ap2", welcomed=5, rivals=[1])])
    assert winners(plan) == ["ap1"] and [(w.ap, w.seconds) for w in plan.welcomes] == [("ap2", 15)]
    assert plan.directives["ap1"].guests[0].identity == token_at(ADA, "ap1")
    assert plan.directives["ap2"].departures[0].identity == token_at(ADA, "ap2") != token_at(ADA, "ap1")
    assert ADA not in str(plan.directives)


def test_the_operator_may_declare_a_signed_in_customers_demand():
    town = Town()
    town.zone.demand.apply([Demand("ada", 4, identity=ADA, ttl_seconds=999)], (), 0)
    (seat,) = town.lease_to("ap1").seats
    assert (seat.customer, seat.demand_mbps) == ("ada", 4)


def test_demand_for_its_mac_address_does_not_hide_a_guest_who_has_signed_in():
    town = Town()
    town.zone.demand.apply([demand(1, ttl_seconds=999)], (), 0)
    assert town.lease_to("ap1").seats[0].customer == ADA


@pytest.mark.parametrize("identity", [token_at(ADA, "ap1"), token_at(ADA, "ap2"), ADA, "ada@example.net"])
def test_an_ap_gets_nothing_for_a_guest_who_signed_in_elsewhere(identity):
    town = Town()
    town.sign_in("ap1", at=1)
    town.sign_in("ap2")
    plan = town.epoch([guest("ap1", welcomed=5, identity=identity)], [guest("ap2")])
    assert (winners(plan), plan.welcomes) == (["ap2"], [])


def test_a_welcome_counts_only_from_its_sign_in_and_only_soon_after_it():
    town = Town()
    town.sign_in("ap1")
    assert town.epoch([guest("ap1", welcomed=19)]).welcomes[0].seconds == 15
    town.epoch()
    town.epoch()
    assert town.epoch([guest("ap1", welcomed=1)]).welcomes == []


def test_the_two_ways_out_do_not_mix():
    town = Town()
    town.sign_in("ap2")
    town.zone.demand.apply([demand(2, ttl_seconds=999)], (), 0)
    plan = town.epoch([guest("ap1", identity=ADA)], [guest("ap2", rivals=[1]), 2], keys=[2])
    assert [(lease.ap, seat.customer) for lease in plan.leases for seat in lease.seats] == [("ap2", ADA)]


def test_with_no_setting_no_token_is_a_customer():
    assert winners(Town(gateway=False).epoch([guest("ap1", welcomed=5)])) == []


def test_a_revoked_subscriber_is_leased_no_more():
    town = Town()
    town.lease_to("ap1")
    town.sign_in("ap1", "revoked")
    assert winners(town.epoch([guest("ap1")])) == [] and not town.zone.demand.needs


def test_guests_outlast_a_silent_gateway_for_ten_epochs():
    town = Town()
    town.lease_to("ap1")
    assert [bool(town.epoch([guest("ap1")]).leases) for _ in range(11)] == [True] * 9 + [False] * 2


def test_the_roster_has_keys_last_leases_and_revocations_and_its_answer_reaches_the_ap():
    town, tunnel = (
        Town(),
        Tunnel("gateway.example.net", 51820, key(0), "100.120.0.0/14", "100.120.0.16", 1400),
    )
    town.tally("ap1", tunnel=tunnel)
    town.members["ap9"] = Member("owner", revoked=True)
    town.sign_in("ap1")
    plan = town.epoch([guest("ap1")])
    assert (plan.directives["ap1"].tunnel, plan.directives["ap2"].tunnel) == (tunnel, None)
    assert town.epoch(keys=[2]).roster == [Peer("ap1"), Peer("ap2", key(2)), Peer("ap9", revoked=True)]


@pytest.mark.parametrize(("down_bytes", "recorded"), [(0, 0), (3000, 3000), (10**9, 5000)])
def test_bytes_are_believed_as_far_as_the_gateway_saw_and_never_change_the_pay(down_bytes, recorded):
    town = Town()
    lease = town.lease_to("ap1")
    town.epoch([guest("ap1")])
    town.tally("ap1", Stay(ADA, 30, down_bytes))
    paid = town.settle(lease)
    assert (paid.paid_micros, paid.carried_bytes) == (lease.amount_micros, recorded)


@pytest.mark.parametrize(("says_it_came", "share"), [(True, 0), (False, 1)])
def test_a_guest_who_never_signed_in_is_paid_for_only_if_the_ap_does_not_claim_it(says_it_came, share):
    town = Town()
    town.sign_in("ap2")
    (lease,) = town.epoch(two=[guest("ap2", rivals=[1])]).leases
    town.epoch()
    town.tally("ap1")
    assert town.settle(lease, connected=says_it_came).paid_micros == share * lease.amount_micros


def test_an_ap_whose_tunnel_was_silent_is_not_paid_whatever_it_says():
    town = Town()
    lease = town.lease_to("ap1")
    town.epoch()
    town.tally("ap1", Stay(ADA, 30), linked=False)
    paid = town.settle(lease)
    assert (paid.paid_micros, paid.reason) == (0, "cut-short:tunnel-down")


@pytest.mark.parametrize(("whole", "share"), [(None, 1), (False, 1), (True, 0)])
def test_only_the_gateways_own_outage_costs_the_owner_nothing(whole, share):
    town = Town()
    lease = town.lease_to("ap1")
    town.epoch()
    town.zone.links.excuse(("another", "ap1"), town.now)  # Or this bad link would be the one excused.
    town.zone.observe([Observation(ADA, lease.epoch, True, 1, 0)], town.now)
    if whole is not None:
        town.tally("ap1", Stay(ADA, 30), whole=whole)
    paid = town.settle(lease, seconds=10, cause=TUNNEL_DOWN)
    assert (paid.paid_micros, paid.shortfall) == (
        share * lease.amount_micros,
        pytest.approx(1 - share, abs=0.01),
    )


def test_an_outage_excuses_no_other_shortfall():
    town = Town()
    lease = town.lease_to("ap1")
    assert town.settle(lease, seconds=15, cause="paused").paid_micros == round(lease.amount_micros / 2)


@pytest.mark.parametrize(
    ("epochs_watched", "signs_in", "caught"), [(21, False, True), (21, True, False), (5, False, False)]
)
def test_naming_a_token_that_was_never_given_leaves_an_ap_out(epochs_watched, signs_in, caught):
    town = Town()
    for _ in range(epochs_watched):
        town.epoch()
        town.tally("ap1")
    town.epoch([guest("ap1")])  # The news of its sign-in may have been lost.
    town.tally("ap1", *[Stay(ADA, 10, ended=True)] * signs_in)
    assert (town.epoch().directives["ap1"].shut == "invented-guest") == caught
    town.tally("ap1")
    assert town.epoch().directives["ap1"].shut is None


def test_a_guest_who_arrives_after_its_new_aps_bid_keeps_its_seat():
    town = Town()
    town.sign_in("ap1", at=1)
    town.sign_in("ap2")
    assert winners(town.epoch([guest("ap1", rivals=[1, 2])])) == ["ap2"]
