"""Uvicorn as one task among others in the controller's event loop."""

import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import structlog
import uvicorn
from starlette.types import ASGIApp

from controller.files import InputError

log = structlog.get_logger()

MOST_CONNECTIONS = 256
REQUEST_SECONDS = 10.0
"""How long a caller may take over a request's head."""
CROWDED_REQUEST_SECONDS = 1.0
"""The same, once half of the connections are taken."""


def check_key_pair(section: str, certificate: Path, key: Path) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(f"{section}: cannot use {certificate} with {key}: {error.strerror}") from None


class Server(uvicorn.Server):
    """Binds as it is made, so that a port in use stops start-up with the setting's name."""

    def __init__(
        self, app: ASGIApp, section: str, host: str, port: int, certificate: Path | None, key: Path | None
    ) -> None:
        config = uvicorn.Config(
            app,
            ssl_certfile=certificate,
            ssl_keyfile=key,
            log_config=None,
            log_level="error",
            access_log=False,  # Paths hold customers' ids.
            server_header=False,
            lifespan="off",
            ws="none",
            limit_concurrency=MOST_CONNECTIONS,
            timeout_graceful_shutdown=2,
        )
        super().__init__(config)
        self._section = section
        self._waiting_since: dict[tuple[Any, object], float] = {}
        self._was_full = False
        try:
            config.load()
        except OSError as error:
            raise InputError(f"{section}: cannot use {certificate} with {key}: {error.strerror}") from None
        try:
            self._listener = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
        except OSError as error:
            cause = str(error.strerror).partition(" (")[0]
            raise InputError(f"{section}: cannot listen on {host} port {port}: {cause}") from None
        # Connections inherit it. Without it an answer's body waits 40 ms for its head to be acknowledged.
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def port(self) -> int:
        return int(self._listener.getsockname()[1])

    def use_certificate(self, certificate: Path, key: Path) -> None:
        """For new connections. Try the files with `check_key_pair` first: a bad pair would break the port."""
        assert self.config.ssl is not None
        self.config.ssl.load_cert_chain(certificate, key)

    async def run_until_told(self) -> None:
        await self.serve([self._listener])

    async def on_tick(self, counter: int) -> bool:
        if counter % 5 == 0:
            self._drop_silent_callers(time.monotonic())
        return await super().on_tick(counter)

    def _drop_silent_callers(self, now: float) -> None:
        """Uvicorn would wait for a request for ever, and a line that drops sends no goodbye."""
        callers: list[Any] = list(self.server_state.connections)
        if (is_full := len(callers) >= MOST_CONNECTIONS) and not self._was_full:
            log.warning("http_port_full", section=self._section, connections=len(callers))
        self._was_full = is_full
        self._waiting_since = {
            (caller, caller.cycle): self._waiting_since.get((caller, caller.cycle), now)
            for caller in callers
            if (caller.cycle is None or caller.cycle.response_complete)
            and not caller.transport.get_write_buffer_size()
        }
        seconds = CROWDED_REQUEST_SECONDS if len(callers) > MOST_CONNECTIONS / 2 else REQUEST_SECONDS
        silent = [caller for (caller, _), since in self._waiting_since.items() if now - since > seconds]
        for caller in silent:
            caller.transport.abort()
        if silent:
            log.info("silent_callers_dropped", section=self._section, callers=len(silent))

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # The daemon handles them, and sets `should_exit`.
