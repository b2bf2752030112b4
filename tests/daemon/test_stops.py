"""Faults that raise nothing by themselves. The controller has to notice them, and say so."""

import signal
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import psutil
import pytest

from ap_agent import protocol
from controller.enrolment import keystore
from tests.support.examples import bid, mac, radio
from tests.support.servers import Mosquitto
from tests.support.system import wait_for

pytestmark = pytest.mark.faults


def test_a_frozen_auction_is_run_again_in_a_new_process(mosquitto, controllers, fleets):
    controller = controllers(mosquitto.port).start()
    fleets(controller)
    controller.wait_epochs(1)
    controller.worker().suspend()
    controller.wait_epochs(3)
    assert (controller.metric("auction_restarts_total"), controller.metric("epoch_failures_total")) == (1, 0)
    assert controller.events("auction_process_frozen") and controller.metric("epoch_overruns_total")


@pytest.mark.slow
def test_a_leader_that_cannot_close_steps_down(mosquitto, controllers, fleets, postgres):
    ledger = {"url": postgres.new_database()}
    leader = controllers(mosquitto.port, ledger=ledger).start()
    fleets(leader)
    leader.wait_epochs(1)
    standby, was_unready = controllers(mosquitto.port, ledger=ledger).start(), []

    def spoil_each_auction():
        for child in psutil.Process(leader.process.pid).children():
            if "spawn_main" in " ".join(child.cmdline()):
                child.kill()
        was_unready.append("no epoch is closing" in leader.http.get("/readyz").text)
        return standby.metric("epochs_total") > 1

    wait_for(spoil_each_auction, "the standby to take over")
    wait_for(lambda: leader.events("deposed"), "the old leader to learn")
    assert any(was_unready) and leader.events("stepping_down") and leader.metric("leader") == 0


def test_a_frozen_database_is_reported(mosquitto, controllers, postgres):
    sections = {"ledger": {"url": postgres.new_database()}, "http": {"per_ap_metrics": True}}
    leader = controllers(mosquitto.port, **sections).start()
    leader.wait_epochs(1)
    both = leader, controllers(mosquitto.port, **sections).start()
    with postgres.frozen():
        for controller in both:
            wait_for(
                lambda c=controller: "has not answered" in c.http.get("/readyz").text, "readiness to fail"
            )
            assert controller.metric("ledger_up") == 0 and controller.events("ledger_unavailable")
            assert controller.http.get("/v1/zones/north").status_code == 503
    for controller in both:
        wait_for(lambda c=controller: c.ready() and c.events("ledger_available"), "readiness")


def test_a_directive_that_the_broker_hangs_up_on_costs_only_its_own_ap(
    tmp_path, controllers, fleets, clients
):
    broker = Mosquitto(tmp_path, more="max_packet_size 30000\n")
    try:
        controller = controllers(broker.port, market={"epoch_seconds": 1}).start()
        fleet, crowded = fleets(controller), clients(broker.port)
        crowd = range(1000, 1128)
        people = [
            {"id": f"c{n}", "macs": [mac(n)], "identity": f"{n:x>250}", "demand_mbps": 0.01} for n in crowd
        ]
        controller.http.post("/v1/zones/north/demand", json={"customers": people}).raise_for_status()
        for sequence in range(1, 9):
            crowded.publish(
                protocol.topic("north", "hall", "bid"), protocol.encode(bid(99, 1, crowd, sequence))
            )
            controller.wait_epochs(1)
        assert controller.metric("messages_dropped_total") >= 3
        assert 4 <= len(controller.events("broker_connected")) <= 6
        assert controller.events("message_too_large_for_broker")[0]["topic"].endswith("/hall/directive")
        assert sum(walker.phone.is_online for walker in fleet.city.walkers) > 18
    finally:
        broker.stop()


def test_across_a_broker_restart_demand_stays_withdrawn_and_no_close_is_wasted(
    mosquitto, controllers, postgres, clients
):
    sections = {
        "ledger": {"url": postgres.new_database()},
        "market": {"epoch_seconds": 2, "grace_seconds": 1},
    }
    leader = controllers(mosquitto.port, **sections).start()
    leader.wait_epochs(1)
    standby = controllers(mosquitto.port, **sections).start()
    people = [{"id": name, "identity": name, "demand_mbps": 1} for name in ("stays", "goes")]
    leader.http.post("/v1/zones/north/demand", json={"customers": people}).raise_for_status()
    wait_for(lambda: len(standby.get("/assignments")["assignments"]) == 2, "the standby to share the demand")
    leader.wait_epochs(2)

    mosquitto.stop()
    wait_for(lambda: leader.metric("broker_connected") == standby.metric("broker_connected") == 0, "the loss")
    leader.http.post("/v1/zones/north/demand", json={"withdraw": ["goes"]}).raise_for_status()
    seen = {"observations": [{"customer": "stays", "epoch": 1, "reachable": False}]}
    assert standby.http.post("/v1/zones/north/observations", json=seen).status_code == 503
    mosquitto.start()
    wait_for(lambda: len(standby.get("/assignments")["assignments"]) == 1, "the standby to hear of it")
    assert len(leader.get("/assignments")["assignments"]) == 1

    mosquitto.stop()
    leader.stop(signal.SIGKILL)
    wait_for(lambda: len(standby.events("broker_unreachable")) > 1, "the loss")
    mosquitto.start()
    wait_for(lambda: standby.events("epoch_cleared"), "the takeover")
    connected, led = (standby.events(name)[-1]["timestamp"] for name in ("broker_connected", "leading"))
    assert datetime.fromisoformat(led) - datetime.fromisoformat(connected) >= timedelta(seconds=0.99)


