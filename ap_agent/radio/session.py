"""One connection to the leased BSS of a running hostapd."""

import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

from ap_agent.interfaces import Access, DeviceError
from ap_agent.moved import forward
from ap_agent.network import Network
from ap_agent.radio.backend import Backend, Client
from ap_agent.radio.control import (
    Control,
    Probe,
    apply_access,
    disallow_association,
    put_in_background,
    recent_probes,
    say_farewell,
    withdraw_ssid,
)
from ap_agent.radio.hostapd import SocketBackend
from ap_agent.radio.ubus import UbusBackend

_FAREWELL_SECONDS = 0.1
"""For the frames to leave before the keys that protect them go."""


class HostapdSession:
    """Asks the daemon what it can do, and picks the back end to suit. Opening one changes nothing."""

    def __init__(self, interface: str, folder: Path, network: Network) -> None:
        # However wrong the settings, the owner's own BSS is never touched: it is not on the guests' bridge.
        if interface not in network.guest_ports():
            raise DeviceError(f"{interface} is not a port of {network.guest_bridge}")
        with ExitStack() as opened:
            self._control = opened.enter_context(closing(Control(folder / interface)))
            self.backend: Backend = (
                SocketBackend(self._control) if self._control.knows("STA-FIRST") else UbusBackend(interface)
            )
            opened.enter_context(closing(self.backend))
            self.status = self.backend.status()
            self._opened = opened.pop_all()
        self._isolated: set[str] = set()
        self._shut: bool | None = None
        self._withdrawn: bool | None = None
        self._has_mbo = False

    def enforce(self, access: Access) -> dict[str, Client]:
        """Make the access list match, drop whoever it does not allow, and return who is left."""
        if access.shut != self._shut:
            self._has_mbo, self._shut = disallow_association(self._control, access.shut), access.shut
            put_in_background(self._control)
        clients = self.backend.clients()
        self._part_with({mac: client for mac, client in clients.items() if not access.allows(mac)}, access)
        # MBO refuses the association itself. The access list would also silence probe responses, and a
        # station prefers the last that it had, which said that it was welcome, to any beacon.
        apply_access(self._control, replace(access, anyone=True) if access.shut and self._has_mbo else access)
        clients = {mac: client for mac, client in clients.items() if access.allows(mac)}
        withdrawn = access.shut and not clients and (access.hidden or not self._has_mbo)
        if withdrawn or withdrawn != self._withdrawn:  # A reload of hostapd brings the SSID back.
            withdraw_ssid(self._control, withdrawn)
            self._withdrawn = withdrawn
        if clients.keys() - self._isolated:
            # Two stations of one BSS talk inside the driver, where no firewall sees them. These are set
            # for each newcomer, because a reload of hostapd would have undone them.
            self._control.order("SET ap_isolate 1")
            put_in_background(self._control)
            self._control.ask("UPDATE_BEACON")
        self._isolated = set(clients)
        return clients

    def _part_with(self, clients: dict[str, Client], access: Access) -> None:
        said = [
            say_farewell(self._control, f, self._has_mbo and client.speaks_11v, client.identity is not None)
            for f in access.farewells
            if (client := clients.get(f.mac))
        ]
        if any(said):
            time.sleep(_FAREWELL_SECONDS)
        for mac in clients:
            with suppress(DeviceError):  # It has gone already. If not, the next audit tries again.
                self.backend.disconnect(mac)

    def recent_probes(self) -> list[Probe]:
        return recent_probes(self._control)

    def close(self) -> None:
        self._opened.close()


forward(__name__)
