"""Round trips by ICMP echo, on a thread of their own so that the agent's work does not lengthen them."""

import os
import socket
import struct
import threading
import time
from collections import deque
from contextlib import suppress

from ap_agent.resolver import family_of, resolve

INTERVAL_SECONDS = 2.0
_LOST_IN_A_ROW = 15


class Pinger:
    def __init__(self, host: str) -> None:
        self._host = host
        self.round_trips_ms: deque[float] = deque(maxlen=8)
        """Not yet taken. A lost echo adds nothing: the host may simply not answer."""

    def start(self) -> None:
        threading.Thread(target=self._run, name="ping", daemon=True).start()

    def _run(self) -> None:
        while True:
            self._ping_for_a_while()
            time.sleep(15 * INTERVAL_SECONDS)

    def _ping_for_a_while(self) -> None:
        """Ends now and then, so that the host's name is looked up afresh."""
        for address in resolve(self._host):
            with suppress(OSError):
                self._ping_while_it_answers(address)

    def _ping_while_it_answers(self, address: str) -> None:
        family, lost = family_of(address), 0
        kind = socket.IPPROTO_ICMP if family == socket.AF_INET else socket.IPPROTO_ICMPV6
        with socket.socket(family, socket.SOCK_RAW, kind) as icmp:
            icmp.connect((address, 0))
            for _ in range(1800):
                try:
                    self.round_trips_ms.append(echo(icmp))
                    lost = 0
                except TimeoutError:
                    if (lost := lost + 1) >= _LOST_IN_A_ROW:
                        return
                time.sleep(INTERVAL_SECONDS)


def echo(icmp: socket.socket, seconds: float = INTERVAL_SECONDS, size: int = 0) -> float:
    """The round trip in milliseconds, or else TimeoutError. `size` pads an IPv4 packet to so many bytes."""
    request, reply, header = (8, 0, 20) if icmp.family == socket.AF_INET else (128, 129, 0)
    token = os.urandom(4)  # As the identifier and the sequence number.
    total = (request << 8) + sum(struct.unpack("!HH", token))
    sent = time.monotonic()
    icmp.send(struct.pack("!BBH", request, 0, -total % 0xFFFF) + token + bytes(max(size - 28, 0)))
    while (left := sent + seconds - time.monotonic()) > 0:
        icmp.settimeout(left)
        packet = icmp.recv(128)[header:]
        if packet[4:8] == token and packet[0] == reply:
            return (time.monotonic() - sent) * 1000
    raise TimeoutError
