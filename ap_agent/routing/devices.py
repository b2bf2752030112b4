"""What kind of device each is, and what it is stacked on, from /sys."""

import re
import socket
import struct
from contextlib import suppress
from pathlib import Path

from ap_agent.routing.routes import table

_PPP, _BARE_IP = 512, 65534
_OUTER_FAMILY = dict.fromkeys((768, 776, 778), socket.AF_INET) | dict.fromkeys((769, 823), socket.AF_INET6)
"""By ARPHRD type: IPIP, 6in4 or 6rd, and GRE; then DS-Lite or MAP-E, and GRE over IPv6."""
_LEARNT = struct.Struct("=6sB5xB3x")
"""An entry of a bridge's forwarding table: a MAC address, and the low and high bytes of its port's number."""
_TRANSLATORS = ("464-", "map-", "clat", "v4-")
"""464XLAT and MAP-T, as netifd, clatd and Android name them. Only the name tells one from a VPN."""


class Devices:
    def __init__(self, root: Path) -> None:
        self._root, self._folder = root, root / "sys/class/net"

    def number(self, device: str, name: str) -> int | None:
        with suppress(OSError, ValueError):
            return int(self._folder.joinpath(device, name).read_bytes())
        return None

    def outer_family(self, device: str) -> socket.AddressFamily | None:
        """For a provider's tunnel or translator, the family in which its packets travel on."""
        kind = self.number(device, "type")
        if kind == _BARE_IP and device.startswith(_TRANSLATORS):
            return socket.AF_INET6
        return _OUTER_FAMILY.get(kind or 0)

    def is_vpn(self, device: str) -> bool:
        """A mobile modem carries bare IP too, but has hardware or another device behind it."""
        if self.outer_family(device):
            return False
        if self.number(device, "type") == _BARE_IP:
            return not ((self._folder / device / "device").exists() or self.lower(device))
        return (self._folder / device / "tun_flags").exists()

    def bound_to(self, tunnel: str) -> str | None:
        link = self.number(tunnel, "iflink")
        if not link or link == self.number(tunnel, "ifindex"):
            return None
        return next((name for name in _names(self._folder) if self.number(name, "ifindex") == link), None)

    def lower(self, device: str) -> list[str]:
        """A VLAN's parent, a bridge's ports, or the device that a PPPoE session runs on."""
        if device.startswith("pppoe-") or self.number(device, "type") == _PPP:
            # The kernel does not say which session is which device's.
            ports = {row[2] for row in table(self._root, "pppoe")[1:] if len(row) > 2}
            return list(ports) if len(ports) == 1 else []
        linked = [name[6:] for name in _names(self._folder / device) if name.startswith("lower_")]
        return linked or re.findall(r"^(.+)\.[0-9]+$", device)

    def bridge_under(self, device: str) -> str | None:
        """The device itself if it is a bridge, or the bridge that it is a VLAN of."""
        if self.number(device, "type") == _PPP:
            return None
        return next((each for each in self.stack(device) if (self._folder / each / "brif").is_dir()), None)

    def has_wifi(self, bridge: str) -> bool:
        return any(
            (self._folder / port / "phy80211").exists() for port in _names(self._folder / bridge / "brif")
        )

    def port_to(self, bridge: str, mac: str | None) -> str | None:
        """The port behind which the bridge last saw this address, or its only port."""
        ports = _names(self._folder / bridge / "brif")
        if len(ports) == 1:
            return ports[0]
        with suppress(OSError, struct.error):
            for address, low, high in _LEARNT.iter_unpack((self._folder / bridge / "brforward").read_bytes()):
                if address.hex(":") == mac:
                    return next((p for p in ports if self._port_number(bridge, p) == high << 8 | low), None)
        return None

    def _port_number(self, bridge: str, port: str) -> int:
        return int((self._folder / bridge / "brif" / port / "port_no").read_bytes(), 16)

    def beneath(self, device: str) -> set[str]:
        return {each for lower in self.lower(device) for each in (lower, *self.beneath(lower))}

    def stack(self, device: str) -> list[str]:
        """The device, and each beneath it through which all its traffic passes."""
        lower = self.lower(device)
        return [device, *(self.stack(lower[0]) if len(lower) == 1 else ())]


def _names(folder: Path) -> list[str]:
    with suppress(OSError):
        return [entry.name for entry in folder.iterdir()]
    return []
