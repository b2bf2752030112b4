"""Who may be on which radio, whose traffic passes, and who should move."""

import math
from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ap_agent.enforce.steering import Place
from ap_agent.interfaces import Access, Farewell
from ap_agent.protocol import MAX_DISMISSALS, Departure, Dismissal, Guest, Neighbour

DWELL_EPOCHS = 2
"""A guest stays on the radio that it joined for this long before it is sent to the AP's other radio."""
WAIT_EPOCHS = 2.25
"""A station that was turned away is named in bids for this long, so that an auction can still place it."""
TURN_AWAY_SECONDS = 1.0
"""Long enough to measure it for a bid. A phone that is kept without internet may never join again."""
LONGEST_BAR_SECONDS = 30.0

Identities = Mapping[Place, str | None]


@dataclass(slots=True)
class Seating:
    served: set[Place] = field(default_factory=set)
    guest_at: dict[Place, int] = field(default_factory=dict)
    """Associated stations, with their index in the directive."""
    moves: dict[Place, Neighbour] = field(default_factory=dict)
    leaving: set[Place] = field(default_factory=set)

    def awaits(self, guests: Sequence[Guest]) -> bool:
        """Whether any is not yet on the radio that it was given."""
        come = {guest for place, guest in self.guest_at.items() if place.radio == guests[guest].radio}
        return len(come) < len(guests)


class _Bar(NamedTuple):
    until: float
    identity: str | None
    farewell: Farewell


def is_same_customer(guest: Guest, departure: Departure) -> bool:
    if guest.identity is not None and guest.identity == departure.identity:
        return True
    return not set(guest.macs).isdisjoint(departure.macs)


class Admission:
    def __init__(self) -> None:
        self._arrived_at: dict[Place, float] = {}
        self._unserved_since: dict[Place, float] = {}
        self._bars: dict[Place, _Bar] = {}
        self._dismissed: dict[str, Farewell] = {}
        self._steered: Container[Place] = ()
        self.due = math.inf

    def seat(
        self,
        guests: Sequence[Guest],
        leaving: Sequence[tuple[Guest, Departure]],
        associated: Identities,
        own_radios: Mapping[str, Neighbour],
        epoch_seconds: float,
        now: float,
    ) -> Seating:
        self._arrived_at = {place: self._arrived_at.get(place, now) for place in associated}
        if self._bars:
            leased = {guest.identity for guest in guests} - {None}
            self._bars = {p: b for p, b in self._bars.items() if b.until > now and b.identity not in leased}
        seating = Seating()
        for index, guest in enumerate(guests):
            seating.served.update(Place(guest.radio, mac) for mac in guest.macs)
            for place in _places(guest, associated):
                seating.served.add(place)
                seating.guest_at[place] = index
                settled = now - self._arrived_at[place] >= DWELL_EPOCHS * epoch_seconds
                if place.radio != guest.radio and settled and guest.radio in own_radios:
                    seating.moves[place] = own_radios[guest.radio]
        for guest, departure in leaving:
            booked = [Place(guest.radio, mac) for mac in guest.macs]
            found = _places(guest, associated)
            seating.served.update(booked, found)
            seating.leaving.update(booked, found)
            if departure.ready:
                seating.moves.update(dict.fromkeys(found or booked[:1], departure.target))
        return seating

    def dismiss(self, dismissals: Sequence[Dismissal]) -> None:
        self._dismissed = {d.mac: Farewell(d.mac, d.seconds, True) for d in dismissals}

    def overlooked(self, bid_at: float, named: Container[Place]) -> None:
        """Those that joined after a bid which had not heard them missed its auction, so are new again."""
        late = {place for place, at in self._arrived_at.items() if at > bid_at and place not in named}
        self._unserved_since = {
            p: since for p, since in self._unserved_since.items() if p not in late or self.is_new(p)
        }

    def is_barred(self, place: Place) -> bool:
        return place in self._bars or place.mac in self._dismissed

    def is_new(self, place: Place) -> bool:
        """Whether it has had no service since it joined."""
        return self._unserved_since.get(place) != -math.inf

    def waiting(self) -> set[Place]:
        """The stations that are about to be turned away."""
        return {p for p in self._unserved_since if self.is_new(p) and not self.is_barred(p)}

    def release_strays(
        self,
        served: set[Place],
        associated: Identities,
        epoch: float,
        now: float,
        steered: Collection[Place] = (),
        ousted: Collection[Place] = (),
    ) -> None:
        """Bar the stations that have lost their place or got none, and the `ousted` in any case.

        Those, and whoever was being `steered` a step ago, may go to another AP. The rest go to cellular.
        """
        self._bars = {place: bar for place, bar in self._bars.items() if place not in served}
        since = self._unserved_since
        # A served station is entered as having waited for ever, so it goes the moment its place does.
        self._unserved_since = {p: -math.inf if p in served else since.get(p, now) for p in associated}
        patience = min(TURN_AWAY_SECONDS, epoch / 16)
        deadlines = {p: start + patience for p, start in self._unserved_since.items() if p not in served}
        # Without a bar it would rejoin at once. With a long one, a phone gives up on the SSID.
        seconds = min(epoch, LONGEST_BAR_SECONDS)
        for place in (*ousted, *(place for place, deadline in deadlines.items() if now >= deadline)):
            if not self.is_barred(place):
                to_cellular = not (place in ousted or place in self._steered)
                farewell = Farewell(place.mac, math.ceil(seconds), to_cellular)
                self._bars[place] = _Bar(now + seconds, associated.get(place), farewell)
        while len(self._bars) > MAX_DISMISSALS:  # hostapd can list only so many.
            del self._bars[next(iter(self._bars))]
        self._steered = steered
        times = (*deadlines.values(), *(bar.until for bar in self._bars.values()))
        self.due = min((time for time in times if time > now), default=math.inf)

    def access(
        self, radio: str, served: set[Place], anyone: bool, shut: bool = False, hidden: bool = False
    ) -> Access:
        admitted = frozenset(place.mac for place in served if place.radio == radio)
        unwanted = {p.mac: bar.farewell for p, bar in self._bars.items() if p.radio == radio}
        unwanted |= {mac: farewell for mac, farewell in self._dismissed.items() if mac not in admitted}
        barred = frozenset(unwanted if anyone else ())
        return Access(admitted, anyone, barred, shut, frozenset(unwanted.values()), hidden)


def _places(guest: Guest, associated: Identities) -> list[Place]:
    return [
        place
        for place, identity in associated.items()
        if place.mac in guest.macs or (identity is not None and identity == guest.identity)
    ]
