"""hostapd's control socket, with the access list, the door and the table of probes that only it can reach."""

import re
import socket
from pathlib import Path
from typing import NamedTuple

from ap_agent.interfaces import Access, DeviceError, Farewell
from ap_agent.measure.iw import signal
from ap_agent.programs import MAC

UNKNOWN_COMMAND = "UNKNOWN COMMAND"
QOS_MAP = "255,255,0,63" + ",255,255" * 6
"""Every DSCP has user priority 1, WMM's background class. OpenWrt's own map gives CS1 best effort."""
_PATIENCE_SECONDS = 5.0
_MOST_TRACKED = 150
"""As many as fit in one reply."""
_WHOLE_ESS = 1
_AVOID_CELLULAR, _PREFER_CELLULAR = 1, 255


class Control:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.settimeout(_PATIENCE_SECONDS)
        try:
            # An abstract address leaves no file behind, and a hostapd that has dropped root can reply to it.
            self.socket.bind("")
            self.socket.connect(str(path))
        except OSError as error:
            self.close()
            raise DeviceError(f"hostapd is not listening at {path}: {error.strerror}") from None

    def ask(self, command: str) -> str:
        try:
            self.socket.send(command.encode())
            return self.socket.recv(8192).decode(errors="replace").removesuffix("\n")
        except OSError as error:
            raise DeviceError(f"hostapd did not answer {command.split()[0]}: {error}") from None

    def order(self, command: str) -> None:
        if self.ask(command) != "OK":
            raise DeviceError(f"hostapd refused {command.split()[0]}")

    def knows(self, command: str) -> bool:
        return self.ask(command) != UNKNOWN_COMMAND

    def close(self) -> None:
        self.socket.close()


def listed_macs(reply: str) -> set[str]:
    return set(re.findall(f"^{MAC}", reply, flags=re.MULTILINE))


class Probe(NamedTuple):
    mac: str
    seconds_ago: int
    signal_dbm: float


def recent_probes(control: Control) -> list[Probe]:
    """hostapd sends no event for a probe that its access list refuses, but it does track the sender."""
    control.ask(f"SET track_sta_max_num {_MOST_TRACKED}")
    return parse_probes(control.ask("TRACK_STA_LIST"))


def parse_probes(reply: str) -> list[Probe]:
    rows = re.findall(rf"^({MAC}) ([0-9]{{1,5}}) (-[0-9]{{1,3}})$", reply, flags=re.MULTILINE)
    return [Probe(mac, int(age), float(dbm)) for mac, age, dbm in rows if signal(int(dbm))]


def apply_access(control: Control, access: Access) -> None:
    """Change only what differs from hostapd's own lists, because clearing one drops every station."""
    _match(control, "ACCEPT_ACL", access.admitted)
    _match(control, "DENY_ACL", access.barred)
    control.order(f"SET macaddr_acl {0 if access.anyone else 1}")


def disallow_association(control: Control, disallowed: bool) -> bool:
    """Say so in the beacon, by MBO. False where hostapd lacks MBO, or the BSS is not set up for it."""
    return control.ask(f"SET mbo_assoc_disallow {int(disallowed)}") == "OK"


def put_in_background(control: Control) -> None:
    """A station is sent the map as it joins. Only a hostapd with Interworking has this command."""
    control.ask(f"SET_QOS_MAP_SET {QOS_MAP}")


def withdraw_ssid(control: Control, withdrawn: bool) -> None:
    """With no SSID in its beacon, and its access list answering no probe, no phone can find the BSS.

    Stopping the beacon is not safe. In hostapd 2.10 STOP_AP stops the radio's first BSS, which may be
    the owner's, and DISABLE stops them all.
    """
    control.order(f"SET ignore_broadcast_ssid {int(withdrawn)}")
    control.ask("UPDATE_BEACON")


def say_farewell(control: Control, farewell: Farewell, by_mbo: bool, by_passpoint: bool) -> bool:
    """Returns whether anything was sent. A station ignores whichever of the two it does not know."""
    mac, seconds = farewell.mac, min(farewell.seconds, 65_535)
    commands = []
    if by_passpoint and farewell.to_cellular:
        commands.append(f"HS20_DEAUTH_REQ {mac} {_WHOLE_ESS} {seconds}")
    if by_mbo:
        preference = _PREFER_CELLULAR if farewell.to_cellular else _AVOID_CELLULAR
        commands.append(f"BSS_TM_REQ {mac} disassoc_imminent=1 mbo=0:{seconds}:{preference}")
    return "OK" in [control.ask(command) for command in commands]


def _match(control: Control, name: str, wanted: frozenset[str]) -> None:
    listed = listed_macs(control.ask(f"{name} SHOW"))
    for mac in sorted(listed - wanted):
        control.order(f"{name} DEL_MAC {mac}")
    for mac in sorted(wanted - listed):
        control.order(f"{name} ADD_MAC {mac}")
