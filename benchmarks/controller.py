"""The controller under TLS, a soak and a flood: `python -m benchmarks.controller [PART]...`."""

import json
import random
import socket
import subprocess
import time

from ap_agent import enrolment, protocol
from benchmarks.figures import report, run_parts
from benchmarks.rig import MeteredFleet, memory_mb, rig, town
from controller.enrolment.registrar import Registrar
from controller.ledger.billing.statements import imbalances
from controller.settings.model import BrokerSettings
from tests.support.examples import bid
from tests.support.processes import ZONE
from tests.support.secure import SecureMarket
from tests.support.system import BIN, wait_for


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


if __name__ == "__main__":
    run_parts(tls, soak, flood, demo)
