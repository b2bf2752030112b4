"""Follows guests' IPv4 and IPv6, each from its route down to the line."""

import re
import socket
from pathlib import Path
from typing import NamedTuple

from ap_agent.interfaces import DeviceError
from ap_agent.routing.devices import Devices
from ap_agent.routing.routes import BITS, Routes


class Way(NamedTuple):
    exits: tuple[str, ...]
    """The devices that guests may be routed to, IPv4's first."""
    lines: tuple[str, ...]
    """The devices whose counters add up to the line's traffic, with no packet counted twice."""


class Tracer:
    """One look at the router. `named` is the owner's wan_interface."""

    def __init__(self, root: Path, named: str | None) -> None:
        self._devices, self._named = Devices(root), named
        self.routes = {family: Routes(root, family) for family in BITS}
        self._ipv4, self._ipv6 = self.routes.values()

    def from_bridge(self, bridge: str) -> Way:
        """Guests need IPv4. Their IPv6 is let out where it may be, and is otherwise no obstacle."""
        ipv4 = self._ipv4.exits_from(bridge)
        if not ipv4 and self._ipv4.own_exit():
            raise DeviceError(f"the router has a default route, but does not route {bridge}'s IPv4 by it")
        for device in ipv4:
            if refusal := self._refusal(device):
                raise DeviceError(refusal)
        if not (ipv4 or self._named):
            raise DeviceError("there is no default route")
        exits = [device for device in (*ipv4, *self._ipv6.exits_from(bridge)) if self._may_carry(device)]
        exits += [self._named] if self._named else []
        if odd := [device for device in exits if not re.fullmatch(r"[\w.@+-]+", device, re.ASCII)]:
            raise DeviceError(f"the name of the interface {odd[0]!r} cannot go into a firewall rule")
        return Way(tuple(dict.fromkeys(exits)), self._lines(exits))

    def from_router(self) -> Way:
        """For guests whose packets travel inside the router's own."""
        exits = [device for routes in self.routes.values() if (device := routes.own_exit())]
        if self._named:
            exits = [*filter(self._is_over_named, exits), self._named]
        if not exits:
            raise DeviceError("there is no default route")
        return Way(tuple(dict.fromkeys(exits)), self._lines(exits))

    def crossed(self, device: str | None) -> list[str]:
        """The device and whatever carries it, or nothing if that cannot be told."""
        try:
            return self._descent(device) if device else []
        except DeviceError:
            return []

    def _descent(self, device: str) -> list[str]:
        """The device, then whatever carries it, as far as the first that is no tunnel."""
        path = [device]
        while (outer := self._devices.outer_family(path[-1])) or self._devices.is_vpn(path[-1]):
            bound = self._devices.bound_to(path[-1]) if outer else None
            found = [bound] if bound else self._carriers(path, [outer] if outer else list(BITS))
            if not found or found[0] in path:
                raise DeviceError(f"cannot tell which line carries {path[-1]}")
            path.append(found[0])
        return path

    def _carriers(self, path: list[str], families: list[socket.AddressFamily]) -> list[str]:
        """The likeliest first."""
        found: list[str | None] = []
        for routes in (self.routes[family] for family in families):
            defaults, pinned = routes.defaults(), routes.pinned() - set(path)
            # A tunnel that takes the default route's place leaves a host route. Any other default is a spare.
            is_replaced = not defaults or defaults[0] in path
            found += [routes.own_exit(), *(pinned if is_replaced and len(pinned) == 1 else ()), *defaults]
        return [device for device in found if device and device not in path]

    def _may_carry(self, device: str) -> bool:
        if device == self._named:
            return True
        return not self._devices.is_vpn(device) and (not self._named or self._is_over_named(device))

    def _is_over_named(self, device: str) -> bool:
        return any(self._named in (each, *self._devices.beneath(each)) for each in self.crossed(device))

    def _refusal(self, device: str) -> str | None:
        if self._may_carry(device):
            return None
        if self._devices.is_vpn(device):
            return f"guests would leave by the VPN {device}: route them past it, or name it as wan_interface"
        # A firewall's marks may send guests to another line or a VPN, and no lookup shows those.
        if self._named and (self._named in self._ipv4.defaults() or self._devices.is_vpn(self._named)):
            return None
        return f"guests would leave by {device}, and wan_interface is {self._named}"

    def _lines(self, exits: list[str]) -> tuple[str, ...]:
        if self._named:
            line = self._descent(self._named)[-1]
            is_vlan = line == self._named and self._devices.bridge_under(line) != line
            return (line if is_vlan else self._uplink_port(line),)
        # The owner's IPv6 loads the line even where guests have none.
        owners = self.crossed(self._ipv6.own_exit())[-1:]
        lines = dict.fromkeys([*(self._descent(device)[-1] for device in exits), *owners])
        lines = dict.fromkeys(map(self._uplink_port, lines))
        if len(lines) == 1:
            return tuple(lines)
        return tuple(line for line in lines if lines.keys().isdisjoint(self._devices.stack(line)[1:]))

    def _uplink_port(self, device: str) -> str:
        """Frames that a bridge passes between WiFi and its uplink are counted only on the port."""
        if (bridge := self._devices.bridge_under(device)) is None:
            return device
        if port := self._devices.port_to(bridge, self._ipv4.next_hop_mac(device)):
            return port
        if not self._devices.has_wifi(bridge):
            return device
        raise DeviceError(f"cannot tell which port of {bridge} leads to the router: name it as wan_interface")
