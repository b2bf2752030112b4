"""FreeRADIUS's way to a carrier over TLS."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

import structlog

from controller.files import InputError
from controller.gateway import packets
from controller.gateway.settings import CarrierSettings

log = structlog.get_logger()

IDLE_SECONDS, RETRY_SECONDS = 60, 1.0
"""A connection that is quiet for half of IDLE_SECONDS is probed, and for all of them is dropped."""


class RadSec:
    """Carries FreeRADIUS's datagrams to one carrier over TLS (RFC 6614).

    The TLS client in FreeRADIUS 3.2.1 checks no host name, sends no SNI, and connects while holding a lock
    that every other carrier's requests need.
    """

    def __init__(self, variable: str, carrier: CarrierSettings, link: socket.socket) -> None:
        link.bind(("127.0.0.1", 0))
        link.setblocking(False)
        self.variable, self.port = variable, link.getsockname()[1]
        self._carrier, self._link = carrier, link
        self._queues: dict[tuple[str, int], asyncio.Queue[bytes]] = {}

    async def run(self) -> None:
        """Each of FreeRADIUS's sockets numbers its own packets, and so gets its own connection."""
        async with asyncio.TaskGroup() as group:
            while True:
                packet, sender = await asyncio.get_running_loop().sock_recvfrom(self._link, 4096)
                if sender not in self._queues and _is_ours(sender[1]):
                    self._queues[sender] = asyncio.Queue(1024)
                    group.create_task(self._connect(sender))
                with suppress(KeyError, asyncio.QueueFull):
                    self._queues[sender].put_nowait(packet)

    async def _connect(self, sender: tuple[str, int]) -> None:
        """What is lost with a connection, the AP sends again."""
        carrier = self._carrier
        try:
            async with asyncio.timeout(IDLE_SECONDS / 3):
                opening = asyncio.open_connection(
                    carrier.host, carrier.port or 2083, ssl=radsec_context(carrier)
                )
                reader, writer = await opening
            await _Connection(reader, writer, carrier.shared_secret).run(
                self._queues[sender], lambda packet: self._link.sendto(packet, sender)
            )
            log.info("radsec_closed", realm=carrier.name)
        except (OSError, InputError) as error:
            log.error("radsec_failed", realm=carrier.name, cause=str(error) or "timed out")
            await asyncio.sleep(RETRY_SECONDS)
        finally:
            del self._queues[sender]


class _Connection:
    """One TLS connection, with Status-Server as its watchdog (RFC 6613, section 2.6)."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, secret: str) -> None:
        self._reader, self._writer, self._secret = reader, writer, secret
        self._sent = dict.fromkeys(range(256), b"")
        """The last packet under each identifier, the longest unused first."""
        self._probe = b""
        self._heard = asyncio.Event()

    async def run(self, requests: asyncio.Queue[bytes], deliver: Callable[[bytes], object]) -> None:
        """Returns when the carrier hangs up, and raises OSError if the connection fails."""
        jobs = [asyncio.create_task(j) for j in (self._send(requests), self._receive(deliver), self._watch())]
        try:
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        finally:
            for job in jobs:
                job.cancel()
            self._writer.transport.abort()

    async def _send(self, requests: asyncio.Queue[bytes]) -> None:
        while True:
            packet = await requests.get()
            if packet[1:2] == self._probe[1:2]:
                continue  # The identifier is the watchdog's until the carrier speaks. The AP will ask again.
            if self._sent[packet[1]] != packet:  # Nothing may be repeated on one connection.
                self._write(packet)
                await self._writer.drain()

    async def _receive(self, deliver: Callable[[bytes], object]) -> None:
        with suppress(EOFError):
            while True:
                head = await self._reader.readexactly(4)
                if not 20 <= (length := int.from_bytes(head[2:])) <= 4096:
                    raise OSError("the answer is not RADIUS; check port")
                packet = head + await self._reader.readexactly(length - 4)
                self._heard.set()
                if not (self._probe and packets.answers(packet, self._probe, self._secret)):
                    deliver(packet)
                self._probe = b""

    async def _watch(self) -> None:
        while True:
            if not await self._hears_within(IDLE_SECONDS / 2):
                self._probe = packets.status_server(next(iter(self._sent)), self._secret)
                self._write(self._probe)
                if not await self._hears_within(IDLE_SECONDS / 2):
                    raise OSError("no answer to Status-Server; the next request opens a new connection")

    async def _hears_within(self, seconds: float) -> bool:
        self._heard.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._heard.wait()
        return self._heard.is_set()

    def _write(self, packet: bytes) -> None:
        del self._sent[packet[1]]
        self._sent[packet[1]] = packet
        self._writer.write(packet)


def _is_ours(port: int) -> bool:
    """Whether this user owns that UDP port. No other may speak to a carrier with our certificate."""
    rows = map(str.split, Path("/proc/net/udp").read_text().splitlines()[1:])
    return {int(row[7]) for row in rows if row[1].endswith(f":{port:04X}")} == {os.geteuid()}


def radsec_context(carrier: CarrierSettings) -> ssl.SSLContext:
    """Certificates seldom list addresses, so for a host given as one the authority alone vouches."""
    assert carrier.certificate_file and carrier.key_file
    context = tls_context(
        f"carriers ({carrier.name})", carrier.certificate_file, carrier.key_file, carrier.ca_file
    )
    with suppress(ValueError):
        ip_address(carrier.host)
        context.check_hostname = False
    return context


def tls_context(who: str, certificate: Path, key: Path, authority: Path | None = None) -> ssl.SSLContext:
    for path in filter(None, (certificate, key, authority)):
        try:
            path.read_bytes()
        except OSError as error:
            remedy = "correct the path, or let the gateway's user read it"
            raise InputError(f"{who}: cannot read {path}: {error.strerror}; {remedy}") from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError:
        raise InputError(f"{who}: {certificate} and {key} must be a PEM pair with no passphrase") from None
    try:
        if authority:
            context.load_verify_locations(authority)
    except OSError:
        raise InputError(f"{who}: {authority} must hold a certificate in PEM") from None
    return context
