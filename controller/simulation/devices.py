"""Simulated phones and routers, behind the interfaces that the real agent drives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ap_agent.interfaces import Access, Passage, Rates, Traffic
from ap_agent.measure.rates import Phy, rate_steps
from ap_agent.protocol import NearbyBss, Neighbour, Radio, Station, rate_at

RADIO = "radio0"
_RATES = rate_steps(Phy.HT, 20)


@dataclass(eq=False, slots=True)
class Phone:
    """Joins the loudest router that admits it, and then stays until it is moved or dropped."""

    customer: str
    mac: str
    demand_mbps: float
    has_80211v: bool
    hears: dict["Router", float] = field(default_factory=dict)
    """Signal in dBm, which is the same both ways."""
    router: "Router | None" = None

    def roam(self) -> None:
        if self.router is None or not self.router.lets_in(self):
            open_to_it = (router for router in self.hears if router.lets_in(self))
            self.join(max(open_to_it, key=self.hears.__getitem__, default=None))

    def join(self, router: "Router | None") -> None:
        if self.router:
            del self.router.guests[self.mac]
            self.router.on_change()
        self.router = router
        if router:
            router.guests[self.mac] = self
            router.on_change()


class Router:
    """One radio, the uplink and the gate."""

    name = RADIO

    def __init__(self, bssid: str, channel: int, line_mbps: float) -> None:
        self.bssid, self.channel, self.line_mbps = bssid, channel, line_mbps
        self.owner_mbps = 0.0
        self.nearby: tuple[NearbyBss, ...] = ()
        self.in_range: dict[str, Phone] = {}
        self.guests: dict[str, Phone] = {}
        self.passage = Passage()
        self.on_change: Callable[[], None] = lambda: None
        self.on_answer: Callable[[str, bool], None] = lambda mac, accepted: None
        self.access = Access()
        self._counted_at = 0.0

    @property
    def frequency_mhz(self) -> int:
        return 2407 + 5 * self.channel

    def lets_in(self, phone: Phone) -> bool:
        return self in phone.hears and phone.mac in self.access.admitted

    def delivered_mbps(self, phone: Phone) -> float:
        """Guests share whatever the shaper and the owner leave, in proportion to their demand."""
        if phone.router is not self or phone.mac not in self.passage.macs:
            return 0.0
        room = min(self.passage.down_mbps, self.line_mbps - self.owner_mbps)
        return phone.demand_mbps * min(1.0, room / sum(guest.demand_mbps for guest in self.guests.values()))

    def describe(self, now: float) -> Radio:
        free_airtime = round(
            max(0.3, 0.9 - 0.1 * sum(bss.frequency_mhz == self.frequency_mhz for bss in self.nearby)), 2
        )
        return Radio(
            RADIO, self.bssid, self.frequency_mhz, self.channel, 81, free_airtime, _RATES, nearby=self.nearby
        )

    def stations(self, now: float) -> Sequence[Station]:
        return [
            Station(mac, RADIO, rate_at(_RATES, phone.hears[self]), phone.router is self)
            for mac, phone in self.in_range.items()
        ]

    def associated(self) -> Mapping[str, str | None]:
        return dict.fromkeys(self.guests)

    def set_access(self, access: Access) -> None:
        changed, self.access = access.admitted ^ self.access.admitted, access
        for mac in sorted(changed):
            if phone := self.in_range.get(mac):
                phone.roam()

    def ask_to_move(self, mac: str, target: Neighbour) -> bool:
        phone = self.guests.get(mac)
        if phone is None or not phone.has_80211v:
            return False
        router = next((r for r in phone.hears if r.bssid == target.bssid and r.lets_in(phone)), None)
        self.on_answer(mac, router is not None)
        if router:
            phone.join(router)
        return True

    def set_neighbours(self, neighbours: Sequence[Neighbour]) -> None:
        """These phones hear every router in range without being told of it."""

    def spare(self, now: float) -> Rates:
        mbps = 0.9 * (self.line_mbps - self.owner_mbps)
        return Rates(mbps, mbps)

    def set_passage(self, passage: Passage, now: float) -> None:
        self.passage, self._counted_at = passage, now

    def carried(self, now: float) -> Mapping[str, Traffic]:
        seconds, self._counted_at = now - self._counted_at, now
        return {
            mac: Traffic(int(self.delivered_mbps(phone) * seconds * 125_000), 0)
            for mac, phone in self.guests.items()
        }
