"""The Gate of a real router."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress

from ap_agent.gate import addresses, rules
from ap_agent.gate.shaper import Shaper
from ap_agent.interfaces import DeviceError, Passage, Rates, Traffic
from ap_agent.network import RETRACE_SECONDS, Network
from ap_agent.programs import run

log = logging.getLogger(__name__)

OFFLOAD = "flow offloading is on, which hides traffic from the counters and carries guests past the shaper"

_RECOUNT_SECONDS = 1.0
_COUNT_SECONDS = 4.0
_AUDIT_SECONDS = 14.0


def listing(*what: str) -> rules.Listing:
    return rules.parse_listing(run("nft", "-j", "list", *what))


class Firewall:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.shaper = Shaper(network)
        self.tunnel_addresses: tuple[str | None, str | None] = (None, None)
        """The network and its router, once the operator has named them."""
        self.tunnel_mtu: int | None = None
        """Set while it is less than the operator's."""
        self.obstacle: str | None = None
        """What a guest would lack. While there is one, nobody passes."""
        self._installed: str | None = None
        self._routed = (-math.inf, "")
        self._admitted: tuple[frozenset[str], float] | None = None
        self._claims: set[addresses.Claim] = set()
        self._assigned: dict[str, str] = {}
        self._bound: dict[str, str] = {}
        self._offloaded = False
        self._counted_at = self._audited_at = -math.inf
        self._counters: dict[tuple[str, str], int] = {}
        self._carried: dict[str, Traffic] = {}

    def set_passage(self, passage: Passage, now: float) -> None:
        network = self._network
        network.guest_ports()
        if network.tunnelled:
            script = rules.install_tunnelled(network.guest_bridge, *self.tunnel_addresses, self.tunnel_mtu)
        else:
            script = self._routed_rules(now)
        if now - self._counted_at >= _COUNT_SECONDS or script != self._installed:
            self._count(now)
        if now - self._audited_at >= _AUDIT_SECONDS:
            self._offloaded, self._audited_at = listing("flowtables").offloads_flows, now
            self._own_table("inet")
            self.shaper.audit()
        if script != self._installed:
            run("nft", "-f", "-", script=script)
            self._installed, self._admitted, self._counters = script, None, {}
            self._claims, self._bound = set(), {}
        if obstacle := OFFLOAD if self._offloaded else self.obstacle:
            self._admit(Passage(), now)
            raise DeviceError(obstacle)
        self.shaper.set_rates(Rates(passage.down_mbps, passage.up_mbps))
        self._admit(passage, now)
        self._bind(passage.macs)

    def unassigned(self) -> frozenset[str]:
        """The admitted stations whose address the gateway has not named. Any thread may ask."""
        admitted = self._admitted
        return admitted[0].difference(self._assigned.copy()) if admitted else frozenset()

    def assign(self, mac: str, address: str) -> bool:
        """The gateway's word, from any thread. True if it is news, which the next step applies."""
        admitted = self._admitted
        if not (admitted and mac in admitted[0]) or self._assigned.get(mac) == address:
            return False
        self._assigned[mac] = address
        return True

    def carried(self, now: float) -> Mapping[str, Traffic]:
        if now - self._counted_at >= _RECOUNT_SECONDS:
            self._count(now)
        carried, self._carried = self._carried, {}
        return carried

    def remove(self) -> None:
        self._installed = None
        run("nft", "-f", "-", script=rules.REMOVE)
        try:
            self._network.guest_ports()
        except DeviceError:
            if self._network.index(self._network.guest_bridge) is not None:
                return  # The bridge is the owner's, and so are its qdiscs.
        self.shaper.remove()

    def _routed_rules(self, now: float) -> str:
        if now - self._routed[0] >= RETRACE_SECONDS:
            network = self._network
            script = rules.install(network.guest_bridge, network.exits(), network.upstream_prefixes())
            self._routed = (now, script)
        return self._routed[1]

    def _admit(self, passage: Passage, now: float) -> None:
        if (passage.macs, passage.until) != self._admitted:
            self._amend(rules.admit(passage.macs, passage.until - now))
            self._admitted = (passage.macs, passage.until)

    def _bind(self, admitted: frozenset[str]) -> None:
        for mac in self._assigned.copy().keys() - admitted:
            del self._assigned[mac]
        assigned = self._assigned.copy()
        wanted = addresses.rightful(self._claims, admitted, assigned)
        if (wanted, assigned) != (self._claims, self._bound):
            self._amend(addresses.correction(self._claims, wanted, assigned))
            self._claims, self._bound = wanted, assigned

    def _amend(self, script: str) -> None:
        try:
            run("nft", "-f", "-", script=script)
        except DeviceError:
            self._installed = None
            raise

    def _own_table(self, family: str) -> rules.Listing | None:
        """Restarting a firewall deletes every table, this one too. It is then made again."""
        if self._installed:
            with suppress(DeviceError):
                text = run("nft", "-j", "list", "table", family, "airlease")
                if (table := rules.parse_listing(text)).rules:
                    if family == "bridge":
                        self._claims = rules.parse_claims(text)
                    return table
            log.warning("the agent's nftables rules have gone; putting them back")
            self._installed = None
        return None

    def _count(self, now: float) -> None:
        self._counted_at = now
        if (table := self._own_table("bridge")) is None:
            return
        last, self._counters = self._counters, table.counters
        for (name, mac), count in table.counters.items():
            before = last.get((name, mac), 0)
            # These counters have 64 bits, so a fall can only be an entry that expired and began again.
            if rise := count - before if count >= before else count:
                down, up = self._carried.get(mac, (0, 0))
                self._carried[mac] = (
                    Traffic(down + rise, up) if name == "received" else Traffic(down, up + rise)
                )
