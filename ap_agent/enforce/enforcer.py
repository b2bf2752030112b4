"""Makes the radios and the gate match the directive, within the owner's limits."""

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ap_agent.enforce.admission import LONGEST_BAR_SECONDS, Admission, Identities, is_same_customer
from ap_agent.enforce.door import Door
from ap_agent.enforce.lease import Lease
from ap_agent.enforce.limits import LEAST_USEFUL_MBPS, Allowance
from ap_agent.enforce.steering import Moves, Place
from ap_agent.enforce.welcome import Welcomes
from ap_agent.interfaces import Bss, DeviceError, Gate, Passage
from ap_agent.protocol import Departure, Directive, Dismissal, Guest, Neighbour, WelcomeTerms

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
        self._directive: Directive | None = None
        self.lapses_at = -math.inf
        """When the last directive runs out."""
        self._grace_seconds = 0.0
        self.moves, self.welcomes, self.door = Moves(), Welcomes(), Door()
        self.terms: WelcomeTerms | None = None
        """On which newcomers are welcomed now, if they are."""
        self.own_radios: dict[str, Neighbour] = {}
        self.named: set[Place] = set()
        """The stations in the last bid."""
        self.guests: Identities = {}
        """The lease's, where they are associated."""
        self.can_sign_in = True
        self.passage = Passage()
        self.faults: dict[str, str] = {}
        """What is wrong with each radio, or with the gate."""

    @property
    def due(self) -> float:
        leaving_due = self._leaving_until if self._leaving else math.inf
        lapse_due = self.lapses_at if self._directive else math.inf
        parts = (self.moves, self.welcomes, self.door, self._admission)
        return min(leaving_due, lapse_due, *(part.due for part in parts))

    @property
    def waiting(self) -> set[Place]:
        """The stations that are about to be turned away."""
        return self._admission.waiting()

    def begin_epoch(self, directive: Directive, start: float, last_guests: Sequence[Guest]) -> None:
        self._last_guests = [*last_guests, *self.welcomes.guests()]
        self._directive, self._grace_seconds = directive, directive.grace_seconds
        self.lapses_at = start + directive.epoch_seconds + directive.grace_seconds
        self.lapses_at += 2 * directive.idle_seconds  # The answer to one heartbeat may be lost.
        self._leaving_until = start + directive.grace_seconds
        self._admission.overlooked(start - directive.bid_age_seconds, self.named)
        for radio in self._radios.values():
            with suppress(DeviceError):  # The next step finds a radio that is down, and says so.
                radio.set_neighbours(directive.neighbours)

    def set_departures(self, departures: Sequence[Departure]) -> None:
        """Only a guest of the last lease, or a welcomed one, can depart: a departure is no way in."""
        self._leaving = [(g, d) for d in departures for g in self._last_guests if is_same_customer(g, d)]

    def set_dismissals(self, dismissals: Sequence[Dismissal]) -> None:
        self._admission.dismiss(dismissals)

    def apply(
        self,
        lease: Lease | None,
        allowed: Allowance,
        by_identity: bool,
        epoch_seconds: float,
        now: float,
        welcoming: bool = True,
    ) -> Delivery:
        if now >= self._leaving_until:
            self._leaving = []
        if now >= self.lapses_at:
            self._directive = None
            self._admission.dismiss(())
        faults: dict[str, str] = {}
        associated = self._associated(faults)
        is_open = allowed.down_mbps > 0
        guests = lease.directive.guests if lease and is_open else ()
        leaving = self._leaving if is_open else []

        seating = self._admission.seat(guests, leaving, associated, self.own_radios, epoch_seconds, now)
        self.guests = {place: associated[place] for place in seating.guest_at}
        forced = self.moves.advance(
            seating.moves, associated.__contains__, self._ask, self._grace_seconds, now
        )
        unseated = {place: name for place, name in associated.items() if place not in seating.served}
        room_mbps = allowed.down_mbps - sum(guest.demand_mbps for guest in guests)
        self.terms = self._directive.welcome if self._directive and is_open and welcoming else None
        self._welcome(unseated, room_mbps, now)
        served = (seating.served - forced) | self.welcomes.running.keys()

        leased_mbps = lease.directive.capacity_mbps if lease else 0.0
        wanted_mbps = leased_mbps + sum(guest.demand_mbps for guest, _ in leaving) + self.welcomes.mbps
        wanted_mbps = max(wanted_mbps, LEAST_USEFUL_MBPS)
        self.passage = Passage()
        if served:
            self.passage = Passage(
                frozenset(place.mac for place in served),
                min(wanted_mbps, allowed.down_mbps),
                min(wanted_mbps, allowed.up_mbps),
                lease.expiry if lease else self.lapses_at if self.welcomes.running else self._leaving_until,
            )
        try:
            self._gate.set_passage(self.passage, now)
        except DeviceError as error:
            # A phone that is associated but has no internet is worse off than one that was refused.
            faults["gate"], served, is_open, self.passage = str(error), set(), False, Passage()
            self.welcomes.keep((), now)

        cause = "gate-down" if "gate" in faults else allowed.cause
        hold_seconds = min(epoch_seconds, LONGEST_BAR_SECONDS)
        self.door.advance(self._cause_to_shut(room_mbps) if is_open else cause, hold_seconds, now)
        # The door cannot tell one phone from another, so it stands ajar for a guest who is yet to come.
        shut = self.door.cause is not None and not (is_open and self.can_sign_in and seating.awaits(guests))
        hidden = shut and bool(self._directive and self._directive.idle_seconds)
        anyone = not shut and (by_identity or (self.terms is not None and self.door.cause is None))

        # Guests of an AP that has had to close may find room next door.
        ousted = forced if is_open else associated.keys()
        self._admission.release_strays(served, associated, epoch_seconds, now, seating.leaving, ousted)
        for name, radio in self._radios.items():
            try:
                radio.set_access(self._admission.access(name, served, anyone, shut, hidden))
            except DeviceError as error:
                faults[name] = str(error)
        self._note(faults)

        working = sum(guest.radio in self._radios and guest.radio not in faults for guest in guests)
        cause = "radio-down" if working < len(guests) and "gate" not in faults else cause
        if not (is_open and working):
            return Delivery(None, cause, {})
        present = {place.mac: guest for place, guest in seating.guest_at.items() if place in served}
        return Delivery(min(leased_mbps * working / len(guests), allowed.down_mbps), cause, present)

    def _welcome(self, unseated: Identities, room_mbps: float, now: float) -> None:
        wanted = {p: name for p, name in unseated.items() if self.terms and not self._admission.is_barred(p)}
        self.welcomes.keep(wanted, now)
        if self.terms:
            newcomers = {place: name for place, name in wanted.items() if self._admission.is_new(place)}
            self.welcomes.greet(newcomers, self.terms, room_mbps, now)

    def _cause_to_shut(self, room_mbps: float) -> str | None:
        """Where the operator offers no welcome at all, an open door is how its customers find the AP."""
        if self._directive is None:
            return "cut-off"
        if not self.can_sign_in:
            return "no-sign-in"
        if self._directive.welcome is None:
            return self._directive.shut
        if self.terms is None:
            return "declined"
        return None if self.welcomes.has_room(self.terms, room_mbps) else "full"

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
