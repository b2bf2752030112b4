"""A bare MQTT 3.1.1 session, clean and at QoS 1, kept only for programs that import it.

Airlease itself does not use it. Use `connection.Connection`, which runs on aiomqtt.
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from typing import cast

Receiver = Callable[[str, bytes, bool], None]
"""Takes the topic, the payload, and whether the message was retained."""

CONNECT, CONNACK, PUBLISH, PUBACK = range(1, 5)
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = range(8, 15)
_RETAINED, _QOS_1, _QOS_2 = 1, 2, 4
_CLEAN, _HAS_PASSWORD, _HAS_USERNAME = 0x02, 0x40, 0x80
_REFUSED = 0x80
_CONNECT_ID = 0
"""No other packet has this identifier."""
_REFUSALS = {
    1: "it does not speak MQTT 3.1.1",
    2: "it refused the client identifier",
    3: "it is not serving",
    4: "bad user name or password",
    5: "not authorised",
}
_PINGS_PER_KEEPALIVE, _SILENT_PINGS = 2, 3


class Session(asyncio.Protocol):
    """Messages are handled as they are read, so that a flood backs up in TCP and not in memory."""

    def __init__(self, receive: Receiver, acknowledged: Callable[[int], None]) -> None:
        self._receive, self._acknowledged = receive, acknowledged
        self._unread = bytearray()
        self._last_id = 0
        self._waiting: dict[int, asyncio.Future[bytes] | None] = {}
        """By identifier, each request that has no answer yet, and each publication."""
        self._silent_pings = 0
        self._cause = "it hung up"
        self._ended = asyncio.Event()

    async def connect(
        self, client: str, username: str | None, password: str | None, keepalive_seconds: int
    ) -> None:
        """MQTT 3.1.1 has no password without a user name."""
        fields, flags = [client], _CLEAN
        if username is not None:
            fields += [username] if password is None else [username, password]
            flags |= _HAS_USERNAME | (0 if password is None else _HAS_PASSWORD)
        header = _string("MQTT") + bytes([4, flags]) + keepalive_seconds.to_bytes(2)
        answer = await self._ask(_CONNECT_ID, _packet(CONNECT, 0, header, *map(_string, fields)))
        if code := answer[0]:
            raise ConnectionError(_REFUSALS.get(code, f"it refused the connection with code {code}"))

    async def subscribe(self, topics: Sequence[str]) -> None:
        number, filters = self._new_id(), (_string(topic) + b"\1" for topic in topics)
        if _REFUSED in await self._ask(number, _packet(SUBSCRIBE, _QOS_1, number.to_bytes(2), *filters)):
            raise ConnectionError("it refused a subscription")

    async def unsubscribe(self, topics: Sequence[str]) -> None:
        number = self._new_id()
        await self._ask(number, _packet(UNSUBSCRIBE, _QOS_1, number.to_bytes(2), *map(_string, topics)))

    def publish(self, messages: Iterable[tuple[str, bytes]]) -> list[int]:
        """Returns the identifiers that will be acknowledged."""
        numbered = [(self._new_id(), *message) for message in messages]
        self._write(_packet(PUBLISH, _QOS_1, _string(t), n.to_bytes(2), body) for n, t, body in numbered)
        return [number for number, _, _ in numbered]

    async def keep_alive(self, keepalive_seconds: float) -> None:
        """Raises ConnectionError when the session ends. Silence is counted in pings, not in seconds, so that
        a stall of this process is not held against the broker."""
        while not self._ended.is_set():
            try:
                async with asyncio.timeout(keepalive_seconds / _PINGS_PER_KEEPALIVE):
                    await self._ended.wait()
            except TimeoutError:
                self._silent_pings += 1
                if self._silent_pings > _SILENT_PINGS:
                    self._hang_up("it has stopped answering")
                self._write([_packet(PINGREQ, 0)])
        raise ConnectionError(self._cause)

    def close(self) -> None:
        self._write([_packet(DISCONNECT, 0)])
        self._hang_up("closed")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._end(str(error or "") or self._cause)

    def data_received(self, data: bytes) -> None:
        self._silent_pings, unread = 0, self._unread
        unread += data
        answers: list[bytes] = []
        start = 0
        try:
            while (span := _body_span(unread, start)) and not self._ended.is_set():
                answers.append(self._take(unread[start], bytes(unread[span[0] : span[1]])))
                start = span[1]
        except ValueError:
            self._hang_up("what it sent is not MQTT 3.1.1")
        del unread[:start]
        self._write(answers)

    def _take(self, first: int, body: bytes) -> bytes:
        """Returns the answer, if the packet needs one."""
        kind, number = first >> 4, int.from_bytes(body[:2])
        if kind == PUBLISH and not first & _QOS_2:
            topic_end = 2 + number
            payload_start = topic_end + 2 if first & _QOS_1 else topic_end
            self._receive(body[2:topic_end].decode(), body[payload_start:], bool(first & _RETAINED))
            return b"\x40\2" + body[topic_end:payload_start] if first & _QOS_1 else b""
        if kind == PUBACK:
            self._waiting.pop(number, None)
            self._acknowledged(number)
        elif kind == CONNACK and len(body) == 2:
            self._answer(_CONNECT_ID, body[1:])
        elif kind in (SUBACK, UNSUBACK):
            self._answer(number, body[2:])
        elif kind != PINGRESP:
            raise ValueError(kind)
        return b""

    async def _ask(self, number: int, packet: bytes) -> bytes:
        if self._ended.is_set():
            raise ConnectionError(self._cause)
        answer = self._waiting[number] = asyncio.Future[bytes]()
        self._write([packet])
        return await answer

    def _answer(self, number: int, body: bytes) -> None:
        if (answer := self._waiting.pop(number, None)) and not answer.done():
            answer.set_result(body)

    def _new_id(self) -> int:
        number = self._last_id % 65_535 + 1
        while number in self._waiting:
            number = number % 65_535 + 1
        self._last_id, self._waiting[number] = number, None
        return number

    def _write(self, packets: Iterable[bytes]) -> None:
        if (data := b"".join(packets)) and not self._transport.is_closing():
            self._transport.write(data)

    def _hang_up(self, cause: str) -> None:
        self._end(cause)
        self._transport.abort()

    def _end(self, cause: str) -> None:
        if not self._ended.is_set():
            self._cause = cause
            self._ended.set()
            for answer in self._waiting.values():
                if answer and not answer.done():
                    answer.set_exception(ConnectionError(cause))


def _string(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded


def _packet(kind: int, flags: int, *parts: bytes) -> bytes:
    header, size = [kind << 4 | flags], sum(map(len, parts))
    while size > 127:
        header.append(size & 127 | 128)
        size >>= 7
    return b"".join((bytes((*header, size)), *parts))


def _body_span(data: bytearray, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends, once all of it has come."""
    size, at = 0, start + 1
    for shift in (0, 7, 14, 21):
        if at >= len(data):
            return None
        size |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            return (at, at + size) if at + size <= len(data) else None
    raise ValueError("a length of over four bytes")
