"""The running controller."""

import asyncio
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

import prometheus_client
import structlog

from controller.auction.mechanisms import MECHANISMS
from controller.enrolment.expiry import expiry_dates, expiry_warnings
from controller.enrolment.registrar import Registrar
from controller.exchange.exchange import Exchange
from controller.exchange.metrics import Metrics
from controller.ledger.storage.database import Ledger
from controller.settings import Settings
from controller.settings.model import is_loopback
from controller.web.apps import enrolment_app, operator_app
from controller.web.server import Server

log = structlog.get_logger()


class Controller:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self._settings = settings
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        metrics = Metrics(settings)
        prometheus_client.ProcessCollector(registry=metrics.registry)
        # As they were at start-up: a renewed file is of no use until the restart.
        for name, date in expiry_dates(settings).items():
            metrics.certificate_expiry.labels(name).set(date.timestamp())
        self.exchange = Exchange(settings, ledger, metrics)
        self.stop = asyncio.Event()
        http, enrolment = settings.http, settings.enrolment
        self._servers = [
            Server(
                operator_app(self.exchange),
                "http",
                http.host,
                http.port,
                http.certificate_file,
                http.key_file,
            )
        ]
        if enrolment.public_host:
            registrar = Registrar(enrolment, ledger, settings.ssid.announced(), settings.market.currency)
            files = (
                registrar.keystore.certificate_file("controller"),
                registrar.keystore.key_file("controller"),
            )
            self._servers.append(
                Server(enrolment_app(registrar), "enrolment", enrolment.host, enrolment.port, *files)
            )

    async def run(self) -> None:
        """Until `stop` is set, as SIGTERM and SIGINT do."""
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop.set)
        log.info("started", zones=self._settings.zones, url=self._settings.http.url)
        for warning in warnings(self._settings):
            log.warning("setting_warning", detail=warning)
        async with asyncio.TaskGroup() as tasks:
            for server in self._servers:
                tasks.create_task(server.run_until_told())
            await self.exchange.run(self.stop)
            for server in self._servers:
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
