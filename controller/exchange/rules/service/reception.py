"""Newcomers between two closes: whose welcome counts, and who is sent back to cellular.

An AP serves a newcomer before it asks. Its next bid names the station, and the answer, if it is no,
goes back at once as a revision of its directive.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from ap_agent.protocol import MAX_DISMISSALS, MAX_GUESTS, Dismissal, Station
from controller.exchange.rules.backoff import Backoffs
from controller.ledger.records.settlement import micros_for
from controller.moved import forward
from controller.settings import Settings
from controller.settings.model import WelcomeSettings

Verdict = Literal["welcomed", "stranger", "resting", "customer-limit", "ap-limit", "daily-cap"]

_HOUR_SECONDS = 3600


@dataclass(frozen=True, slots=True)
class Visit:
    """One customer's welcome at one AP, on the controller's clock."""

    ap: str
    customer: str
    station: Station
    arrived_at: float
    heard_at: float
    left_at: float = math.inf


@dataclass(frozen=True, slots=True)
class Lobby:
    """What a close needs to know of the newcomers."""

    opened_at: float = 0.0
    """The last close, up to which welcomes are already recorded."""
    visits: Sequence[Visit] = ()
    present: Mapping[str, Visit] = field(default_factory=dict)
    """By customer. hostapd goes on listing a station that has roamed, so the latest arrival counts."""
    rest_seconds: Mapping[str, float] = field(default_factory=dict)
    """How long each of those would be kept on cellular, should no AP win it."""
    dismissals: Mapping[str, tuple[Dismissal, ...]] = field(default_factory=dict)
    exhausted: Collection[str] = ()
    """The APs that have had their welcomes for this hour."""
    doors_known: bool = True
    """Whether this controller sent the last directives, and so knew which APs could welcome anybody."""
    disputed: Collection[str] = ()
    """The customers whose leased AP says that they are still there, though another claims a welcome."""
    terms: WelcomeSettings | None = None
    """Those under which the visits were made. A reload may have changed the settings since."""


def dismissal(mac: str, seconds: float, epoch_seconds: float) -> Dismissal:
    """Only a later directive lifts it, so the phone is told to wait for that too."""
    return Dismissal(mac, math.ceil(seconds + epoch_seconds))


class _HourlyLimit:
    def __init__(self, most: int) -> None:
        self.most = most
        self._times: dict[str, list[float]] = {}

    def add(self, name: str, now: float) -> None:
        self._times[name] = [*self._times.get(name, ()), now][-self.most :]

    def is_reached(self, name: str, now: float) -> bool:
        times = self._times.get(name, [])
        return len(times) >= self.most and now - times[-self.most] < _HOUR_SECONDS

    def reached(self, now: float) -> set[str]:
        self._times = {name: times for name, times in self._times.items() if now - times[-1] < _HOUR_SECONDS}
        return {name for name in self._times if self.is_reached(name, now)}


class Reception:
    def __init__(self, settings: Settings, customer_of: Callable[[Station], str | None]) -> None:
        self._rules, self._customer_of = settings.welcome, customer_of
        self._epoch_seconds = settings.market.epoch_seconds
        self._longest_seconds = settings.market.epoch_seconds + settings.market.grace
        self.next_rules = settings.welcome
        """They take over at the next close, when the APs are told of them."""
        self._ap_limit = _HourlyLimit(self._rules.per_ap_per_hour)
        self._customer_limit = _HourlyLimit(self._rules.per_customer_per_hour)
        self._rests = Backoffs(self._rules.rest_seconds)
        """By customer, or for a stranger by MAC address."""
        self._shunned: dict[str, set[str]] = {}
        """For each who rests, the APs that it rests from. Any other might yet win it."""
        self._dismissed: dict[str, dict[str, tuple[str, Station]]] = {}
        self._visits: dict[str, dict[str, Visit]] = {}
        self._recorded: set[tuple[str, str]] = set()
        self._opened_at = -math.inf
        self._budget_micros = math.inf
        self._doors_known = False

    @property
    def is_welcoming(self) -> bool:
        return self._rules.rate_per_hour is not None

    @property
    def _worst_micros(self) -> int:
        return micros_for(self._rules.rate_per_hour or 0, self._epoch_seconds)

    def hear(self, ap: str, stations: Iterable[Station], now: float) -> list[tuple[Verdict, str]]:
        """Take in the stations that an AP now serves under welcomes. Returns a verdict on each new one."""
        before = self._visits.pop(ap, {})
        visits = {name: replace(visit, left_at=min(visit.left_at, now)) for name, visit in before.items()}
        running: set[str] = set()
        verdicts: list[tuple[Verdict, str]] = []
        for station in stations:
            customer, arrived_at = self._customer_of(station), now - (station.welcomed_seconds or 0)
            name = customer or station.mac
            if name in running or ((ap, name) in self._recorded and arrived_at < self._opened_at):
                continue  # The bid crossed the directive that ended this welcome.
            if name in visits:
                visits[name] = replace(visits[name], station=station, left_at=math.inf)
                running.add(name)
                continue
            full = len(running) >= self._rules.guests_per_ap or len(visits) >= MAX_GUESTS
            verdict = self._judge(ap, customer, full, now)
            if verdict == "welcomed":
                visits[name] = Visit(ap, name, station, arrived_at, now)
                running.add(name)
                self._customer_limit.add(name, now)
                self._budget_micros -= self._worst_micros
            elif station.mac in self._dismissed.get(ap, ()):
                continue
            else:
                self._send_away(name, ap, station, (), now)
            self._ap_limit.add(ap, now)
            verdicts.append((verdict, name))
        if visits:
            self._visits[ap] = visits
        return verdicts

    def dismissals(self, ap: str, now: float) -> tuple[Dismissal, ...]:
        left = (
            (mac, self._rests.seconds_left(n, now)) for mac, (n, _) in self._dismissed.get(ap, {}).items()
        )
        return tuple(dismissal(mac, seconds, self._epoch_seconds) for mac, seconds in left if seconds)

    def shunned(self) -> set[tuple[str, str]]:
        """Customers, each with an AP that it was told to stay away from. No lease should await it there."""
        return {(name, ap) for name, aps in self._shunned.items() for ap in aps}

    def waiting(self, now: float) -> Lobby:
        visits = sorted(
            (v for own in self._visits.values() for v in own.values()), key=lambda v: v.arrived_at
        )
        present = {visit.customer: visit for visit in visits if visit.left_at > now}
        return Lobby(
            max(self._opened_at, now - self._longest_seconds),
            visits,
            present,
            {customer: self._rests.next_seconds(customer, now) for customer in present},
            {ap: self.dismissals(ap, now) for ap in self._dismissed},
            self._ap_limit.reached(now),
            self._doors_known,
            terms=self._rules,
        )

    def open_epoch(
        self, closed_at: float, budget_micros: int | None = None, doors_known: bool = False
    ) -> None:
        """A close has recorded the welcomes up to then, and left this much of the daily cap."""
        self._opened_at, self._doors_known = closed_at, doors_known
        self._rules = rules = self.next_rules
        self._ap_limit.most, self._customer_limit.most = rules.per_ap_per_hour, rules.per_customer_per_hour
        self._rests.first_seconds = rules.rest_seconds
        self._budget_micros = math.inf if budget_micros is None else budget_micros
        visits, self._visits, self._recorded = self._visits, {}, set()
        for visit in (visit for own in visits.values() for visit in own.values()):
            if visit.heard_at <= closed_at:
                self._recorded.add((visit.ap, visit.customer))
            else:
                self._visits.setdefault(visit.ap, {})[visit.customer] = visit

    def conclude(self, visit: Visit, lost_at: Collection[str] | None, now: float) -> None:
        """The auction has placed a welcomed customer, or else none of these APs has won it."""
        if lost_at is None:
            self._rests.forgive(visit.customer)
        else:
            self._send_away(visit.customer, visit.ap, visit.station, lost_at, now)

    def keep_away(
        self, customers: Collection[str], aps_near: Callable[[Visit], set[str]], seconds: float, now: float
    ) -> None:
        """Bar those who are here from the APs around too. Dismissed by one alone, a phone joins the next."""
        for visit in (visit for own in self._visits.values() for visit in own.values()):
            if visit.customer in customers and visit.left_at > now:
                self._rests.hold(visit.customer, now + seconds)
                for ap in sorted(aps_near(visit) - {visit.ap}):  # Its own sends it away at the close.
                    self._send_away(visit.customer, ap, visit.station, (), now)

    def _judge(self, ap: str, customer: str | None, full: bool, now: float) -> Verdict:
        if customer is None:
            return "stranger"
        if ap in self._shunned.get(customer, ()) and self._rests.seconds_left(customer, now):
            return "resting"
        if self._customer_limit.is_reached(customer, now):
            return "customer-limit"
        if full or self._ap_limit.is_reached(ap, now):
            return "ap-limit"
        return "welcomed" if self._worst_micros <= self._budget_micros else "daily-cap"

    def _send_away(self, name: str, ap: str, station: Station, others: Iterable[str], now: float) -> None:
        self._rests.begin(name, now)
        self._shunned.setdefault(name, set()).update([ap], others)
        dismissed = self._dismissed.setdefault(ap, {})
        dismissed[station.mac] = (name, station)
        if len(dismissed) > MAX_DISMISSALS:
            del dismissed[next(iter(dismissed))]

    def expire(self, now: float) -> None:
        for dismissed in self._dismissed.values():
            for name, station in dismissed.values():
                if self._customer_of(station) not in (None, name):  # Its demand has come since.
                    self._rests.forgive(name)
        resting = self._rests.waiting(now)
        self._shunned = {name: aps for name, aps in self._shunned.items() if name in resting}
        kept = (
            (ap, {m: e for m, e in own.items() if e[0] in resting}) for ap, own in self._dismissed.items()
        )
        self._dismissed = {ap: own for ap, own in kept if own}
        self._customer_limit.reached(now)


forward(__name__)
