"""The controller stops, and the whole run is looked back on."""

import re
import time

import pytest

from ap_agent.programs import MAC
from tests.lab.machine import until
from tests.lab.parts import EPOCH, GRACE


@pytest.fixture(scope="module", autouse=True)
def both_aps_have_earned(lab):
    """After the other scenarios they have already."""
    for router in (lab.ap2, lab.ap1):
        if not any(lease["ap"] == router.name for lease in lab.operator.leases()):
            lab.serve(router, lab.phone)
            until(lambda r=router: r.status()["earned_micros"], f"{router.name}'s pay")


def test_without_the_controller_the_lease_runs_out(lab):
    assert lab.phone.connect() == lab.ap1.bssid
    lab.operator.await_epochs(1)  # It may have come back just too late for that close.
    until(lambda: lab.phone.reaches() and lab.ap1.status()["lease"], "the phone to be online on a lease")
    assert lab.operator.stop_controller() == 0
    stopped_at = time.monotonic()
    until(lambda: lab.phone.bssid() is None, "the lease to run out", timeout=EPOCH + GRACE + 10)
    lab.note(f"the last lease ran out {time.monotonic() - stopped_at:.0f} s after the controller stopped")
    assert not lab.phone.reaches() and lab.ap1.status()["lease"] is None


def test_the_ledger_agrees_with_what_each_ap_was_told(lab):
    lab.operator.stop_controller()
    leases = lab.operator.leases()
    for router in lab.routers:
        told = {
            d["epoch"]: d["payment_micros"]
            for d in lab.operator.messages(router, "directive")
            if d.get("guests")
        }
        own = [lease for lease in leases if lease["ap"] == router.name]
        assert told and told.items() <= {lease["epoch"]: lease["amount_micros"] for lease in own}.items()
        assert all(
            lease["bid_micros"] <= lease["amount_micros"] >= (lease["paid_micros"] or 0) for lease in own
        )
        own += [welcome for welcome in lab.operator.welcomes() if welcome["ap"] == router.name]
        assert 0 < router.status()["earned_micros"] <= sum(lease["paid_micros"] or 0 for lease in own)


def test_the_owners_station_was_never_disturbed(lab):
    lab.assert_owner_undisturbed()


def test_nothing_about_the_owners_devices_left_the_ap(lab):
    sent = str(lab.operator.messages(lab.ap1, "bid") + lab.operator.messages(lab.ap1, "report"))
    # To the other router the same station is a passer-by, which shows that its probes were there to tell of.
    assert lab.owner.mac in str(lab.operator.messages(lab.ap2, "bid"))
    assert lab.owner.mac not in sent and lab.owner.bssid() not in sent


def test_the_agents_logged_no_address_or_identity(lab):
    for router in lab.routers:
        log = router.agent.log.read_text()
        assert "connected to the broker" in log
        assert not re.search(f"{MAC}|@lab|Traceback", log)
