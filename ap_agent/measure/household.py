"""The owner's own devices and networks, known only so that they can be left out of every bid."""

import math
import re

from ap_agent.measure import iw
from ap_agent.network import Network
from ap_agent.programs import MAC, run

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
        self.links: dict[str, list[iw.MloLink]] = {}
        self.ssids: set[str | None] = set()

    def __contains__(self, mac: object) -> bool:
        return mac in self._macs

    def is_quiet(self, interface: str) -> bool:
        """Whether the owner's stations on this interface's radio have been all but silent."""
        return interface in self.interfaces and self.interfaces[interface].phy in self._quiet_phys

    def width_mhz(self, interface: str, frequency_mhz: int) -> int:
        """Zero for a channel without HT."""
        for link in self.links.get(interface, ()):
            if link.frequency_mhz == frequency_mhz:
                return link.width_mhz
        return self.interfaces[interface].width_mhz if interface in self.interfaces else 20

    def refresh(self, now: float) -> None:
        if now - self._looked_at < _SAME_BID_SECONDS:
            return
        listing = run("iw", "dev")
        self.interfaces = {interface.name: interface for interface in iw.interfaces(listing)}
        self.links = iw.links(listing)
        own = [i for i in self.interfaces.values() if i.name not in self._network.leased_interfaces]
        self.ssids = {interface.ssid for interface in own if interface.ssid}
        macs = self._network.wired_household() | {interface.bssid for interface in own if interface.bssid}
        totals = {interface.phy: 0 for interface in self.interfaces.values()}
        for interface in own:
            dump = run("iw", "dev", interface.name, "station", "dump")
            # On WiFi 7, an AP and a station each have an address for every link, and use those on the air.
            macs.update(re.findall(MAC, dump), (link.address for link in self.links.get(interface.name, ())))
            totals[interface.phy] += sum(station.total_bytes for station in iw.stations(dump).values())

        for mac in macs:
            self._macs.pop(mac, None)
            self._macs[mac] = None
        while len(self._macs) > _MOST_REMEMBERED:
            del self._macs[next(iter(self._macs))]
        most, before = _QUIET_BYTES_PER_SECOND * (now - self._looked_at), self._bytes_by_phy
        self._quiet_phys = {phy for phy in totals.keys() & before if 0 <= totals[phy] - before[phy] <= most}
        self._bytes_by_phy, self._looked_at = totals, now
