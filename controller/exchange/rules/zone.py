"""One zone's running state. Each message, and each close, is passed to the parts that it concerns."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from ap_agent.protocol import Bid, Directive, Report, Station
from controller.exchange.rules.award.plan import Plan
from controller.exchange.rules.intake.book import BidBook
from controller.exchange.rules.intake.cells import CellBooks
from controller.exchange.rules.intake.demand import DemandBook
from controller.exchange.rules.intake.presence import Presence
from controller.exchange.rules.intake.signins import SignIns
from controller.exchange.rules.intake.throttle import Throttle
from controller.exchange.rules.market.freeze import Books, Seating
from controller.exchange.rules.market.links import LinkHealth
from controller.exchange.rules.market.signals import gather_signals
from controller.exchange.rules.market.walkers import Walkers, aps_near
from controller.exchange.rules.service.evidence import EvidenceBook
from controller.exchange.rules.service.occupancy import Counters, Occupancy
from controller.exchange.rules.service.reception import Reception
from controller.ledger.records.settlement import Evidence, Lease
from controller.messaging.messages import Fate, Observation, Placement, Welcome
from controller.messaging.tunnels import GatewayNews
from controller.moved import forward
from controller.settings import Settings


class Zone:
    def __init__(self, name: str, settings: Settings, metrics: Counters) -> None:
        rules, limits, cells = settings.market, settings.limits, settings.cells
        self.name, self.epoch = name, 0
        self.members: Collection[str] = ()
        """The APs in the ledger at the last close."""
        self._rules, self._metrics = rules, metrics
        self._report_sequences: dict[str, tuple[str, int]] = {}

        self.throttle = Throttle(limits.messages_per_epoch, limits.aps_per_zone, rules.epoch_seconds)
        self.bids = BidBook(rules.currency, rules.epoch_seconds, cells.heartbeat_seconds if cells else 0.0)
        self.cells = CellBooks(cells, settings) if cells else None
        self.demand = DemandBook(limits.customers_per_zone)
        self.sign_ins = SignIns(rules.epoch_seconds)
        self._presence = Presence(settings, self.demand, self.sign_ins)

        self.links = LinkHealth(rules.link_patience_seconds, rules.link_backoff_seconds)
        self._walkers = Walkers(rules.keep_still_seconds)

        self.occupancy = Occupancy(name, rules, metrics)
        self.reception = Reception(settings, self.demand.customer_of)
        self._evidence = EvidenceBook(rules, self.demand, self.sign_ins, self.links)
        self.leases, self.welcomes = self._evidence.leases, self._evidence.welcomes

    def reconfigure(self, settings: Settings) -> None:
        """Take over those that a reload may change."""
        self.reception.next_rules = settings.welcome
        if self.cells and settings.cells:
            self.cells.reconfigure(settings.cells, settings)

    def enter_bid(self, ap: str, bid: Bid, now: float) -> dict[str, Directive]:
        """Returns the directives that the bid revises."""
        offer = self.bids.enter(ap, self._presence.vetted(ap, bid, now), self.demand.customer_of, now)
        self._metrics.count("bids", self.name)
        is_welcoming = self.reception.is_welcoming and not self._rules.shadow
        return self._receive(ap, offer.newcomers, now) if is_welcoming else {}

    def take_report(self, ap: str, report: Report, now: float) -> dict[str, Directive]:
        """Returns the directives that the report revises."""
        boot_id, sequence = self._report_sequences.get(ap, ("", 0))
        if boot_id != report.boot_id or report.sequence > sequence:
            self._report_sequences[ap] = (report.boot_id, report.sequence)
            for steering in report.steering:
                self._metrics.count("steering", self.name, steering.result)
        revised: dict[str, Directive] = {}
        for account in report.accounts:
            lease = self._evidence.take_account(ap, account)
            if lease and lease.epoch == self.epoch and not account.final:
                revised |= self.occupancy.follow_guests(lease, self._evidence.connected(lease, account), now)
        for account in report.welcomes:
            self.welcomes.account(ap, account)
        return revised

    def hear_gateway(self, news: GatewayNews, now: float) -> None:
        for sign_in in news.sign_ins:
            self._presence.take_sign_in(sign_in, now)
        for tally in news.tallies:
            if self.sign_ins.is_repeat(tally, news.epoch):
                continue
            self.sign_ins.take_tally(tally, news.epoch, now)
            if self.cells:
                self.cells.take_tally(tally, self.leases.get(news.epoch - 1, tally.ap), now)
            for stay in tally.guests:
                if not stay.ended:
                    self._presence.renew(stay.customer, tally.ap, now)
            if tally.whole:
                self._evidence.take_tally(tally, news.epoch, now)

    def observe(self, observations: Iterable[Observation], now: float) -> int:
        """Returns how many concerned a lease that is still open."""
        return sum(self.take_observation(observation, now) == "counted" for observation in observations)

    def take_observation(self, observation: Observation, now: float) -> Fate:
        return self._evidence.take_observation(observation, self.epoch, now)

    def senders(self, now: float) -> Collection[str]:
        """Whom to subscribe to: `+`, or during a flood everybody else by name.

        A broker keeps one queue for the controller, so a flood would push the other APs' bids out of it.
        """
        muted = self.throttle.muted(now)
        return {*self.members, *self.bids.offers} - muted if muted else ["+"]

    def seating(self, now: float) -> Seating:
        return self.occupancy.seating(now)

    def placement(self, customer: str, now: float) -> Placement:
        ap, seat = self.seating(now).get(customer, (None, None))
        return Placement(customer, ap, seat.bssid, seat.demand_mbps) if seat else Placement(customer)

    def directive(self, ap: str) -> Directive | None:
        """The latest, if this controller made it."""
        return self.occupancy.handovers.directives.get(ap)

    def recorded_welcomes(self) -> list[Welcome]:
        """Those of the last close."""
        return [
            Welcome(seat.customer, welcome.ap, seat.bssid, seat.seconds or 0.0)
            for welcome in self.welcomes.of_epoch(self.epoch)
            for seat in welcome.seats
        ]

    def oldest_unsettled(self) -> dict[str, int]:
        oldest = self.leases.oldest_by_ap()
        return oldest | {ap: min(e, oldest.get(ap, e)) for ap, e in self.welcomes.oldest_by_ap().items()}

    def expire(self, now: float) -> None:
        """Forget the bids and the demand that have lapsed."""
        self.bids.expire(now)
        self.demand.expire(now, self.seating(now))
        self.reception.expire(now)
        self._report_sequences = {
            ap: last for ap, last in self._report_sequences.items() if ap in self.bids.offers
        }

    def snapshot(self, now: float) -> Books:
        """It changes nothing, so it can be taken at any time."""
        lobby = self.reception.waiting(now)
        blocked = {pair for pair, until in self.links.blocked.items() if until > now}
        return Books(
            now,
            dict(self.bids.offers),
            dict(self.demand.needs),
            self.seating(now),
            blocked | self.reception.shunned(),
            self.links.stuck.waiting(now),
            replace(lobby, disputed=self.occupancy.disputed(lobby, now)),
            dict(self.sign_ins.tunnels),
            set(self.sign_ins.caught),
        )

    def end_bidding(self, now: float) -> Books:
        """Once an epoch: judge who is walking and which links failed, and return what is to be cleared."""
        self.expire(now)
        offers, signals, walkers = self.bids.offers, None, set[str]()
        if seconds := self._rules.keep_still_seconds:
            signals = gather_signals(offers, self.demand.needs, now)
            walkers = self._walkers.review(
                signals, {ap for ap, o in offers.items() if o.bid.capacity_mbps}, now
            )
            self.reception.keep_away(walkers, aps_near(offers, signals), seconds, now)
        for pair in self.occupancy.missed_links(self.reception.waiting(now), offers, now):
            self.links.missed(pair, now)
        return replace(self.snapshot(now), walkers=walkers, signals=signals)

    def open_epoch(self, plan: Plan, closed_at: float) -> None:
        """The plan is in the ledger."""
        self.occupancy.end_epoch(self.links, closed_at)
        for lease in plan.leases:
            self.leases.add(lease, Evidence())
        for welcome in plan.welcomes:
            self.welcomes.add(welcome, Evidence())
        self.reception.open_epoch(closed_at, plan.budget_micros, bool(plan.directives))
        for visit, lost_at in plan.newcomers.values():
            self.reception.conclude(visit, lost_at, closed_at)
            self._metrics.count("unplaced", self.name, by=lost_at is not None)
        self._begin(plan.summary.epoch, plan.leases, plan, closed_at)
        if self.cells and plan.cells:
            self.cells.doors.note_close(plan.cells.doors, closed_at)

    def restore(self, epoch: int, stored: Sequence[tuple[Lease, Evidence]], opened_at: float) -> None:
        """Catch up with the ledger, where another controller, or a write that seemed to fail, changed it."""
        self.leases.restore(item for item in stored if not item[0].welcome)
        self.welcomes.restore(item for item in stored if item[0].welcome)
        if epoch != self.epoch:
            self.reception.open_epoch(opened_at)
            self._begin(epoch, self.leases.of_epoch(epoch), None, opened_at)
            if self._rules.refine_demand:
                # At their declared demand, the customers of a full AP might no longer fit.
                for customer, (_, seat) in self.seating(opened_at).items():
                    self.demand.adopt(customer, seat.demand_mbps, opened_at)

    def _begin(self, epoch: int, leases: Sequence[Lease], plan: Plan | None, now: float) -> None:
        self.epoch = epoch
        if self.cells:
            self.cells.sectors.note_leases(epoch, leases, now)
        self._presence.open_epoch(now)
        self.occupancy.open_epoch(leases, plan, now)

    def _receive(self, ap: str, newcomers: Iterable[Station], now: float) -> dict[str, Directive]:
        """A standby knows no directive. It follows welcomes all the same, to pay them if it takes over."""
        handovers, seating = self.occupancy.handovers, self.seating(now)
        directive = handovers.directives.get(ap)
        if handovers.directives and not (directive and directive.welcome):
            return {}
        stations = [s for s in newcomers if seating.get(self.demand.customer_of(s) or "", (None,))[0] != ap]
        for verdict, _ in self.reception.hear(ap, stations, now):
            self._metrics.count("newcomers", self.name, verdict)
        if directive and stations:
            dismissals = self.reception.dismissals(ap, now)
            if {d.mac for d in dismissals} - {d.mac for d in directive.dismissals}:
                return {ap: handovers.revise(ap, dismissals=dismissals)}
        return {}


forward(__name__)
