"""Stations' signals from a monitor interface. Only this module needs scapy, which is large."""

import logging
import threading
import time
from collections import deque
from typing import Any, NamedTuple

from scapy.layers.dot11 import Dot11, RadioTap
from scapy.sendrecv import sniff

from ap_agent.measure.iw import signal

log = logging.getLogger(__name__)

_REQUESTS = (0, 2, 4)
"""The management subtypes that only a station sends: association, reassociation and probe requests."""


class Captured(NamedTuple):
    mac: str
    signal_dbm: float
    frequency_mhz: int


def request_in(packet: Any) -> Captured | None:
    if not (packet.haslayer(RadioTap) and packet.haslayer(Dot11)):
        return None
    radiotap, frame = packet[RadioTap], packet[Dot11]
    if frame.type != 0 or frame.subtype not in _REQUESTS or (radiotap.Flags and radiotap.Flags.badFCS):
        return None
    signal_dbm = signal(radiotap.dBm_AntSignal)
    if signal_dbm is None or not radiotap.ChannelFrequency or not frame.addr2:
        return None
    return Captured(frame.addr2, signal_dbm, radiotap.ChannelFrequency)


class Capture:
    def __init__(self, interface: str) -> None:
        self._interface = interface
        self.requests: deque[Captured] = deque(maxlen=1024)
        """Not yet taken."""
        threading.Thread(target=self._run, name="capture", daemon=True).start()

    def _run(self) -> None:
        while True:
            try:
                sniff(iface=self._interface, store=False, prn=self._note)
            except Exception as error:  # scapy has errors of its own, and the agent can do without a capture.
                log.warning("cannot capture on %s: %s", self._interface, error)
            time.sleep(60)

    def _note(self, packet: Any) -> None:
        if request := request_in(packet):
            self.requests.append(request)
