"""An operator that samples what its customers get, and the noise of ordinary WiFi."""

import random
import zlib
from dataclasses import dataclass

from controller.exchange.rules.award.plan import Plan
from controller.ledger.records.settlement import Lease
from controller.messaging.messages import Observation
from controller.simulation.devices import Phone, Router
from controller.simulation.offline import OfflineMarket

LOOKS_PER_EPOCH = 6


@dataclass(frozen=True, slots=True)
class Noise:
    spread: float = 0.05
    """In each epoch a guest loses a share of its rate that is half-normal with this deviation."""
    fading_share: float = 0.02
    """Of guests in each epoch, which get only half."""
    bad_link_share: float = 0.03
    """Of links, which always give only half."""
    measurement_error: float = 0.1
    """The deviation of an observed rate, as a share of it."""


NO_NOISE = Noise(0, 0, 0, 0)


class Observer:
    """Call `closed` after each close."""

    def __init__(
        self, market: OfflineMarket, epoch_seconds: float, share: float, noise: Noise, seed: int
    ) -> None:
        self._market, self._share, self._noise, self._seed = market, share, noise, seed
        self._rng = random.Random(seed)
        city = market.city
        self._routers = {home.ap: home.router for home in city.homes}
        self._phones = {walker.phone.customer: walker.phone for walker in city.walkers}
        self._leases: list[Lease] = []
        self._delivered: dict[tuple[Phone, Router], list[float]] = {}
        self._heard: dict[Phone, set[Router]] = {}
        self._heard_before: dict[Phone, set[Router]] = {}
        look_seconds = epoch_seconds / LOOKS_PER_EPOCH
        city.scheduler.every(look_seconds, look_seconds / 2, self._look)

    def closed(self, plan: Plan) -> list[tuple[Lease, float]]:
        """Report on the epoch that has ended. Returns its leases, each with the share truly delivered."""
        seen, delivered = [], []
        for lease in (*self._leases, *plan.welcomes):
            router, missing_mbps = self._routers[lease.ap], 0.0
            welcomed_by = lease.ap if lease.welcome else None
            for seat in lease.seats:
                phone, is_sampled = self._phones[seat.customer], self._rng.random() < self._share
                if rates := self._delivered.get((phone, router)):
                    mbps = sum(rates) / len(rates) * self._quality(phone, router)
                    missing_mbps += seat.demand_mbps * max(
                        0.0, 1 - mbps / min(phone.demand_mbps, seat.demand_mbps)
                    )
                    mbps *= max(0.0, self._rng.gauss(1, self._noise.measurement_error))
                    observation = Observation(
                        seat.customer, lease.epoch, True, phone.demand_mbps, mbps, welcomed_by
                    )
                elif router not in self._heard.get(phone, ()) and router not in self._heard_before.get(
                    phone, ()
                ):
                    observation = Observation(seat.customer, lease.epoch, False, welcomed_by=welcomed_by)
                else:
                    continue
                if is_sampled:
                    seen.append(observation)
            if not lease.welcome:
                delivered.append((lease, 1 - missing_mbps / (sum(s.demand_mbps for s in lease.seats) or 1)))
        self._market.zone.observe(seen, self._market.now)
        self._leases, self._delivered = list(plan.leases), {}
        self._heard_before, self._heard = self._heard, {}
        return delivered

    def _look(self) -> None:
        for phone in self._phones.values():
            self._heard.setdefault(phone, set()).update(phone.hears)
            if phone.router and phone.is_online:
                self._delivered.setdefault((phone, phone.router), []).append(
                    phone.router.delivered_mbps(phone)
                )

    def _quality(self, phone: Phone, router: Router) -> float:
        noise, rng = self._noise, self._rng
        is_bad = (
            zlib.crc32(f"{self._seed} {phone.mac} {router.bssid}".encode()) / 2**32 < noise.bad_link_share
        )
        halved = is_bad or rng.random() < noise.fading_share
        return max(0.0, 1 - abs(rng.gauss(0, noise.spread))) * (0.5 if halved else 1.0)
