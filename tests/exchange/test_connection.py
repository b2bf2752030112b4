import asyncio
import subprocess
from contextlib import asynccontextmanager

import pytest
from structlog.testing import capture_logs

from controller.legacy.mqtt import Session
from controller.messaging import connection
from controller.messaging.connection import Connection
from controller.settings.model import BrokerSettings
from tests.support.link import Link
from tests.support.ports import free_port
from tests.support.servers import Mosquitto
from tests.support.system import program


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


@asynccontextmanager
async def running(port, receive=print, probe=None, **settings):
    broker = Connection(BrokerSettings(port=port, **settings), ["t/#"], receive, lambda _: None, 0.05, probe)
    task = asyncio.create_task(broker.run())
    try:
        yield broker
    finally:
        task.cancel()
        await asyncio.wait([task], timeout=30)
    assert task.cancelled()


def test_messages_of_every_length_pass_both_ways_between_it_and_paho(mosquitto, clients):
    # Each side of the three points at which a packet's length takes another byte.
    sizes = [0, *(edge - 8 + n for edge in (128, 128**2, 128**3) for n in range(-1, 2))]
    payloads, paho, heard = (
        [bytes([n]) * size for n, size in enumerate(sizes)],
        clients(mosquitto.port, "é/#"),
        [],
    )
    paho.publish("t/kept", b"old", retain=True)

    async def run():
        async with running(mosquitto.port, lambda *message: heard.append(message)) as broker:
            await until(lambda: broker.connected)
            for payload in payloads:
                broker.publish_event("é/x", payload)
                await asyncio.to_thread(paho.publish, "t/é", payload)
            assert await broker.flushed(60)
            await until(lambda: len(heard) > len(payloads) == len(paho.received))

    asyncio.run(run())
    assert heard == [("t/kept", b"old", True), *(("t/é", payload, False) for payload in payloads)]
    assert paho.received == [("é/x", payload) for payload in payloads]


@pytest.mark.slow
def test_more_messages_than_there_are_identifiers_arrive_in_order(mosquitto):
    heard, sent = [], [b"%d" % n for n in range(70_000)]

    async def run():
        async with running(mosquitto.port, lambda _, payload, __: heard.append(payload)) as broker:
            await until(lambda: broker.connected)
            for payload in sent:
                broker.publish_event("t/x", payload)
            assert await broker.flushed(60)
            await until(lambda: len(heard) == len(sent))

    asyncio.run(run())
    assert heard == sent


def test_the_released_session_still_reads_packets_cut_anywhere():
    class Wire:
        written = b""

        def is_closing(self):
            return False

        def write(self, data):
            self.written += data

    stream = b"\x32\xcd\x01\0\1t\0\7" + b"x" * 200 + b"\xd0\0" + b"\x40\2\1\2" + b"\x31\4\0\1uy"
    for size in range(1, len(stream) + 1):
        heard, acknowledged, wire = [], [], Wire()
        session = Session(lambda *message, heard=heard: heard.append(message), acknowledged.append)
        session.connection_made(wire)
        for start in range(0, len(stream), size):
            session.data_received(stream[start : start + size])
        assert heard == [("t", b"x" * 200, False), ("u", b"y", True)]
        assert (acknowledged, wire.written) == ([258], b"\x40\2\0\7")


def test_a_password_is_sent_and_a_wrong_one_is_named(tmp_path):
    port, passwords = free_port(), tmp_path / "passwords"
    subprocess.run(
        [program("mosquitto_passwd", "mosquitto"), "-c", "-b", passwords, "op", "sésame"], check=True
    )
    mosquitto = Mosquitto(tmp_path, f"listener {port} 127.0.0.1\npassword_file {passwords}\n", port)

    async def run():
        async with running(port, username="op", password="sésame") as broker:
            await until(lambda: broker.connected)
        async with running(port, username="op", password="barley") as broker:
            await until(lambda: broker.problem.endswith("Not authorized"))

    try:
        asyncio.run(run())
    finally:
        mosquitto.stop()


