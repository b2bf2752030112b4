"""Running a trial: knowing the fleet, and changing things with no restart."""

import csv
import io
import itertools
import json
import re
import signal
import ssl
import threading
from functools import partial

import pytest

from ap_agent import enrolment, protocol
from ap_agent.protocol import AgentFault, AgentInfo
from tests.support.examples import bid, mac
from tests.support.secure import SecureMarket
from tests.support.system import wait_for

AGENT = AgentInfo("9.9.9", "OpenWrt 24.10.2 mips")
DEMAND = [{"id": f"c{n}", "macs": [mac(n)], "demand_mbps": 1} for n in (1, 2, 3)]
_sequence = itertools.count(1)


@pytest.fixture
def market(tmp_path, controllers):
    market = SecureMarket(tmp_path, controllers)
    yield market
    market.broker.stop()


@pytest.fixture
def bidding(market, clients):
    """What is put in it is called twice an epoch, since a bid lapses in a second."""
    senders, done = {}, threading.Event()

    def repeat():
        while not done.wait(0.25):
            for send in list(senders.values()):
                send()

    (thread := threading.Thread(target=repeat)).start()
    yield senders
    done.set()
    thread.join()


def send_bid(client, ap, number, **fields):
    offer = bid(number, 1, sequence=next(_sequence), **fields)
    client.publish(protocol.topic("north", ap, "bid"), protocol.encode(offer))


def listed(controller, *filters):
    return {row["ap"]: row for row in json.loads(controller.cli("aps", "--json", *filters).stdout)["aps"]}


def customers(controller):
    return {row["customer"] for row in controller.get("/assignments")["assignments"]}


def edit(controller, section, line):
    controller.config.write_text(
        controller.config.read_text().replace(f"[{section}]", f"[{section}]\n{line}")
    )


def test_the_fleet_and_the_demand_outlast_a_crash(market, clients, bidding):
    controller = market.controller
    market.token("waiting", "--owner", "=1+1")
    names = ("earning", "lonely", "broken", "dying")
    for ap in names:
        market.enrol(ap)
    aps = {ap: clients(market.ap_port, tls=market.tls(ap)) for ap in names}
    broken = AgentInfo("9.9.8", faults=(AgentFault("offload", True),))
    fields = {"earning": {"hears": [1]}, "broken": {"capacity_mbps": 0, "agent": broken}}
    operator = clients(market.service_port, tls=market.tls("pki/operator"))
    operator.publish("airlease/v1/north/demand", {"customers": DEMAND[:2]})

    bidding.update(
        {
            ap: partial(send_bid, aps[ap], ap, n, **{"agent": AGENT, **fields.get(ap, {})})
            for n, ap in enumerate(names)
        }
    )

    def codes():
        return {ap: row["reason_code"] for ap, row in listed(controller).items()}

    why = {
        "earning": None,
        "lonely": "no-customer-in-range",
        "broken": "agent-fault",
        "waiting": "never-joined",
    }
    wait_for(
        lambda: {event["ap"] for event in controller.events("ap_online")} == set(names), "all to be heard"
    )
    dying = bidding.pop("dying")
    wait_for(lambda: codes() == why | {"dying": "offline"}, "the reasons")
    wait_for(lambda: controller.metric("aps_offline") == 1, "the count")
    assert "dying" in [event["ap"] for event in controller.events("ap_offline")]
    assert controller.metric("aps_joined") == 4
    assert (
        list(listed(controller, "--faulty")) == list(listed(controller, "--version", "9.9.8")) == ["broken"]
    )
    wait_for(lambda: "Flow offloading is on" in controller.cli("aps", "BROK").output, "the fault in words")
    epochs = [event["epoch"] for event in reversed(controller.events("epoch_cleared"))]
    assert any(
        "a fault on the router" in controller.cli("replay", n, "--ap", "broken").output for n in epochs
    )

    before = listed(controller)["dying"]
    change = {"customers": DEMAND[2:], "withdraw": ["c2"]}
    controller.http.post("/v1/zones/north/demand", json=change).raise_for_status()
    controller.stop(signal.SIGKILL)
    assert "what the ledger last recorded" in controller.cli("aps").stderr
    assert listed(controller)["dying"] == before

    controller.start()
    assert customers(controller) == {"c1", "c3"}
    assert listed(controller, "--state", "offline", "--expiring-days", 91)["dying"] == before
    assert before["last_seen"] and before["version"] == "9.9.9"
    assert not listed(controller, "--expiring-days", 89) and not listed(controller, "--silent-hours", 1)
    [row] = csv.DictReader(io.StringIO(controller.cli("aps", "--csv", "--state", "never-joined").stdout))
    assert (row["ap"], row["owner"], row["last_seen"]) == ("waiting", "'=1+1", "")

    def is_back():
        return any(e["ap"] == "dying" and e["offline_seconds"] for e in controller.events("ap_online"))

    bidding["dying"] = dying
    wait_for(is_back, "its return")


def test_settings_and_certificates_change_while_it_runs(market, clients):
    controller = market.controller
    market.enrol("home")
    ap, token = clients(market.ap_port, "#", tls=market.tls("home")), market.token("later")
    controller.http.post("/v1/zones/north/demand", json={"customers": DEMAND}).raise_for_status()

    def is_paid(per_hour):
        send_bid(ap, "home", 1, hears=[1])
        controller.wait_epochs(1)
        payments = [directive.get("payment_micros", 0) for directive in ap.documents("directive")]
        return payments[-1:] == [pytest.approx(per_hour * 1e6 * 0.5 / 3600, abs=1)]

    edit(controller, "market", "reserve_per_hour = 2\ndaily_cap = 50\nlink_backoff_seconds = 1")
    assert re.search("Reserve +none\nCap +none", controller.cli("status").output)
    controller.process.send_signal(signal.SIGHUP)
    wait_for(lambda: is_paid(2), "the new reserve")
    assert re.search(r"Reserve +2\.0+ USD.*\nCap +50\.0+ USD", controller.cli("status").output)
    assert controller.events("restart_needed")[0]["settings"] == ["market.link_backoff_seconds"]

    good = controller.config.read_text().replace("reserve_per_hour = 2", "reserve_per_hour = 3")
    key = market.pki / "controller/key.pem"
    for file, content, cause in [
        (controller.config, good.replace("daily_cap", "daly_cap"), "market.daly_cap: no such setting"),
        (key, (market.pki / "operator/key.pem").read_text(), "key values mismatch"),
    ]:
        controller.config.write_text(good)
        kept = file.read_text()
        file.write_text(content)
        refused = controller.http.post("/v1/reload")
        assert refused.status_code == 422 and cause in refused.json()["detail"]
        assert (controller.get()["reserve_micros_per_hour"], controller.metric("settings_reload_ok")) == (
            2e6,
            0,
        )
        file.write_text(kept)

    assert "unused tokens (1) still work" in controller.cli("certify").stderr
    said = controller.cli("reload").output
    assert (
        "Applied market.reserve_per_hour." in said and "needs a restart: market.link_backoff_seconds" in said
    )
    assert enrolment.enrol(token, market.folder / "later").ap == "later"

    market.token("last")
    assert "token reissue --all" in controller.cli("certify", "--all").stderr
    assert json.loads(controller.cli("reload", "--json").output)["applied"] == []
    served = ssl.get_server_certificate(("127.0.0.1", controller.settings.enrolment.port))
    assert served == (market.pki / "controller/certificate.pem").read_text()
    wait_for(lambda: is_paid(3), "the last reserve")
    assert controller.metric("settings_reload_ok") == 1 and len(controller.events("started")) == 1
