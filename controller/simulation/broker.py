"""An MQTT broker in pure Python, on loopback, so that the demo needs nothing installed."""

import asyncio
import logging
from collections.abc import Callable

from amqtt.broker import Broker


async def run_broker(port: int, ready: Callable[[], None]) -> None:
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    logging.getLogger("transitions").setLevel(logging.CRITICAL)
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Broker(config).start()
    ready()
    await asyncio.Event().wait()
