"""The Gateway of a real router: it keeps the tunnel as the operator names it, and probes through it."""

import logging
import math
import os
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

from ap_agent import dhcp
from ap_agent.daemon import clock
from ap_agent.gate.firewall import Firewall
from ap_agent.gate.forwarding import ping_blocker
from ap_agent.interfaces import DeviceError
from ap_agent.measure.ping import echo
from ap_agent.network import TUNNEL_DEVICE, Network
from ap_agent.programs import run
from ap_agent.protocol import DHCP_PORT, PROBE_SECONDS, Tunnel
from ap_agent.resolver import resolve
from ap_agent.tunnel import wiring
from ap_agent.tunnel.path import Endpoints, MtuSearch
from ap_agent.tunnel.relay import Relay, tunnel_socket

log = logging.getLogger(__name__)

SHUT_AFTER_SECONDS = 2.5 * PROBE_SECONDS
DOWN_AFTER_SECONDS = 4 * PROBE_SECONDS
"""Longer than the gateway takes to call such a silence its own outage, so that none is charged to the AP."""
_REPAIR_SECONDS = 10.0
_NO_LIMIT = 65_535
_REPLIES_UNHEARD = 6
"""More packets between two repairs than handshakes and keepalives account for."""


class TunnelledGateway:
    def __init__(self, network: Network, key_file: Path, gate: Firewall) -> None:
        self._network, self._key_file, self._gate = network, key_file, gate
        self.key = wiring.public_key(key_file)
        self._wanted: Tunnel | None = None
        self._built: tuple[Tunnel, wiring.Addresses] | None = None
        self._fault: str | None = None
        self._endpoints, self._search = Endpoints(), MtuSearch(_NO_LIMIT)
        self._mtu: int | None = None
        self._received: int | None = None
        self._on_change: Callable[[], None] = lambda: None
        self._heard_at = self._open_at = self._repaired_at = -math.inf
        self._closing, self._changing = threading.Event(), threading.Lock()

    def start(self, on_change: Callable[[], None]) -> None:
        relay = Relay(self._network.guest_bridge)
        self._on_change, relay.on_dhcp_reply = on_change, self._note_address
        threading.Thread(target=relay.run, name="relay", daemon=True).start()
        threading.Thread(target=self._keep, args=(relay,), name="tunnel", daemon=True).start()

    def close(self) -> None:
        """After this nothing more is built."""
        with self._changing:
            self._closing.set()

    def follow(self, tunnel: Tunnel) -> None:
        self._wanted = tunnel

    def state(self, now: float) -> Literal["open", "shut", "down"]:
        if now - self._heard_at >= DOWN_AFTER_SECONDS:
            return "down"
        return "open" if now - self._open_at < SHUT_AFTER_SECONDS else "shut"

    def trouble(self, now: float) -> str | None:
        if (state := self.state(now)) != "down":
            return None if state == "open" else "the gateway can sign nobody in just now"
        if (tunnel := self._wanted) is None:
            return "the operator has not named a gateway yet"
        return self._fault or f"no answer from {tunnel.host}, UDP port {tunnel.port}"

    def _keep(self, relay: Relay) -> None:
        last, wait = None, 0.0
        while not self._closing.wait(wait):
            began = clock.now()
            try:
                if self._wanted:
                    self._repair(self._wanted, began)
                if self._built:
                    relay.addresses = self._built[1]
                    self._probe(*self._built)
            except DeviceError as error:
                self._fault = str(error)
            if self._closing.is_set():
                return
            if last != (last := (self.state(now := clock.now()), self.trouble(now))):
                log.log(logging.WARNING if last[1] else logging.INFO, "tunnel: %s", last[1] or "up")
                self._on_change()
            wait = max(0.0, began + PROBE_SECONDS / (1 if self._open_at > began else 2) - clock.now())

    def _repair(self, tunnel: Tunnel, now: float) -> None:
        """Probes do not cross the bridge, so its routes are looked at now and then in any case."""
        if now - self._repaired_at < _REPAIR_SECONDS:
            return
        self._repaired_at, self._fault, is_down = now, None, self.state(now) == "down"
        with self._changing:
            is_whole = self._built and self._built[0] == tunnel and wiring.is_whole(self._network)
            if not (is_whole or self._closing.is_set()):
                self._built, is_down = None, True
                at = wiring.addresses(tunnel, self._network.neighbourhood())
                self._gate.tunnel_addresses = (at.network, at.router)
                wiring.build(self._network, self._key_file, tunnel, at)
                self._built, self._mtu, self._received = (tunnel, at), tunnel.mtu, None
                self._gate.tunnel_mtu = None
        if self._endpoints.current and not is_down:
            if (ceiling := wiring.largest_mtu(tunnel, self._endpoints.current)) != self._search.ceiling:
                self._search = MtuSearch(ceiling)
        elif self._built:
            self._try_again(*self._built)
        self._received = self._network.counter(TUNNEL_DEVICE, "rx_packets") if is_down else None

    def _try_again(self, tunnel: Tunnel, at: wiring.Addresses) -> None:
        received = self._network.counter(TUNNEL_DEVICE, "rx_packets") or 0
        if self._received is not None and received - self._received >= _REPLIES_UNHEARD:
            culprit: str | None = "a firewall on this router"
        elif address := self._endpoints.advance(resolve(tunnel.host)):
            wiring.point_at(tunnel, address)
            self._search, culprit = MtuSearch(wiring.largest_mtu(tunnel, address)), None
        else:
            raise DeviceError(f"cannot look up {tunnel.host}")
        with suppress(DeviceError):  # The gate reports an nft that fails.
            ruleset = run("nft", "-j", "-t", "list", "ruleset")
            culprit = ping_blocker(ruleset, TUNNEL_DEVICE, at.own, at.gateway) or culprit
        if culprit:
            self._fault = (
                f"{culprit} drops the tunnel's packets. Let {at.network} pass on {TUNNEL_DEVICE} and"
                f" {self._network.guest_bridge}, or ask the operator for another network"
            )

    def _probe(self, tunnel: Tunnel, at: wiring.Addresses) -> None:
        self._fit(tunnel)
        if _answers(at, at.door):
            self._heard_at = self._open_at = clock.now()
        elif _answers(at, at.gateway):
            self._heard_at = clock.now()
        else:
            return
        self._endpoints.worked()
        self._ask_for_addresses(at)
        if clock.now() >= self._search.due:
            self._search.observe(_answers(at, at.gateway, self._search.mtu), clock.now())

    def _fit(self, tunnel: Tunnel) -> None:
        if (mtu := min(self._search.mtu, tunnel.mtu)) != self._mtu:
            wiring.set_mtu(mtu)
            log.info("tunnel: packets of up to %d bytes", mtu)
            self._mtu, self._gate.tunnel_mtu = mtu, mtu if mtu < tunnel.mtu else None

    def _ask_for_addresses(self, at: wiring.Addresses) -> None:
        """A guest who has moved here keeps its address and sends no DHCP, so the agent asks in its name."""
        if macs := self._gate.unassigned():
            with (
                tunnel_socket(socket.SOCK_DGRAM, 0, at, (at.gateway, DHCP_PORT)) as server,
                suppress(OSError),
            ):
                server.settimeout(PROBE_SECONDS / 4)
                for mac in macs:
                    server.send(dhcp.discover(bytes.fromhex(mac.replace(":", "")), os.urandom(4)))
                for _ in macs:
                    self._note_address(server.recv(4096))

    def _note_address(self, reply: bytes) -> None:
        if (offer := dhcp.offered(reply)) and self._gate.assign(*offer):
            self._on_change()


def _answers(at: wiring.Addresses, address: str, size: int = 0) -> bool:
    with tunnel_socket(socket.SOCK_RAW, socket.IPPROTO_ICMP, at, (address, 0)) as icmp:
        try:
            echo(icmp, PROBE_SECONDS / 2, size)
        except OSError:
            return False
    return True
