"""`airlease run` with a real Mosquitto, driven as an operator and its APs would."""

import json
import signal
import socket

import psutil
import pytest

from ap_agent import protocol
from controller.ledger.billing.statements import imbalances
from controller.simulation.fleet import Fleet
from tests.support.examples import bid, bssid, mac
from tests.support.ports import free_port
from tests.support.processes import airlease
from tests.support.system import wait_for

DEMAND = {"customers": [{"id": "subscriber/1", "macs": [mac(1).upper()], "demand_mbps": 2, "sector": "s1"}]}


def served(fleet):
    return sum(walker.phone.router is not None for walker in fleet.city.walkers)


def test_the_market_runs_and_the_operator_steers_it(mosquitto, controllers, fleets, clients):
    controller = controllers(mosquitto.port, http={"per_ap_metrics": True}, log={"level": "debug"}).start()
    operator = clients(mosquitto.port, "airlease/v1/north/assignments")
    fleet = fleets(controller)
    wait_for(lambda: served(fleet) > 18 and controller.metric("paid_money_total") > 0, "service and pay")
    wait_for(lambda: controller.metric("steering_total", result="moved"), "a move")
    wait_for(lambda: controller.metric("ap_earned_money_total"), "an AP's own series")
    assert len(operator.documents("assignments")[-1]["assignments"]) == 24
    status = controller.cli("status")
    assert (status.exit_code, "north, live; this controller is its leader" in status.output) == (0, True)
    assert "of 12 radios" in controller.cli("channels").output

    ap = controller.get("/aps?search=leased")["aps"][0]["ap"]
    router = next(home.router for home in fleet.city.homes if home.ap == ap)
    assert controller.cli("drain", ap).exit_code == 0
    controller.wait_epochs(2)
    wait_for(lambda: not router.guests, "the drained AP to empty")
    assert controller.get(f"/aps/{ap}")["summary"]["state"] == "drained"
    assert "no such AP" in controller.cli("drain", "..").output
    controller.cli("drain", ap, "--undo")

    controller.cli("pause")
    wait_for(lambda: served(fleet) == 0 and controller.metric("paused"), "the pause")
    controller.cli("pause", "--undo")
    wait_for(lambda: served(fleet) > 18, "service to resume")

    metrics, worker = controller.http.get("/metrics").text, controller.worker()
    assert controller.stop() == 0
    wait_for(lambda: served(fleet) == 0, "the leases to run out")
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE
    assert controller.events("stopped")
    assert "The books balance" in controller.cli("check-ledger").output
    assert "is confirmed" in controller.cli("replay", 2).output
    assert json.loads(controller.cli("statement", "--format", "json").output)["total"]["paid_micros"] > 0
    for walker in fleet.city.walkers:
        assert not any(
            name in metrics + controller.log.read_text() for name in (walker.phone.mac, walker.phone.customer)
        )


@pytest.mark.security
def test_bad_messages_are_counted_logged_and_dropped(mosquitto, controllers, clients):
    ap = clients(mosquitto.port, protocol.topic("north", "+", "directive"))
    ap.publish(protocol.topic("north", "old", "bid"), protocol.encode(bid(9, 0, [1])), retain=True)
    controller = controllers(mosquitto.port).start()
    ap.publish("airlease/v1/north/demand", DEMAND)
    ap.publish(
        "airlease/v1/north/demand",
        {"customers": [{"id": "subscriber2", "macs": [mac(2) + "0"], "demand_mbps": 1}]},
    )
    for payload in (b"", b"{", b"[" * 5000, b" " * 300_000, protocol.encode(bid(2, -1)), b"\xff\xfe"):
        ap.publish(protocol.topic("north", "bad", "bid"), payload)
    ap.publish(protocol.topic("north", "<script>", "bid"), protocol.encode(bid(3, 0, [1])))

    sequence = iter(range(1, 9999))

    def wins():
        ap.publish(
            protocol.topic("north", "good", "bid"), protocol.encode(bid(1, 1, [1, 77], next(sequence)))
        )
        controller.wait_epochs(1)
        return any(directive.get("guests") for directive in ap.documents("good/directive"))

    wait_for(wins, "the good AP to win")
    assert {topic.split("/")[-2] for topic, _ in ap.received} == {"good"}
    refused = [("bid", "malformed"), ("bid", "too-large"), ("bid", "retained"), ("demand", "malformed")]
    assert [controller.metric("messages_refused_total", kind=k, reason=r) for k, r in refused] == [6, 1, 1, 1]
    assert {(event["kind"], event["reason"]) for event in controller.events("message_refused")} == set(
        refused
    )
    assert not any(text in controller.log.read_text() for text in (mac(2), "subscriber", "<script>"))
    assert controller.stop() == 0
    assert mac(77).encode() not in controller.ledger().file.read_bytes()


