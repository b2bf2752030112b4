"""Real servers, each started for the test on a free loopback port."""

import getpass
import subprocess

import pytest

from tests.support.system import free_port, listening, program, wait_for


class Mosquitto:
    def __init__(self, folder, config=None, port=None):
        self.port = port or free_port()
        self.config = folder / "mosquitto.conf"
        self.log = folder / "mosquitto.log"
        plain = f"listener {self.port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 100000\n"
        self.config.write_text(f"user {getpass.getuser()}\n{config or plain}")
        self.start()

    def start(self):
        with self.log.open("a") as log:
            command = [program("mosquitto", "mosquitto"), "-c", self.config]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for(lambda: listening(self.port) or self.process.poll() is not None, "Mosquitto")
        assert self.process.poll() is None, self.log.read_text()

    def stop(self):
        self.process.terminate()
        self.process.wait()


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()