@pytest.mark.parametrize(
    ("greeting", "cause"),
    [
        (b"", "it did not answer in time"),
        (b"HTTP/1.1 400 Bad Request\r\n" + b"Server: something else\r\n" * 30, "it did not answer in time"),
        (b"\x20\2\0\3", "[code:136] Server unavailable"),
        (b"\x20\2\0\0" + b"|\x90\3\0\1\x80", "it refused a subscription to t/#"),
        (b"\x20\2\0\0" + b"|\x90\3\0\1\1", "it has stopped answering"),
    ],
    ids=["mute", "http", "unavailable", "subscription", "frozen"],
)
def test_a_server_that_is_no_working_broker_is_left_with_the_cause(greeting, cause, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.5)
    monkeypatch.setattr(connection, "KEEPALIVE_SECONDS", 1)

    async def serve(reader, writer):
        for answer in greeting.split(b"|"):
            await reader.read(1000)
            writer.write(answer)
        await asyncio.gather(reader.read(), return_exceptions=True)
        writer.close()

    async def run():
        async with (
            await asyncio.start_server(serve, "127.0.0.1") as server,
            running(server.sockets[0].getsockname()[1]) as broker,
        ):
            await until(lambda: broker.problem == f"the broker is unreachable: {cause}")

    asyncio.run(run())


@pytest.fixture
def link(mosquitto):
    with Link(mosquitto.port) as made:
        yield made


def test_a_silent_link_is_reported_before_it_is_given_up_and_may_recover(link):
    async def run():
        async with running(link.port, probe=0.1) as broker:
            await until(lambda: broker.answering)
            link.silence()
            await until(lambda: not broker.answering)
            assert broker.connected and broker.problem == "the broker has stopped answering"
            link.resume()
            await until(lambda: broker.answering)
            assert (broker.problem, link.connections) == (None, 1)

    asyncio.run(run())


def test_what_a_silent_link_lost_is_sent_again_in_the_order_of_time(link, mosquitto, clients):
    listener, sent = clients(mosquitto.port, "out/#"), [b"declared" * 99, b"withdrawn", b"x" * 50]

    async def run():
        async with running(link.port) as broker:
            await until(lambda: broker.connected)
            link.silence()
            broker.publish_event("out/x", b"only true when it was said", resend=False)
            for payload in sent:
                broker.publish_event("out/x", payload)
            await until(lambda: sent[-1] in link.held)
            link.drop()
            assert await broker.flushed(60)
            await until(lambda: len(listener.received) >= len(sent))

    asyncio.run(run())
    assert [payload for _, payload in listener.received] == sent


def test_a_link_that_drops_twice_under_a_large_message_loses_nothing(link, mosquitto, clients):
    listener, sent = clients(mosquitto.port, "out/#"), [bytes([n]) * 25_000 for n in b"abc"]

    async def run():
        async with running(link.port) as broker:
            for payload in sent:
                link.hangs_up_on = lambda data: b"bbbb" in data and link.connections <= 2
                broker.publish_state("out/assignments", payload)
                assert await broker.flushed(60) and broker.refusal is None
            await until(lambda: len(listener.received) >= len(sent))

    asyncio.run(run())
    assert ([payload for _, payload in listener.received], link.connections) == (sent, 3)


def test_a_topic_that_the_broker_hangs_up_on_is_named_and_costs_no_other(link, mosquitto, clients):
    listener, link.hangs_up_on = clients(mosquitto.port, "out/#"), lambda data: b"out/barred" in data

    async def run():
        async with running(link.port) as broker:
            for turn in b"123":
                for topic in ("out/before", "out/barred", "out/after"):
                    broker.publish_state(topic, bytes([turn]))
                assert await broker.flushed(60)
            assert broker.refusal == "the broker refuses messages on out/barred"
            await until(lambda: len(set(listener.received)) == 6)

    with capture_logs() as lines:
        asyncio.run(run())
    assert link.connections <= 5
    assert [line["topic"] for line in lines if line["event"] == "message_refused_by_broker"] == [
        "out/barred"
    ] * 3
