"""The agent's own DHCP: it asks what a station would be offered, and takes nothing."""

import socket
import struct


def discover(mac: bytes, xid: bytes) -> bytes:
    head = struct.pack("!4B4s2H16x16s192x", 1, 1, 6, 0, xid, 0, 0x8000, mac)
    return (head + bytes([99, 130, 83, 99, 53, 1, 1, 255])).ljust(300, b"\0")


def offered(reply: bytes) -> tuple[str, str] | None:
    """The MAC address that a server's reply is for, and the IP address that it gives."""
    if len(reply) < 34 or reply[0] != 2 or not any(reply[16:20]):
        return None
    return reply[28:34].hex(":"), socket.inet_ntoa(reply[16:20])
