"""The daemon: one thread that waits for something to happen, and then steps the core."""

import logging
import os
import random
import select
import signal
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ap_agent import enrolment
from ap_agent.agent import Agent, Message
from ap_agent.config import model
from ap_agent.config.sqm import NoLineYetError
from ap_agent.config.syntax import ConfigError
from ap_agent.daemon import clock, status
from ap_agent.daemon.broker import Connection
from ap_agent.daemon.checkup import Checkup, platform
from ap_agent.daemon.console import Console, sole_agent
from ap_agent.daemon.equipment import SAMPLE_SECONDS, Equipment, undo
from ap_agent.daemon.state import FileStore, remember_pause
from ap_agent.daemon.watchdog import Watchdog
from ap_agent.interfaces import DeviceError
from ap_agent.radio.backend import TransitionAnswer

log = logging.getLogger(__name__)

AUDIT_SECONDS = 5.0
_RENEWAL_SECONDS = 3600.0


class Daemon:
    def __init__(self, file: Path) -> None:
        self._file, self._config = file, model.load(file)
        config = self._config
        self._dead_threads: list[str] = []
        threading.excepthook = self._thread_died
        self._watchdog = Watchdog(clock.now(), jitter=random.uniform(1, 1.5))
        self._equipment = equipment = Equipment(config)
        store = FileStore(config.router.state_folder)
        parts = (equipment.radios, equipment.uplink, equipment.gate, store)
        self._agent = Agent(config.settings, *parts, now=clock.now(), gateway=equipment.gateway)
        self._agent.platform, self._checkup = platform(), Checkup(file)
        for radio in equipment.radios:
            radio.on_rival = self._agent.heard_of_rival
        self._alarm, self._alarm_bell = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._broker = Connection(config.broker, config.settings.ap, self._agent.directive_topic, self._wake)
        self._paused = config.router.pause_file.exists()
        self._signals: list[int] = []
        self._connections = 0
        self._audit_due = 0.0

    def run(self) -> None:
        """Until SIGTERM or SIGINT. SIGHUP reads the owner's terms again.

        A fault that a restart may mend is raised as a DeviceError, once guests are released and all is tidy.
        """
        router = self._config.router
        signal.set_wakeup_fd(self._alarm_bell, warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda received, _: self._signals.append(received))
        with (
            sole_agent(router.run_folder),
            closing(Console(router.run_folder)) as console,
            ExitStack() as tidy,
        ):
            log.info("starting as %s in zone %s", self._agent.settings.ap, self._agent.settings.zone)
            threading.Thread(target=self._renew_certificate, name="renewal", daemon=True).start()
            tidy.callback(undo, router)
            if gateway := self._equipment.gateway:
                tidy.callback(gateway.close)
                gateway.start(self._stir)
            tidy.callback(self._broker.close)
            tidy.callback(lambda: self._publish(self._agent.stop(clock.now())))
            threading.Thread(target=self._equipment.guard_line, name="line", daemon=True).start()
            self._apply_terms()
            time.sleep(1.5 * SAMPLE_SECONDS)  # Until the second sample there is no spare rate to bid.
            calls = (self._broker.start, self._stir)  # No bid leaves before a guest's way has been tried.
            threading.Thread(target=self._equipment.guard_way, args=calls, name="way", daemon=True).start()
            threading.Thread(target=self._checkup.run, name="checkup", daemon=True).start()
            while self._heed_signals():
                self._turn(console)
                self._keep_watch(clock.now())
        log.info("stopped")

    def _turn(self, console: Console) -> None:
        radios = {fd: radio for radio in self._equipment.radios if (fd := radio.fileno()) is not None}
        timeout = max(min(self._step_due(), self._audit_due) - clock.now(), 0)
        ready = select.select([self._alarm, console.socket.fileno(), *radios], [], [], timeout)[0]
        now = clock.now()
        if stirred := now >= self._audit_due:
            self._audit_due = now + AUDIT_SECONDS
            self._equipment.audit(now)
        if self._alarm in ready:
            os.read(self._alarm, 4096)
        for fd in radios.keys() & ready:
            for event in radios[fd].listen(now):
                stirred = True
                if isinstance(event, TransitionAnswer):
                    self._agent.transition_answered(*event)
        if self._connections != self._broker.connections:
            self._connections = self._broker.connections
            self._agent.connected(now)
        while self._broker.inbox:
            if self._agent.receive(self._broker.inbox.popleft(), now):
                self._watchdog.heard(now)
        if stirred or now >= self._step_due():
            self._step()
        if console.socket.fileno() in ready:
            console.serve(self._answer)

    def _keep_watch(self, now: float) -> None:
        if self._dead_threads:
            raise DeviceError(f"the {self._dead_threads[0]} thread died, so the agent must be restarted")
        unsettled = self._agent.has_accounts and not self._broker.is_stuck
        interval = max(self._agent.epoch_seconds, self._agent.idle_seconds)
        if remedy := self._watchdog.remedy(now, interval, unsettled):
            silence = f"nothing from the operator for {self._watchdog.silent_seconds(now):.0f} s"
            if remedy == "reconnect":
                log.warning("%s; connecting again", silence)
                self._broker.reconnect()
            elif self._could_start_again():
                raise DeviceError(f"{silence}, so the agent must be restarted")

    def _could_start_again(self) -> bool:
        """With a mistake in its file, this agent can run on its last good settings, and the next cannot."""
        try:
            router = model.load(self._file).router
            with suppress(NoLineYetError):
                router.line()
        except (ConfigError, enrolment.EnrolmentError):
            return False
        return True

    def _thread_died(self, death: threading.ExceptHookArgs) -> None:
        name = death.thread.name if death.thread else "unnamed"
        log.error("the %s thread died", name, exc_info=death.exc_value)
        self._dead_threads.append(name)

    def _step_due(self) -> float:
        return min([self._agent.next_step, *(radio.due for radio in self._equipment.radios)])

    def _step(self) -> None:
        agent, wall = self._agent, clock.wall()
        agent.failing_checks = self._checkup.failing
        self._publish(agent.step(clock.now(), wall))
        faults = {*agent.unmeasured, *agent.enforcer.faults}
        self._checkup.note((faults, self._equipment.uplink.line, wall is None, self._config))
        self._broker.epoch_seconds = self._agent.epoch_seconds
        for radio in self._equipment.radios:
            with suppress(DeviceError):  # The step has reported a radio that is down.
                radio.ask_for_beacons(clock.now())

    def _publish(self, messages: list[Message]) -> None:
        for message in messages:
            if message.topic.endswith("/bid"):
                self._agent.bid_leaves(clock.now())
            self._broker.publish(*message)

    def _heed_signals(self) -> bool:
        while self._signals:
            if self._signals.pop() != signal.SIGHUP:
                return False
            self._reload()
        return True

    def _answer(self, word: str) -> dict[str, Any]:
        note = None
        if word == "reload":
            note = self._reload()
        elif word in ("pause", "resume"):
            self._paused = word == "pause"
            self._apply_terms()
            if self._agent.settings.paused and not self._paused:
                note = f"{self._file} also says paused"
            try:
                remember_pause(self._config.router, self._paused)
            except OSError as error:
                note = f"this will not outlast a restart: {error}"
        gateway, now = self._equipment.gateway, clock.now()
        tunnel = gateway and {"state": gateway.state(now), "trouble": gateway.trouble(now)}
        snapshot = status.snapshot(self._agent, self._broker.failure, now, clock.wall())
        snapshot |= {"tunnel": tunnel, "silent_seconds": self._watchdog.silent_seconds(now)}
        return {**snapshot, "rows": status.as_rows(snapshot), "note": note}

    def _reload(self) -> str | None:
        """Apply the owner's terms at once, and say what could not be applied."""
        try:
            read = model.load(self._file)
        except (ConfigError, enrolment.EnrolmentError) as error:
            note: str | None = f"the last good settings stay in force: {error}"
        else:
            settings = replace(read.settings, ap=self._config.settings.ap, zone=self._config.settings.zone)
            line = read.router.down_mbps, read.router.up_mbps
            router = replace(self._config.router, down_mbps=line[0], up_mbps=line[1])
            self._config = replace(self._config, settings=settings, router=router)
            self._equipment.set_line(*line)
            self._apply_terms()
            note = None if read == self._config else "prices and limits are applied; the rest needs a restart"
        log.log(logging.WARNING if note else logging.INFO, "%s", note or "settings read again")
        return note

    def _apply_terms(self) -> None:
        settings = self._config.settings
        self._agent.settings = replace(settings, paused=settings.paused or self._paused)
        self._step()

    def _renew_certificate(self) -> None:
        time.sleep(random.uniform(0, 60))
        while True:
            try:
                folder = self._config.router.identity_folder
                if enrolment.load(folder) and enrolment.renew_if_due(folder):
                    log.info("renewed the certificate")
                    self._broker.reconnect()
            except enrolment.EnrolmentError as error:
                log.warning("could not renew the certificate: %s", error)
            time.sleep(_RENEWAL_SECONDS * random.uniform(0.8, 1.2))

    def _stir(self) -> None:
        """From another thread: look at everything again now."""
        self._audit_due = 0.0
        self._wake()

    def _wake(self) -> None:
        with suppress(BlockingIOError):  # A full pipe wakes the loop just as well.
            os.write(self._alarm_bell, b"!")
