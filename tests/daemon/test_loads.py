"""Loads reach real controllers by each way, and open and close their markets."""

import signal
import subprocess
import threading
from datetime import UTC, datetime, timedelta

import pytest
import yaml
from prometheus_client import CollectorRegistry, Gauge, start_http_server

from controller.exchange.loads import loads_in
from controller.files import InputError
from controller.settings.model import CellSettings
from tests.support.ports import free_port
from tests.support.system import program, wait_for

TOPIC = "airlease/v1/north"
CELLS = {"market": {"gain_per_hour": 0}, "cells": {"hold_seconds": 0, "heartbeat_seconds": 20}}


def post(controller, *loads):
    return controller.http.post("/v1/zones/north/loads", json={"loads": list(loads)})


def loads_at(controller):
    return {row["sector"]: row["measured_load"] for row in controller.get("/sectors")}


def test_a_load_opens_a_sector_and_its_fall_closes_it(mosquitto, controllers, fleets, clients, tmp_path):
    controller = controllers(mosquitto.port, **CELLS).start()
    listener = clients(mosquitto.port, f"{TOPIC}/ap/+/bid", f"{TOPIC}/sleep")
    fleet = fleets(controller, aps=6, city={"sector": "north-1"})
    wait_for(lambda: controller.get()["aps"] == {"sector-idle": 6}, "the APs")
    (file := tmp_path / "sectors.csv").write_text("id,sleep_load\nnorth-1,10%\n")
    assert "Stored 1 sector" in controller.cli("sectors", "import", file).output
    for home in fleet.city.homes:
        assert controller.cli("sectors", "place", home.ap, "--sector", "north-1").exit_code == 0
    wait_for(lambda: sum("heartbeat" in bid for bid in listener.documents("/bid")) >= 6, "heartbeats")
    assert controller.metric("sectors", load="none") == 1
    assert "0 open, 1 with no fresh load" in controller.cli("status").output
    assert "your sector needed nothing" in controller.cli("replay", 1, "--ap", "ap1").output
    assert "no sector of zone north needed anything" in controller.cli("what-if").output

    assert post(controller, {"sector": "north-1", "load": 0.92}).json() == {"accepted": 1}
    wait_for(lambda: controller.get("/returns")["total"]["estimated_avoided_micros"], "a return")
    epoch = wait_for(lambda: (last := controller.get()["last_epoch"])["winners"] and last["epoch"], "a lease")
    assert "is confirmed" in controller.cli("replay", epoch).output
    assert (controller.metric("sector_open"), controller.metric("sectors", load="measured")) == (1, 1)
    assert listener.documents("/sleep")[-1]["sleep"] == []

    listener.publish(f"{TOPIC}/loads", {"loads": [{"sector": "north-1", "load": 0.02}]})
    wait_for(lambda: listener.documents("/sleep")[-1]["sleep"] == ["north-1"], "the sector to be let sleep")
    wait_for(lambda: not any(walker.phone.router for walker in fleet.city.walkers), "the phones to leave")
    assert controller.get()["last_epoch"]["idle"]
    assert "north-1" in controller.cli("returns").output


def test_bad_loads_are_refused_with_their_cause(mosquitto, controllers, clients):
    controller = controllers(mosquitto.port, **CELLS).start()
    good = {"sector": "a", "load": 0.5}
    for bad, cause in (
        ({"sector": "b", "load": 92}, "loads.1.load: must be a share of capacity"),
        ({"sector": "b", "load": 0.5, "time": "2099-01-01T00:00:00Z"}, "is in the future"),
        ({"sector": "b", "load": 0.5, "time": "2020-01-01 00:00"}, "timezone"),
    ):
        reply = post(controller, good, bad)
        assert reply.is_client_error and cause in reply.json()["detail"]
        clients(mosquitto.port).publish(f"{TOPIC}/loads", {"loads": [good, bad]})
    wait_for(lambda: controller.metric("messages_refused_total", kind="loads") == 3, "the refusals")
    assert loads_at(controller) == {}


