"""An AP's word may lower its own pay, and never raises it or harms a rival. Epochs last 30 s."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ap_agent.protocol import TUNNEL_DOWN, Account, Report, Sighting, Station, Tunnel, Usage
from controller.files.demand import Demand, Heard
from controller.ledger.records.members import Member
from controller.ledger.records.trust import Reputation
from controller.ledger.storage import documents
from controller.messaging.messages import Observation
from controller.messaging.tunnels import GatewayNews, Peer, SignIn, Stay, Tally
from tests.exchange.desk import Desk, amounts
from tests.exchange.test_gateway import ADA, Town, guest, winners
from tests.exchange.test_welcomes import RATE, newcomer, open_desk, owed
from tests.gateway.examples import key
from tests.support.examples import bid, bssid, demand, mac

pytestmark = [pytest.mark.security, pytest.mark.ledger]

CONNECTED = Usage(True, 30)
MBIT_EPOCH = 30 * 125_000


def offer(desk, n, price, stations=(), **fields):
    desk.zone.enter_bid(f"ap{n}", bid(n, price, stations, next(desk._sequence), **fields), desk.now + 20)


def tell(desk, lease, *usages, **fields):
    told = {"held_seconds": 30, "capacity_mbps": 10, "guests": usages, "final": True} | fields
    accounts = {"welcomes" if lease.welcome else "accounts": (Account(1, lease.epoch, **told),)}
    desk.zone.take_report(lease.ap, Report("boot", next(desk._sequence), **accounts), desk.now + 1)


def see(desk, lease, *rates):
    """Offered and delivered, or nothing for a guest that could not hear the AP."""
    by = lease.ap if lease.welcome else None
    seen = [Observation(s.customer, lease.epoch, bool(rates), *rates, welcomed_by=by) for s in lease.seats]
    assert desk.zone.observe(seen, desk.now + 2) == len(seen)


def settled(desk, lease):
    """The share paid, and the trust that is left."""
    book = desk.zone.welcomes if lease.welcome else desk.zone.leases
    (found,) = (s for s in book.due(lease.epoch + 12, 12) if (s.epoch, s.ap) == (lease.epoch, lease.ap))
    return found.paid_micros / lease.amount_micros, Reputation().after(found, 1, 240).trust(1, 240)


def scanned(desk, *customers):
    scan = (Heard(bssid(1), -50),)
    desk.zone.demand.apply([demand(n, scan=scan, ttl_seconds=999) for n in customers], (), desk.now)


@pytest.mark.parametrize("seconds", [0, 30])
def test_a_tunnel_key_excuses_nothing_where_there_is_no_gateway(seconds):
    desk = Desk()
    offer(desk, 1, 1, [1], tunnel_key=key(1))
    (lease,) = desk.close().leases
    tell(desk, lease, CONNECTED, held_seconds=seconds, cause=TUNNEL_DOWN)
    if seconds:
        see(desk, lease, 2, 0)
    assert settled(desk, lease)[0] == 0


def test_a_key_in_the_last_bid_does_not_make_plain_welcomes_tunnelled():
    desk = open_desk(presence={"gateway": True})
    desk.bid(1, [newcomer()], at=10)
    offer(desk, 1, 1, tunnel_key=key(1))
    (welcome,) = desk.close().welcomes
    tell(desk, welcome, cause=TUNNEL_DOWN)
    see(desk, welcome, 1, 0)
    assert settled(desk, welcome)[0] == 0


def test_an_ap_cannot_make_a_gap_in_its_tallies_by_dropping_its_key():
    town = Town()
    town.lease_to("ap1")
    town.tally("ap2", tunnel=Tunnel("gateway.example.net", 1, key(0), "10.0.0.0/14", "10.0.0.16", 1400))
    assert town.epoch(keys=[]).roster == [Peer("ap1"), Peer("ap2")]


def lowered(capacity_mbps=10.0):
    """A lease whose guest declared 2 Mbit/s, after its AP has long reported next to no traffic."""
    desk = Desk(link_patience_seconds=999)
    for _ in range(5):
        (lease,) = desk.close(1).leases
        tell(desk, lease, Usage(True, 30, 1))
    offer(desk, 1, 1, [1], capacity_mbps=capacity_mbps)
    plan = desk.close()
    assert plan.leases[0].demand_mbps < 0.7 and plan.directives["ap1"].guests[0].demand_mbps == 2
    tell(desk, plan.leases[0], CONNECTED, final=False)
    return desk, plan.leases[0]


@pytest.mark.parametrize(("offered", "delivered", "share"), [(2, 0.6, 0.3), (0.5, 0.5, 1), (2, 2, 1)])
def test_an_ap_that_reports_little_traffic_is_still_held_to_the_declared_demand(offered, delivered, share):
    desk, lease = lowered()
    see(desk, lease, offered, delivered)
    assert settled(desk, lease)[0] == pytest.approx(share, abs=0.001)
    assert (desk.zone.demand.needs["subscriber1"].mbps > 1) == (offered == 2)


@pytest.mark.parametrize(("capacity_mbps", "is_blamed"), [(10, True), (0.7, False)])
def test_a_burst_that_an_ap_never_offered_room_for_costs_pay_but_no_trust(capacity_mbps, is_blamed):
    desk, lease = lowered(capacity_mbps)
    desk.zone.links.excuse(("another", "ap1"), desk.now)
    see(desk, lease, 2, 0.7)
    paid, trust = settled(desk, lease)
    assert paid == pytest.approx(0.35, abs=0.001) and (trust < 1) == is_blamed


@pytest.mark.parametrize(("is_borne_out", "rival_fits"), [(False, True), (True, False)])
def test_an_ap_cannot_inflate_its_guest_until_a_rival_no_longer_fits(is_borne_out, rival_fits):
    desk = Desk()
    (lease,) = desk.close(2).leases
    tell(desk, lease, Usage(True, 30, 4 * MBIT_EPOCH))
    if is_borne_out:
        see(desk, lease, 4, 4)
    offer(desk, 2, 1, [1], capacity_mbps=2.5)
    assert winners(desk.close(2)) == ["ap2" if rival_fits else "ap1"]


@pytest.mark.parametrize("has_come", [True, False])
def test_a_welcome_claimed_just_after_a_close_neither_blocks_nor_unseats_a_rival(has_come):
    desk = open_desk(stay_gain_per_hour=7 * has_come)
    (lease,) = desk.close(1, 7, hears=[[1], []]).leases
    desk.bid(2, [newcomer(seconds=0.1)], at=0.2, price=7)
    if has_come:
        tell(desk, lease, CONNECTED, final=False)
    assert winners(desk.close(1, 7, hears=[[1], [newcomer(seconds=20)]])) == ["ap1"]
    assert not desk.zone.links.blocked


def test_a_guest_whom_its_ap_has_seen_leave_is_where_it_was_welcomed():
    desk = open_desk(stay_gain_per_hour=7)
    (lease,) = desk.close(1, 7, hears=[[1], []]).leases
    tell(desk, lease, CONNECTED, final=False)
    tell(desk, lease, Usage(False, 30), final=False)
    assert winners(desk.close(1, 7, hears=[[1], [newcomer()]])) == ["ap2"]


@pytest.mark.parametrize("order", [1, -1], ids=["told first", "seen first"])
@pytest.mark.parametrize("says_they_came", [True, False])
def test_an_ap_that_wins_by_scans_alone_is_not_paid_when_unreachable(says_they_came, order):
    desk = Desk(2)
    scanned(desk, 1, 2)
    (lease,) = desk.close(1, hears=[[]]).leases
    usages = [CONNECTED if says_they_came else Usage()] * 2
    for step in [lambda: tell(desk, lease, *usages), lambda: see(desk, lease)][::order]:
        step()
    paid, trust = settled(desk, lease)
    assert paid == 0 and (trust < 0.8 if says_they_came else trust == 1)


def test_an_ap_that_wins_by_scans_alone_answers_for_what_its_guests_get():
    desk = Desk(2)
    scanned(desk, 1, 2)
    (lease,) = desk.close(1, hears=[[]]).leases
    tell(desk, lease)
    see(desk, lease, 2, 0)
    assert settled(desk, lease) == (0, 0.83)


def beacon_report(of_ap, signal_dbm=-50):
    return Station(mac(1), "radio0", hears=(Sighting(bssid(of_ap), signal_dbm),))


def test_a_beacon_report_that_names_the_ap_which_relays_it_is_that_aps_own_claim():
    desk = Desk()
    (lease,) = desk.close(1, hears=[[beacon_report(1)]]).leases
    tell(desk, lease)
    see(desk, lease)
    assert settled(desk, lease)[0] == 0


def test_one_aps_beacon_report_cannot_undo_anothers():
    hears = [[], [beacon_report(1)], [1, beacon_report(1, -120)]]
    assert list(amounts(Desk().close(1, 9, 5, hears=hears))) == ["ap1"]


@pytest.mark.parametrize(
    ("member", "paused", "is_paid"),
    [
        ({}, False, True),
        ({}, True, False),
        ({"drained": True}, False, False),
        ({"reputation": Reputation(0.6, 0, 50)}, False, False),
    ],
)
def test_after_a_restart_an_ap_that_is_shut_is_paid_for_no_welcome(member, paused, is_paid):
    desk = Desk(1, {"welcome": RATE})
    desk.members["ap1"] = Member("owner", bssids=(bssid(1),), **member)
    assert bool(owed(desk.close(1, hears=[[newcomer()]], paused=paused))) == is_paid


def test_nor_is_one_that_asks_more_than_the_reserve():
    assert owed(Desk(1, {"welcome": RATE}, reserve_per_hour=0.9).close(1, hears=[[newcomer()]])) == {}


def test_a_welcome_given_before_the_ap_was_drained_is_paid():
    desk = open_desk()
    desk.members["ap1"] = replace(desk.members["ap1"], drained=True)
    assert owed(desk.close(1, hears=[[newcomer()]])) == {"ap1": 15_000}


@pytest.mark.parametrize("is_released", [False, True], ids=["as stored now", "as a release stored it"])
def test_withdrawing_a_gateway_guests_demand_costs_its_ap_nothing(is_released):
    town = Town()
    town.zone.demand.apply([Demand("ada", 4, identity=ADA, ttl_seconds=999)], (), 0)
    lease = town.lease_to("ap1")
    if is_released:
        lease = replace(lease, seats=tuple(replace(seat, identity=None) for seat in lease.seats))
    stored = documents.parse_lease(*documents.leases_json([lease]))
    town.zone.leases.restore([(stored, documents.parse_evidence(None))])
    town.zone.demand.apply([], ["ada"], town.now + 10)
    town.epoch([guest("ap1")])
    town.tally("ap1", Stay(ADA, 30, 5000))
    paid = town.settle(lease)
    assert (paid.paid_micros, paid.shortfall) == (lease.amount_micros, 0)
    assert is_released or paid.carried_bytes == 5000


@pytest.mark.parametrize(("came_before", "seconds"), [(True, 30), (True, 0), (False, 30)])
def test_an_old_tally_does_not_take_a_guest_back_from_its_new_ap(came_before, seconds):
    town = Town()
    town.sign_in("ap1", at=-5)
    town.epoch()
    old = GatewayNews(town.zone.epoch, (Tally("ap1", guests=(Stay(ADA, seconds),)),))
    if came_before:
        town.zone.hear_gateway(old, town.now)
    town.sign_in("ap2")
    town.zone.hear_gateway(old, town.now + 18)
    plan = town.epoch(two=[guest("ap2", welcomed=5)])
    assert (winners(plan), owed(plan)) == (["ap2"], {"ap2": 15_000})


def test_nor_does_an_old_sign_in():
    town, old = Town(), GatewayNews(sign_ins=(SignIn(ADA, "ap1", nonce="first"),))
    town.zone.hear_gateway(old, town.now)
    town.sign_in("ap2")
    town.zone.hear_gateway(old, town.now + 18)
    assert winners(town.epoch(two=[guest("ap2")])) == ["ap2"]


def test_one_ap_cannot_fill_the_zone_with_invented_identities():
    desk = Desk(0, {"presence": {"realms": ["example.net"]}, "limits": {"customers_per_zone": 200}})
    for first in (0, 100, 200):
        desk.bid(1, [newcomer(n, None, (), f"{n}@example.net") for n in range(first, first + 100)])
    assert "ap2" in winners(desk.close(99, 1, hears=[[], [newcomer(999, None, (), "ada@example.net")]]))


usages = st.builds(Usage, st.booleans(), st.sampled_from([0, 15, 30, 999]), st.sampled_from([0, 1, 10**9]))
accounts = st.fixed_dictionaries(
    {
        "held_seconds": st.sampled_from([0, 27, 30, 86_400]) | st.floats(0, 45),
        "capacity_mbps": st.just(10) | st.floats(0, 5),
        "guests": st.lists(usages, max_size=3).map(tuple),
        "final": st.booleans(),
        "cause": st.sampled_from([None, TUNNEL_DOWN, "paused"]),
        "upload_mbps": st.none() | st.floats(0, 10),
    }
)
STATIONS = {
    "named": [1, 2],
    "unnamed": [],
    "relayed": [replace(beacon_report(1), mac=mac(n)) for n in (1, 2)],
}


@pytest.mark.slow
@settings(max_examples=300)
@given(
    delivered=st.none() | st.floats(0, 1.85),
    has_gateway=st.booleans(),
    has_key=st.booleans(),
    stations=st.sampled_from(list(STATIONS)),
    earlier=st.lists(accounts, max_size=3),
    before=st.lists(accounts, max_size=2),
    after=st.lists(accounts, max_size=2),
)
def test_nothing_that_an_ap_sends_pays_it_more_for_a_lease_that_was_seen_to_fall_short(
    delivered, has_gateway, has_key, stations, earlier, before, after
):
    """Two guests each try to use their 2 Mbit/s, and get `delivered`, or cannot hear the AP at all."""

    def paid_micros(stations, tunnel_key, earlier, before, after):
        desk = Desk(2, {"presence": {"gateway": has_gateway}}, link_patience_seconds=999)
        for account in [*earlier, None]:
            scanned(desk, *([] if stations == "relayed" else [1, 2]))
            offer(desk, 1, 1, STATIONS[stations], tunnel_key=tunnel_key)
            leases = desk.close().leases
            if not leases:
                return 0
            if account:
                tell(desk, leases[0], **account)
        for account in before:
            tell(desk, leases[0], **account)
        see(desk, leases[0], *([] if delivered is None else [2, delivered]))
        for account in after:
            tell(desk, leases[0], **account)
        return round(settled(desk, leases[0])[0] * leases[0].amount_micros)

    truth = {"guests": (Usage(True, 30, round((delivered or 0) * MBIT_EPOCH)),) * 2}
    honest = paid_micros("named", None, [{}] * len(earlier), [truth], [])
    assert paid_micros(stations, key(1) if has_key else None, earlier, before, after) <= honest + 1
