"""The Bss of a real router: a link to hostapd, with the measurements that a bid needs."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from ap_agent.interfaces import DeviceError
from ap_agent.measure import iw
from ap_agent.measure.airtime import Airtime
from ap_agent.measure.household import Household
from ap_agent.measure.nearby import Nearby
from ap_agent.measure.rates import Phy, rate_steps
from ap_agent.measure.stations import FRESH_SECONDS, StationBook
from ap_agent.network import Network
from ap_agent.programs import run
from ap_agent.protocol import Radio, Station
from ap_agent.radio.backend import BeaconReport, ClientsChanged, TransitionAnswer
from ap_agent.radio.elements import Channel, channel_at
from ap_agent.radio.link import RadioLink

_BEACON_REQUEST_SECONDS = FRESH_SECONDS / 4
_MEASURE_SECONDS = 2.5
"""A station that has not reported by then is taken to be back on the channel."""


class LeasedBss(RadioLink):
    def __init__(
        self,
        interface: str,
        folder: Path,
        network: Network,
        household: Household,
        *,
        scan: bool,
        probes: bool,
    ) -> None:
        super().__init__(interface, folder, network)
        self._household, self._may_scan, self._may_report_probes = household, scan, probes
        self._book, self._airtime, self._nearby = StationBook(interface), Airtime(), Nearby()
        self._beacon_requests: dict[str, tuple[float, int]] = {}
        self._measuring_until: dict[str, float] = {}
        self.radio: Radio | None = None
        """As last described."""
        self.on_rival: Callable[[str, float], None] = lambda mac, now: None
        """Told of each station that reports another BSS."""

    @property
    def due(self) -> float:
        """When `ask_for_beacons` must next be called, at the latest."""
        return min(self._measuring_until.values(), default=math.inf)

    def listen(self, now: float) -> list[ClientsChanged | TransitionAnswer]:
        """Take in hostapd's events, and return those that the agent must act on."""
        news: list[ClientsChanged | TransitionAnswer] = []
        for event in self.events():
            if not isinstance(event, BeaconReport):
                news.append(event)
                continue
            self._measuring_until.pop(event.mac, None)
            if event.mac in self._beacon_requests:
                self._book.beacon_reported(event.mac, event.sighting, now)
                if self.radio and event.sighting.bssid != self.radio.bssid:
                    self.on_rival(event.mac, now)
        self.wait_for(self._measuring_until)
        return news

    def ask_for_beacons(self, now: float) -> None:
        """Ask a newcomer at once, so that its first auction has competition, and the others in their turn."""
        self._measuring_until = {mac: at for mac, at in self._measuring_until.items() if at > now}
        try:
            if radio := self.radio:
                served = self._access.admitted.intersection(self.associated())
                self._beacon_requests = {mac: self._ask(mac, radio, now) for mac in served}
        finally:
            self.wait_for(self._measuring_until)

    def probed(self, mac: str, signal_dbm: float, at: float) -> None:
        if self._may_report_probes:
            self._book.probed(mac, signal_dbm, at)

    def describe(self, now: float) -> Radio:
        status = self.status()
        self._household.refresh(now)
        mhz = status.frequency_mhz
        if not 2400 < mhz < 7200:
            raise DeviceError(f"{self.name} is on no 2.4, 5 or 6 GHz channel")
        guests_ms = self._book.measured(iw.stations(self._iw("station", "dump")))
        with suppress(DeviceError):  # Not every driver keeps a survey.
            self._airtime.observe(mhz, iw.survey(self._iw("survey", "dump")).get(mhz), guests_ms, now)
        if self._may_scan and not self.associated() and self._household.is_quiet(self.name):
            self._nearby.scan_next(mhz, self._scan, now)

        width_mhz = self._household.width_mhz(self.name, mhz)
        phy = status.phy or least_phy(mhz, width_mhz)
        channel = channel_at(mhz)
        self.radio = Radio(
            name=self.name,
            bssid=status.bssid,
            frequency_mhz=mhz,
            channel=channel.number,
            op_class=channel.op_class,
            free_airtime=self._airtime.free(now),
            rates=rate_steps(phy, max(width_mhz, 20)),
            phy_type=int(phy),
            forces_moves=not self.can_ask_to_move,
            nearby=self._nearby.report(self._household, self._household.ssids, now),
        )
        return self.radio

    def stations(self, now: float) -> Sequence[Station]:
        if self.radio is None:
            return ()
        for probe in self.recent_probes() if self._may_report_probes else ():
            self.probed(probe.mac, probe.signal_dbm, now - probe.seconds_ago)
        self.ask_for_beacons(now)
        return self._book.report(self.associated(), self.radio.rates, self._household, now, self.radio.bssid)

    def _ask(self, mac: str, radio: Radio, now: float) -> tuple[float, int]:
        """A station leaves its channel to measure, so it is asked seldom. The first time covers the band."""
        due, turn = self._beacon_requests.get(mac, (now, 0))
        if now < due:
            return due, turn
        known = dict.fromkeys(Channel(n.op_class, n.channel) for n in self.neighbours)
        channels = [Channel(radio.op_class, 0), *known]
        if self.request_beacons(mac, channels[turn % len(channels)]):
            self._measuring_until[mac] = now + _MEASURE_SECONDS
        return now + _BEACON_REQUEST_SECONDS, turn + 1

    def _scan(self, mhz: int) -> list[iw.ScannedBss]:
        try:
            return iw.scan(self._iw("scan", "freq", str(mhz), "ap-force"))
        except DeviceError:  # The country forbids the channel, or the driver cannot scan as an AP.
            return []

    def _iw(self, *arguments: str) -> str:
        return run("iw", "dev", self.name, *arguments)


def least_phy(frequency_mhz: int, width_mhz: int) -> Phy:
    """The oldest PHY that can use such a channel, for when hostapd does not say."""
    if width_mhz > 160:
        return Phy.EHT
    if frequency_mhz > 5925:
        return Phy.HE
    return Phy.VHT if width_mhz > 40 else Phy.HT if width_mhz else Phy.LEGACY
