"""Testing what a guest needs, before one is promised it: an address, and a way out."""

import fcntl
import os
import socket
import struct
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress

from ap_agent import dhcp
from ap_agent.gate.forwarding import blocker
from ap_agent.interfaces import DeviceError
from ap_agent.measure.ping import echo
from ap_agent.network import Network
from ap_agent.programs import run

STAND_IN = bytes.fromhex("02a1000000ff")
"""The MAC address that asks. It never takes what it is offered, so it uses up no lease."""
_OFFER_SECONDS = 4.0
"""dnsmasq first pings an address for three."""
_ECHO_SECONDS = 1.0
_TRIES = 3
_WELL_SECONDS, _UNWELL_SECONDS = 600.0, 5.0
_SIOCGIFADDR, _ETH_P_ALL, _SO_ATTACH_FILTER = 0x8915, 3, 26


def check_guest_path(network: Network, far_host: str) -> str:
    """What was established, or else DeviceError with what a guest would lack."""
    bridge = network.guest_bridge
    network.guest_ports()
    if not network.forwards():
        raise DeviceError("IPv4 forwarding is off, so guests have no way out")
    way_out = network.first_exit()
    if culprit := blocker(run("nft", "-j", "-t", "list", "ruleset"), bridge, way_out):
        raise DeviceError(f"the firewall lets nothing from {bridge} out by {way_out}: see {culprit}")
    if network.tunnelled:  # The gateway gives the address, and the tunnel has probes of its own.
        return f"may go from {bridge} into the tunnel"
    try:
        address = _address_of(bridge)
        if not any(_is_offered_an_address(bridge) for _ in range(_TRIES)):
            raise DeviceError(f"no DHCP server offers guests an address on {bridge}")
        if _answers(far_host, address):
            return f"get an address, and reach {far_host} by {way_out}"
        # If the router's own ping is lost too, that says nothing about guests'.
        if _answers(far_host, "0.0.0.0") and not _answers(far_host, address):
            raise DeviceError(f"{far_host} answers this router, but not {bridge}'s network: it needs NAT")
    except OSError as error:
        raise DeviceError(f"could not try {bridge} as a guest would: {error.strerror}") from None
    return f"get an address, and may leave by {way_out}; {far_host} answers no IPv4 ping, so NAT is untried"


def obstacles(attempt: Callable[[], object], rest: Callable[[float], None]) -> Iterator[str | None]:
    """What stands in guests' way, for ever. Once all was well, one failure does not send them away."""
    was_well = False
    while True:
        try:
            attempt()
        except DeviceError as error:
            if not was_well:
                yield str(error)
            was_well = False
        else:
            yield None
            was_well = True
        rest(_WELL_SECONDS if was_well else _UNWELL_SECONDS)


def _address_of(bridge: str) -> str:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            return socket.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, bridge.encode().ljust(40, b"\0"))[20:24])
        except OSError:
            raise DeviceError(f"{bridge} has no IPv4 address, so guests would have no router") from None


def _is_offered_an_address(bridge: str) -> bool:
    """The kernel loops a broadcast back to the router's own server, through its firewall."""
    xid = os.urandom(4)
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as ear,
        socket.socket(type=socket.SOCK_DGRAM) as mouth,
    ):
        _hear_only_replies(ear, xid)
        ear.bind((bridge, _ETH_P_ALL))  # Only this kind of socket hears what the router itself sends.
        mouth.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        mouth.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, bridge.encode())
        mouth.sendto(dhcp.discover(STAND_IN, xid), ("255.255.255.255", 67))
        ear.settimeout(_OFFER_SECONDS)
        with suppress(TimeoutError):
            return bool(ear.recv(1))
    return False


def _hear_only_replies(ear: socket.socket, xid: bytes) -> None:
    """A socket filter, since guests' traffic would drown the offer. BOOTP begins at byte 28."""
    load_byte, load_word, unless_equal, keep = 0x30, 0x20, 0x15, 0x06
    steps = [(load_byte, 0, 0, 28), (unless_equal, 0, 3, 2), (load_word, 0, 0, 32)]
    steps += [(unless_equal, 0, 1, int.from_bytes(xid)), (keep, 0, 0, 1), (keep, 0, 0, 0)]
    program = array("B", b"".join(struct.pack("HBBI", *step) for step in steps))
    ear.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), program.buffer_info()[0])
    )


def _answers(host: str, source: str) -> bool:
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP) as icmp:
        icmp.bind((source, 0))
        for _ in range(_TRIES):
            with suppress(OSError, TypeError):  # The second is for a name that DNS cannot hold.
                icmp.connect((host, 0))
                echo(icmp, _ECHO_SECONDS)
                return True
    return False
