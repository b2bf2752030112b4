"""The gateway's WireGuard interface and nftables table. Every method blocks, and may raise KernelError."""

import json
import socket
import subprocess
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

import psutil

from controller.files import InputError
from controller.gateway import rules
from controller.gateway.addresses import Layout, text
from controller.gateway.settings import GatewaySettings

ALIAS = "airlease gateway"
"""Marks the interface as ours to adopt after a restart, and to remove."""
_PACKAGES = {"ip": "iproute2", "wg": "wireguard-tools", "nft": "nftables"}
_PATIENCE_SECONDS = 120
_PEERS_AT_ONCE = 200

Routes = Mapping[str, Collection[int]]
"""By key, every address that a peer may use."""


class KernelError(InputError):
    """The text gives the remedy, where there is one."""


def _run(*command: str, script: str = "", remedy: str = "") -> str:
    try:
        done = subprocess.run(
            command, input=script, capture_output=True, text=True, timeout=_PATIENCE_SECONDS
        )
    except FileNotFoundError:
        raise KernelError(f"{command[0]} is not installed; install {_PACKAGES[command[0]]}") from None
    except (OSError, subprocess.TimeoutExpired) as error:
        raise KernelError(f"{command[0]} did not run: {type(error).__name__}") from None
    if done.returncode:
        complaint = done.stderr.strip().partition("\n")[0].rstrip(".")
        if "Operation not permitted" in done.stderr:
            remedy = "run the gateway by its systemd unit, or with CAP_NET_ADMIN"
        elif "Message too long" in done.stderr:  # Only the host's own root may widen nft's buffer.
            remedy = (
                "run the gateway by its systemd unit, or with CAP_NET_ADMIN; "
                "in an unprivileged container, name one or two guests.public_addresses"
            )
        elif "Address already in use" in done.stderr:
            remedy = "choose another tunnel.port"
        raise KernelError(f"{command[0]}: {complaint}" + (f"; {remedy}" if remedy else ""))
    return done.stdout


def _allowed(addresses: Iterable[int]) -> str:
    return ",".join(map(text, addresses))


def source_addresses(settings: GatewaySettings) -> tuple[int, ...]:
    """Those from which guests may be seen to come. The public host's may be translated to the host's own."""
    if settings.guests.public_addresses:
        return tuple(map(int, settings.guests.public_addresses))
    links = psutil.net_if_addrs().values()
    own = {IPv4Address(each.address) for link in links for each in link if each.family == socket.AF_INET}
    with suppress(ValueError):  # It is a name.
        own.add(IPv4Address(settings.tunnel.public_host))
    return tuple(sorted(int(a) for a in own if not (a.is_loopback or a in settings.tunnel.network)))


class Kernel:
    def __init__(self, settings: GatewaySettings, private_key: str) -> None:
        self._settings, self._private_key = settings, private_key
        self._layout, self._name = Layout(settings.tunnel.network), settings.tunnel.interface
        self._counters: dict[str, dict[int, int]] = {}

    def has_interface(self) -> bool:
        """One that somebody else made is an error."""
        ours = [link for link in json.loads(_run("ip", "-json", "link")) if link["ifname"] == self._name]
        if ours and ours[0].get("ifalias") != ALIAS:
            raise KernelError(
                f"tunnel.interface: {self._name} exists and is not the gateway's; choose another"
            )
        return bool(ours)

    def build(self, routes: Routes) -> None:
        """Make the kernel match. What already does is not disturbed, so guests' connections go on."""
        name, tunnel = self._name, self._settings.tunnel
        exists = self.has_interface()
        if Path("/proc/sys/net/ipv4/ip_forward").read_text().strip() != "1":
            raise KernelError(
                "IPv4 forwarding is off; run `sysctl net.ipv4.ip_forward=1`, and keep it in sysctl.d"
            )
        script = rules.install(self._settings, self._own_networks())
        _run("nft", "-f", "-", script=script, remedy="the kernel needs nf_tables, nft_ct and nft_masq")
        self._counters = {}
        if not exists:
            remedy = "the kernel needs WireGuard, as in Linux 5.6 and later; try `modprobe wireguard`"
            _run("ip", "link", "add", name, "type", "wireguard", remedy=remedy)
            _run("ip", "link", "set", name, "alias", ALIAS)
        lines = ["[Interface]", f"PrivateKey = {self._private_key}", f"ListenPort = {tunnel.port}"]
        for key, addresses in routes.items():
            lines += ["[Peer]", f"PublicKey = {key}", f"AllowedIPs = {_allowed(addresses)}"]
        _run("wg", "syncconf", name, "/proc/self/fd/0", script="\n".join(lines))
        _run("ip", "link", "set", name, "mtu", str(tunnel.mtu), "up")
        own = f"{self._layout.gateway}/{tunnel.network.prefixlen}"
        if f" {own} " not in _run("ip", "-4", "address", "show", "dev", name):
            _run("ip", "address", "flush", "dev", name)
            _run("ip", "address", "add", own, "dev", name)

    def remove(self) -> None:
        if self.has_interface():
            _run("ip", "link", "delete", self._name)
        with suppress(KernelError):  # Without nftables there is no table either.
            _run("nft", "-f", "-", script=rules.remove(self._settings))

    def route(self, routes: Routes, dropped_keys: Collection[str]) -> None:
        """An address that is given to one peer is thereby taken from any other."""
        peers = [("peer", key, "remove") for key in dropped_keys]
        given = [("peer", key, "allowed-ips", _allowed(addresses)) for key, addresses in routes.items()]
        every = [*peers, *given]
        for start in range(0, len(every), _PEERS_AT_ONCE):
            _run(
                "wg",
                "set",
                self._name,
                *(word for peer in every[start : start + _PEERS_AT_ONCE] for word in peer),
            )

    def hold_door_open(self, seconds: int) -> None:
        """The kernel takes the address away again by itself, should the gateway die or fail."""
        gone = "the gateway's nftables table has gone; does something flush the rule set?"
        _run("nft", "list", "set", "inet", rules.table_name(self._settings), rules.MARKER, remedy=gone)
        life = ("valid_lft", str(seconds), "preferred_lft", str(seconds))
        _run("ip", "address", "replace", f"{self._layout.door}/32", "dev", self._name, *life)

    def shut_door(self) -> None:
        with suppress(KernelError):  # It was shut.
            _run("ip", "address", "delete", f"{self._layout.door}/32", "dev", self._name)

    def packets_in(self) -> int | None:
        counters = psutil.net_io_counters(pernic=True).get(self._name)
        return None if counters is None else int(counters.packets_recv)

    def counted(self) -> list[dict[int, int]]:
        """For each of `rules.COUNTERS`, the bytes by address since the last call."""
        table = rules.table_name(self._settings)
        read = {n: rules.parse_counters(_run("nft", "list", "set", "inet", table, n)) for n in rules.COUNTERS}
        before, self._counters = self._counters, read
        return [rules.rises(before.get(name, {}), read[name]) for name in rules.COUNTERS]

    def _own_networks(self) -> list[IPv4Network]:
        """Those on the host's other links. Guests are kept out of them even where they are public."""
        found = []
        for route in json.loads(_run("ip", "-json", "-4", "route")):
            if route["dst"] == "default" or route.get("dev") == self._name:
                continue
            network = IPv4Network(route["dst"])
            if network.overlaps(self._layout.network) and network.prefixlen >= self._layout.network.prefixlen:
                raise KernelError(f"tunnel.network: overlaps this host's route to {network}; choose another")
            if "gateway" not in route and "via" not in route:
                found.append(network)
        return found
