"""A new controller with [cells] buys only while the sector is busy."""

import time

from tests.lab.machine import until
from tests.lab.test_4_identity import CUSTOMER, credentials


def test_a_load_opens_the_sector_a_phone_is_leased_and_the_loads_fall_releases_it(lab):
    def all_idle():
        return all(
            router.status()["door_shut_by"] == "sector-idle"
            and lab.operator.messages(router, "bid")[-1].get("heartbeat")
            for router in lab.routers
        )

    lab.phone.stop()
    lab.operator.restart_with_cells()
    for router in lab.routers:
        router.configure(paused=False)
    until(all_idle, "both routers to idle", timeout=200)
    if lab.ap1.settings.get("recognise") == "identity":
        lab.phone.start(credentials(CUSTOMER))
    else:
        lab.operator.want(lab.phone)
        lab.phone.start()
    seen = until(
        lambda: (found := lab.phone.scan()).keys() >= {r.bssid for r in lab.routers} and found, "a scan"
    )
    assert "leased" not in seen.values() and (lab.phone.bssid(), lab.phone.refusals()) == (None, 0)

    earlier, loaded_at = len(lab.operator.leases()), time.monotonic()
    lab.operator.report_load(0.92)
    until(lambda: not lab.operator.messages(lab.ap1, "bid")[-1].get("heartbeat"), "a bid", pause=0.2)
    bidding = time.monotonic() - loaded_at
    until(lambda: lab.phone.bssid() and lab.operator.leases()[earlier:], "a lease", timeout=200)
    assert lab.phone.is_online()
    leased = time.monotonic() - loaded_at
    until(lambda: any(lease["paid_micros"] for lease in lab.operator.leases()[earlier:]), "its pay")

    fell_at = time.monotonic()
    lab.operator.report_load(0.3)
    until(lambda: lab.phone.bssid() is None and all_idle(), "the release")
    lab.note(
        f"after a high load an idle AP bid in {bidding:.0f} s and a phone was leased in {leased:.0f} s; "
        f"after a low one it was released and both APs idled in {time.monotonic() - fell_at:.0f} s"
    )
    joins, leases = len(lab.phone.times("CONNECTED")), len(lab.operator.leases())
    lab.operator.await_epochs(2)
    assert (len(lab.phone.times("CONNECTED")), len(lab.operator.leases())) == (joins, leases)
