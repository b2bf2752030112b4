"""The running controller."""

import asyncio
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import prometheus_client
import structlog

from controller.auction.mechanisms import MECHANISMS
from controller.daemon.reloading import publish_expiry_dates, reload_settings, served_key_pairs
from controller.enrolment.expiry import expiry_dates, expiry_warnings
from controller.enrolment.registrar import Registrar
from controller.exchange.exchange import Exchange
from controller.exchange.metrics import Metrics
from controller.files import InputError
from controller.ledger.storage.database import Ledger
from controller.settings import Settings
from controller.settings.changes import Changes
from controller.settings.model import is_loopback
from controller.web.apps import enrolment_app, operator_app
from controller.web.server import Server

log = structlog.get_logger()


class Controller:
    def __init__(self, settings: Settings, ledger: Ledger, file: Path | None = None) -> None:
        """`file` is where the settings came from, and where a reload reads them."""
        self._settings, self._file = settings, file
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        metrics = Metrics(settings)
        prometheus_client.ProcessCollector(registry=metrics.registry)
        self.exchange = Exchange(settings, ledger, metrics)
        self.exchange.restore_demand()
        publish_expiry_dates(self.exchange)
        self.stop = asyncio.Event()
        http, enrolment, pairs = settings.http, settings.enrolment, served_key_pairs(settings)
        app, files = operator_app(self.exchange, self.reload), (http.certificate_file, http.key_file)
        self._servers = {"http": Server(app, "http", http.host, http.port, *files)}
        if enrolment.public_host:
            registrar = Registrar(enrolment, ledger, settings.ssid.announced(), settings.market.currency)
            self._servers["enrolment"] = Server(
                enrolment_app(registrar), "enrolment", enrolment.host, enrolment.port, *pairs["enrolment"]
            )

    def reload(self) -> Changes:
        """Read the settings and certificates again. If any is bad, it raises and nothing changes."""
        changes = reload_settings(self._file, self.exchange, self._servers)
        self._log_warnings()
        return changes

    def _hang_up(self) -> None:
        with suppress(InputError):  # It is in the log.
            self.reload()

    def _log_warnings(self) -> None:
        for warning in warnings(self.exchange.settings):
            log.warning("setting_warning", detail=warning)

    async def run(self) -> None:
        """Until `stop` is set, as SIGTERM and SIGINT do. SIGHUP reloads."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop.set)
        if self._file:
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._hang_up)
        log.info("started", zones=self._settings.zones, url=self._settings.http.url)
        self._log_warnings()
        async with asyncio.TaskGroup() as tasks:
            for server in self._servers.values():
                tasks.create_task(server.run_until_told())
            await self.exchange.run(self.stop)
            for server in self._servers.values():
                server.should_exit = True
        log.info("stopped")


def warnings(settings: Settings) -> Iterator[str]:
    """Settings that are allowed, but seldom meant."""
    yield from expiry_warnings(expiry_dates(settings), datetime.now(UTC))
    if not MECHANISMS[settings.market.mechanism].truthful:
        yield f"market.mechanism: {settings.market.mechanism} can be gamed; an owner may gain by a false bid"
    if not settings.enrolment.required:
        yield "enrolment.required: is false, so whoever can publish to the broker can bid and be paid"
    elif settings.enrolment.public_host is None:
        yield "enrolment.public_host: is not set, so no AP can enrol or renew here"
    if settings.presence.realms and settings.market.reserve_per_hour is None:
        yield "presence.realms: with no market.reserve_per_hour, an AP is paid for every identity it invents"
    if settings.presence.passphrase and settings.market.reserve_per_hour is None:
        yield "presence.passphrase: with no market.reserve_per_hour, each invented station raises an AP's pay"
    if settings.http.read_token and not (settings.http.certificate_file or is_loopback(settings.http.host)):
        yield "http.certificate_file: is not set, so the tokens cross the network unencrypted"


@contextmanager
def sole_ledger(settings: Settings) -> Iterator[Ledger]:
    """The ledger, up to date, and on SQLite held against a second controller."""
    stall_seconds = max(settings.market.takeover_seconds, 1.0)
    with Ledger(settings.ledger.url.get_secret_value(), stall_seconds) as ledger, ledger.exclusive():
        ledger.migrate(settings.market.currency)
        yield ledger
