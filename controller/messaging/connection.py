"""An MQTT connection that keeps coming back, and says when the broker is silent or refuses a topic."""

import asyncio
import math
import random
import ssl
import time
from collections.abc import Callable, Collection, Hashable

import aiomqtt
import structlog

from controller.files import InputError
from controller.messaging.client import Receiver as Receiver
from controller.messaging.client import connected_client
from controller.messaging.outbox import DISTRUST_SECONDS as DISTRUST_SECONDS
from controller.messaging.outbox import IN_FLIGHT as IN_FLIGHT
from controller.messaging.outbox import SUSPECT_BYTES as SUSPECT_BYTES
from controller.messaging.outbox import Message, Outbox
from controller.settings.model import BrokerSettings

log = structlog.get_logger()

KEEPALIVE_SECONDS = 10
CONNECT_SECONDS = 10
SUBSCRIBE_SECONDS = 30
TOPICS_PER_PACKET = 1000
SILENT_PROBES = 3
"""After so many intervals without a word, the broker no longer counts as answering."""
_PROBE_TOPIC = "airlease/probe"


class _GaveUpError(aiomqtt.MqttError):
    """This end left. The broker did not hang up."""


def tls_context(settings: BrokerSettings) -> ssl.SSLContext | None:
    if settings.ca_file is None:
        return None
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"broker.ca_file: cannot use {settings.ca_file}: {error.strerror}") from None
    try:
        if settings.certificate_file:
            context.load_cert_chain(settings.certificate_file, settings.key_file)
    except OSError as error:
        raise InputError(f"broker.certificate_file and key_file: cannot use them: {error.strerror}") from None
    return context


