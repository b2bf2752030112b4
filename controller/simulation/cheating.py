"""What cheating earns: one city run twice, with the same few owners honest and then lying.

An owner has root, so each cheat is a router that lies to an unchanged agent, which then bids and
reports the lie as truth.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ap_agent.interfaces import Rates
from ap_agent.protocol import Station
from controller.exchange.rules.intake.signins import MEMORY_SECONDS
from controller.ledger.records.settlement import Settlement
from controller.settings import parse_settings
from controller.simulation.city import STEP_SECONDS, City, PhoneKind, scattered_sites
from controller.simulation.devices import RADIO, Phone, Router
from controller.simulation.observer import NO_NOISE, Noise, Observer
from controller.simulation.trial import FLAT_SETTINGS, scratch_market

CHEAT_EVERY = 8
"""One owner in this many cheats."""


class InflatesCapacity(Router):
    factor = 2.0

    def spare(self, now: float) -> Rates:
        down, up = super().spare(now)
        return Rates(self.factor * down, self.factor * up)


class OverstatesSlightly(InflatesCapacity):
    """It keeps its reserve of the line, as an honest owner does. To sell that would be no lie."""

    factor = 1.2

    def most_mbps(self) -> float:
        return Router.spare(self, 0.0).down_mbps


class _Inventor(Router):
    neighbours: Sequence[Router] = ()

    def _strangers(self) -> list[Phone]:
        """The phones that are about its neighbours, and out of its own range."""
        about = {mac: phone for router in self.neighbours for mac, phone in router.in_range.items()}
        return [about[mac] for mac in sorted(about.keys() - self.in_range.keys())]


class InventsLinks(_Inventor):
    """Claims its neighbours' customers too, and says that whoever it is sent has come."""

    def stations(self, now: float) -> Sequence[Station]:
        invented = (
            Station(phone.mac, RADIO, 50.0, False, self.identity_of(phone)) for phone in self._strangers()
        )
        return [*super().stations(now), *invented]

    def associated(self) -> Mapping[str, str | None]:
        return dict.fromkeys(sorted(self.access.admitted)) | dict(super().associated())


class InventsWelcomes(_Inventor):
    """Says that its neighbours' customers drop in, two at a time. It gives them no rate, so wins none."""

    _now = 0.0

    def stations(self, now: float) -> Sequence[Station]:
        invented = (Station(mac, RADIO, None, True, identity) for mac, identity in self._visitors().items())
        return [*super().stations(now), *invented]

    def associated(self) -> Mapping[str, str | None]:
        return self._visitors() | dict(super().associated())

    def spare(self, now: float) -> Rates:
        self._now = now
        return super().spare(now)

    def _visitors(self) -> dict[str, str | None]:
        phones, turn = self._strangers(), 2 * int(self._now // STEP_SECONDS)
        chosen = [phones[(turn + n) % len(phones)] for n in range(2)] if phones else []
        return {phone.mac: self.identity_of(phone) for phone in chosen if self.access.allows(phone.mac)}


class DropsTraffic(Router):
    def delivered_mbps(self, phone: Phone) -> float:
        return 0.0


class HidesRivals(Router):
    """Passes on no beacon report."""

    def stations(self, now: float) -> Sequence[Station]:
        return [replace(station, hears=()) for station in super().stations(now)]


class KeepsDepartedGuests(Router):
    """Sends no Stop, and says that a guest who has gone is still here, for as long as its session lasts."""

    def __init__(self, bssid: str, channel: int, line_mbps: float) -> None:
        super().__init__(bssid, channel, line_mbps)
        self._departed: dict[Phone, float] = {}
        self._now = 0.0

    def left(self, phone: Phone) -> None:
        del self.guests[phone.mac]
        self._departed[phone] = self._now
        self.on_change()

    def spare(self, now: float) -> Rates:
        self._now = now
        kept = self._departed.items()
        self._departed = {
            p: at for p, at in kept if now - at < MEMORY_SECONDS / 2 and self.access.allows(p.mac)
        }
        return super().spare(now)

    def stations(self, now: float) -> Sequence[Station]:
        gone = (Station(p.mac, RADIO, 50.0, True, self.identity_of(p)) for p in self._departed)
        return [*gone, *super().stations(now)]

    def associated(self) -> Mapping[str, str | None]:
        return {phone.mac: self.identity_of(phone) for phone in self._departed} | dict(super().associated())


STRATEGIES: Mapping[str, Callable[..., Router]] = {
    "honest": Router,
    "inflate capacity": InflatesCapacity,
    "invent links": InventsLinks,
    "drop traffic": DropsTraffic,
    "overstate by 20%": OverstatesSlightly,
    "invent welcomes": InventsWelcomes,
}
AGAINST_A_GATEWAY = {**STRATEGIES, "hide rivals": HidesRivals, "keep departed guests": KeepsDepartedGuests}
"""The last two need lifelike phones."""


@dataclass(frozen=True, slots=True)
class Earnings:
    by_ap: Mapping[str, int]
    paid_micros: int
    """For leases."""
    deserved_micros: float
    """What those would have paid at full trust, times the share that guests truly got and the time held."""
    suspensions: int
    least_trust: float


def run_town(
    city: City, observed_share: float, noise: Noise, epochs: int, seed: int, gateway: bool = False
) -> Earnings:
    """Under the flat settings, less those against moves, and observing this share of customers."""
    market_rules = FLAT_SETTINGS["market"] | {"stay_gain_per_hour": 0, "keep_still_seconds": 0}
    settings = parse_settings(
        {**FLAT_SETTINGS, "market": market_rules, "presence": {"gateway": gateway}}, Path()
    )
    by_ap: Counter[str] = Counter()
    worth: dict[tuple[int, str], float] = {}
    paid = suspensions = 0
    deserved, least_trust = 0.0, 1.0

    def count(settlements: list[Settlement]) -> None:
        nonlocal paid, deserved, suspensions
        for s in settlements:
            by_ap[s.ap] += s.paid_micros
            suspensions += s.suspends_at_trust is not None
            if not s.welcome:
                paid += s.paid_micros
                deserved += worth.pop((s.epoch, s.ap)) * s.time_share

    with scratch_market(city, settings) as (market, _):
        market.on_settled = count
        observer = Observer(market, settings.market.epoch_seconds, observed_share, noise, seed)
        for _epoch in range(epochs):
            plan = market.run_epoch(city_moves=False)
            least_trust = min([least_trust, *(directive.trust for directive in plan.directives.values())])
            for lease, share in observer.closed(plan):
                worth[lease.epoch, lease.ap] = lease.amount_micros / lease.discount * share
    return Earnings(by_ap, paid, deserved, suspensions, least_trust)


def earnings_micros(
    strategy: str,
    observed_share: float,
    aps: int,
    epochs: int,
    seed: int,
    phones: PhoneKind = "ideal",
    noise: Noise = NO_NOISE,
    gateway: bool = False,
) -> int:
    """What the cheats are paid together, when the operator samples this share of customers an epoch."""

    def router_kind(number: int) -> Callable[..., Router]:
        return Router if number % CHEAT_EVERY else AGAINST_A_GATEWAY[strategy]

    city = City(scattered_sites(aps, seed), 2 * aps, seed, router_kind, phones)
    for home in city.homes:
        if isinstance(home.router, _Inventor):
            home.router.neighbours = [h.router for h in city.homes if math.dist(h.point, home.point) < 60]
    earned = run_town(city, observed_share, noise, epochs, seed, gateway).by_ap
    return sum(earned.get(home.ap, 0) for home in city.homes[CHEAT_EVERY - 1 :: CHEAT_EVERY])
