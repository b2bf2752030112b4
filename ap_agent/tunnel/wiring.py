"""The tunnel's device, addresses and routes.

The routes sit in a table of their own, which only guests' packets and the tunnel's two addresses consult. So
the owner's routing is untouched, even where its provider uses the same network.
"""

import ipaddress
import re
import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ap_agent.flash import write_whole
from ap_agent.interfaces import DeviceError
from ap_agent.network import TUNNEL_DEVICE, Network
from ap_agent.programs import run
from ap_agent.protocol import DOOR_HOST, GATEWAY_HOST, KEY_PATTERN, ROUTER_HOST, Tunnel
from ap_agent.resolver import family_of

ROUTER_MAC = "02:a1:00:00:00:01"
"""The same at every AP, so that a guest's ARP entry outlives a move."""
_TABLE, _FIRST_RULE, _RULES = 161, 161, 5
_ROUTE_MTU = {socket.AF_INET: (socket.IPPROTO_IP, 14, 60), socket.AF_INET6: (socket.IPPROTO_IPV6, 24, 80)}
"""IP_MTU and IPV6_MTU, each with the bytes that IP, UDP and WireGuard add."""
_HOMELY_MASK = 0xFFFF0000
"""A wider route is a provider's or a VPN's, in which the loss of two addresses is not felt."""


class Addresses(NamedTuple):
    network: str
    own: str
    router: str
    gateway: str
    door: str


def addresses(tunnel: Tunnel, neighbourhood: list[tuple[int, int]]) -> Addresses:
    """The operator may not choose any that would take the place of a host that the owner needs."""
    try:
        network, own = ipaddress.IPv4Network(tunnel.network), ipaddress.IPv4Address(tunnel.address)
    except ValueError:
        raise DeviceError("the operator named no valid network") from None
    is_usable = not (network.is_global or network.is_multicast or network.is_loopback)
    if not (is_usable and 10 <= network.prefixlen <= 22 and own in network):
        raise DeviceError(f"the operator's network, {network}, is not a private one")
    for address in (network[ROUTER_HOST], own):
        if any(mask >= _HOMELY_MASK and int(address) & mask == net for net, mask in neighbourhood):
            raise DeviceError(f"the operator's network, {network}, clashes with one of this router's")
    hosts = (str(network[host]) for host in (ROUTER_HOST, GATEWAY_HOST, DOOR_HOST))
    return Addresses(str(network), str(own), *hosts)


def public_key(file: Path) -> str:
    """Of the private key in this file, which is made if there is none."""
    try:
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            write_whole(file, run("wg", "genkey"))
        private = file.read_text(errors="replace").strip()
    except OSError as error:
        raise DeviceError(f"cannot keep {file}: {error.strerror}") from None
    if not re.fullmatch(KEY_PATTERN, private):
        raise DeviceError(f"{file} is damaged; remove it, and the agent will make a new key")
    return run("wg", "pubkey", script=private).strip()


def build(network: Network, key_file: Path, tunnel: Tunnel, at: Addresses) -> None:
    network.guest_ports()
    if not network.forwards():
        raise DeviceError("IPv4 forwarding is off")
    remove(network)
    bridge = network.guest_bridge
    selectors = (f"iif {bridge}", f"iif {TUNNEL_DEVICE}", f"from {at.router} iif lo", f"from {at.own} iif lo")
    rules = [*(f"{selector} table {_TABLE}" for selector in selectors), f"iif {bridge} prohibit"]
    _ip(f"link add {TUNNEL_DEVICE} type wireguard")
    run(
        "wg",
        "set",
        TUNNEL_DEVICE,
        "private-key",
        str(key_file),
        "peer",
        tunnel.key,
        "allowed-ips",
        "0.0.0.0/0",
    )
    _ip(f"link set {TUNNEL_DEVICE} mtu {tunnel.mtu} up")
    _ip(f"link set {bridge} address {ROUTER_MAC} up")
    for priority, rule in enumerate(rules, _FIRST_RULE):
        _ip(f"rule add priority {priority} {rule}")
    _ip(f"address add {at.own}/32 dev {TUNNEL_DEVICE}")
    _ip(f"address replace {at.router}/32 dev {bridge}")
    _ip(f"route replace {at.network} dev {bridge} src {at.router} table {_TABLE}")
    for destination in (at.gateway, at.door, "default"):
        _ip(f"route replace {destination} dev {TUNNEL_DEVICE} table {_TABLE}")


def is_whole(network: Network) -> bool:
    """A restart of the router's network takes routes and rules with it."""
    routes = _routes()
    devices = (f"dev {network.guest_bridge} ", f"default dev {TUNNEL_DEVICE} ")
    return all(device in routes for device in devices) and len(_own_rules(network)) == _RULES


def point_at(tunnel: Tunnel, address: str | None = None) -> None:
    """From a new source port, since retries would keep a modem's dead NAT entry for the last one alive."""
    host = address or tunnel.host
    endpoint = f"[{host}]:{tunnel.port}" if ":" in host else f"{host}:{tunnel.port}"
    settings = ("listen-port", "0", "peer", tunnel.key, "endpoint", endpoint)
    run("env", "WG_ENDPOINT_RESOLUTION_RETRIES=0", "wg", "set", TUNNEL_DEVICE, *settings)


def largest_mtu(tunnel: Tunnel, address: str) -> int:
    """The operator's, or less if the router's route to this address could not carry that whole."""
    family = family_of(address)
    level, option, headers = _ROUTE_MTU[family]
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect((address, tunnel.port))  # This sends nothing.
        return min(tunnel.mtu, probe.getsockopt(level, option) - headers)
    return tunnel.mtu


def set_mtu(mtu: int) -> None:
    _ip(f"link set {TUNNEL_DEVICE} mtu {mtu}")


def remove(network: Network) -> None:
    """It needs nothing from the run that built it."""
    for router in re.findall(r" src (\S+)", _routes()):
        with suppress(DeviceError):
            _ip(f"address del {router}/32 dev {network.guest_bridge}")
    with suppress(DeviceError):  # It was not there.
        _ip(f"link del {TUNNEL_DEVICE}")
    for priority, action in _own_rules(network):
        _ip(f"rule del priority {priority} {action}")


def _routes() -> str:
    with suppress(DeviceError):  # There is no such table.
        return run("ip", "route", "show", "table", str(_TABLE))
    return ""


def _own_rules(network: Network) -> list[tuple[str, str]]:
    pattern = rf"^(\d+):.* (lookup {_TABLE}|(?<=iif {re.escape(network.guest_bridge)} )prohibit) *$"
    found = re.findall(pattern, run("ip", "rule", "show").replace("[detached] ", ""), re.MULTILINE)
    return [(number, action) for number, action in found if int(number) - _FIRST_RULE in range(_RULES)]


def _ip(words: str) -> None:
    """Each word has been checked. BusyBox's ip has no batch mode."""
    run("ip", *words.split())
