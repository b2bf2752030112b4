"""The running gateway: every part joined, started, watched and stopped."""

import asyncio
import fcntl
import secrets
import shutil
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial

import prometheus_client
import structlog

from ap_agent.protocol import DHCP_PORT, PROBE_SECONDS
from controller.files import InputError
from controller.gateway import dhcp
from controller.gateway.aaa import aaa_app
from controller.gateway.access import AccessControl
from controller.gateway.accounting import Accounting
from controller.gateway.addresses import Layout
from controller.gateway.kernel import Kernel
from controller.gateway.keys import Keys
from controller.gateway.metrics import GatewayMetrics
from controller.gateway.radius import Radius, Wiring
from controller.gateway.reporter import Reporter
from controller.gateway.settings import GatewaySettings
from controller.gateway.stops import StopSender
from controller.gateway.store import Store
from controller.gateway.tallies import Tallies
from controller.web.server import Server

log = structlog.get_logger()

ROUND_SECONDS, DOOR_SECONDS = 2, 6
"""Between checks that the gateway works, and how long the door stays open after one."""


@contextmanager
def sole_gateway(settings: GatewaySettings) -> Iterator[Store]:
    with closing(Store(settings.state_folder)) as store, (settings.state_folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"state_folder: another gateway is running in {settings.state_folder}") from None
        yield store


class Gateway:
    def __init__(self, settings: GatewaySettings, store: Store) -> None:
        """Whatever can be checked without touching the kernel is checked here."""
        self._settings, self._layout = settings, Layout(settings.tunnel.network)
        prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
        self._metrics = metrics = GatewayMetrics()
        keys = Keys(store)
        self._kernel = Kernel(settings, keys.private_key)
        self._reporter = Reporter(settings, self._kernel, metrics)
        self._access = AccessControl(settings, store, keys, self._kernel, self._reporter.announce)
        register = self._access.register
        self._tallies = Tallies(register, settings.tunnel, keys.public_key)

        secret = secrets.token_hex(16)
        accounting = Accounting(store.radius_sessions(), time.time())
        aaa = aaa_app(
            self._access,
            settings,
            secret,
            lambda result: metrics.sign_ins.labels(result).inc(),
            accounting,
        )
        exposition = prometheus_client.make_asgi_app(metrics.registry)
        self._servers = [
            Server(aaa, "sign-in", "127.0.0.1", 0, None, None),
            Server(exposition, "metrics", settings.metrics.host, settings.metrics.port, None, None),
        ]
        self._folder = folder = settings.state_folder / "radius"
        folder.mkdir(0o700, exist_ok=True)
        identity = (folder.absolute() / "certificate.pem", folder.absolute() / "key.pem")
        metrics.expiry.set(keys.write_server_identity(settings.passpoint.realm, *identity).timestamp())
        url = f"http://127.0.0.1:{self._servers[0].port}/{secret}"
        wiring = Wiring(str(self._layout.gateway), str(self._layout.ap_network), url, *identity)
        self._radius = Radius(settings, wiring, folder)
        self._radius.check()
        self._stops = StopSender(accounting, store, wiring)

        metrics.stops_due.set_function(lambda: len(accounting.stops_due))
        metrics.radius_up.set_function(lambda: self._radius.healthy)
        metrics.peers.set_function(lambda: len(register.links))
        metrics.guests.set_function(lambda: len(register.open))
        metrics.pool_used.labels("aps").set_function(register.ap_pool.share_held)
        metrics.pool_used.labels("guests").set_function(register.guest_pool.share_held)
        metrics.ports_used.set_function(self._access.ports_used)

    async def run(self) -> None:
        """SIGTERM and SIGINT stop it. SIGUSR1 is for a restart: the kernel goes on carrying the guests."""
        signals: asyncio.Queue[signal.Signals] = asyncio.Queue()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
            asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
        with ExitStack() as failed_start:
            if not (adopted := self._kernel.has_interface()):
                failed_start.callback(self._kernel.remove)
            self._kernel.build(self._access.routes())
            listener = self._listen_for_dhcp()
            failed_start.pop_all()
        register = self._access.register
        log.info("started", adopted=adopted, peers=len(register.links), guests=len(register.open))
        with listener:
            received = await self._serve(signals)
        shutil.rmtree(self._folder, ignore_errors=True)
        if received == signal.SIGUSR1:
            self._kernel.shut_door()
        else:
            self._kernel.remove()
        log.info("stopped", guests_kept_online=received == signal.SIGUSR1)

    async def _serve(self, signals: asyncio.Queue[signal.Signals]) -> signal.Signals:
        self._tallies.faltered(time.time())
        async with asyncio.TaskGroup() as group:
            for server in self._servers:
                group.create_task(server.run_until_told())
            reports = self._reporter.run(self._access, self._tallies)
            work = (
                self._radius.run(),
                self._stops.run(),
                self._reporter.broker.run(),
                reports,
                self._keep_house(),
                self._watch_line(),
            )
            tasks = [group.create_task(job) for job in (*work, self._access.run())]
            received = await signals.get()
            await self._access.applied()
            for task in tasks:
                task.cancel()
            for server in self._servers:
                server.should_exit = True
        return received

    async def _keep_house(self) -> None:
        """The APs open their doors only while this finds that a sign-in would work."""
        was_open = False
        while True:
            try:
                await self._access.tidy()
                if is_open := self._radius.healthy and not self._access.fault:
                    await asyncio.to_thread(self._kernel.hold_door_open, DOOR_SECONDS)
            except InputError as error:
                self._access.fail(error)
                is_open = False
            if is_open != was_open:
                log.info("door_opened" if is_open else "door_shut")
            if was_open and not is_open:
                await asyncio.to_thread(self._kernel.shut_door)
            self._metrics.door_open.set(was_open := is_open)
            if not is_open:
                self._tallies.faltered(time.time())
            await asyncio.sleep(ROUND_SECONDS)

    async def _watch_line(self) -> None:
        """Every AP probes all the time, so silence from all of them is the gateway's own outage."""
        packets, heard_at = self._kernel.packets_in(), time.monotonic()
        while True:
            await asyncio.sleep(PROBE_SECONDS / 4)
            if time.monotonic() - heard_at > 2 * PROBE_SECONDS:
                self._tallies.faltered(time.time())
            if packets != (packets := self._kernel.packets_in()):
                heard_at = time.monotonic()

    def _listen_for_dhcp(self) -> socket.socket:
        listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            listener.bind((str(self._layout.gateway), DHCP_PORT))
        except OSError as error:
            listener.close()
            raise InputError(f"cannot listen on UDP {DHCP_PORT} for relayed DHCP: {error.strerror}") from None
        asyncio.get_running_loop().add_reader(listener, self._answer_dhcp, listener)
        return listener

    def _answer_dhcp(self, listener: socket.socket) -> None:
        with suppress(OSError):  # The guest will ask again.
            request, sender = listener.recvfrom(1500)
            address_of = partial(self._access.address_of, self._access.ap_at(sender[0]))
            dns, mtu = self._settings.guests.dns, self._settings.tunnel.mtu
            if reply := dhcp.answer(request, address_of, self._layout, dns, mtu):
                listener.sendto(reply, sender)