class Connection:
    def __init__(
        self,
        settings: BrokerSettings,
        topics: Collection[str],
        receive: Receiver,
        on_change: Callable[[bool], None],
        longest_wait_seconds: float,
        probe_seconds: float | None = None,
    ) -> None:
        """Without `probe_seconds`, a half-open link is found only by MQTT's keep-alive."""
        self._settings, self._tls = settings, tls_context(settings)
        self._topics, self._receive, self._on_change = set(topics), receive, on_change
        self._longest_wait_seconds, self._probe_seconds = longest_wait_seconds, probe_seconds
        self._outbox = Outbox(self._dropped)
        self._flushes: dict[asyncio.Event, set[Hashable]] = {}
        self._work, self._topics_changed = asyncio.Event(), asyncio.Event()
        self.connected = False
        self._first_connected_at: float | None = None
        self._connected_at = math.inf
        self._silent_probes = 0
        self.on_dropped: Callable[[], None] = lambda: None
        self.problem: str | None = "not yet connected to the broker"

    @property
    def answering(self) -> bool:
        return self.connected and self._silent_probes < SILENT_PROBES

    @property
    def refusal(self) -> str | None:
        """Set while messages are dropped because the broker hangs up on them."""
        topics = self._outbox.refused(time.monotonic())
        return f"the broker refuses messages on {', '.join(topics[:3])}" if topics else None

    def seconds_since_first_connected(self) -> float:
        return 0.0 if self._first_connected_at is None else time.monotonic() - self._first_connected_at

    def seconds_connected(self) -> float:
        return time.monotonic() - self._connected_at if self.connected else 0.0

    def use_tls(self, context: ssl.SSLContext | None) -> None:
        """From the next connection on. The one that is open stays."""
        self._tls = context

    def set_topics(self, topics: set[str]) -> None:
        if topics != self._topics:
            self._topics = topics
            self._topics_changed.set()

    def publish_state(self, topic: str, payload: bytes, part: int = 0) -> None:
        """Replaces whatever is still waiting for this topic, and waits out a disconnection."""
        self._outbox.put(topic, payload, part)
        self._work.set()

    def publish_event(self, topic: str, payload: bytes, resend: bool = True) -> None:
        """Replaces nothing, and so is dropped while there is no connection.

        Without `resend` it is also dropped if the connection ends before the broker has it.
        """
        if self.connected:
            self._outbox.put(topic, payload, None, resend)
            self._work.set()

    async def flushed(self, seconds: float) -> bool:
        """Whether the broker acknowledged in time all that is waiting now."""
        done, waiting = asyncio.Event(), self._outbox.unacknowledged()
        self._flushes[done] = waiting
        try:
            async with asyncio.timeout(seconds):
                return not waiting or await done.wait()
        except TimeoutError:
            return False
        finally:
            del self._flushes[done]

    async def run(self) -> None:
        wait = shortest = self._longest_wait_seconds / 16
        while True:
            began = time.monotonic()
            try:
                await self._session()
            except (aiomqtt.MqttError, OSError, UnicodeError) as error:
                self._lost(error)
            lasted = time.monotonic() - began > KEEPALIVE_SECONDS
            wait = shortest if lasted else min(2 * wait, self._longest_wait_seconds)
            await asyncio.sleep(wait * random.uniform(0.5, 1))

    async def _session(self) -> None:
        """Ends only with an error: that of the first task to fail."""
        limits = CONNECT_SECONDS, KEEPALIVE_SECONDS
        async with connected_client(self._settings, self._tls, self._take, *limits) as client:
            tasks = [asyncio.create_task(work(client)) for work in (_await_hang_up, self._serve)]
            try:
                await asyncio.gather(*tasks)
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def _serve(self, client: aiomqtt.Client) -> None:
        subscribed = await self._resubscribe(client, set())
        log.info("broker_connected", host=self._settings.host, port=self._settings.port)
        self.connected, self.problem, self._silent_probes = True, None, 0
        self._connected_at = time.monotonic()
        self._first_connected_at = self._first_connected_at or self._connected_at
        self._on_change(True)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._follow_topics(client, subscribed))
                if self._probe_seconds:
                    tasks.create_task(self._watch(client, tasks, self._probe_seconds))
                while True:
                    self._work.clear()
                    while message := self._outbox.take(time.monotonic()):
                        tasks.create_task(self._publish(client, message))
                    await self._work.wait()
        finally:
            self.connected = False
            self._on_change(False)

    def _lost(self, error: BaseException) -> None:
        cause = str(error)
        if message := self._outbox.disconnect(not isinstance(error, _GaveUpError), time.monotonic()):
            cause += f" while {len(message.payload)} bytes were on their way to {message.topic}"
        if (problem := f"the broker is unreachable: {cause}") != self.problem:
            log.warning("broker_unreachable", cause=cause)
        self.problem = problem
        left = self._outbox.unacknowledged()
        for key in set[Hashable]().union(*self._flushes.values()) - left:
            self._settled(key)

    def _take(self, topic: str, payload: bytes, retained: bool) -> None:
        self._heard()
        try:
            self._receive(topic, payload, retained)
        except Exception:  # One message must never cost the connection.
            log.exception("message_handler_failed")

    async def _watch(self, client: aiomqtt.Client, tasks: asyncio.TaskGroup, seconds: float) -> None:
        """Silence is counted in turns, so that a stall of this process is not held against the broker."""
        while self._silent_probes * seconds < max(KEEPALIVE_SECONDS, SILENT_PROBES * seconds):
            await asyncio.sleep(seconds)
            self._silent_probes += 1
            if self._silent_probes == 1:
                tasks.create_task(self._probe(client))
            elif self._silent_probes == SILENT_PROBES:
                self.problem = "the broker has stopped answering"
                log.warning("broker_silent", seconds=SILENT_PROBES * seconds)
        raise _GaveUpError("it has stopped answering")

    async def _probe(self, client: aiomqtt.Client) -> None:
        """aiomqtt has no ping. Every broker acknowledges this, and it needs no permission."""
        await client.unsubscribe(_PROBE_TOPIC)
        self._heard()

    def _heard(self) -> None:
        if self.connected and not self.answering:
            self.problem = None
            log.info("broker_answering")
        self._silent_probes = 0

    async def _follow_topics(self, client: aiomqtt.Client, subscribed: set[str]) -> None:
        while await self._topics_changed.wait():
            subscribed = await self._resubscribe(client, subscribed)

    async def _resubscribe(self, client: aiomqtt.Client, subscribed: set[str]) -> set[str]:
        """Adds before it removes, to miss nothing. All requests go at once: answers queue behind a flood."""
        self._topics_changed.clear()
        wanted = self._topics
        try:
            async with asyncio.timeout(SUBSCRIBE_SECONDS):
                await asyncio.gather(
                    *(_subscribe(client, topics) for topics in _packets(wanted - subscribed)),
                    *map(client.unsubscribe, _packets(subscribed - wanted)),
                )
        except TimeoutError:
            raise _GaveUpError("it did not answer a subscription in time") from None
        return wanted

    async def _publish(self, client: aiomqtt.Client, message: Message) -> None:
        await client.publish(message.topic, message.payload, qos=1)
        self._heard()
        self._outbox.acknowledge(message)
        self._settled(message.key)
        self._work.set()

    def _dropped(self, message: Message) -> None:
        size = len(message.payload)
        event = "message_too_large_for_broker" if size > SUSPECT_BYTES else "message_refused_by_broker"
        log.error(event, topic=message.topic, bytes=size)
        self.on_dropped()
        self._settled(message.key)

    def _settled(self, key: Hashable) -> None:
        for done, waiting in self._flushes.items():
            waiting.discard(key)
            if not waiting:
                done.set()


async def _await_hang_up(client: aiomqtt.Client) -> None:
    try:
        await anext(client.messages)
    except aiomqtt.MqttError as error:
        if getattr(error.__cause__, "rc", None) == "Keep alive timeout":
            raise _GaveUpError("it has stopped answering") from None
        raise aiomqtt.MqttError("it hung up") from None


async def _subscribe(client: aiomqtt.Client, topics: list[str]) -> None:
    codes = await client.subscribe([(topic, 1) for topic in topics])
    if refused := [topic for topic, code in zip(topics, codes, strict=False) if code not in (0, 1)]:
        raise _GaveUpError(f"it refused a subscription to {refused[0]}")


def _packets(topics: set[str]) -> list[list[str]]:
    ordered = sorted(topics)
    return [ordered[n : n + TOPICS_PER_PACKET] for n in range(0, len(ordered), TOPICS_PER_PACKET)]
