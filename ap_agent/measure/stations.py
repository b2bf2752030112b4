"""What one radio knows of the stations around it, and how much of that may leave the AP."""

from collections.abc import Container, Mapping
from typing import NamedTuple

from ap_agent.measure import rcpi
from ap_agent.measure.iw import StationStats
from ap_agent.measure.plausibility import credible_airtime_us, credible_rate_mbps
from ap_agent.protocol import MAX_SIGHTINGS, MAX_STATIONS, RateStep, Sighting, Station, rate_at

FRESH_SECONDS = 120.0
SETTLE_SECONDS = 20.0
"""A device of the household joins the home network within seconds of its first probe. So a station is
named only if it is still probing after this long, which one-off random addresses never are."""
_ACTIVE_PACKETS = 50
_LEARNING_SECONDS = 30
"""Rate control starts each association at the lowest rate, and takes a while to climb."""
_SHORTEST_SECONDS = 5.0
"""Over less, the moment at which the driver was read is too uncertain to turn bytes into a rate."""


class _Probing(NamedTuple):
    first_at: float
    last_at: float
    signal_dbm: float


class StationBook:
    def __init__(self, radio: str) -> None:
        self._radio = radio
        self._probing: dict[str, _Probing] = {}
        self._beacons: dict[str, dict[str, tuple[float, float]]] = {}
        self._reports_signed: dict[str, bool | None] = {}
        self._stats: Mapping[str, StationStats] = {}
        self._active: set[str] = set()
        self._marked: tuple[float, Mapping[str, StationStats]] = (0.0, {})
        self._carried_mbps: dict[str, float] = {}
        self._is_fresh = False
        self._associated_at: dict[str, float] = {}

    def probed(self, mac: str, signal_dbm: float, at: float) -> None:
        last = self._probing.pop(mac, None)
        if last is None or at - last.last_at > FRESH_SECONDS:
            last = _Probing(at, at, signal_dbm)
        self._probing[mac] = _Probing(
            last.first_at, max(at, last.last_at), (last.signal_dbm + signal_dbm) / 2
        )
        if len(self._probing) > MAX_STATIONS:
            del self._probing[next(iter(self._probing))]

    def beacon_reported(self, mac: str, sighting: Sighting, now: float) -> None:
        heard = self._beacons.setdefault(mac, {})
        if sighting.bssid in heard or len(heard) < MAX_SIGHTINGS:
            heard[sighting.bssid] = (now, sighting.signal_dbm)

    def measured(self, stats: Mapping[str, StationStats]) -> float:
        """Take in the driver's statistics, and return the milliseconds of air used since the last."""
        both = [(mac, self._stats[mac], after) for mac, after in stats.items() if mac in self._stats]
        self._active = {m for m, a, b in both if (b.tx_packets or 0) - (a.tx_packets or 0) >= _ACTIVE_PACKETS}
        self._stats, self._is_fresh = stats, True
        return sum(credible_airtime_us(before, after) for _, before, after in both) / 1000

    def report(
        self,
        associated: Mapping[str, str | None],
        steps: tuple[RateStep, ...],
        household: Container[str],
        now: float,
        own_bssid: str | None = None,
    ) -> list[Station]:
        self._probing = {mac: p for mac, p in self._probing.items() if now - p.last_at <= FRESH_SECONDS}
        self._beacons = {
            mac: {bssid: seen for bssid, seen in heard.items() if now - seen[0] <= FRESH_SECONDS}
            for mac, heard in self._beacons.items()
            if mac in associated
        }
        self._associated_at = {mac: self._associated_at.get(mac, now) for mac in associated}
        self._reports_signed = {mac: self._judge_scale(mac, own_bssid) for mac in associated}
        self._note_bytes(now)
        stations = []
        for mac, identity in associated.items():
            heard = rcpi.corrected(self._heard_by(mac), self._reports_signed[mac])
            hears = tuple(Sighting(bssid, dbm) for bssid, dbm in heard.items() if bssid not in household)
            stations.append(Station(mac, self._radio, self._rate(mac, steps, now), True, identity, hears))
        for mac, probing in self._probing.items():
            settled = probing.last_at - probing.first_at >= SETTLE_SECONDS
            if settled and mac not in associated and mac not in household:
                stations.append(Station(mac, self._radio, rate_at(steps, probing.signal_dbm)))
        return stations

    def _heard_by(self, mac: str) -> dict[str, float]:
        return {bssid: dbm for bssid, (_, dbm) in self._beacons.get(mac, {}).items()}

    def _judge_scale(self, mac: str, own_bssid: str | None) -> bool | None:
        """Later reports cover other channels and leave this AP out, so a verdict is kept until the next."""
        signal_dbm = self._stats[mac].signal_dbm if mac in self._stats else None
        verdict = rcpi.reports_signed(self._heard_by(mac), own_bssid, signal_dbm)
        return self._reports_signed.get(mac) if verdict is None else verdict

    def _note_bytes(self, now: float) -> None:
        """The statistics are read for the bid that reports them, so this is their time."""
        then, before = self._marked
        if self._is_fresh and (not before or now - then >= _SHORTEST_SECONDS):
            self._carried_mbps = {
                mac: max(after.total_bytes - before[mac].total_bytes, 0) * 8e-6 / (now - then)
                for mac, after in self._stats.items()
                if mac in before
            }
            self._marked = (now, self._stats)
        self._is_fresh = False

    def _rate(self, mac: str, steps: tuple[RateStep, ...], now: float) -> float | None:
        if stats := self._stats.get(mac):
            # Rate control learns only from traffic. An idle station shows whatever rate was tried last.
            has_learnt = mac in self._active and now - self._associated_at[mac] >= _LEARNING_SECONDS
            if stats.signal_dbm is None and mac in self._probing:
                stats = stats._replace(signal_dbm=self._probing[mac].signal_dbm)
            return credible_rate_mbps(stats, has_learnt, self._carried_mbps.get(mac, 0.0), steps)
        return rate_at(steps, self._probing[mac].signal_dbm) if mac in self._probing else None
