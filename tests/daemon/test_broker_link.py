"""Real controllers, whose link to the broker falls silent or whose broker drops bids."""

import signal
import time

import pytest

from ap_agent import protocol
from tests.support.examples import bid
from tests.support.link import Link
from tests.support.servers import Mosquitto
from tests.support.system import wait_for

pytestmark = [pytest.mark.faults, pytest.mark.slow]


def test_a_leader_whose_link_goes_half_open_is_replaced_within_the_grace(mosquitto, controllers, postgres):
    sections = {
        "ledger": {"url": postgres.new_database()},
        "market": {"epoch_seconds": 12, "grace_seconds": 12},
    }
    with Link(mosquitto.port) as link:
        leader = controllers(link.port, **sections).start()
        wait_for(lambda: leader.metric("broker_connected"), "the broker")
        wait_for(lambda: leader.metric("leader"), "a leader")
        standby = controllers(mosquitto.port, **sections).start()
        warm_at = time.monotonic() + 12
        wait_for(lambda: time.monotonic() > warm_at, "the standby to have listened for an epoch")

        link.silence()
        began = time.monotonic()
        people = [{"id": name, "identity": name * 50, "demand_mbps": 1} for name in ("stays", "goes")]
        for change in ({"customers": people}, {"withdraw": ["goes"]}):
            leader.http.post("/v1/zones/north/demand", json=change).raise_for_status()
        wait_for(lambda: standby.metric("leader"), "the takeover")
        assert time.monotonic() - began < 12
        assert leader.events("broker_silent") and leader.http.get("/readyz").status_code == 503

        link.drop()
        wait_for(lambda: standby.get("/assignments")["assignments"], "the demand that the link held up")
        wait_for(leader.ready, "the old leader to stand by")
        for controller in (leader, standby):
            assert [row["customer"] for row in controller.get("/assignments")["assignments"]] == ["stays"]


def test_bids_that_a_full_queue_drops_are_counted(tmp_path, controllers, clients):
    broker = Mosquitto(tmp_path, more="max_inflight_messages 1\nmax_queued_messages 1\n")
    try:
        controller, ap = controllers(broker.port, market={"epoch_seconds": 30}).start(), clients(broker.port)
        sent = []

        def send():
            sent.append(bid(1, 1, sequence=len(sent) + 1))
            ap.publish(protocol.topic("north", "ap1", "bid"), protocol.encode(sent[-1]))

        send()
        wait_for(lambda: controller.metric("bids_total"), "the first bid")
        controller.process.send_signal(signal.SIGSTOP)
        for _ in range(5):
            send()
        controller.process.send_signal(signal.SIGCONT)
        wait_for(lambda: controller.metric("bids_total") > 1, "the queue")
        wait_for(lambda: send() or controller.metric("bids_lost_total"), "the gap")
        counted = lambda: controller.metric("bids_total") + controller.metric("bids_lost_total")  # noqa: E731
        wait_for(lambda: counted() == len(sent), "every bid to be counted one way or the other")
    finally:
        broker.stop()
