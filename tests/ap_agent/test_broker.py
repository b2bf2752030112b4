"""The agent's connection, against a real Mosquitto."""

import gc
import signal
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from paho.mqtt.publish import single

from ap_agent.config.model import Broker
from ap_agent.daemon.broker import MOST_QUEUED, Attempt, Connection, next_backoff
from controller.simulation.demo import free_port
from tests.support.servers import Mosquitto
from tests.support.system import wait_for

TOPIC = "airlease/v1/city/ap/home/directive"


def connect(broker):
    connection = Connection(broker, "home", TOPIC, threading.Event().set)
    connection.start()
    return closing(connection)


def test_a_retained_directive_is_ignored(mosquitto):
    single(TOPIC, b"old", qos=1, retain=True, hostname="127.0.0.1", port=mosquitto.port)
    with connect(Broker("127.0.0.1", mosquitto.port)) as connection:
        wait_for(lambda: connection.connections, "the connection")
        connection.publish(TOPIC, b"new")
        assert wait_for(lambda: list(connection.inbox), "the message") == [b"new"]


def test_it_subscribes_again_after_the_broker_restarts(mosquitto):
    with connect(Broker("127.0.0.1", mosquitto.port)) as connection:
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


def test_spent_clients_leave_no_socket_open(mosquitto):
    before = psutil.Process().num_fds()
    gc.disable()
    try:
        for _ in range(10):
            with closing(Attempt(Broker("127.0.0.1", mosquitto.port), "home", TOPIC, print)) as attempt:
                assert attempt.open()
        del attempt
        wait_for(lambda: psutil.Process().num_fds() <= before, "the sockets to close", timeout=20)
    finally:
        gc.enable()


def test_a_frozen_broker_cannot_make_the_queue_grow(mosquitto):
    with closing(Attempt(Broker("127.0.0.1", mosquitto.port), "home", TOPIC, print)) as attempt:
        assert attempt.open()
        mosquitto.process.send_signal(signal.SIGSTOP)
        try:
            queued = sum(attempt.client.publish("elsewhere", b"bid", qos=1).rc == 0 for _ in range(500))
        finally:
            mosquitto.process.send_signal(signal.SIGCONT)
    assert queued <= 2 * MOST_QUEUED


@pytest.mark.security
def test_tls_is_tried_again_until_the_certificate_has_become_valid(tmp_path):
    """As it does on a router, when NTP brings the clock forward."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "broker")])
    valid_from = datetime.now(UTC) + timedelta(seconds=4)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, valid_from, valid_from + timedelta(days=1)
    )
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
    )
    pem, port = tmp_path / "broker.pem", free_port()
    pem.write_bytes(
        builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
        + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )
    listener = f"listener {port} 127.0.0.1\nallow_anonymous true\ncertfile {pem}\nkeyfile {pem}\n"
    mosquitto = Mosquitto(tmp_path, listener, port)
    try:
        with connect(Broker("127.0.0.1", port, ca_file=pem)) as connection:
            wait_for(lambda: "not yet valid" in connection.failure, "the refusal")
            wait_for(lambda: connection.connections, "the connection")
            assert datetime.now(UTC) >= valid_from.replace(microsecond=0)
    finally:
        mosquitto.stop()
