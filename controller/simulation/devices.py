"""Simulated phones and routers, behind the interfaces that the real agent drives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from ap_agent.interfaces import Access, Farewell, Passage, Rates, Traffic
from ap_agent.measure.rates import Phy, rate_steps
from ap_agent.protocol import NearbyBss, Neighbour, Radio, Sighting, Station, rate_at
from controller.messaging.tunnels import identity_at

RADIO = "radio0"
_RATES = rate_steps(Phy.HT, 20)


@dataclass(eq=False, slots=True)
class Phone:
    """An ideal one. Every router in range can name it, and it is at once on the loudest that admits it."""

    customer: str
    mac: str
    demand_mbps: float
    has_80211v: bool
    hears: dict["Router", float] = field(default_factory=dict)
    """Signal in dBm, which is the same both ways."""
    router: "Router | None" = None
    identity: str | None = None
    refusals: int = 0
    longest_backoff_seconds: float = 0.0
    has_given_up: bool = False
    on_change: Callable[["Phone"], None] | None = None
    burst_mbps: float | None = None
    """What it is trying to move just now, unless it is always busy."""

    @property
    def wanted_mbps(self) -> float:
        return self.demand_mbps if self.burst_mbps is None else self.burst_mbps

    @property
    def is_stranded(self) -> bool:
        return self.router is not None and self.mac not in self.router.passage.macs

    @property
    def is_online(self) -> bool:
        return self.router is not None and self.mac in self.router.passage.macs

    def is_named_by(self, router: "Router") -> bool:
        return True

    def beacon_report(self) -> tuple[Sighting, ...]:
        return ()

    def dropped(self, farewell: Farewell | None) -> None:
        self.roam()

    def asked_to_move(self, target: "Router | None") -> bool | None:
        """Its answer, if it gives one. `target` is None if it does not hear that BSS."""
        if accepts := target is not None and target.lets_in(self):
            self.join(target)
        return accepts

    def service_changed(self) -> None:
        if self.on_change:
            self.on_change(self)

    def roam(self) -> None:
        if self.router is None or not self.router.lets_in(self):
            open_to_it = (router for router in self.hears if router.lets_in(self))
            self.join(max(open_to_it, key=self.hears.__getitem__, default=None))

    def join(self, router: "Router | None") -> None:
        if self.router:
            self.router.left(self)
        self.router = router
        if router:
            router.joined(self)
        self.service_changed()


class Router:
    """One radio, the uplink and the gate."""

    name = RADIO
    has_mbo = False
    knows_identities = False
    name_at_gateway: str | None = None

    def __init__(self, bssid: str, channel: int, line_mbps: float) -> None:
        self.bssid, self.channel, self.line_mbps = bssid, channel, line_mbps
        self.owner_mbps = 0.0
        self.nearby: tuple[NearbyBss, ...] = ()
        self.in_range: dict[str, Phone] = {}
        self.guests: dict[str, Phone] = {}
        self.passage = Passage()
        self.on_change: Callable[[], None] = lambda: None
        self.on_answer: Callable[[str, bool], None] = lambda mac, accepted: None
        self.on_sign_in: Callable[[Phone], None] = lambda phone: None
        self.on_stop: Callable[[Phone], None] = lambda phone: None
        self.access = Access()
        self._counted_at = 0.0

    @property
    def frequency_mhz(self) -> int:
        return 2407 + 5 * self.channel

    @property
    def disallows_association(self) -> bool:
        return self.has_mbo and self.access.shut

    @property
    def shows_ssid(self) -> bool:
        return (self.has_mbo and not self.access.hidden) or not self.access.shut or bool(self.guests)

    def joined(self, phone: Phone) -> None:
        self.guests[phone.mac] = phone
        self.on_sign_in(phone)
        self.on_change()

    def left(self, phone: Phone) -> None:
        del self.guests[phone.mac]
        self.on_stop(phone)
        self.on_change()

    def identity_of(self, phone: Phone) -> str | None:
        return identity_at(phone.identity, self.name_at_gateway) if self.name_at_gateway else phone.identity

    def lets_in(self, phone: Phone) -> bool:
        return self in phone.hears and phone.mac in self.access.admitted

    def delivered_mbps(self, phone: Phone) -> float:
        """Guests share whatever the shaper and the owner leave, in proportion to what they want."""
        if not phone.wanted_mbps or phone.router is not self or not phone.is_online:
            return 0.0
        room = min(self.passage.down_mbps, self.most_mbps())
        return phone.wanted_mbps * min(1.0, room / sum(guest.wanted_mbps for guest in self.guests.values()))

    def most_mbps(self) -> float:
        return self.line_mbps - self.owner_mbps

    def describe(self, now: float) -> Radio:
        free_airtime = round(
            max(0.3, 0.9 - 0.1 * sum(bss.frequency_mhz == self.frequency_mhz for bss in self.nearby)), 2
        )
        return Radio(
            RADIO, self.bssid, self.frequency_mhz, self.channel, 81, free_airtime, _RATES, nearby=self.nearby
        )

    def stations(self, now: float) -> Sequence[Station]:
        return [
            Station(
                mac,
                RADIO,
                rate_at(_RATES, phone.hears[self]),
                phone.router is self,
                self.identity_of(phone),
                phone.beacon_report(),
            )
            for mac, phone in self.in_range.items()
            if phone.is_named_by(self)
        ]

    def associated(self) -> Mapping[str, str | None]:
        return {mac: self.identity_of(phone) for mac, phone in self.guests.items()}

    def set_access(self, access: Access) -> None:
        changed, self.access = access.admitted ^ self.access.admitted, access
        for guest in [guest for mac, guest in self.guests.items() if not access.allows(mac)]:
            guest.dropped(
                next((farewell for farewell in access.farewells if farewell.mac == guest.mac), None)
            )
        for mac in sorted(changed):
            if phone := self.in_range.get(mac):
                phone.roam()

    def ask_to_move(self, mac: str, target: Neighbour) -> bool:
        phone = self.guests.get(mac)
        if phone is None or not phone.has_80211v:
            return False
        answer = phone.asked_to_move(next((r for r in phone.hears if r.bssid == target.bssid), None))
        if answer is not None:
            self.on_answer(mac, answer)
        return True

    def set_neighbours(self, neighbours: Sequence[Neighbour]) -> None:
        """These phones hear every router in range without being told of it."""

    def spare(self, now: float) -> Rates:
        mbps = 0.9 * (self.line_mbps - self.owner_mbps)
        return Rates(mbps, mbps)

    def set_passage(self, passage: Passage, now: float) -> None:
        changed, self.passage, self._counted_at = passage.macs ^ self.passage.macs, passage, now
        for mac in sorted(changed & self.guests.keys()):
            self.guests[mac].service_changed()

    def carried(self, now: float) -> Mapping[str, Traffic]:
        """A real gate shuts by itself at `until`, however long its agent is stalled."""
        seconds, self._counted_at = max(0.0, min(now, self.passage.until) - self._counted_at), now
        return {
            mac: Traffic(int(self.delivered_mbps(phone) * seconds * 125_000), 0)
            for mac, phone in self.guests.items()
        }
