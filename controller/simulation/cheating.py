"""What cheating earns: one city run twice, with the same few owners honest and then lying.

An owner has root, so each cheat is a router that lies to an unchanged agent, which then bids and
reports the lie as truth.
"""

import math
import random
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ap_agent.interfaces import Rates
from ap_agent.protocol import Station
from controller.exchange.messages import Observation
from controller.ledger.database import Ledger
from controller.ledger.statements import statement
from controller.settings import parse_settings
from controller.simulation.city import City, scattered_sites
from controller.simulation.devices import RADIO, Phone, Router
from controller.simulation.offline import OfflineMarket

CHEAT_EVERY = 8
"""One owner in this many cheats."""


class InflatesCapacity(Router):
    def spare(self, now: float) -> Rates:
        down, up = super().spare(now)
        return Rates(2 * down, 2 * up)


class InventsLinks(Router):
    """Claims its neighbours' customers too, and says that whoever it is sent has come."""

    neighbours: Sequence[Router] = ()

    def stations(self, now: float) -> Sequence[Station]:
        invented = {mac for router in self.neighbours for mac in router.in_range} - self.in_range.keys()
        return [*super().stations(now), *(Station(mac, RADIO, 50.0) for mac in sorted(invented))]

    def associated(self) -> Mapping[str, str | None]:
        return dict.fromkeys(sorted(self.access.admitted))


class DropsTraffic(Router):
    def delivered_mbps(self, phone: Phone) -> float:
        return 0.0


STRATEGIES: Mapping[str, Callable[..., Router]] = {
    "honest": Router,
    "inflate capacity": InflatesCapacity,
    "invent links": InventsLinks,
    "drop traffic": DropsTraffic,
}


def earnings_micros(strategy: str, observed_share: float, aps: int, epochs: int, seed: int) -> int:
    """What the cheats are paid together, when the operator samples this share of customers an epoch."""
    city = City(
        scattered_sites(aps, seed),
        2 * aps,
        seed,
        lambda n: Router if n % CHEAT_EVERY else STRATEGIES[strategy],
    )
    for home in city.homes:
        if isinstance(home.router, InventsLinks):
            home.router.neighbours = [h.router for h in city.homes if math.dist(h.point, home.point) < 60]
    routers = {home.ap: home.router for home in city.homes}
    rng = random.Random(seed)

    with tempfile.TemporaryDirectory() as folder:
        settings = parse_settings({"enrolment": {"required": False}}, Path(folder))
        with Ledger(settings.ledger.url.get_secret_value()) as ledger:
            ledger.migrate(settings.market.currency)
            market = OfflineMarket(city, settings, ledger)
            for _ in range(epochs):
                phones = [walker.phone for walker in city.walkers if rng.random() < observed_share]
                heard_before = {phone: phone.hears for phone in phones}
                epoch = market.run_epoch().summary.epoch
                seen = []
                for phone in phones:
                    router = routers.get(market.zone.placement(phone.customer, market.now).ap or "")
                    if router and phone.router is router:
                        seen.append(
                            Observation(
                                phone.customer, epoch, True, phone.demand_mbps, router.delivered_mbps(phone)
                            )
                        )
                    elif router and router not in phone.hears and router not in heard_before[phone]:
                        seen.append(Observation(phone.customer, epoch, reachable=False))
                market.zone.observe(seen, market.now)
            cheats = {home.ap for home in city.homes[CHEAT_EVERY - 1 :: CHEAT_EVERY]}
            return sum(
                line.paid_micros
                for line in statement(ledger, "owner", None, None)
                if line.labels[0] in cheats
            )
