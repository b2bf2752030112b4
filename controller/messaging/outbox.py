"""What waits to be published, in the order of time, and what to do when the broker hangs up on it.

MQTT 3.1.1 gives a broker one way to refuse a message, as too large or not allowed: it hangs up. That looks
just like a link that drops. So what was in flight is sent again one message at a time, and a topic is
blamed only when the broker has hung up on it alone several times running.
"""

import itertools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass

IN_FLIGHT = 100
"""aiomqtt's `publish` takes time in proportion to the number under way."""
HANG_UPS = 3
SUSPECT_BYTES = 16 * 1024
"""No broker has a size limit below this, so a smaller message is refused for its topic."""
FIRST_DISTRUST_SECONDS, DISTRUST_SECONDS = 15, 600
"""How long a refused topic's messages are dropped. It doubles with each refusal, from the first."""
_SIZE_SLACK_BYTES = 512
"""From one epoch to the next, much the same message differs by a few digits."""


@dataclass(frozen=True, slots=True, eq=False)
class Message:
    key: Hashable
    topic: str
    payload: bytes
    resend: bool


@dataclass(slots=True)
class _Suspicion:
    least_bytes: int
    hang_ups: int = 0
    seconds: float = 0.0
    until: float = 0.0


class Outbox:
    def __init__(self, on_dropped: Callable[[Message], None]) -> None:
        self._on_dropped = on_dropped
        self._waiting: OrderedDict[Hashable, Message] = OrderedDict()
        self._in_flight: list[Message] = []
        self._to_send_alone = 0
        self._suspicions: dict[str, _Suspicion] = {}
        self._serials = itertools.count()

    def put(self, topic: str, payload: bytes, part: int | None, resend: bool = True) -> None:
        """It replaces a waiting message with the same topic and part. With no part, it replaces none."""
        key = next(self._serials) if part is None else (topic, part)
        self._waiting.pop(key, None)
        self._waiting[key] = Message(key, topic, payload, resend)

    def unacknowledged(self) -> set[Hashable]:
        return {*self._waiting, *(message.key for message in self._in_flight)}

    def take(self, now: float) -> Message | None:
        """The next message, if one may be sent now."""
        while self._waiting and len(self._in_flight) < IN_FLIGHT:
            message = next(iter(self._waiting.values()))
            suspicion = self._suspicion(message)
            if suspicion and now < suspicion.until:
                self._on_dropped(self._waiting.pop(message.key))
                continue
            if self._in_flight and (self._to_send_alone or suspicion or self._suspicion(self._in_flight[0])):
                return None
            self._in_flight.append(self._waiting.pop(message.key))
            return message
        return None

    def acknowledge(self, message: Message) -> None:
        self._in_flight.remove(message)
        self._to_send_alone = max(0, self._to_send_alone - 1) if self._waiting else 0
        if self._suspicion(message):
            del self._suspicions[message.topic]

    def disconnect(self, hung_up: bool, now: float) -> Message | None:
        """Puts what was in flight back in front. Returns the message that was hung up on, if it was alone."""
        lost, self._in_flight = self._in_flight, []
        for message in reversed(lost):
            if message.key not in self._waiting:
                self._waiting[message.key] = message
                self._waiting.move_to_end(message.key, last=False)
        self._waiting = OrderedDict(item for item in self._waiting.items() if item[1].resend)
        self._to_send_alone = min(max(self._to_send_alone, len(lost)), len(self._waiting))
        if not hung_up or len(lost) != 1:
            return None
        self._blame(lost[0], now)
        return lost[0]

    def refused(self, now: float) -> list[str]:
        """The topics on which messages are being dropped."""
        return [topic for topic, suspicion in self._suspicions.items() if now < suspicion.until]

    def _suspicion(self, message: Message) -> _Suspicion | None:
        suspicion = self._suspicions.get(message.topic)
        return suspicion if suspicion and len(message.payload) >= suspicion.least_bytes else None

    def _blame(self, message: Message, now: float) -> None:
        if (suspicion := self._suspicion(message)) is None:
            size = len(message.payload)
            least_bytes = size - _SIZE_SLACK_BYTES if size > SUSPECT_BYTES else 0
            suspicion = self._suspicions[message.topic] = _Suspicion(least_bytes)
        suspicion.hang_ups += 1
        if suspicion.hang_ups >= HANG_UPS:
            suspicion.seconds = min(2 * suspicion.seconds or FIRST_DISTRUST_SECONDS, DISTRUST_SECONDS)
            suspicion.until = now + suspicion.seconds
