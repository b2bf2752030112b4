"""The agent's connection, against a real Mosquitto, on OpenWrt's paho-mqtt and on the project's."""

import gc
import importlib.util
import signal
import ssl
import sys
import threading
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from unittest import mock

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from paho.mqtt.publish import single

from ap_agent.config.model import Broker
from ap_agent.daemon.broker import MOST_QUEUED, next_backoff
from tests.ap_agent.router import old_paho
from tests.support.ports import free_port
from tests.support.servers import Mosquitto
from tests.support.system import wait_for

TOPIC = "airlease/v1/city/ap/home/directive"


@pytest.fixture(scope="module", params=[pytest.param("1.6", marks=pytest.mark.slow), "2"])
def agent(request, tmp_path_factory):
    """A copy of the module, on that paho. The controller's libraries need 2, so the rest keep theirs."""
    spec, path = importlib.util.find_spec("ap_agent.daemon.broker"), sys.path
    with mock.patch.dict(sys.modules):
        if request.param == "1.6":
            (folder := tmp_path_factory.mktemp("old")).joinpath("paho").symlink_to(old_paho())
            path = [str(folder), *path]
            for name in [name for name in sys.modules if name.partition(".")[0] == "paho"]:
                del sys.modules[name]
        with mock.patch.object(sys, "path", path):
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        assert sys.modules["paho.mqtt"].__version__.startswith(request.param)
    return module


def connect(agent, broker):
    connection = agent.Connection(broker, "home", TOPIC, threading.Event().set)
    connection.start()
    return closing(connection)


def test_a_retained_directive_is_ignored(agent, mosquitto):
    single(TOPIC, b"old", qos=1, retain=True, hostname="127.0.0.1", port=mosquitto.port)
    with connect(agent, Broker("127.0.0.1", mosquitto.port)) as connection:
        wait_for(lambda: connection.connections, "the connection")
        connection.publish(TOPIC, b"new")
        assert wait_for(lambda: list(connection.inbox), "the message") == [b"new"]


def test_it_subscribes_again_after_the_broker_restarts(agent, mosquitto):
    with connect(agent, Broker("127.0.0.1", mosquitto.port)) as connection:
        wait_for(lambda: connection.connections, "the connection")
        mosquitto.stop()
        wait_for(lambda: connection.failure, "the loss to be noticed")
        connection.publish(TOPIC, b"stale")
        mosquitto.start()
        wait_for(lambda: connection.connections == 2, "the second connection")
        connection.publish(TOPIC, b"fresh")
        assert wait_for(lambda: list(connection.inbox), "the message") == [b"fresh"]


@pytest.mark.parametrize(
    ("last", "epoch", "wait"), [(1, 30, 2), (8, 30, 10), (8, 600, 10), (2, 9, 3), (0.5, 0.3, 0.5)]
)
def test_the_wait_between_attempts_stays_short_beside_an_epoch(last, epoch, wait):
    assert next_backoff(last, epoch) == wait


def test_spent_clients_leave_no_socket_open(agent, mosquitto):
    before = psutil.Process().num_fds()
    gc.disable()
    try:
        for _ in range(10):
            with closing(agent.Attempt(Broker("127.0.0.1", mosquitto.port), "home", TOPIC, print)) as attempt:
                assert attempt.open()
        del attempt
        wait_for(lambda: psutil.Process().num_fds() <= before, "the sockets to close", timeout=20)
    finally:
        gc.enable()


def test_a_frozen_broker_cannot_make_the_queue_grow(agent, mosquitto):
    with closing(agent.Attempt(Broker("127.0.0.1", mosquitto.port), "home", TOPIC, print)) as attempt:
        assert attempt.open()
        mosquitto.process.send_signal(signal.SIGSTOP)
        try:
            queued = sum(attempt.client.publish("elsewhere", b"bid", qos=1).rc == 0 for _ in range(500))
        finally:
            mosquitto.process.send_signal(signal.SIGCONT)
    assert queued <= 2 * MOST_QUEUED


@contextmanager
def tls_broker(folder, valid_from):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "broker")])
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, valid_from, valid_from + timedelta(days=1)
    )
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
    )
    pem, port = folder / "broker.pem", free_port()
    pem.write_bytes(
        builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
        + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )
    listener = f"listener {port} 127.0.0.1\nallow_anonymous true\ncertfile {pem}\nkeyfile {pem}\n"
    mosquitto = Mosquitto(folder, listener, port)
    try:
        yield Broker("127.0.0.1", port, ca_file=pem), mosquitto
    finally:
        mosquitto.stop()


@pytest.mark.security
def test_tls_is_tried_again_until_the_certificate_has_become_valid(agent, tmp_path):
    """As it does on a router, when NTP brings the clock forward."""
    valid_from = datetime.now(UTC) + timedelta(seconds=4)
    with tls_broker(tmp_path, valid_from) as (broker, _), connect(agent, broker) as connection:
        wait_for(lambda: "not yet valid" in connection.failure, "the refusal")
        wait_for(lambda: connection.connections, "the connection")
        assert datetime.now(UTC) >= valid_from.replace(microsecond=0)


@pytest.mark.faults
def test_it_connects_again_after_a_reset_during_a_tls_write(agent, tmp_path, monkeypatch):
    with tls_broker(tmp_path, datetime.now(UTC)) as (broker, mosquitto), connect(agent, broker) as connection:
        wait_for(lambda: connection.connections, "the connection")
        send = ssl.SSLSocket.send

        def send_into_a_reset(self, data):
            """paho has just seen the socket ready. The broker dies with data unread, which resets it."""
            monkeypatch.undo()
            mosquitto.process.send_signal(signal.SIGSTOP)
            sent = send(self, data[:1])
            mosquitto.process.kill()
            mosquitto.process.wait()
            return sent + send(self, data[1:])

        monkeypatch.setattr(ssl.SSLSocket, "send", send_into_a_reset)
        connection.publish("elsewhere", b"bid")
        wait_for(lambda: connection.failure, "the loss to be noticed", timeout=20)
        mosquitto.start()
        wait_for(lambda: connection.connections == 2, "the second connection")
        connection.publish(TOPIC, b"fresh")
        assert wait_for(lambda: list(connection.inbox), "the message") == [b"fresh"]


@pytest.mark.faults
def test_any_error_in_pahos_thread_is_logged_and_ends_only_that_connection(agent, mosquitto, caplog):
    with connect(agent, Broker("127.0.0.1", mosquitto.port)) as connection:
        wait_for(lambda: connection.connections, "the connection")
        connection.inbox = None
        connection.publish(TOPIC, b"directive")
        wait_for(lambda: connection.connections == 2, "the second connection")
    assert "no broker: the connection failed: AttributeError" in caplog.text
