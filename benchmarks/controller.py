"""The controller through a real Mosquitto: `python -m benchmarks.controller [PART]...`."""

import json
import math
import random
import signal
import socket
import subprocess
import sys
import time
from statistics import median

from playwright.sync_api import sync_playwright
from sqlalchemy import text

from ap_agent import enrolment, protocol
from benchmarks.figures import report
from benchmarks.rig import MeteredFleet, cpu_seconds, memory_mb, rig, town
from controller.enrolment.registrar import Registrar
from controller.ledger.statements import imbalances
from controller.settings.model import BrokerSettings
from tests.support.examples import bid
from tests.support.processes import ZONE
from tests.support.secure import SecureMarket
from tests.support.servers import Postgres
from tests.support.system import BIN, program, wait_for


def city() -> bool:
    """10,000 APs and 30,000 customers for ten epochs, beside a tenth of that."""
    small, held = _carry(1_000, 3)
    large, large_held = _carry(10_000, 10)
    return all(
        [
            held,
            large_held,
            *(
                report(f"ten times the APs: {name}", large[name] / small[name], "times", most=13)
                for name in small
            ),
        ]
    )


def _carry(aps, epochs, ledger=None):
    with rig(30) as bench:
        broker, homes = bench.broker(), town(aps)
        controller = bench.controller(broker.port, ledger=ledger or {}).start()
        fleet = bench.fleet(homes, broker.port)
        bench.await_epoch(controller, 1)
        cpu, octets, began = cpu_seconds(controller), fleet.octets.copy(), time.monotonic()
        events = bench.await_epoch(controller, epochs)
        cpu, hours = (cpu_seconds(controller) - cpu) / (epochs - 1), (time.monotonic() - began) / 3600
        traffic = sorted((fleet.octets.copy() - octets).values())
        served, fleet.silent = fleet.served(), True
        time.sleep(10)  # For the bids still on their way.
        lost, memory, name = (
            fleet.bids_sent - controller.metric("bids_total"),
            memory_mb(controller),
            f"{aps:,} APs",
        )
        held = [
            report(f"{name}: close to last directive, worst", max(e["seconds"] for e in events), "s", most=5),
            report(f"{name}: overruns", controller.metric("epoch_overruns_total"), most=0),
            report(f"{name}: bids lost, of {fleet.bids_sent:,}", lost, most=0),
            report(f"{name}: fewest bids at a close", min(e["bids"] for e in events), least=aps),
            report(f"{name}: peak memory", memory, "MB", most=1000),
        ]
        close = median(event["seconds"] for event in events)
        report(f"{name}: close to last directive, median", close, "s")
        report(
            f"{name}: of which the auction",
            median(e["clearing_seconds"] for e in controller.get("/epochs")),
            "s",
        )
        report(f"{name}: CPU an epoch", cpu, "s")
        report(f"{name}: leases an epoch", median(event["winners"] for event in events))
        report(f"{name}: customers on WiFi, of {3 * aps:,}", served)
        report(f"{name}: an agent's traffic, median", median(traffic) / hours / 1e6, "MB an hour")
        report(f"{name}: an agent's traffic, most", traffic[-1] / hours / 1e6, "MB an hour")
        if aps > 1000 and not ledger:
            _page(controller)
            _growth(controller)
        return {"time to the last directive": close, "CPU": cpu, "memory": memory}, all(held)


def _page(controller):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium", "chromium")).new_page()
        began = time.monotonic()
        with page.expect_response("**/positions"):
            page.goto(controller.url)
        page.wait_for_selector("#aps td button")
        report("operations page: until the list and map have loaded", time.monotonic() - began, "s")
        began = time.monotonic()
        page.fill("#search", "ap09999")
        page.wait_for_selector("#aps td button:text('ap09999')")
        report("operations page: a search", time.monotonic() - began, "s")


