"""The market on a two-node RabbitMQ cluster, behind load balancers, with the shipped access rules."""

import asyncio
import json
import re
import subprocess
import sys
from contextlib import ExitStack

import aiomqtt
import pytest
from pydantic import SecretStr

from ap_agent import enrolment, protocol
from ap_agent.config.model import Broker
from ap_agent.daemon import broker as agents_broker
from controller.settings.model import BrokerSettings
from controller.simulation.fleet import Fleet
from tests.support.audit import audit
from tests.support.link import Link
from tests.support.ports import free_port
from tests.support.rabbitmq import DEPLOY, PASSWORD, Cluster
from tests.support.system import wait_for

APS = [f"ap{n}" for n in range(1, 7)]


class AgentsConnection:
    """The daemon's own, in place of the simulation's. Its client id stays the same, which matters here."""

    def __init__(self, fleet, ap, broker):
        self._fleet, self._ap = fleet, ap
        topic = protocol.topic("north", ap, "directive")
        self._real = agents_broker.Connection(broker, ap, topic, lambda: None)
        self._real.epoch_seconds, self.publish_event = fleet._epoch_seconds, self._real.publish

    async def run(self):
        self._real.start()
        connections = 0
        try:
            while True:
                if connections != (connections := self._real.connections):
                    self._fleet._changed([self._ap], True)
                while self._real.inbox:
                    self._fleet.receive(self._ap, self._real.inbox.popleft())
                await asyncio.sleep(0.02)
        finally:
            self._real.close()


class EnrolledFleet(Fleet):
    def __init__(self, *arguments, brokers):
        super().__init__(*arguments, own_connections=dict.fromkeys(brokers, BrokerSettings()))
        self._own = {ap: AgentsConnection(self, ap, broker) for ap, broker in brokers.items()}
        self.received = []

    def live_one_epoch(self, turn):
        self.send_demand(self.city.walkers)

    def receive(self, ap, payload):
        self.received.append((protocol.topic("north", ap, "directive"), payload))
        super().receive(ap, payload)


async def is_refused(port, folder, act, identifier="ap1"):
    """RabbitMQ refuses by hanging up."""
    files = (
        str(folder / name) for name in ("pki/broker/service-ca.pem", "ap1/certificate.pem", "ap1/key.pem")
    )
    tls = aiomqtt.TLSParameters(*files)
    async with aiomqtt.Client("127.0.0.1", port, identifier=identifier, tls_params=tls, timeout=60) as client:
        acting, hung_up = asyncio.create_task(act(client)), asyncio.create_task(anext(client.messages))
        await asyncio.wait([acting, hung_up], return_when=asyncio.FIRST_COMPLETED)
        acting.cancel(), hung_up.cancel()
        answer, end = await asyncio.gather(acting, hung_up, return_exceptions=True)
        assert not isinstance(answer, aiomqtt.MqttError), "RabbitMQ neither answered nor hung up"
    return isinstance(end, aiomqtt.MqttError)


def check_access(port, folder):
    def publishes(topic):
        return not asyncio.run(
            is_refused(port, folder, lambda c: c.publish(f"airlease/v1/{topic}", b"{}", 1))
        )

    def subscribes(topic, *identifier):
        refused = is_refused(port, folder, lambda c: c.subscribe(f"airlease/v1/{topic}", 1), *identifier)
        return not asyncio.run(refused)

    assert publishes("north/ap/ap1/bid") and subscribes("north/ap/ap1/directive")
    assert not any(map(publishes, ["north/ap/ap2/bid", "north/ap/ap1/directive", "north/demand"]))
    assert not any(map(subscribes, ["north/ap/ap2/directive", "north/ap/+/bid", "north/ap/+/directive", "#"]))
    assert not subscribes("north/ap/ap1/directive", "ap2"), "it may use another's queue"


@pytest.mark.slow
@pytest.mark.faults
@pytest.mark.security
@pytest.mark.timeout(600)
def test_aps_keep_to_their_topics_and_the_market_outlives_a_node(tmp_path, controllers, fleets):
    cluster, authority = Cluster(tmp_path, tmp_path / "pki", APS), tmp_path / "pki/broker/service-ca.pem"
    with ExitStack() as stack:
        first, second = (stack.enter_context(Link(*cluster.ports[::step])) for step in (1, -1))
        controller = controllers(
            first.port,
            broker={"ca_file": authority, "username": "controller@airlease", "password": PASSWORD},
            enrolment={"required": True, "public_host": "127.0.0.1", "port": free_port()},
            market={"epoch_seconds": 2},
        )
        assert controller.cli("certify").exit_code == 0
        stack.enter_context(cluster)
        controller.start()
        brokers = {}
        for n, ap in enumerate(APS):
            enrolment.enrol(controller.cli("enrol", ap).stdout.strip(), tmp_path / ap)
            files = authority, tmp_path / ap / "certificate.pem", tmp_path / ap / "key.pem"
            brokers[ap] = Broker("127.0.0.1", (first, second)[n % 2].port, *map(str, files))
        assert "so ap.7 cannot bid" in controller.cli("enrol", "ap.7").stderr
        check_access(cluster.ports[0], tmp_path)

        login = {"ca_file": authority, "username": "operator@airlease", "password": PASSWORD}
        operator = BrokerSettings.model_construct(
            port=second.port, **login | {"password": SecretStr(PASSWORD)}
        )
        fleet = fleets(controller, len(APS), EnrolledFleet, operator, brokers=brokers)

        def goes_on():
            """Every AP hears of a new epoch, and leases made since then are paid."""
            since = controller.metric("epochs_total") + 1

            def heard():
                return {topic for topic, body in list(fleet.received) if json.loads(body)["epoch"] > since}

            wait_for(lambda: len(heard()) == len(APS), "every AP's directive")

            def paid():
                controller.wait_epochs(1)
                return any(
                    r.paid_micros for (epoch, _), r in audit(controller, fleet).items() if epoch > since
                )

            wait_for(paid, "a payment")

        goes_on()
        cluster.kill(0)
        wait_for(lambda: len(controller.events("broker_connected")) > 1, "the other node")
        goes_on()
        assert controller.stop() == 0
        leases = audit(controller, fleet).values()
        assert all((lease.paid_micros or 0) <= lease.amount_micros for lease in leases)


def test_the_services_may_do_just_what_mosquitto_lets_them():
    found = json.loads(subprocess.check_output([sys.executable, DEPLOY / "definitions.py"]))
    allowed = set()
    for line in (DEPLOY.parent / "mosquitto/services.acl").read_text().splitlines():
        match line.split():
            case ["user", user]:
                pass
            case ["topic", access, topic]:
                key = topic.replace("+", "any").replace("/", ".")
                allowed |= {(f"{user}@airlease", way, key) for way in ("read", "write") if way in access}
    assert len(allowed) > 15 and allowed == {
        (rule["user"], way, key)
        for rule in found["topic_permissions"]
        for way in ("read", "write")
        for _, _, key in allowed
        if re.search(rule[way], key)
    }


def test_a_name_with_a_dot_gets_no_user():
    done = subprocess.run([sys.executable, DEPLOY / "definitions.py", "ap.1"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "") and "'ap.1': on RabbitMQ" in done.stderr
