"""The controller as a real process, and clients for it."""

import asyncio
import json
import os
import signal
import subprocess
import threading
from contextlib import suppress

import httpx
import paho.mqtt.client as mqtt
import psutil
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from controller.cli import main
from controller.settings import load_settings
from controller.settings.model import BrokerSettings
from controller.simulation.city import City, scattered_sites
from controller.simulation.fleet import Fleet
from tests.support.ports import free_port
from tests.support.servers import connect
from tests.support.system import BIN, wait_for

ZONE = "north"


def airlease(*arguments):
    """Run a command in this process."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def write_config(path, zones=(ZONE,), **sections):
    lines = [f"zones = {json.dumps(list(zones))}"]
    for section, values in sections.items():
        lines += [
            f"[{section}]",
            *(f"{key} = {json.dumps(value, default=str)}" for key, value in values.items()),
        ]
    path.write_text("\n".join(lines) + "\n")
    return path


class Controller:
    def __init__(self, folder, broker_port, zones=(ZONE,), **sections):
        port = free_port()
        defaults = {
            "broker": {"port": broker_port},
            "http": {"port": port},
            "market": {"epoch_seconds": 0.5, "grace_seconds": 3, "gain_per_hour": 10},
            "enrolment": {"required": False},
        }
        merged = {name: defaults.get(name, {}) | sections.get(name, {}) for name in defaults | sections}
        self.config = write_config(folder / f"controller-{port}.toml", zones, **merged)
        self.log = folder / f"controller-{port}.log"
        self.settings = load_settings(self.config)
        self.url = f"http://127.0.0.1:{port}"
        token = merged["http"].get("read_token")
        self.http = httpx.Client(base_url=self.url, timeout=30, trust_env=False, auth=token and ("", token))
        self.process = None

    def start(self, wrapper=(), environment=None, wait=True):
        with self.log.open("a") as log:
            command = [*wrapper, BIN / "airlease", "run", "--config", self.config]
            self.process = subprocess.Popen(command, stderr=log, env=os.environ | (environment or {}))
        return self.await_ready() if wait else self

    def await_ready(self):
        wait_for(self.ready, "the controller")
        return self

    def ready(self):
        assert self.process.poll() is None, self.log.read_text()
        with suppress(httpx.TransportError):
            return self.http.get("/readyz").is_success

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(30)

    def worker(self):
        return next(
            p for p in psutil.Process(self.process.pid).children() if "spawn_main" in " ".join(p.cmdline())
        )

    def get(self, path="", zone=ZONE):
        return self.http.get(f"/v1/zones/{zone}{path}").raise_for_status().json()

    def samples(self):
        return [
            s
            for family in text_string_to_metric_families(self.http.get("/metrics").text)
            for s in family.samples
        ]

    def metric(self, name, **labels):
        found = [
            s.value
            for s in self.samples()
            if s.name == f"airlease_{name}" and labels.items() <= s.labels.items()
        ]
        assert found, f"no series is named {name} {labels}"
        return sum(found)

    def wait_epochs(self, count):
        target = self.metric("epochs_total") + count
        wait_for(lambda: self.metric("epochs_total") >= target, f"{count} epochs")

    def events(self, name):
        lines = (
            json.loads(line)
            for line in self.log.read_text().splitlines()
            if line.startswith("{") and line.endswith("}")
        )
        return [line for line in lines if line["event"] == name]

    def cli(self, *arguments):
        return airlease(*arguments, "--config", self.config)

    def ledger(self):
        return connect(self.settings.ledger.url.get_secret_value())


@pytest.fixture
def controllers(tmp_path):
    made = []

    def make(broker_port, **sections):
        made.append(Controller(tmp_path, broker_port, **sections))
        return made[-1]

    yield make
    for controller in made:
        controller.http.close()
        if controller.process:
            controller.stop(signal.SIGKILL)
            assert "Traceback" not in controller.log.read_text()


class Client:
    """A plain MQTT client that keeps what it receives."""

    def __init__(self, port, *topics, tls=None, client_id=""):
        self.received = []
        self.mqtt = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id, reconnect_on_failure=False)
        self.mqtt.on_message = lambda _, __, message: self.received.append((message.topic, message.payload))
        subscribed = []
        self.mqtt.on_subscribe = lambda *_: subscribed.append(True)
        if tls:
            self.mqtt.tls_set_context(tls)
        self.mqtt.connect("127.0.0.1", port)
        self.mqtt.loop_start()
        self.mqtt.subscribe([(topic, 1) for topic in topics or ["nothing"]])
        wait_for(lambda: subscribed, "a subscription")

    def publish(self, topic, payload, **options):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload)
        self.mqtt.publish(topic, payload, qos=1, **options).wait_for_publish(30)

    def documents(self, ending):
        return [json.loads(payload) for topic, payload in list(self.received) if topic.endswith(ending)]

    def close(self):
        self.mqtt.disconnect()
        self.mqtt.loop_stop()


@pytest.fixture
def clients():
    made = []
    yield lambda *arguments, **options: made.append(Client(*arguments, **options)) or made[-1]
    for client in made:
        client.close()


class Background:
    """Runs a fleet's event loop in a thread."""

    def __init__(self, fleet):
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(fleet.run())
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=[asyncio.wait([self._task])]
        )
        self._thread.start()

    def stop(self):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()
        self._loop.close()
        assert self._task.cancelled(), self._task.exception()


@pytest.fixture
def fleets():
    running = []

    def make(controller, aps=12, kind=Fleet, broker=None, city=None, **options):
        city = City(scattered_sites(aps, 1), 2 * aps, 1, **(city or {}))
        broker = broker or BrokerSettings(port=controller.settings.broker.port)
        fleet = kind(city, ZONE, controller.settings.market.epoch_seconds, broker, **options)
        running.append(Background(fleet))
        return fleet

    yield make
    for background in running:
        background.stop()