def test_demand_by_file_and_http_and_its_assignment(mosquitto, controllers, clients, tmp_path):
    controller = controllers(mosquitto.port, market={"epoch_seconds": 1}).start()
    file = tmp_path / "demand.csv"
    file.write_text(f"Customer;MAC;Mbps\nsubscriber/1;{mac(1)};2,5\nsubscriber2;nonsense;1\n", "utf-16")
    assert "row 3: macs" in controller.cli("demand", file).output
    assert controller.get("/assignments")["assignments"] == []
    file.write_text(f"Customer;MAC;Mbps\nsubscriber/1;{mac(1)};2,5\nsubscriber2;{mac(2)};1\n", "utf-16")
    assert "2 customers" in controller.cli("demand", file).output

    clients(mosquitto.port).publish(protocol.topic("north", "ap1", "bid"), protocol.encode(bid(1, 1, [1])))
    found = wait_for(
        lambda: (r := controller.get("/assignments/subscriber%2F1"))["assignments"][0]["ap"] and r, "a lease"
    )
    assert found["assignments"] == [
        {"customer": "subscriber/1", "ap": "ap1", "bssid": bssid(1), "demand_mbps": 2.5}
    ]
    assert controller.get("/assignments/subscriber2")["assignments"][0]["ap"] is None
    controller.http.post("/v1/zones/north/demand", json={"withdraw": ["subscriber2"]}).raise_for_status()
    assert controller.http.get("/v1/zones/north/assignments/subscriber2").status_code == 404


def test_what_the_operator_observes_reaches_the_ledger(mosquitto, controllers, fleets):
    controller = controllers(mosquitto.port).start()
    fleets(controller)

    def complain():
        now = controller.get("/assignments")
        seen = [
            {"customer": a["customer"], "epoch": now["epoch"], "offered_mbps": 9, "delivered_mbps": 0}
            for a in now["assignments"]
        ]
        assert (
            controller.http.post("/v1/zones/north/observations", json={"observations": seen}).status_code
            == 202
        )
        return controller.metric("aps_left_out", reason="suspended")

    wait_for(complain, "a suspension")
    assert "observed-short" in controller.cli("statement", "--by", "reason").output
    assert controller.metric("suspensions_total") and controller.events("ap_suspended")[0]["trust"] <= 0.5


def test_a_stalled_auction_blocks_neither_mqtt_nor_metrics(mosquitto, controllers, fleets):
    controller = controllers(mosquitto.port).start()
    fleets(controller)
    controller.wait_epochs(1)
    worker = controller.worker()
    worker.suspend()
    try:
        bids, epochs = controller.metric("bids_total"), controller.metric("epochs_total")
        wait_for(lambda: controller.metric("bids_total") >= bids + 5 * 12, "five epochs' bids")
        assert controller.metric("epochs_total") <= epochs + 1
    finally:
        worker.resume()
    wait_for(lambda: controller.metric("epoch_overruns_total"), "the overrun to be counted")


def test_shadow_mode_steers_and_pays_nothing(mosquitto, controllers, fleets):
    controller = controllers(mosquitto.port, market={"shadow": True, "mechanism": "greedy-customers"}).start()
    fleet = fleets(controller)
    wait_for(lambda: controller.metric("customers_offloaded"), "a shadow outcome")
    controller.wait_epochs(3)
    assert served(fleet) == controller.metric("committed_money_total") == 0
    assert json.loads(controller.cli("statement", "--format", "json").output)["lines"] == []
    assert any("can be gamed" in event["detail"] for event in controller.events("setting_warning"))


def test_zones_clear_apart_and_share_no_customer(mosquitto, controllers, clients, ledger_url):
    controller = controllers(mosquitto.port, zones=["north", "south"], ledger={"url": ledger_url}).start()
    client = clients(mosquitto.port)
    for sequence in range(1, 7):
        for n, zone in enumerate(["north", "south"], 1):
            own = {"id": zone, "macs": [mac(10 + n)], "demand_mbps": 1}
            client.publish(f"airlease/v1/{zone}/demand", {"customers": [own, *DEMAND["customers"]]})
            client.publish(
                protocol.topic(zone, f"ap{n}", "bid"), protocol.encode(bid(n, 1, [1, 10 + n], sequence))
            )
        controller.wait_epochs(2)
    assert controller.metric("epoch_failures_total") == 0
    closes = controller.get("/epochs", "north") + controller.get("/epochs", "south")
    # The shared customer changes zone if a bid misses a close, so count those leased at each moment.
    latest, leased = {}, []
    for close in sorted(closes, key=lambda close: close["closed_at"]):
        now = close["closed_at"]
        latest[close["zone"]] = close["offloaded"], now + close["seconds"] + controller.settings.market.grace
        leased.append(sum(customers for customers, until in latest.values() if until > now))
    assert max(leased) == 3
    assert "--zone: must be one of north, south" in controller.cli("status").output
    with controller.ledger() as ledger:
        assert imbalances(ledger) == []


