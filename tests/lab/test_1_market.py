"""The market takes in and moves stations that get no help, as they themselves and ping tell it."""

import time

import pytest

from tests.lab.machine import until
from tests.lab.parts import EPOCH


@pytest.fixture(scope="module")
def joined(lab):
    lab.operator.want(lab.phone)
    lab.takes_in(lab.phone, "by MAC address")


def test_a_phone_is_online_at_once_and_ends_at_the_cheaper_ap(lab, joined):
    assert lab.phone.bssid() == lab.ap1.bssid and lab.phone.is_online()


def test_the_ap_measures_its_guest_and_learns_what_else_it_hears(lab, joined):
    bids = lab.operator.messages(lab.ap2, "bid")
    stations = [station for bid in bids for station in bid.get("stations", ())]
    welcomed = [station for station in stations if "welcomed_seconds" in station]
    assert {station["mac"] for station in welcomed} == {lab.phone.mac}
    assert welcomed[-1]["associated"] and 1 < welcomed[-1]["rate_mbps"] < 145
    # Its report takes two seconds, and a close in that time turns the welcome into a lease.
    guest = [s for s in stations if s["mac"] == lab.phone.mac and s.get("associated")][-1]
    assert lab.ap1.bssid in [heard["bssid"] for heard in guest["hears"]]
    assert 1 < guest["rate_mbps"] < 145


def test_the_ledger_pays_the_cheaper_ap_the_others_price(lab, joined):
    def settled():
        leases = lab.operator.leases()
        return [lease for lease in leases if lease["ap"] == "ap1" and lease["paid_micros"] is not None]

    lease = until(settled, "a lease to settle")[0]
    # ap1 asks 1 an hour, and would have lost to ap2 had it asked more than 2.
    assert abs(lease["bid_micros"] - 1e6 * EPOCH / 3600) <= 1
    assert abs(lease["amount_micros"] - 2e6 * EPOCH / 3600) <= 1
    assert lease["paid_micros"] == lease["amount_micros"]


def _dismisses(directive, station):
    return any(dismissal["mac"] == station.mac for dismissal in directive.get("dismissals", ()))


def test_a_station_that_is_no_customer_is_released_and_earns_nobody_anything(lab):
    welcomes = len(lab.operator.welcomes())
    lab.stranger.start()  # It knows the passphrase.
    for router in lab.routers:
        until(lambda r=router: lab.stranger.mac in r.ask("DENY_ACL SHOW"), f"{router.name} to bar it")
    until(lambda: lab.stranger.bssid() is None, "the release")
    stays = lab.stranger.stays()
    lab.note(f"a stranger was released within {max(stays):.1f} s of joining")
    for router in lab.routers:  # In answer to the bid that named it, and not at the next close.
        first = next(d for d in lab.operator.messages(router, "directive") if _dismisses(d, lab.stranger))
        assert first.get("revision")
        assert max(stays) < first["welcome"]["seconds"]  # Its welcome did not merely run out.
    assert lab.stranger.events("MBO-CELL-PREFERENCE preference=255") == 1  # Only ap2 has MBO.
    lab.stranger.stop()
    lab.operator.await_epochs(2)
    assert len(lab.operator.welcomes()) == welcomes


def test_a_raised_price_moves_the_customer_by_802_11v(lab):
    lab.serve(lab.ap1, lab.phone)
    drops, began = lab.phone.events("CTRL-EVENT-DISCONNECTED"), time.monotonic()
    lab.ap1.configure(price_per_hour=3)
    until(lambda: lab.phone.bssid() == lab.ap2.bssid, "the phone to move")
    lab.note(f"a raised price moved the customer in {time.monotonic() - began:.0f} s, on {EPOCH} s epochs")
    assert lab.phone.is_online()
    assert lab.phone.events("CTRL-EVENT-DISCONNECTED") == drops
    until(lambda: "accepted" in lab.operator.steering(lab.ap1), "ap1 to report the move")
    until(lambda: not lab.ap1.admits(lab.phone), "ap1 to let go")


def test_a_station_without_802_11v_is_moved_too(lab):
    lab.serve(lab.ap2, lab.phone, lab.tablet)
    lab.favour(lab.ap1)
    until(lambda: lab.tablet.bssid() == lab.ap1.bssid, "the tablet to move", timeout=150)
    assert lab.tablet.is_online()
    until(lambda: "forced" in lab.operator.steering(lab.ap2), "ap2 to report the forced move")
    lab.send_home(lab.phone, lab.tablet)


def test_a_shut_ap_is_skipped_without_a_failed_attempt(lab):
    for shut, other, how in (
        (lab.ap2, lab.ap1, "by MBO"),
        (lab.ap1, lab.ap2, "by withdrawing its SSID"),
    ):
        lab.make_louder(shut)
        shut.configure(paused=True)
        other.configure(paused=False)
        until(lambda r=other: r.is_open(), "the other door to open")
        lab.operator.want(lab.phone)
        lab.phone.start()
        assert lab.phone.connect() == other.bssid, how
        assert lab.phone.is_online() and lab.phone.refusals() == 0, how
        # It did hear the shut AP, so that was skipped and not missed.
        heard = until(lambda r=shut: r.bssid in (scan := lab.phone.scan()) and scan, "a beacon")
        assert heard[shut.bssid] == ("leased" if shut is lab.ap2 else ""), how
        lab.send_home(lab.phone)
    lab.ap1.configure(paused=False)
    lab.make_louder(lab.ap2)


def test_an_ap_that_declines_welcomes_is_leased_by_the_handsets_scan(lab):
    for router in lab.routers:
        router.configure(welcome=False)
    lab.favour(lab.ap1)
    lab.operator.await_epochs(2)  # For both bids.
    welcomes = len(lab.operator.welcomes())
    lab.phone.start()  # It still has ap2's probe response from when that door was open.
    lab.operator.want(lab.phone, lab.routers)
    assert lab.phone.connect() == lab.ap1.bssid
    assert lab.phone.is_online() and lab.phone.refusals() == 0
    lab.operator.await_epochs(2)
    assert len(lab.operator.welcomes()) == welcomes
    lab.operator.want(lab.phone)
    for router in lab.routers:
        router.configure(welcome=True)


def test_the_ap_measures_a_passing_station_that_keeps_one_address(lab):
    def measured():
        lab.owner.ask("SCAN")
        stations = lab.operator.messages(lab.ap2, "bid")[-1].get("stations", ())
        return [station for station in stations if station["mac"] == lab.owner.mac]

    (station,) = until(measured, "its probes in a bid", pause=3)
    assert not station.get("associated") and 1 < station["rate_mbps"] < 145
