"""How much each customer is expected to move. Only the operator and the gateway have a say in it."""

from typing import NamedTuple

from controller.files.demand import Demand
from controller.messaging.tunnels import Stay
from controller.settings.model import CellSettings

PRIOR_SECONDS = 1800.0
"""The default weighs as this long on WiFi, so that one burst or one lull moves an estimate only a little."""
HALF_LIFE_SECONDS = 3 * 86_400.0


class _Counted(NamedTuple):
    megabits: float
    seconds: float
    at: float

    def faded(self, now: float) -> "_Counted":
        share = 0.5 ** ((now - self.at) / HALF_LIFE_SECONDS)
        return _Counted(self.megabits * share, self.seconds * share, now)


class TrafficBook:
    def __init__(self, rules: CellSettings, most_customers: int) -> None:
        self._rules, self._most_customers = rules, most_customers
        self._counted: dict[str, _Counted] = {}
        """By the gateway's name for each, the longest unseen first."""

    def count(self, stay: Stay, now: float) -> float:
        """Returns the megabits that count, under the customer's cap."""
        before = self._counted.pop(stay.customer, _Counted(0, 0, now)).faded(now)
        seconds = before.seconds + stay.seconds
        # What is over the cap is not saved up, or a minute's streaming would be paid for days.
        most = self._most_megabits(seconds)
        megabits = min(before.megabits + (stay.down_bytes + stay.up_bytes) * 8 / 1e6, most)
        self._counted[stay.customer] = _Counted(megabits, seconds, now)
        if len(self._counted) > self._most_customers:
            del self._counted[next(iter(self._counted))]
        return max(0.0, megabits - before.megabits)

    def expected_mbps(self, demand: Demand, now: float) -> float:
        """Declared, or else learned, or else the default."""
        if demand.traffic_mbps is not None:
            return demand.traffic_mbps
        mbps = self._rules.traffic_mbps
        if counted := self._counted.get(demand.identity or ""):
            megabits, seconds, _ = counted.faded(now)
            mbps = (mbps * PRIOR_SECONDS + megabits) / (PRIOR_SECONDS + seconds)
        return min(round(mbps, 4), demand.demand_mbps)

    def _most_megabits(self, seconds: float) -> float:
        """That which brings the estimate to the cap."""
        rules = self._rules
        return max(
            0.0, rules.most_traffic_mbps * (PRIOR_SECONDS + seconds) - rules.traffic_mbps * PRIOR_SECONDS
        )