def test_it_waits_for_its_broker_and_refuses_a_twin(controllers):
    controller = controllers(free_port()).start(wait=False)
    wait_for(lambda: controller.events("broker_unreachable"), "the first attempt")
    wait_for(lambda: controller.ready() is False, "the API")
    assert controller.http.get("/healthz").status_code == 200
    assert "the broker is unreachable" in controller.http.get("/readyz").text
    assert controller.cli("status").exit_code == 1
    twin = controllers(free_port()).start(wait=False)
    assert twin.process.wait(60) == 1
    assert "another controller is using" in twin.log.read_text()
    assert controller.stop(signal.SIGINT) == 0
    assert "cannot reach the controller" in airlease("status", "--url", controller.url).output


def test_a_port_in_use_stops_start_up(controllers):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        controller = controllers(free_port(), http={"port": taken.getsockname()[1]}).start(wait=False)
        assert controller.process.wait(60) == 1
    assert "http: cannot listen on 127.0.0.1" in controller.log.read_text()


@pytest.mark.security
def test_a_flooding_ap_is_refused_while_the_others_are_served(mosquitto, controllers, fleets, clients):
    controller = controllers(mosquitto.port, market={"epoch_seconds": 1}).start()
    fleet, flooder = fleets(controller), clients(mosquitto.port)
    wait_for(lambda: served(fleet) > 18, "service")
    for n in range(1000):
        flooder.mqtt.publish(protocol.topic("north", "flood", "bid"), protocol.encode(bid(99, 9, sequence=n)))
    wait_for(lambda: controller.metric("messages_refused_total", reason="rate") > 500, "the refusals")
    controller.wait_epochs(3)
    assert controller.metric("aps_online") == 12

    def heard():
        flooder.publish(protocol.topic("north", "flood", "report"), b"still here")
        controller.wait_epochs(1)
        return controller.metric("messages_refused_total", kind="report")

    assert not heard()
    wait_for(heard, "the flooder to be heard again")
    assert controller.metric("aps_online") == 12
    assert len(controller.events("message_refused")) < 20


def test_real_phones_are_welcomed_by_presence_and_a_restart_needs_no_demand(
    mosquitto, controllers, fleets, clients
):
    class NoFeed(Fleet):
        def send_demand(self, walkers):
            """This operator sends none."""

    sections = {"welcome": {"rate_per_hour": 1, "rest_seconds": 2}, "presence": {"realms": ["example.net"]}}
    controller = controllers(mosquitto.port, market={"epoch_seconds": 1}, **sections).start()
    operator = clients(mosquitto.port, "airlease/v1/north/welcomes")
    fleet = fleets(controller, kind=NoFeed, city={"phones": "real", "realm": "example.net"})
    wait_for(lambda: served(fleet) > 18 and controller.metric("welcome_paid_money_total"), "service and pay")
    assert set(operator.documents("welcomes")[0]["welcomes"][0]) == {"customer", "ap", "bssid", "seconds"}
    wait_for(lambda: controller.get("/welcomes")["welcomes"], "a walker's welcome")

    controller.stop(signal.SIGKILL)
    wait_for(lambda: served(fleet) == 0, "the leases to run out")
    controller.start()
    wait_for(lambda: controller.metric("customers_offloaded") > 18, "service to return")
    assert controller.stop() == 0 and "The books balance" in controller.cli("check-ledger").output
    total = json.loads(controller.cli("statement", "--format", "json").output)["total"]
    assert total["welcomes"] > 36 and 0 < total["welcome_paid_micros"] < total["paid_micros"]
    assert "welcome:delivered" in controller.cli("statement", "--by", "reason").output
    assert controller.cli("statement", "--format", "csv").output.startswith(
        '"owner","leases","agreed","paid","withheld","unsettled","currency","welcomes","welcome_paid"\n'
    )
    assert b"example.net" not in controller.ledger().file.read_bytes() + controller.log.read_bytes()
