"""One connection to the leased BSS of a running hostapd."""

from contextlib import ExitStack, closing
from pathlib import Path

from ap_agent.interfaces import Access, DeviceError
from ap_agent.network import Network
from ap_agent.radio.backend import Backend, Client
from ap_agent.radio.control import Control, Probe, apply_access, recent_probes
from ap_agent.radio.hostapd import SocketBackend
from ap_agent.radio.ubus import UbusBackend


class Session:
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

    def enforce(self, access: Access) -> dict[str, Client]:
        """Make the access list match, drop whoever it does not allow, and return who is left."""
        apply_access(self._control, access)
        clients = self.backend.clients()
        for mac in [mac for mac in clients if not access.allows(mac)]:
            self.backend.disconnect(mac)
            del clients[mac]
        if clients.keys() - self._isolated:
            # Two stations of one BSS talk inside the driver, where no firewall sees them. This is set
            # for each newcomer, because a reload of hostapd would have undone it.
            self._control.order("SET ap_isolate 1")
            self._control.ask("UPDATE_BEACON")
        self._isolated = set(clients)
        return clients

    def recent_probes(self) -> list[Probe]:
        return recent_probes(self._control)

    def close(self) -> None:
        self._opened.close()
