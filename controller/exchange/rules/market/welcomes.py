"""What a close owes for welcomes, and at which APs it offers more. No bid affects their rate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ap_agent.protocol import MICROS, WelcomeTerms
from controller.exchange.rules.intake.book import Offer
from controller.exchange.rules.service.reception import Lobby
from controller.ledger.records.settlement import Seat, micros_for
from controller.messaging.tunnels import is_gateways
from controller.settings import Settings

LONGEST_EPOCHS = 3
"""A welcome ends at the first close that knows of it. This bounds one whose messages were lost."""


@dataclass(frozen=True, slots=True)
class Welcomed:
    """One AP's welcomes since the last close."""

    seats: tuple[Seat, ...]
    macs: tuple[str, ...]
    seconds: float
    amount_micros: int

    @property
    def tunnelled(self) -> bool:
        """By the guests' sign-ins, and not by the key in the AP's last bid."""
        return all(seat.identity for seat in self.seats)


def posted_terms(settings: Settings) -> WelcomeTerms | None:
    rules = settings.welcome
    if rules.rate_per_hour is None:
        return None
    seconds = LONGEST_EPOCHS * settings.market.epoch_seconds
    return WelcomeTerms(rules.guests_per_ap, rules.mbps, seconds, round(rules.rate_per_hour * MICROS))


def welcomes_owed(
    lobby: Lobby, bidders: Mapping[str, Offer], settings: Settings, budget_micros: float, now: float
) -> dict[str, Welcomed]:
    """Each second of a customer's is paid to one AP at most, and at one close.

    Welcomes are accepted only while the cap has room for them, so the budget binds here only if another
    zone has spent it since.
    """
    rules = lobby.terms or settings.welcome
    by_ap: dict[str, list[tuple[Seat, str]]] = {}
    next_arrival: dict[str, float] = {}
    for visit in reversed(lobby.visits):
        if visit.ap not in bidders:
            continue
        end = min(visit.left_at, next_arrival.get(visit.customer, math.inf), now)
        seconds = round(max(0.0, end - max(visit.arrived_at, lobby.opened_at)), 3)
        next_arrival[visit.customer] = visit.arrived_at
        bssid = next((r.bssid for r in bidders[visit.ap].bid.radios if r.name == visit.station.radio), "")
        seat = Seat(visit.customer, visit.station.radio, bssid, rules.mbps, seconds=seconds)
        if settings.presence.gateway and is_gateways(visit.station.identity):
            seat = replace(seat, identity=visit.station.identity)
        by_ap.setdefault(visit.ap, []).append((seat, visit.station.mac))

    owed = {}
    for ap, entries in sorted(by_ap.items()):
        seats, macs = zip(*entries, strict=True)
        seconds = min(sum(seat.seconds or 0 for seat in seats), rules.guests_per_ap * (now - lobby.opened_at))
        amount = int(min(micros_for(rules.rate_per_hour or 0, seconds), budget_micros))
        budget_micros -= amount
        owed[ap] = Welcomed(seats, macs, seconds, amount)
    return owed
