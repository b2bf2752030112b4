"""Newcomers who are served at the operator's posted rate until an auction has placed them."""

import math
from collections import deque
from collections.abc import Container, Mapping
from dataclasses import dataclass

from ap_agent.enforce.admission import Identities
from ap_agent.enforce.lease import GuestMeter
from ap_agent.enforce.steering import Place
from ap_agent.interfaces import Traffic
from ap_agent.protocol import MAX_ACCOUNTS, Account, Directive, Guest, WelcomeTerms


@dataclass(frozen=True, slots=True)
class Welcome:
    identity: str | None
    since: float
    until: float
    mbps: float


class Welcomes:
    def __init__(self) -> None:
        self.running: dict[Place, Welcome] = {}
        self.accounts: deque[Account] = deque(maxlen=MAX_ACCOUNTS)
        """Not yet settled."""
        self.recorded = self.recorded_micros = 0
        """How many the operator has put in its ledger since the agent started, and for how much."""
        self._tallies: dict[str, GuestMeter] = {}
        """By MAC address, since the last close."""

    @property
    def due(self) -> float:
        return min((welcome.until for welcome in self.running.values()), default=math.inf)

    @property
    def mbps(self) -> float:
        return sum(welcome.mbps for welcome in self.running.values())

    def guests(self) -> list[Guest]:
        return [Guest(p.radio, w.mbps, (p.mac,), w.identity) for p, w in self.running.items()]

    def has_room(self, terms: WelcomeTerms, room_mbps: float) -> bool:
        """`room_mbps` is what the owner and the lease's guests leave."""
        return len(self.running) < terms.guests and self.mbps + terms.mbps <= room_mbps

    def keep(self, places: Container[Place], now: float) -> None:
        """End every other welcome, and those whose time is up."""
        for place, welcome in list(self.running.items()):
            if place not in places or now >= welcome.until:
                del self.running[place]
                self._tallies[place.mac].disconnect(now)

    def greet(self, newcomers: Identities, terms: WelcomeTerms, room_mbps: float, now: float) -> None:
        for place, identity in newcomers.items():
            if place not in self.running and self.has_room(terms, room_mbps):
                self.running[place] = Welcome(identity, now, now + terms.seconds, terms.mbps)
                self._tallies.setdefault(place.mac, GuestMeter()).connect(now)

    def count(self, carried: Mapping[str, Traffic]) -> None:
        for mac in {place.mac for place in self.running} & carried.keys():
            self._tallies[mac].add(carried[mac])

    def close_epoch(self, directive: Directive, now: float) -> None:
        """Account for the welcomes that the close recorded. Its auction has decided those, so they end."""
        while self.accounts and self.accounts[0].epoch <= directive.settled_through:
            self.accounts.popleft()
        if directive.welcomed:
            usages = tuple(self._tallies.get(mac, GuestMeter()).usage(now) for mac in directive.welcomed)
            seconds = min(round(sum(usage.connected_seconds for usage in usages), 3), 86_400)
            self.accounts.append(Account(directive.term, directive.epoch, seconds, 0.0, usages, final=True))
            self.recorded += len(usages)
            self.recorded_micros += directive.welcome_payment_micros
        self.running = {p: w for p, w in self.running.items() if p.mac not in directive.welcomed}
        self._tallies = {place.mac: GuestMeter(connected_since=now) for place in self.running}
