"""The owner's own devices and networks, known only so that they can be left out of every bid."""

import math

from ap_agent.measure import iw
from ap_agent.network import Network
from ap_agent.programs import run

_MOST_REMEMBERED = 4096
_QUIET_BYTES_PER_SECOND = 2000
_SAME_BID_SECONDS = 1.0


class Household:
    """Held in RAM. A device stays known after it leaves, since it will probe again as it comes home."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._macs: dict[str, None] = {}
        self._bytes_by_phy: dict[str, int] = {}
        self._quiet_phys: set[str] = set()
        self._looked_at = -math.inf
        self.interfaces: dict[str, iw.Interface] = {}
        self.ssids: set[str | None] = set()

    def __contains__(self, mac: object) -> bool:
        return mac in self._macs

    def is_quiet(self, interface: str) -> bool:
        """Whether the owner's stations on this interface's radio have been all but silent."""
        return interface in self.interfaces and self.interfaces[interface].phy in self._quiet_phys

    def refresh(self, now: float) -> None:
        if now - self._looked_at < _SAME_BID_SECONDS:
            return
        self.interfaces = {interface.name: interface for interface in iw.interfaces(run("iw", "dev"))}
        own = [i for i in self.interfaces.values() if i.name not in self._network.leased_interfaces]
        self.ssids = {interface.ssid for interface in own if interface.ssid}
        macs = self._network.wired_household() | {interface.bssid for interface in own if interface.bssid}
        totals = {interface.phy: 0 for interface in self.interfaces.values()}
        for interface in own:
            stations = iw.stations(run("iw", "dev", interface.name, "station", "dump"))
            macs.update(stations)
            totals[interface.phy] += sum(station.total_bytes for station in stations.values())

        for mac in macs:
            self._macs.pop(mac, None)
            self._macs[mac] = None
        while len(self._macs) > _MOST_REMEMBERED:
            del self._macs[next(iter(self._macs))]
        most, before = _QUIET_BYTES_PER_SECOND * (now - self._looked_at), self._bytes_by_phy
        self._quiet_phys = {phy for phy in totals.keys() & before if 0 <= totals[phy] - before[phy] <= most}
        self._bytes_by_phy, self._looked_at = totals, now
