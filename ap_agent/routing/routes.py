"""The routes of one address family.

/proc shows only the main table, so where a packet would really go is asked of the kernel, by netlink. That
follows policy rules too, starts no program, and sends no packet.
"""

import socket
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

BITS = {socket.AF_INET: 32, socket.AF_INET6: 128}
_FAR_AWAY = {socket.AF_INET: 0x20010101, socket.AF_INET6: 0x26000001 << 96 | 1}
"""Public addresses that nobody has cause to route specially."""
_REJECT = 0x200
_NEW_ROUTE, _GET_ROUTE, _UNICAST = 24, 26, 1
_DESTINATION, _SOURCE, _IN, _OUT = 1, 2, 3, 4
_HEADERS = struct.Struct("=IHH8xBBB4xB4x")
"""nlmsghdr's length, type and flags, then rtmsg's family, two prefix lengths and type."""


class Route(NamedTuple):
    device: str | None
    """None for a route that refuses."""
    network: int
    length: int
    has_gateway: bool
    metric: int
    gateway: int = 0
    """Only IPv4's."""


class Routes:
    def __init__(self, root: Path, family: socket.AddressFamily) -> None:
        self._root = root
        self._family, self.bits, self._is_live = family, BITS[family], root == Path("/")
        name, parse = ("route", _ipv4) if family == socket.AF_INET else ("ipv6_route", _ipv6)
        routes = []
        for row in table(root, name):
            with suppress(ValueError, IndexError):  # The heading.
                routes.append(parse(row))
        self.main = sorted(routes, key=lambda route: (-route.length, route.metric))
        """In the order of the kernel's preference."""

    def own_exit(self) -> str | None:
        """The router's. OpenWrt's IPv6 routes each name a source, so only the table shows those."""
        far = _FAR_AWAY[self._family]
        matches = (r.device for r in self.main if not (far ^ r.network) >> (self.bits - r.length))
        return (self._ask() if self._is_live else None) or next(matches, None)

    def exits_from(self, bridge: str) -> list[str]:
        """For a host in each of the bridge's networks. While it has none, the router's own exit stands in."""
        hosts = [
            route.network + (1 << self.bits - route.length - 1) - 1
            for route in self.main
            if route.device == bridge and 0 < route.length < self.bits - 2 and not self._is_link_scope(route)
        ]
        found = [self._ask(host, bridge) for host in hosts] if hosts and self._is_live else [self.own_exit()]
        return [device for device in dict.fromkeys(found) if device and device != bridge]

    def defaults(self) -> list[str]:
        return [route.device for route in self.main if route.device and not route.length]

    def next_hop_mac(self, device: str) -> str | None:
        """That of the IPv4 router beyond this device, if ARP has found it."""
        macs = {row[0]: row[3] for row in table(self._root, "arp") if row[-1:] == [device] and len(row) > 3}
        widest_first = sorted(self.main, key=lambda route: (route.length, route.metric))
        hops = (
            socket.inet_ntoa(r.gateway.to_bytes(4)) for r in widest_first if r.device == device and r.gateway
        )
        return macs.get(next(hops, ""))

    def pinned(self) -> set[str]:
        """The devices that lead to single public hosts, as a VPN keeps one for its server."""
        hosts = (route for route in self.main if route.length == self.bits and route.has_gateway)
        return {route.device for route in hosts if route.device and self._is_public(route.network)}

    def _is_link_scope(self, route: Route) -> bool:
        return route.network >> (self.bits - 16) in ((0xA9FE,) if self.bits == 32 else (0xFE80, 0xFF00))

    def _is_public(self, address: int) -> bool:
        if self.bits == 128:
            return address >> 125 == 1
        return not (address >> 24 == 10 or address >> 20 == 0xAC1 or address >> 16 in (0xC0A8, 0xA9FE))

    def _ask(self, source: int = 0, arriving_by: str | None = None) -> str | None:
        size = self.bits // 8
        with suppress(OSError), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
            body = _attribute(_DESTINATION, _FAR_AWAY[self._family].to_bytes(size))
            if arriving_by:
                body += _attribute(_SOURCE, source.to_bytes(size))
                body += _attribute(_IN, struct.pack("=I", socket.if_nametoindex(arriving_by)))
            lengths = (self.bits, self.bits if arriving_by else 0)
            kernel.send(
                _HEADERS.pack(_HEADERS.size + len(body), _GET_ROUTE, 1, self._family, *lengths, 0) + body
            )
            if index := _way_out(kernel.recv(4096, socket.MSG_DONTWAIT)):  # It answers within send().
                return socket.if_indextoname(index)
        return None


def table(root: Path, name: str) -> list[list[str]]:
    """The words of each line of a file in /proc/net."""
    with suppress(OSError):
        return [line.split() for line in (root / "proc/net" / name).read_text(errors="replace").splitlines()]
    return []


def _ipv4(row: list[str]) -> Route:
    refuses = row[0] == "*" or int(row[3], 16) & _REJECT
    network, length = socket.ntohl(int(row[1], 16)), int(row[7], 16).bit_count()
    gateway = socket.ntohl(int(row[2], 16))
    return Route(None if refuses else row[0], network, length, bool(gateway), int(row[6]), gateway)


def _ipv6(row: list[str]) -> Route:
    network, length, gateway, metric, flags = (int(row[n], 16) for n in (0, 1, 4, 5, 8))
    return Route(None if flags & _REJECT else row[9], network, length, bool(gateway), metric)


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("=HH", 4 + len(value), kind) + value


def _way_out(reply: bytes) -> int | None:
    """The index of the device, unless the reply is an error or a route that does not forward."""
    _, kind, *_, route_type = _HEADERS.unpack_from(reply)
    at = _HEADERS.size
    while (kind, route_type) == (_NEW_ROUTE, _UNICAST) and at + 8 <= len(reply):
        length, attribute, value = struct.unpack_from("=HHI", reply, at)
        if attribute == _OUT:
            return int(value)
        at += max(length + 3 & ~3, 4)
    return None