def test_an_ap_that_comes_back_after_the_close_is_sent_its_directive_again(mosquitto, controllers, clients):
    controller = controllers(mosquitto.port, market={"epoch_seconds": 5}).start()
    topics = protocol.topic("north", "ap1", "bid"), protocol.topic("north", "ap1", "directive")
    clients(mosquitto.port).publish(topics[0], protocol.encode(bid(1, 1)))
    controller.wait_epochs(1)
    mosquitto.stop()
    mosquitto.start()
    wait_for(lambda: len(controller.events("broker_connected")) == 2, "the controller to reconnect")
    ap = clients(mosquitto.port, topics[1])
    ap.publish(topics[0], protocol.encode(bid(1, 1, sequence=2)))
    assert wait_for(lambda: ap.documents("directive"), "a directive")[0]["bid_sequence"] == 1


@pytest.mark.ledger
@pytest.mark.parametrize("by", ["http", "mqtt"])
def test_after_a_restart_an_observation_of_the_older_open_lease_counts(mosquitto, controllers, clients, by):
    controller = controllers(mosquitto.port, market={"epoch_seconds": 2}).start()
    ap = clients(mosquitto.port, protocol.topic("north", "ap1", "directive"))
    ap.publish("airlease/v1/north/demand", {"customers": [{"id": "c", "macs": [mac(1)], "demand_mbps": 1}]})
    for sequence in (1, 2):
        ap.publish(protocol.topic("north", "ap1", "bid"), protocol.encode(bid(1, 1, [1], sequence)))
        wait_for(lambda n=sequence: sum("guests" in d for d in ap.documents("")) >= n, "a lease")
    controller.stop(signal.SIGKILL)
    older = next(d["epoch"] for d in ap.documents("") if "guests" in d)

    def observe(*epochs):
        seen = [{"customer": "c", "epoch": n, "offered_mbps": 1, "delivered_mbps": 0} for n in epochs]
        if by == "http":
            return controller.http.post("/v1/zones/north/observations", json={"observations": seen}).json()
        return ap.publish("airlease/v1/north/observations", {"observations": seen})

    controller.start()
    assert observe(older, 99) in (None, {"accepted": 1, "late": 0, "unmatched": 1})
    controller.wait_epochs(1)
    account = {"term": 1, "epoch": older, "held_seconds": 2, "capacity_mbps": 10, "final": True}
    ap.publish(
        protocol.topic("north", "ap1", "report"), {"boot_id": "boot", "sequence": 1, "accounts": [account]}
    )
    wait_for(lambda: controller.metric("leases_settled_total"), "the settlement")
    assert controller.metric("leases_settled_total", reason="observed-short") == 1
    assert observe(older) in (None, {"accepted": 0, "late": 1, "unmatched": 0})
    wait_for(lambda: controller.metric("observations_total", fate="late"), "the late one to be counted")
    assert [controller.metric("observations_total", fate=fate) for fate in ("counted", "unmatched")] == [1, 1]


@pytest.mark.parametrize(("days", "warning"), [(31, None), (29, "expires on"), (-1, "expired on")])
def test_certificates_are_announced_before_they_expire(mosquitto, controllers, monkeypatch, days, warning):
    monkeypatch.setattr(keystore, "SERVICE_LIFE", timedelta(days=days))
    controller = controllers(mosquitto.port)
    keystore.Keystore(controller.settings.enrolment.folder).certify([])
    said = controller.cli("check-config").output
    assert f"broker: the certificate {warning}" in said if warning else "the certificate" not in said
    if days == 29:
        expiry = controller.start().metric("certificate_expiry_timestamp_seconds", certificate="operator")
        assert expiry == pytest.approx((datetime.now(UTC) + timedelta(days=days)).timestamp(), abs=120)


def test_a_seventeenth_bssid_is_counted_logged_and_explained(mosquitto, controllers, clients):
    controller, ap = controllers(mosquitto.port).start(), clients(mosquitto.port)
    for sequence, numbers in enumerate([range(8), range(8, 16), [16]], 1):
        radios = tuple(replace(radio(n), name=f"radio{n}") for n in numbers)
        ap.publish(
            protocol.topic("north", "ap1", "bid"), protocol.encode(bid(1, 1, (), sequence, radios=radios))
        )
        controller.wait_epochs(2 if sequence < 3 else 0)
    wait_for(lambda: controller.metric("aps_left_out", reason="too-many-bssids"), "the count")
    assert [(e["ap"], e["reason"]) for e in controller.events("ap_left_out")] == [("ap1", "too-many-bssids")]
    controller.stop()
    last = controller.events("epoch_cleared")[-1]["epoch"]
    said = "".join(controller.cli("replay", n, "--ap", "ap1").output for n in range(1, last + 1))
    assert "already has the 16 that one AP may" in said and "belongs to another" not in said