@pytest.mark.slow
def test_a_standby_has_the_loads_and_keeps_the_sector_open(
    postgres, mosquitto, controllers, clients, tmp_path
):
    sections = CELLS | {"ledger": {"url": postgres.new_database()}}
    leader = controllers(mosquitto.port, **sections).start()
    leader.wait_epochs(1)
    standby = controllers(mosquitto.port, **sections).start()
    post(standby, {"sector": "http", "load": 0.9}).raise_for_status()
    clients(mosquitto.port).publish(f"{TOPIC}/loads", {"loads": [{"sector": "mqtt", "load": 0.8}]})
    times = (datetime.now(UTC) - timedelta(hours=hours) for hours in range(48, 20, -1))
    (file := tmp_path / "loads.csv").write_text(
        "time;sector;load\n" + "".join(f"{t:%d.%m.%Y %H}:00;csv;75%\n" for t in times)
    )
    assert "Loads: 28" in leader.cli("loads", file).output
    for controller in (leader, standby):
        wait_for(lambda c=controller: loads_at(c) == {"http": 0.9, "mqtt": 0.8, "csv": 0.75}, "the loads")

    leader.stop(signal.SIGKILL)
    standby.wait_epochs(2)
    assert standby.metric("sector_open") == 3
    assert {row["sector"]: row["load_source"] for row in standby.get("/sectors")}["csv"] == "usual"


@pytest.fixture
def prometheus(tmp_path):
    """It scrapes a network's own exporter, whose gauge is `prometheus.load`."""
    registry, port = CollectorRegistry(), free_port()
    exporter, _ = start_http_server(0, "127.0.0.1", registry)
    job = {"job_name": "ran", "static_configs": [{"targets": [f"127.0.0.1:{exporter.server_port}"]}]}
    (tmp_path / "p.yml").write_text(
        yaml.safe_dump({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]})
    )
    command = [program("prometheus", "prometheus"), "--config.file=p.yml", "--storage.tsdb.path=data"]
    server = subprocess.Popen([*command, f"--web.listen-address=127.0.0.1:{port}"], cwd=tmp_path)
    server.url, server.load = (
        f"http://127.0.0.1:{port}",
        Gauge("prb_percent", "", ["region", "cell"], registry=registry),
    )
    yield server
    server.kill()
    server.wait()
    threading.Thread(target=exporter.shutdown).start()


def test_loads_are_polled_from_prometheus_and_a_failure_is_told(prometheus, mosquitto, controllers):
    for region, cell, percent in (("north", 'a "1"', 92), ("north", "b", 30), ("south", "c", 50)):
        prometheus.load.labels(region, cell).set(percent)
    poll = {
        "url": prometheus.url,
        "query": 'prb_percent{region="$zone"} / 100',
        "label": "cell",
        "seconds": 0.2,
    }
    controller = controllers(mosquitto.port, cells={f"prometheus_{k}": v for k, v in poll.items()}).start()

    def measured():
        return {
            s.labels["sector"]: s.value
            for s in controller.samples()
            if s.name == "airlease_sector_load_ratio"
        }

    wait_for(lambda: measured() == {'a "1"': 0.92, "b": 0.3}, "the loads")
    prometheus.load.labels("north", 'a "1"').set(5000)
    prometheus.load.labels("north", "b").set(80)
    wait_for(lambda: measured() == {'a "1"': 0.92, "b": 0.8}, "the good one of the new loads")

    def failed_for(cause):
        return any(cause in event["cause"] for event in controller.events("load_poll_failed"))

    wait_for(lambda: failed_for("must be a share of capacity"), "the bad load to be named")
    failures, logged = (
        controller.metric("load_poll_failures_total"),
        len(controller.events("load_poll_failed")),
    )
    prometheus.kill()
    wait_for(lambda: "cannot reach" in str(controller.events("load_poll_failed")[logged:]), "the outage")
    assert controller.metric("load_poll_failures_total") > failures


def vector(*metrics):
    return {
        "status": "success",
        "data": {"resultType": "vector", "result": [{"metric": m, "value": [0, "1"]} for m in metrics]},
    }


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ({"status": "error", "error": "parse error"}, "refused cells.prometheus_query: parse error"),
        ({"status": "success", "data": {"resultType": "matrix"}}, "must give an instant vector"),
        (vector({"cell": "a"}), "label 'sector'"),
        (vector({"sector": "a"}, {"sector": "a"}), "its own value"),
        ([], "does not answer as Prometheus does"),
    ],
)
def test_an_answer_of_no_use_names_the_setting(answer, cause):
    with pytest.raises(InputError, match=cause):
        loads_in(answer, CellSettings())


def test_without_cells_a_load_is_refused_and_nothing_idles(mosquitto, controllers):
    controller = controllers(mosquitto.port).start()
    reply = post(controller, {"sector": "a", "load": 0.5})
    assert reply.is_client_error and "[cells]" in reply.json()["detail"]
    controller.wait_epochs(1)
    assert not controller.get()["last_epoch"]["idle"]