def _growth(controller):
    with controller.ledger() as ledger, ledger.reading() as db:
        sizes = dict(db.execute(text("SELECT name, sum(pgsize) FROM dbstat GROUP BY name")).all())
        a_day = 2880 / db.scalar(text("SELECT count(*) FROM epochs"))
        report("ledger: a lease", sizes["leases"] / db.scalar(text("SELECT count(*) FROM leases")), "bytes")
    report("ledger: leases, kept for ever", sizes["leases"] * a_day / 1e9, "GB a day")
    report("ledger: stored markets, until they expire", sizes["markets"] * a_day / 1e9, "GB a day")


def postgresql() -> bool:
    """The same city with the ledger on PostgreSQL, which shares the two cores."""
    server = Postgres()
    try:
        return _carry(10_000, 3, {"url": server.new_database()})[1]
    finally:
        server.remove()


def tls() -> bool:
    """1,000 enrolled agents on their own connections, through deploy/mosquitto, and then all reconnecting."""
    with rig(10) as bench:
        market, homes = SecureMarket(bench.folder, bench.controller), town(1000)
        bench.stack.callback(market.broker.stop)
        controller, own = market.controller, {}
        with controller.ledger() as ledger:
            registrar = Registrar(controller.settings.enrolment, ledger)
            for home in homes.homes:
                identity = enrolment.enrol(
                    registrar.invite(home.ap, ZONE, home.ap, 600), bench.folder / home.ap
                )
                own[home.ap] = _tls_settings(market, market.ap_port, identity.key_file.parent)
        fleet = bench.fleet(homes, _tls_settings(market, market.service_port, market.pki / "operator"), own)
        wait_for(lambda: len(fleet.agents) == len(own), "every agent to connect", 120)
        events = bench.await_epoch(controller, len(controller.events("epoch_cleared")) + 5)[-3:]
        served = fleet.served()
        held = [
            report("1,000 TLS agents: fewest bids at a close", min(e["bids"] for e in events), least=1000),
            report(
                "1,000 TLS agents: close to last directive, worst",
                max(e["seconds"] for e in events),
                "s",
                most=5,
            ),
        ]
        report("1,000 TLS agents: the broker's peak memory", memory_mb(market.broker), "MB")
        market.broker.stop()
        wait_for(lambda: fleet.served() == 0, "the leases to run out")
        market.broker.start()
        began = time.monotonic()
        wait_for(lambda: fleet.served() >= 0.97 * served, "service", 120)
        return report(
            "1,000 TLS agents: service after a broker restart",
            (time.monotonic() - began) / 10,
            "epochs",
            most=2,
        ) and all(held)


def _tls_settings(market, port, folder):
    authority = market.pki / "broker/service-ca.pem"
    return BrokerSettings(
        port=port, ca_file=authority, certificate_file=folder / "certificate.pem", key_file=folder / "key.pem"
    )


class StillFleet(MeteredFleet):
    def live_one_epoch(self, turn):
        self.send_demand(self.city.walkers)


def failover() -> bool:
    """The leader is killed halfway through a close, when its leases are already in their grace."""
    dropped, held = _fail_over(1_000, 10)
    held &= report("failover, 1,000 APs: customers that the agents dropped", dropped, most=0)
    dropped, city_held = _fail_over(10_000, 30)
    # No target: one process plays all these agents, and needs seconds to read what the broker already has.
    report("failover, 10,000 APs: customers that the lagging fleet dropped", dropped)
    return held and city_held


def _fail_over(aps, epoch_seconds):
    server = Postgres()
    try:
        with rig(epoch_seconds) as bench:
            broker, ledger, homes = bench.broker(), {"url": server.new_database()}, town(aps)
            leader = bench.controller(broker.port, ledger=ledger).start()
            fleet = bench.fleet(homes, broker.port, kind=StillFleet)
            bench.await_epoch(leader, 1)
            standby = bench.controller(broker.port, ledger=ledger).start()
            time.sleep(epoch_seconds - bench.await_epoch(leader, 5)[-1]["seconds"] / 2)
            served = kept = fleet.connected()
            expiry = min(lease.expiry for agent in list(fleet.agents.values()) if (lease := agent.lease))
            leader.stop(signal.SIGKILL)
            killed, directed = time.monotonic(), math.inf
            while time.monotonic() < killed + 0.8 * epoch_seconds:
                kept = kept & fleet.connected()
                if standby.events("epoch_cleared"):
                    directed = min(directed, time.monotonic())
                time.sleep(0.1)
            seated = {a["customer"] for a in standby.get("/assignments")["assignments"] if a["ap"]}
            name = f"failover, {aps:,} APs"
            report(f"{name}: from the kill to the standby's last directive", directed - killed, "s")
            held = [
                report(f"{name}: then left of the first lease to run out", expiry - directed, "s", least=0),
                report(f"{name}: customers unseated, of {len(served):,}", len(served - seated), most=0),
            ]
            return len(served - kept), all(held)
    finally:
        server.remove()


