"""What customers really got, by their phones' own state and by nobody's report."""

from dataclasses import dataclass

from controller.simulation.city import City
from controller.simulation.devices import Phone, Router

SAMPLE_SECONDS = 10


@dataclass(slots=True)
class Totals:
    online_seconds: float = 0.0
    gigabytes: float = 0.0
    still_moves: int = 0
    """How often somebody who sits still left an AP, for another or for cellular."""
    walker_moves: int = 0


class Meter:
    def __init__(self, city: City) -> None:
        self._scheduler, self._phones = city.scheduler, [walker.phone for walker in city.walkers]
        self.still = {walker.phone for walker in city.walkers if walker.goal is None}
        self.longest_stranded_seconds = 0.0
        self._totals = Totals()
        self._last: dict[Phone, tuple[float, Router | None, bool]] = {}
        self._stranded_since: dict[Phone, float] = {}
        for phone in self._phones:
            phone.on_change = self._note
            self._note(phone)
        city.scheduler.every(SAMPLE_SECONDS, SAMPLE_SECONDS / 3, self._sample)

    def take(self) -> Totals:
        """Those since the last call."""
        for phone in self._phones:
            self._note(phone)
        totals, self._totals = self._totals, Totals()
        return totals

    def _note(self, phone: Phone) -> None:
        now = self._scheduler.now
        since, router, was_online = self._last.get(phone, (now, None, False))
        self._last[phone] = (now, phone.router, phone.is_online)
        self._totals.online_seconds += (now - since) * was_online
        if router and router is not phone.router:
            self._totals.still_moves += phone in self.still
            self._totals.walker_moves += phone not in self.still
        stranded_since = self._stranded_since.pop(phone, now)
        self.longest_stranded_seconds = max(self.longest_stranded_seconds, now - stranded_since)
        if phone.is_stranded:
            self._stranded_since[phone] = stranded_since

    def _sample(self) -> None:
        mbps = sum(phone.router.delivered_mbps(phone) for phone in self._phones if phone.router)
        self._totals.gigabytes += mbps * SAMPLE_SECONDS / 8000
