"""Relays hostapd's RADIUS and guests' DHCP into the tunnel.

hostapd knows only loopback, so its settings need nothing from the operator, and with no tunnel there is no
way for a request to leave.
"""

import select
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from ap_agent.interfaces import DeviceError
from ap_agent.network import TUNNEL_DEVICE
from ap_agent.protocol import ACCOUNTING_PORT, DHCP_PORT, RADIUS_PORT
from ap_agent.tunnel.wiring import Addresses

LOCAL_PORTS = {RADIUS_PORT: 18120, ACCOUNTING_PORT: 18130}
_MOST_SENDERS = 32
_IPV4 = 0x0800

Sender = tuple[int, tuple[str, int] | None]
"""The gateway's port, and which of hostapd's sockets is speaking. All guests' DHCP counts as one."""


class Relay:
    def __init__(self, bridge: str) -> None:
        self._bridge = bridge
        self.addresses: Addresses | None = None
        """Any thread may set it."""
        self.on_dhcp_reply: Callable[[bytes], None] = lambda reply: None
        self._in_use: Addresses | None = None
        self._upstream: dict[Sender, socket.socket] = {}
        listening = {port: ("127.0.0.1", local) for port, local in LOCAL_PORTS.items()} | {
            DHCP_PORT: ("", DHCP_PORT)
        }
        self._listeners = {port: _udp(*address) for port, address in listening.items()}

    def run(self) -> None:
        while True:
            self._stay_on_the_bridge()
            sockets = [*self._listeners.values(), *self._upstream.values()]
            ready = select.select(sockets, [], [], 5)[0]
            for sender, upstream in list(self._upstream.items()):
                if upstream in ready:
                    with suppress(OSError):  # Each protocol repeats what was lost.
                        self._reply(sender, upstream.recv(4096))
            for port, listener in self._listeners.items():
                if listener in ready:
                    with suppress(OSError):
                        message, source = listener.recvfrom(4096)
                        self._forward((port, None if port == DHCP_PORT else source), message)

    def _stay_on_the_bridge(self) -> None:
        """The bridge may have been made anew, or not be there yet."""
        with suppress(OSError):
            self._listeners[DHCP_PORT].setsockopt(
                socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self._bridge.encode()
            )

    def _forward(self, sender: Sender, message: bytes) -> None:
        if (at := self.addresses) is None:
            return
        if at is not self._in_use or (sender not in self._upstream and len(self._upstream) >= _MOST_SENDERS):
            while self._upstream:
                self._upstream.popitem()[1].close()
            self._in_use = at
        if sender not in self._upstream:
            with suppress(DeviceError):
                self._upstream[sender] = tunnel_socket(socket.SOCK_DGRAM, 0, at, (at.gateway, sender[0]))
        if upstream := self._upstream.get(sender):
            upstream.send(message)

    def _reply(self, sender: Sender, message: bytes) -> None:
        port, source = sender
        if source:
            self._listeners[port].sendto(message, source)
        elif self._in_use and len(message) > 34:
            self.on_dhcp_reply(message)
            with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as link:
                link.sendto(
                    dhcp_packet(self._in_use.router, message), (self._bridge, _IPV4, 0, 0, message[28:34])
                )


def tunnel_socket(kind: int, protocol: int, at: Addresses, peer: tuple[str, int]) -> socket.socket:
    """Bound to the device, so that nothing sent on it can take the owner's routes."""
    made = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK, protocol)
    try:
        made.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, TUNNEL_DEVICE.encode())
        made.bind((at.own, 0))
        made.connect(peer)
    except OSError as error:
        made.close()
        raise DeviceError(f"cannot send into the tunnel: {error.strerror}") from None
    return made


def dhcp_packet(router: str, reply: bytes) -> bytes:
    """With its IP and UDP headers. It goes to the guest's MAC address, since WiFi repeats no broadcast."""
    offered, wants_broadcast = reply[16:20], reply[10] & 0x80
    target = b"\xff" * 4 if wants_broadcast or not any(offered) else offered
    header = struct.pack(
        "!BBHIBBH4s4s", 0x45, 0, 28 + len(reply), 0, 64, 17, 0, socket.inet_aton(router), target
    )
    checksum = -sum(struct.unpack("!10H", header)) % 0xFFFF
    return (
        header[:10]
        + checksum.to_bytes(2)
        + header[12:]
        + struct.pack("!4H", 67, 68, 8 + len(reply), 0)
        + reply
    )


def _udp(host: str, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    try:
        listener.bind((host, port))
    except OSError as error:
        raise DeviceError(f"the tunnel's relay cannot listen on UDP {port}: {error.strerror}") from None
    return listener