class RestlessFleet(MeteredFleet):
    """In each epoch an AP goes or comes back, and five customers give way to strangers."""

    def live_one_epoch(self, turn):
        ap = random.choice(self.city.homes).ap
        self.power_off(ap) if ap in self.agents else self.power_on(ap)
        self.send_demand(
            [self.city.replace_customer(random.randrange(len(self.city.walkers))) for _ in range(5)]
        )
        super().live_one_epoch(turn)


def soak() -> bool:
    with rig(0.1) as bench:
        broker = bench.broker()
        market = {"link_patience_seconds": 0.4, "link_backoff_seconds": 1}
        controller = bench.controller(broker.port, market).start()
        bench.fleet(town(40), broker.port, kind=RestlessFleet)
        memory = {}
        for epoch in (500, 1000, 1500, 2000):
            bench.await_epoch(controller, epoch)
            memory[epoch] = memory_mb(controller, "VmRSS")
            report(f"soak: memory after {epoch:,} epochs", memory[epoch], "MB")
        with controller.ledger() as ledger:
            balanced = report("soak: imbalances in the books", len(imbalances(ledger)), most=0)
        return (
            report(
                "soak: growth from epoch 500 to 2,000", (memory[2000] / memory[500] - 1) * 100, "%", most=3
            )
            and balanced
        )


def flood() -> bool:
    """One AP sends bids as fast as the broker on loopback takes them, for three epochs."""
    with rig(10) as bench:
        broker = bench.broker()
        controller = bench.controller(broker.port).start()
        bench.fleet(town(1000), broker.port)
        calm = bench.await_epoch(controller, 3)
        memory = memory_mb(controller)
        topic, payload = protocol.topic(ZONE, "flood", "bid").encode(), protocol.encode(bid(60_000, 1))
        body = len(topic).to_bytes(2) + topic + payload
        burst, sent = (bytes([0x30, len(body) & 127 | 128, len(body) >> 7]) + body) * 1000, 0
        with socket.create_connection(("127.0.0.1", broker.port)) as flooder:
            flooder.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01f")
            until = time.monotonic() + 32
            while time.monotonic() < until:
                flooder.sendall(burst)
                sent += 1000
        events = controller.events("epoch_cleared")[len(calm) :]
        report("flood: sent", sent / 32, "bids a second")
        report("flood: close to last directive before it, worst", max(e["seconds"] for e in calm), "s")
        return all(
            [
                report("flood: epochs closed during it", len(events), least=3),
                report(
                    "flood: close to last directive, worst", max(e["seconds"] for e in events), "s", most=5
                ),
                report("flood: fewest bids at a close", min(e["bids"] for e in events), least=1000),
                report("flood: growth of peak memory", memory_mb(controller) - memory, "MB", most=20),
            ]
        )


def demo() -> bool:
    command = [BIN / "airlease", "demo", "--aps=2000", "--epochs=3", "--epoch-seconds=10", "--json"]
    last = json.loads(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()[-1])
    return report("demo of 2,000 APs: bids counted in its last epoch", last["bids"] / 20, "%", least=99)


PARTS = {part.__name__: part for part in (city, postgresql, tls, failover, soak, flood, demo)}

if __name__ == "__main__":
    results = [PARTS[name]() for name in sys.argv[1:] or PARTS]
    sys.exit(not all(results))
