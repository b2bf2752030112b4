"""One aiomqtt client, from its connection to its end."""

import asyncio
import errno
import logging
import math
import secrets
import socket
import ssl
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import aiomqtt

from controller.settings.model import BrokerSettings

Receiver = Callable[[str, bytes, bool], None]
"""Takes the topic, the payload, and whether the message was retained."""

_GOODBYE_SECONDS = 0.2
_SOCKET_OPTIONS = (
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
    # What an abandoned connection has not sent must not arrive after its successor's messages.
    (socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)),
)


@asynccontextmanager
async def connected_client(
    settings: BrokerSettings,
    tls: ssl.SSLContext | None,
    receive: Receiver,
    connect_seconds: float,
    keepalive_seconds: int,
) -> AsyncIterator[aiomqtt.Client]:
    """Its calls have no time limit. Its `messages` yields nothing, and raises when the connection ends."""

    class Unqueued(asyncio.Queue[aiomqtt.Message]):
        """Hands on each message as it is read, so that a flood backs up in TCP and not in memory."""

        def put_nowait(self, item: aiomqtt.Message) -> None:
            receive(item.topic.value, item.payload, item.retain)

    errors = _LastError()
    client = aiomqtt.Client(
        settings.host,
        settings.port,
        username=settings.username,
        password=settings.password.get_secret_value() if settings.password else None,
        identifier=f"airlease:{secrets.token_hex(6)}",
        tls_context=tls,
        timeout=math.inf,  # On Python 3.11, aiomqtt's own time limits can swallow a cancellation.
        keepalive=keepalive_seconds,
        max_inflight_messages=0,  # The outbox sets the limit.
        queue_type=Unqueued,
        socket_options=_SOCKET_OPTIONS,
        logger=errors.logger,
    )
    # Not `async with`, which leaves the socket open if the broker is slow to answer.
    connecting = asyncio.create_task(client.__aenter__())
    try:
        if not (await asyncio.wait([connecting], timeout=connect_seconds))[0]:
            raise aiomqtt.MqttError(errors.text or "it did not answer in time")
        yield connecting.result()
    finally:
        try:
            with suppress(aiomqtt.MqttError, OSError):
                async with asyncio.timeout(_GOODBYE_SECONDS):
                    await client.__aexit__(None, None, None)
        finally:
            connecting.cancel()


class _LastError(logging.Handler):
    """Why a connection ended before the broker's answer, such as a TLS alert, is told only to the log."""

    def __init__(self) -> None:
        super().__init__()
        self.text = ""
        self.logger = logging.Logger("aiomqtt", logging.ERROR)
        self.logger.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.text = record.getMessage()


def _is_news(record: logging.LogRecord) -> bool:
    """As a connection ends, aiomqtt may watch its closed socket or leave its error unread, and asyncio logs
    a traceback for either. `Connection` has logged the cause already."""
    error = record.exc_info[1] if record.exc_info else None
    closed = isinstance(error, OSError) and error.errno == errno.EBADF and "add_writer" in record.getMessage()
    unread = isinstance(error, aiomqtt.MqttError) and "Future exception was never" in record.getMessage()
    return not (closed or unread)


logging.getLogger("asyncio").addFilter(_is_news)
