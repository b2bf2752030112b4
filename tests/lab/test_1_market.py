"""The market moves real stations, as the stations themselves and ping tell it."""

import time

from tests.lab.machine import until
from tests.lab.parts import EPOCH


def test_a_customer_joins_the_cheaper_ap(lab):
    lab.operator.want(lab.phone, lab.routers)
    until(lambda: any(router.admits(lab.phone) for router in lab.routers), "a lease")
    assert lab.phone.connect() == lab.ap1.bssid
    assert lab.phone.is_online()
    assert not lab.ap2.admits(lab.phone)


def test_a_station_that_is_no_customer_is_refused(lab):
    lab.stranger.start()  # It knows the passphrase.
    for router in lab.routers:
        until(lambda r=router: lab.stranger.events(f"CTRL-EVENT-AUTH-REJECT {r.bssid}"), "a refusal")
    assert not lab.stranger.reaches()
    assert lab.stranger.events("CTRL-EVENT-CONNECTED") == 0
    lab.stranger.supplicant.stop()


def test_the_ap_measures_its_guest_and_learns_what_else_it_hears(lab):
    def measured():
        bids = lab.operator.messages(lab.ap1, "bid")
        stations = [s for bid in bids for s in bid.get("stations", ()) if s["mac"] == lab.phone.mac]
        return [s for s in stations if any(heard["bssid"] == lab.ap2.bssid for heard in s.get("hears", ()))]

    station = until(measured, "a beacon report in a bid", timeout=400)[-1]
    assert station["associated"] and 1 < station["rate_mbps"] < 145


def test_the_ap_measures_a_station_that_it_does_not_admit(lab):
    def measured():
        lab.tablet.ask("SCAN")
        stations = lab.operator.messages(lab.ap2, "bid")[-1].get("stations", ())
        return [station for station in stations if station["mac"] == lab.tablet.mac]

    (station,) = until(measured, "the tablet's probes in a bid", pause=3)
    assert not station.get("associated") and 1 < station["rate_mbps"] < 145


def test_the_ledger_pays_the_cheaper_ap_the_others_price(lab):
    def settled():
        return [lease for lease in lab.operator.leases() if lease["paid_micros"] is not None]

    until(lambda: len(settled()) >= 2, "two leases to settle")
    for lease in settled():
        assert lease["ap"] == "ap1"
        # ap1 asks 1 an hour, and would have lost to ap2 had it asked more than 2.
        assert abs(lease["bid_micros"] - 1e6 * EPOCH / 3600) <= 1
        assert abs(lease["amount_micros"] - 2e6 * EPOCH / 3600) <= 1
        assert lease["paid_micros"] == lease["amount_micros"]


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
