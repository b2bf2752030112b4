"""The connection to the MQTT broker, on paho-mqtt 1.6 or 2."""

import logging
import math
import random
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import paho.mqtt.client as mqtt

from ap_agent.config.model import Broker
from ap_agent.protocol import MAX_MESSAGE_BYTES

log = logging.getLogger(__name__)

MOST_QUEUED = 32
_KEEPALIVE_SECONDS = 30
_PATIENCE_SECONDS = 20
_STUCK_SECONDS = 600
_FIRST_BACKOFF_SECONDS, _LONGEST_BACKOFF_SECONDS = 0.5, 10.0


def next_backoff(seconds: float, epoch_seconds: float) -> float:
    """With a third of an epoch, a bid and a close, service follows the broker within two epochs."""
    return max(_FIRST_BACKOFF_SECONDS, min(2 * seconds, epoch_seconds / 3, _LONGEST_BACKOFF_SECONDS))


class _Client(mqtt.Client):
    """paho lets some errors end its thread, with no call to `on_disconnect`: in 1.6, TLS's on a write."""

    on_stop: Callable[[str | None], None] | None = None

    def loop_forever(self, *arguments: Any, **options: Any) -> Any:
        failure = None
        try:
            super().loop_forever(*arguments, **options)
        except Exception as error:
            failure = f"the connection failed: {type(error).__name__}: {error}"
        if on_stop := self.on_stop:
            on_stop(failure)


class Attempt:
    """One client, used for one connection. A client that has timed out cannot be trusted with another."""

    def __init__(self, broker: Broker, client_id: str, topic: str, deliver: Callable[[bytes], None]) -> None:
        self._broker, self._topic, self._deliver = broker, topic, deliver
        self._settled = threading.Event()
        self.ended = threading.Event()
        self.failure: str | None = "the broker did not answer"
        # Version 2 wants its callback API named. The callbacks read only what both versions pass alike.
        version: Any = getattr(mqtt, "CallbackAPIVersion", None)
        options: Any = {"callback_api_version": version.VERSION2} if version else {}
        self.client = _Client(client_id=client_id, reconnect_on_failure=False, **options)
        self.client.max_queued_messages_set(MOST_QUEUED)
        self.client.on_connect = self._on_connect
        self.client.on_subscribe = self._on_subscribe
        self.client.on_message = self._on_message
        self.client.on_disconnect = self._on_disconnect
        self.client.on_stop = self._on_stop

    def open(self) -> bool:
        """Connect and subscribe, or leave the reason in `failure`."""
        broker = self._broker
        try:
            if broker.ca_file:
                context = ssl.create_default_context(cafile=broker.ca_file)
                if broker.certificate_file:
                    context.load_cert_chain(broker.certificate_file, broker.key_file)
                self.client.tls_set_context(context)
            self.client.connect(broker.broker_host, broker.port, _KEEPALIVE_SECONDS)
        except ssl.SSLCertVerificationError as error:
            self.failure = f"the broker's certificate was refused: {error.verify_message}"
        except (OSError, ValueError) as error:
            self.failure = str(error)
        else:
            self.client.loop_start()
            self._settled.wait(_PATIENCE_SECONDS)
        return self.failure is None

    def close(self) -> None:
        with suppress(OSError):  # Before its thread has started, paho writes from this one.
            self.client.disconnect()
        # paho closes its last sockets only when the client is freed, which these references would put off.
        self.client.on_connect = self.client.on_subscribe = None
        self.client.on_message = self.client.on_disconnect = self.client.on_stop = None
        self.ended.set()

    def _on_connect(self, client: mqtt.Client, _userdata: Any, _flags: Any, reason: Any, *_: Any) -> None:
        if reason == 0:
            client.subscribe(self._topic, qos=1)
        else:
            self._settle(f"the broker refused the connection ({reason})")

    def _on_subscribe(self, _client: Any, _userdata: Any, _mid: int, granted: Any, *_: Any) -> None:
        self._settle(None if granted[0] < 128 else "the broker refused the subscription")

    def _on_message(self, _client: Any, _userdata: Any, message: mqtt.MQTTMessage) -> None:
        # A retained directive is by its nature an old one.
        if not message.retain and len(message.payload) <= MAX_MESSAGE_BYTES:
            self._deliver(bytes(message.payload))

    def _on_disconnect(self, *_: Any) -> None:
        self._settle("the broker closed the connection")
        self.ended.set()

    def _on_stop(self, failure: str | None) -> None:
        self._settle(failure or "the broker closed the connection")
        self.failure = self.failure or failure
        self.ended.set()

    def _settle(self, failure: str | None) -> None:
        if not self._settled.is_set():
            self.failure = failure
            self._settled.set()


class Connection:
    """Keeps trying, on a thread of its own. That also covers TLS failing until the clock has been set."""

    def __init__(self, broker: Broker, ap: str, topic: str, wake: Callable[[], None]) -> None:
        self._broker, self._ap, self._topic, self._wake = broker, ap, topic, wake
        self._live: Attempt | None = None
        self._closing = threading.Event()
        self._last_sent: mqtt.MQTTMessageInfo | None = None
        self.inbox: deque[bytes] = deque(maxlen=MOST_QUEUED)
        self.connections = 0
        """How many have been made."""
        self._tried_at = time.monotonic()
        self.failure: str | None = "connecting"
        self.epoch_seconds = math.inf
        """The market's, for its owner to keep up to date."""

    @property
    def is_stuck(self) -> bool:
        """It has no connection, and has stopped trying for one."""
        return self._live is None and time.monotonic() - self._tried_at > _STUCK_SECONDS

    def start(self) -> None:
        threading.Thread(target=self._run, name="broker", daemon=True).start()

    def publish(self, topic: str, payload: bytes) -> None:
        """With no broker the message is dropped. The next bid and report say all that it did."""
        if live := self._live:
            self._last_sent = live.client.publish(topic, payload, qos=1)

    def reconnect(self) -> None:
        if live := self._live:
            live.close()

    def close(self) -> None:
        self._closing.set()
        if self._live and self._last_sent:
            with suppress(ValueError, RuntimeError):  # It was never queued.
                self._last_sent.wait_for_publish(2)
        self.reconnect()

    def _run(self) -> None:
        backoff = _FIRST_BACKOFF_SECONDS
        while not self._closing.is_set():
            attempt = Attempt(self._broker, self._ap, self._topic, self._deliver)
            if attempt.open():
                log.info("connected to the broker")
                began = time.monotonic()
                self._live, self.failure = attempt, None
                self.connections += 1
                self._wake()
                attempt.ended.wait()
                self._tried_at, self._live = time.monotonic(), None
                # A broker that accepts and then drops at once is no reason to hurry back.
                if time.monotonic() - began > backoff:
                    backoff = _FIRST_BACKOFF_SECONDS
            attempt.close()
            failure = attempt.failure or "the connection was lost"
            if failure != self.failure and not self._closing.is_set():
                log.warning("no broker: %s", failure)
            self.failure = failure
            self._tried_at = time.monotonic()
            self._closing.wait(random.uniform(backoff / 2, backoff))
            backoff = next_backoff(backoff, self.epoch_seconds)

    def _deliver(self, payload: bytes) -> None:
        self.inbox.append(payload)
        self._wake()
