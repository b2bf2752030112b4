"""Makes the radios and the gate match the lease, within the owner's limits."""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ap_agent.enforce.admission import Admission, is_same_customer
from ap_agent.enforce.lease import Lease
from ap_agent.enforce.limits import LEAST_USEFUL_MBPS, Allowance
from ap_agent.enforce.steering import Moves, Place
from ap_agent.interfaces import Bss, DeviceError, Gate, Passage
from ap_agent.protocol import Departure, Directive, Guest, Neighbour

log = logging.getLogger(__name__)


class Delivery(NamedTuple):
    open_mbps: float | None
    """None while the lease's guests are shut out."""
    cause: str
    guest_by_mac: Mapping[str, int]


class Enforcer:
    def __init__(self, radios: Sequence[Bss], gate: Gate) -> None:
        self._radios = {radio.name: radio for radio in radios}
        self._gate = gate
        self._admission = Admission()
        self._last_guests: Sequence[Guest] = ()
        self._leaving: list[tuple[Guest, Departure]] = []
        self._leaving_until = -math.inf
        self._grace_seconds = 0.0
        self.moves = Moves()
        self.own_radios: dict[str, Neighbour] = {}
        self.passage = Passage()
        self.faults: dict[str, str] = {}
        """What is wrong with each radio, or with the gate."""

    @property
    def due(self) -> float:
        return min(self.moves.due, self._leaving_until if self._leaving else math.inf)

    def begin_epoch(self, directive: Directive, start: float, last_guests: Sequence[Guest]) -> None:
        self._last_guests = last_guests
        self._grace_seconds = directive.grace_seconds
        self._leaving_until = start + directive.grace_seconds
        for radio in self._radios.values():
            with suppress(DeviceError):  # The next step finds a radio that is down, and says so.
                radio.set_neighbours(directive.neighbours)

    def set_departures(self, departures: Sequence[Departure]) -> None:
        """Only a guest of the last lease can depart: a departure is no way in."""
        self._leaving = [(g, d) for d in departures for g in self._last_guests if is_same_customer(g, d)]

    def apply(
        self, lease: Lease | None, allowed: Allowance, by_identity: bool, epoch_seconds: float, now: float
    ) -> Delivery:
        if now >= self._leaving_until:
            self._leaving = []
        faults: dict[str, str] = {}
        associated = self._associated(faults)
        is_open = allowed.down_mbps > 0
        guests = lease.directive.guests if lease and is_open else ()
        leaving = self._leaving if is_open else []

        seating = self._admission.seat(guests, leaving, associated, self.own_radios, epoch_seconds, now)
        forced = self.moves.advance(
            seating.moves, associated.__contains__, self._ask, self._grace_seconds, now
        )
        served = seating.served - forced

        leased_mbps = lease.directive.capacity_mbps if lease else 0.0
        wanted_mbps = max(leased_mbps + sum(guest.demand_mbps for guest, _ in leaving), LEAST_USEFUL_MBPS)
        self.passage = Passage()
        if served:
            self.passage = Passage(
                frozenset(place.mac for place in served),
                min(wanted_mbps, allowed.down_mbps),
                min(wanted_mbps, allowed.up_mbps),
                lease.expiry if lease else self._leaving_until,
            )
        try:
            self._gate.set_passage(self.passage, now)
        except DeviceError as error:
            # A phone that is associated but has no internet is worse off than one that was refused.
            faults["gate"], served, is_open, self.passage = str(error), set(), False, Passage()

        if by_identity:
            self._admission.release_strays(served, associated, epoch_seconds, now)
        for name, radio in self._radios.items():
            try:
                radio.set_access(self._admission.access(name, served, by_identity and is_open))
            except DeviceError as error:
                faults[name] = str(error)
        self._note(faults)

        working = sum(guest.radio in self._radios and guest.radio not in faults for guest in guests)
        cause = "gate-down" if "gate" in faults else "radio-down" if working < len(guests) else allowed.cause
        if not (is_open and working):
            return Delivery(None, cause, {})
        present = {place.mac: guest for place, guest in seating.guest_at.items() if place in served}
        return Delivery(min(leased_mbps * working / len(guests), allowed.down_mbps), cause, present)

    def _associated(self, faults: dict[str, str]) -> dict[Place, str | None]:
        found = {}
        for name, radio in self._radios.items():
            try:
                found.update({Place(name, mac): identity for mac, identity in radio.associated().items()})
            except DeviceError as error:
                faults[name] = str(error)
        return found

    def _ask(self, place: Place, target: Neighbour) -> bool:
        try:
            return self._radios[place.radio].ask_to_move(place.mac, target)
        except DeviceError:
            return False

    def _note(self, faults: dict[str, str]) -> None:
        for part in faults.keys() - self.faults.keys():
            log.warning("%s is down: %s", part, faults[part])
        for part in self.faults.keys() - faults.keys():
            log.info("%s works again", part)
        self.faults = faults
