"""What APs, the gateway and the operator say of the open leases, and what follows for links and demand."""

from ap_agent.protocol import Account
from controller.exchange.rules.intake.demand import DemandBook
from controller.exchange.rules.intake.signins import SignIns
from controller.exchange.rules.market.links import BAD_SHARE, LinkHealth
from controller.exchange.rules.service.delivery import SETTLE_AFTER_EPOCHS, OpenLeases
from controller.ledger.records.settlement import WHOLE_RATE, Lease, Seat
from controller.messaging.messages import Fate, Observation
from controller.messaging.tunnels import Tally
from controller.settings.model import MarketSettings


class EvidenceBook:
    def __init__(
        self, rules: MarketSettings, demand: DemandBook, sign_ins: SignIns, links: LinkHealth
    ) -> None:
        self._refining, self._demand, self._sign_ins, self._links = (
            rules.refine_demand,
            demand,
            sign_ins,
            links,
        )
        self.leases, self.welcomes = OpenLeases(), OpenLeases(rules.epoch_seconds)

    def take_account(self, ap: str, account: Account) -> Lease | None:
        """Returns the lease that it is about, if that is open."""
        lease = self.leases.account(ap, account)
        if lease and account.final and self._refining and not lease.tunnelled:
            for seat, usage in zip(lease.seats, account.guests, strict=False):
                self._refine(lease, seat, usage.connected_seconds, usage.down_bytes, usage.up_bytes)
        return lease

    def connected(self, lease: Lease, account: Account) -> set[str]:
        """The customers who are there by the AP's word, and behind a tunnel by the gateway's too."""
        return {
            seat.customer
            for seat, usage in zip(lease.seats, account.guests, strict=False)
            if usage.connected
            and (not lease.tunnelled or self._sign_ins.is_at(self._identity(seat), lease.ap))
        }

    def take_tally(self, tally: Tally, epoch: int, now: float) -> None:
        """It covers the leases that the roster's close ended, and the welcomes that it recorded."""
        for book, of_epoch in ((self.leases, epoch - 1), (self.welcomes, epoch)):
            if lease := book.get(of_epoch, tally.ap):
                book.witness(lease, self._sign_ins.view(tally, list(map(self._identity, lease.seats)), now))
        if self._refining and (lease := self.leases.get(epoch - 1, tally.ap)):
            stays = {stay.customer: stay for stay in tally.guests}
            for seat in lease.seats:
                if stay := stays.get(self._identity(seat)):
                    self._refine(lease, seat, stay.seconds, stay.down_bytes, stay.up_bytes)

    def take_observation(self, observation: Observation, epoch: int, now: float) -> Fate:
        book = self.welcomes if observation.welcomed_by else self.leases
        if (found := book.find(observation)) is None:
            return "late" if 0 < observation.epoch <= epoch - SETTLE_AFTER_EPOCHS else "unmatched"
        lease, seat, share = found
        pair, is_bad = (observation.customer, lease.ap), share < BAD_SHARE
        if is_bad:
            self._links.block(pair, now)
        own = lease.seats[seat]
        answers_for = own.claimed or (own.scanned and observation.reachable)
        excused = is_bad and answers_for and self._links.excuse(pair, now)
        book.observe(observation, excused or _is_overbooked(lease, own, observation))
        if self._refining and observation.direction == "down" and not lease.welcome:
            rates = (observation.offered_mbps or 0, observation.delivered_mbps or 0)
            self._demand.refine_by_operator(observation.customer, *rates)
        return "counted"

    def _identity(self, seat: Seat) -> str:
        """A lease that an earlier release made does not record it."""
        need = self._demand.needs.get(seat.customer)
        return seat.identity or (need and need.demand.identity) or seat.customer

    def _refine(self, lease: Lease, seat: Seat, seconds: float, down_bytes: int, up_bytes: int) -> None:
        if seconds >= lease.seconds / 2:
            megabits = (down_bytes + (up_bytes if seat.upload_mbps is None else 0)) * 8 / 1e6
            refine = self._demand.refine if lease.tunnelled else self._demand.refine_by_ap
            refine(seat.customer, megabits / seconds)


def _is_overbooked(lease: Lease, seat: Seat, observation: Observation) -> bool:
    """The guest got what was planned for it, and the AP had not offered enough for all that is due."""
    if seat.declared_mbps is None or observation.share(seat.demand_mbps) < WHOLE_RATE:
        return False
    return sum(other.due_mbps for other in lease.seats) > (lease.capacity_mbps or 0)
