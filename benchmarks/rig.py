"""A real controller and Mosquitto, with a fleet of real agents in the benchmark's own process."""

import gc
import resource
import signal
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from benchmarks.crowd import Crowd
from controller.daemon.logs import configure_logs
from controller.settings.model import BrokerSettings, LogSettings
from controller.simulation.city import City, scattered_sites
from controller.simulation.fleet import RENEW_EPOCHS, Fleet
from controller.simulation.trial import FLAT_SETTINGS
from tests.support.processes import ZONE, Background, Controller
from tests.support.servers import Mosquitto


class MeteredFleet(Fleet):
    silent = False

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.sent, self.octets = Counter(), Counter()
        """Messages and their bytes by kind; and bytes of topics and payloads, both ways, by AP."""

    def send(self, ap, topic, payload):
        if not self.silent:
            self.octets[ap] += len(topic) + len(payload)
            if self.connection_of(ap).connected:
                kind = topic.rpartition("/")[2]
                self.sent.update({kind: 1, f"{kind} bytes": len(payload)})
            super().send(ap, topic, payload)

    def receive(self, ap, payload):
        self.octets[ap] += len(self.agents[ap].directive_topic) + len(payload) if ap in self.agents else 0
        super().receive(ap, payload)

    def connected(self):
        return {walker.phone.customer for walker in self.city.walkers if walker.phone.router}

    def served(self):
        return len(self.connected())


class TrialFleet(MeteredFleet):
    """Each person walks in their own time, so that the one process behind them all never stalls."""

    def live_one_epoch(self, turn):
        if turn == 0:
            self.city.come_alive()
        self.send_demand(self.city.walkers[turn % RENEW_EPOCHS :: RENEW_EPOCHS])


class Rig:
    def __init__(self, stack, folder, epoch_seconds):
        self.stack, self.folder, self.epoch_seconds = stack, folder, epoch_seconds

    def broker(self):
        """Tuned as deploy/mosquitto is."""
        broker = Mosquitto(self.folder, more="max_inflight_messages 100\nset_tcp_nodelay true\n")
        self.stack.callback(broker.stop)
        return broker

    def controller(self, broker_port, market=None, **sections):
        """Not yet started. Its market has the default settings, but for the epoch's length."""
        rules = {
            "epoch_seconds": self.epoch_seconds,
            "grace_seconds": self.epoch_seconds / 2,
            "gain_per_hour": 0.25,
        }
        controller = Controller(self.folder, broker_port, market=rules | (market or {}), **sections)
        self.stack.callback(lambda: controller.process and controller.stop(signal.SIGKILL))
        return controller

    def trial_controller(self, broker_port, daily_cap, market=None, **sections):
        """With the field trial's settings: welcomes, a reserve, the stay gain, walkers left out, a cap."""
        sections = FLAT_SETTINGS | sections
        market = sections.pop("market") | {"daily_cap": daily_cap} | (market or {})
        return self.controller(broker_port, market, **sections)

    def crowd(self, city, broker_port, zone_of=lambda _: ZONE):
        return self._start(Crowd(city, zone_of, self.epoch_seconds, BrokerSettings(port=broker_port)))

    def fleet(self, city, broker, own_connections=None, kind=MeteredFleet):
        settings = BrokerSettings(port=broker) if isinstance(broker, int) else broker
        return self._start(kind(city, ZONE, self.epoch_seconds, settings, own_connections))

    def _start(self, load):
        gc.freeze()
        self.stack.callback(Background(load).stop)
        return load

    def await_epoch(self, controller, epoch):
        """Reads the log, which costs the controller nothing."""
        deadline = time.monotonic() + 60 + 3 * epoch * self.epoch_seconds
        while len(events := controller.events("epoch_cleared")) < epoch:
            assert controller.process.poll() is None and time.monotonic() < deadline, (
                controller.log.read_text()[-2000:]
            )
            time.sleep(max(0.1, min(1.0, (epoch - len(events) - 1) * self.epoch_seconds)))
        return events


@contextmanager
def rig(epoch_seconds):
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    gc.set_threshold(2_000_000)
    configure_logs(LogSettings(level="error"))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        yield Rig(stack, Path(folder), epoch_seconds)
    gc.unfreeze()


def town(aps, phones="ideal"):
    return City(scattered_sites(aps, 7), 3 * aps, 7, phones=phones)


def family(controller):
    parent = psutil.Process(controller.process.pid)
    return [parent, *parent.children()]


def memory_mb(controller, field="VmHWM"):
    """The controller's and its children's, added up. By default each one's peak."""
    lines = (
        line.split()
        for p in family(controller)
        for line in Path(f"/proc/{p.pid}/status").read_text().splitlines()
    )
    return sum(int(line[1]) for line in lines if line[0] == f"{field}:") * 1024 / 1e6


def cpu_seconds(controller):
    return sum(sum(process.cpu_times()[:2]) for process in family(controller))
