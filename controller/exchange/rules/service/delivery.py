"""The leases that are not yet settled, and the evidence that gathers for each."""

from collections.abc import Container, Hashable, Iterable, Mapping

from ap_agent.protocol import Account
from controller.ledger.records.epochs import LeaseKey
from controller.ledger.records.settlement import Evidence, GatewayView, Lease, Seat, Settlement, settle
from controller.messaging.messages import Observation

SETTLE_AFTER_EPOCHS = 2
"""A lease ends one epoch after it began, and the operator gets one more to say what it saw."""
MOST_SHARE = 1.25


def _name(lease: Lease, seat: Seat) -> Hashable:
    """In one epoch a customer has one lease at most, but several APs may have welcomed it."""
    return (seat.customer, lease.ap) if lease.welcome else seat.customer


class OpenLeases:
    def __init__(self, epoch_seconds: float | None = None) -> None:
        self._epoch_seconds = epoch_seconds
        self.being_paid: Container[LeaseKey] = ()
        """Evidence for these would come too late."""
        self._leases: dict[LeaseKey, Lease] = {}
        self._evidence: dict[LeaseKey, Evidence] = {}
        self._stored: dict[LeaseKey, Evidence] = {}
        self._seats: dict[int, dict[Hashable, tuple[Lease, int]]] = {}

    def add(self, lease: Lease, stored: Evidence) -> None:
        key = (lease.epoch, lease.ap)
        self._leases[key], self._stored[key] = lease, stored
        self._evidence.setdefault(key, stored)
        seats = self._seats.setdefault(lease.epoch, {})
        seats.update((_name(lease, seat), (lease, n)) for n, seat in enumerate(lease.seats))

    def restore(self, stored: Iterable[tuple[Lease, Evidence]]) -> None:
        """Agree with the ledger on which leases are open, keeping evidence that it does not have yet."""
        unstored = self.unstored()
        self._leases, self._evidence, self._stored, self._seats = {}, {}, {}, {}
        for lease, evidence in stored:
            self.add(lease, evidence)
        for key in unstored.keys() & self._leases.keys():
            ours, theirs = unstored[key], self._stored[key]
            later = max(ours, theirs, key=lambda item: (item.final, item.held_seconds, item.acknowledged))
            self._evidence[key] = later.with_observations_of(theirs).with_observations_of(ours)

    def account(self, ap: str, account: Account) -> Lease | None:
        """Take an AP's account, and return its lease unless the account is a repeat or an older one."""
        key = (account.epoch, ap)
        lease = self._leases.get(key)
        if lease is None or lease.term != account.term:
            return None
        before = self._evidence[key]
        if before.final or (account.held_seconds < before.held_seconds and not account.final):
            return None
        carried, came = 0, before.came
        for usage in account.guests:
            carried += usage.down_bytes + usage.up_bytes
        for n, (seat, usage) in enumerate(zip(lease.seats, account.guests, strict=False)):
            if (usage.connected or usage.connected_seconds) and (lease.tunnelled or not seat.claimed):
                came |= {n}
        told = (
            True,
            account.final,
            account.held_seconds,
            account.capacity_mbps,
            min(carried, 2**53),
            account.cause,
        )
        seen = (before.witnessed, before.witnessed_up, before.excused)
        self._evidence[key] = Evidence(
            *told, *seen, account.upload_mbps, came, before.gateway, before.unreached
        )
        return lease

    def get(self, epoch: int, ap: str) -> Lease | None:
        return self._leases.get((epoch, ap))

    def witness(self, lease: Lease, view: GatewayView) -> None:
        key = (lease.epoch, lease.ap)
        self._evidence[key] = self._evidence[key].with_observations_of(Evidence(gateway=view))

    def find(self, observation: Observation) -> tuple[Lease, int, float] | None:
        """The lease and the seat that it is about, and the share delivered."""
        customer, ap = observation.customer, observation.welcomed_by
        found = self._seats.get(observation.epoch, {}).get((customer, ap) if ap else customer)
        if found is None or (found[0].epoch, found[0].ap) in self.being_paid:
            return None
        lease, seat = found[0], found[0].seats[found[1]]
        due_mbps = lease.upload_due_mbps(seat) if observation.direction == "up" else seat.due_mbps
        return *found, observation.share(due_mbps, MOST_SHARE)

    def observe(self, observation: Observation, excused: bool = False) -> Lease | None:
        if (found := self.find(observation)) is None:
            return None
        lease, seat, share = found
        if observation.reachable or lease.seats[seat].claimed:
            shares, excuses = {seat: share}, frozenset([seat] if excused else [])
            is_up = observation.direction == "up"
            news = Evidence(
                witnessed={} if is_up else shares, witnessed_up=shares if is_up else {}, excused=excuses
            )
        else:
            news = Evidence(unreached=frozenset([seat]))
        key = (lease.epoch, lease.ap)
        self._evidence[key] = self._evidence[key].with_observations_of(news)
        return lease

    def due(self, epoch: int, deadline_epochs: int) -> list[Settlement]:
        """Counting in epochs, not seconds, means that an outage of ours costs no owner its report."""
        return [
            settle(lease, self._evidence[key], self._epoch_seconds)
            for key, lease in self._leases.items()
            if epoch - lease.epoch
            >= (SETTLE_AFTER_EPOCHS if self._evidence[key].final or not lease.seats else deadline_epochs)
        ]

    def unstored(self) -> dict[LeaseKey, Evidence]:
        return {key: item for key, item in self._evidence.items() if item is not self._stored[key]}

    def recorded(self, evidence: Mapping[LeaseKey, Evidence], settled: Iterable[Settlement]) -> None:
        self._stored.update(evidence)
        for settlement in settled:
            key = (settlement.epoch, settlement.ap)
            del self._evidence[key], self._stored[key]
            lease = self._leases.pop(key)
            for seat in lease.seats:
                del self._seats[settlement.epoch][_name(lease, seat)]
        self._seats = {epoch: dict(seats) for epoch, seats in self._seats.items() if seats}

    def oldest_by_ap(self) -> dict[str, int]:
        return {ap: epoch for epoch, ap in sorted(self._leases, reverse=True)}

    def of_epoch(self, epoch: int) -> list[Lease]:
        return [lease for lease in self._leases.values() if lease.epoch == epoch]
