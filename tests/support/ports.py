"""Ports for servers that start some time after their port is chosen.

The kernel's own choice will not do. Once let go, such a port may be drawn again, by this process or another,
and one that is free for TCP may be taken for UDP. So these lie below the range that the kernel draws from.
"""

import socket
from contextlib import ExitStack

FIRST, EPHEMERAL, BLOCK = 20000, 32768, 100


def unused(port):
    try:
        for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
            with socket.socket(type=kind) as probe:
                probe.bind(("", port))
    except OSError:
        return False
    return True


def unused_ports():
    """Each port once. A block of them is ours for as long as we hold its first."""
    with ExitStack() as held:
        for block in range(FIRST, EPHEMERAL - BLOCK, BLOCK):
            try:
                held.enter_context(socket.create_server(("127.0.0.1", block)))
            except OSError:
                continue
            yield from filter(unused, range(block + 1, block + BLOCK))
    raise OSError(f"every port from {FIRST} to {EPHEMERAL} is taken")


_ports = unused_ports()


def free_port():
    return next(_ports)
