"""The router's real radios, uplink and gate, made from its configuration."""

import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ap_agent.config.model import Config, Router
from ap_agent.config.sqm import NoLineYetError
from ap_agent.config.syntax import ConfigError
from ap_agent.daemon import clock
from ap_agent.gate.firewall import Firewall
from ap_agent.gate.selftest import check_guest_path, obstacles
from ap_agent.gate.shaper import UPLOAD_DEVICE
from ap_agent.interfaces import DeviceError, Rates
from ap_agent.measure.household import Household
from ap_agent.measure.ping import Pinger
from ap_agent.measure.uplink import MeasuredUplink
from ap_agent.network import TUNNEL_DEVICE
from ap_agent.radio.bss import LeasedBss
from ap_agent.radio.link import RadioLink

if TYPE_CHECKING:
    from ap_agent.measure.capture import Captured
    from ap_agent.tunnel.gateway import TunnelledGateway

log = logging.getLogger(__name__)

SAMPLE_SECONDS = 1.0


class Equipment:
    def __init__(self, config: Config) -> None:
        router, network = config.router, config.router.network
        self._router = router
        household = Household(network)
        self.radios = [
            LeasedBss(
                name, router.hostapd_folder, network, household, scan=router.scan, probes=router.report_probes
            )
            for name in router.interfaces
        ]
        self.gate = Firewall(network)
        self.gateway = _gateway(router, self.gate) if router.tunnel else None
        self._far_host = router.ping_host or config.broker.broker_host
        pinger = Pinger(self._far_host)
        self.uplink = MeasuredUplink(
            network,
            UPLOAD_DEVICE,
            _first_rate(router),
            router.reserve_percent / 100,
            router.peak_seconds,
            router.max_delay_ms,
            pinger.round_trips_ms,
        )
        self._captured = _capture(router.capture_interface) if router.capture_interface else deque()
        pinger.start()

    def guard_line(self) -> None:
        """Sample the line for ever, and slow guests down as soon as the owner needs it.

        This has a thread to itself, so that the owner never waits on a slow hostapd or a scan.
        """
        rated = self.uplink.devices
        while True:
            self.uplink.sample(now := clock.now())
            if rated != (rated := self.uplink.devices):
                self._rate_line()
            with suppress(DeviceError):  # The next step builds the shaper again, or reports it.
                self.gate.shaper.set_ceiling(self.uplink.spare(now))
            time.sleep(SAMPLE_SECONDS)

    def guard_way(self, first_known: Callable[[], None], changed: Callable[[], None]) -> None:
        """Test a guest's path for ever, on a thread of its own, since that takes seconds."""
        attempt = partial(check_guest_path, self._router.network, self._far_host)
        found = obstacles(attempt, time.sleep) if self._router.self_test else iter([None])
        for turn, self.gate.obstacle in enumerate(found):
            changed()
            if not turn:
                first_known()

    def set_line(self, down_mbps: float | None, up_mbps: float | None) -> None:
        self._router = replace(self._router, down_mbps=down_mbps, up_mbps=up_mbps)
        self._rate_line()

    def audit(self, now: float) -> None:
        for bss in self.radios:
            bss.audit()
        while self._captured:
            mac, signal_dbm, frequency_mhz = self._captured.popleft()
            for bss in self.radios:
                if bss.radio and bss.radio.frequency_mhz == frequency_mhz:
                    bss.probed(mac, signal_dbm, now)

    def _rate_line(self) -> None:
        """SQM's rate is one line's. It holds neither for a spare line, nor before the WAN is known."""
        try:
            self.uplink.line = self._router.line()
        except ConfigError as error:
            self.uplink.line = Rates(0.0, 0.0)
            log.warning("offering nothing: %s", error)


def undo(router: Router) -> None:
    """Shut the leased BSSes, and remove the tunnel, rules and shapers. It needs nothing from the last run."""
    for name in router.interfaces:
        try:
            RadioLink(name, router.hostapd_folder, router.network).shut()
        except DeviceError as error:
            log.warning("could not shut %s: %s", name, error)
    if router.tunnel or router.network.index(TUNNEL_DEVICE) is not None:
        from ap_agent.tunnel import wiring

        try:
            wiring.remove(router.network)
        except DeviceError as error:
            log.warning("could not remove the tunnel: %s", error)
    Firewall(router.network).remove()


def _first_rate(router: Router) -> Rates:
    try:
        return router.line()
    except NoLineYetError:  # At boot the agent may start before the WAN is up.
        return Rates(0.0, 0.0)


def _gateway(router: Router, gate: Firewall) -> "TunnelledGateway":
    from ap_agent.tunnel.gateway import TunnelledGateway

    return TunnelledGateway(router.network, router.state_folder / "tunnel.key", gate)


def _capture(interface: str) -> "deque[Captured]":
    try:
        from ap_agent.measure.capture import Capture
    except ImportError:
        raise ConfigError("capture_interface: needs scapy, which is not installed") from None
    return Capture(interface).requests
