"""Who may be on which radio, whose traffic passes, and who should move."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ap_agent.enforce.steering import Place
from ap_agent.interfaces import Access
from ap_agent.protocol import Departure, Guest, Neighbour

DWELL_EPOCHS = 2
"""A guest stays on the radio that it joined for this long before it is sent to the AP's other radio."""
WAIT_EPOCHS = 2.25
"""A station with no assignment must appear in a bid, and that bid be answered, before it is released."""
LONGEST_BAR_SECONDS = 30.0

Identities = Mapping[Place, str | None]


@dataclass(slots=True)
class Seating:
    served: set[Place] = field(default_factory=set)
    guest_at: dict[Place, int] = field(default_factory=dict)
    """Associated stations, with their index in the directive."""
    moves: dict[Place, Neighbour] = field(default_factory=dict)


def is_same_customer(guest: Guest, departure: Departure) -> bool:
    if guest.identity is not None and guest.identity == departure.identity:
        return True
    return not set(guest.macs).isdisjoint(departure.macs)


class Admission:
    def __init__(self) -> None:
        self._arrived_at: dict[Place, float] = {}
        self._unserved_since: dict[Place, float] = {}
        self._barred_until: dict[Place, float] = {}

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
            if departure.ready:
                seating.moves.update(dict.fromkeys(found or booked[:1], departure.target))
        return seating

    def release_strays(self, served: set[Place], associated: Identities, epoch: float, now: float) -> None:
        """Bar stations that have lost their assignment, or waited in vain for one."""
        self._barred_until = {
            place: until for place, until in self._barred_until.items() if until > now and place not in served
        }
        since = self._unserved_since
        # A served station is entered as having waited for ever, so it goes the moment its lease does.
        self._unserved_since = {p: -math.inf if p in served else since.get(p, now) for p in associated}
        for place, start in self._unserved_since.items():
            if place not in served and now - start >= WAIT_EPOCHS * epoch:
                # Without a bar it would rejoin at once. With a long one, a phone gives up on the SSID.
                self._barred_until.setdefault(place, now + min(epoch, LONGEST_BAR_SECONDS))

    def access(self, radio: str, served: set[Place], anyone: bool) -> Access:
        admitted = frozenset(place.mac for place in served if place.radio == radio)
        if not anyone:
            return Access(admitted)
        return Access(admitted, True, frozenset(p.mac for p in self._barred_until if p.radio == radio))


def _places(guest: Guest, associated: Identities) -> list[Place]:
    return [
        place
        for place, identity in associated.items()
        if place.mac in guest.macs or (identity is not None and identity == guest.identity)
    ]
