"""One zone's running state, and what each message does to it."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Protocol

from ap_agent.protocol import MAX_GUESTS, Account, Bid, Directive, Report, Station
from controller.exchange.rules.award.plan import Plan
from controller.exchange.rules.intake.book import BidBook
from controller.exchange.rules.intake.cells import CellBooks, Cells
from controller.exchange.rules.intake.demand import DemandBook, demand_by_presence
from controller.exchange.rules.intake.sectors import CellNews
from controller.exchange.rules.intake.signins import SignIns
from controller.exchange.rules.intake.throttle import Throttle
from controller.exchange.rules.market.freeze import Books, Seating
from controller.exchange.rules.market.links import BAD_SHARE, LinkHealth
from controller.exchange.rules.market.signals import Signals, gather_signals
from controller.exchange.rules.market.walkers import Walkers, aps_near
from controller.exchange.rules.service.delivery import SETTLE_AFTER_EPOCHS, OpenLeases
from controller.exchange.rules.service.handover import Handovers
from controller.exchange.rules.service.reception import Lobby, Reception
from controller.files.demand import Demand
from controller.ledger.records.settlement import WHOLE_RATE, Evidence, Lease, Seat
from controller.messaging import mirror
from controller.messaging.messages import Fate, Observation, Placement, Welcome
from controller.messaging.tunnels import GatewayNews, Tally
from controller.settings import Settings

PRESENCE_EPOCHS = 4
"""Demand by presence lapses this long after a bid last named the customer, or it signed out."""
SIGNED_IN_EPOCHS = 10
"""Or this long after the gateway last spoke of it, so that its guests outlast a restart."""


class Counters(Protocol):
    """Whoever keeps count of what happens in a zone."""

    def count(self, counter: str, *labels: str, by: float = 1) -> None: ...

    def time_move(self, zone: str, seconds: float) -> None: ...


class Zone:
    def __init__(self, name: str, settings: Settings, metrics: Counters) -> None:
        rules, limits, cells = settings.market, settings.limits, settings.cells
        self.name = name
        self._rules, self._presence, self._metrics = rules, settings.presence, metrics
        self._welcoming = settings.welcome.rate_per_hour is not None and not rules.shadow
        self.throttle = Throttle(limits.messages_per_epoch, limits.aps_per_zone, rules.epoch_seconds)
        self.bids = BidBook(rules.currency, rules.epoch_seconds, cells.heartbeat_seconds if cells else 0.0)
        self.cells = CellBooks(cells, settings) if cells else None
        self.demand = DemandBook(limits.customers_per_zone)
        self.leases, self.welcomes = OpenLeases(), OpenLeases(rules.epoch_seconds)
        self.reception = Reception(settings, self.demand.customer_of)
        self.links = LinkHealth(rules.link_patience_seconds, rules.link_backoff_seconds)
        self.sign_ins = SignIns(rules.epoch_seconds)
        self._walkers = Walkers(rules.keep_still_seconds)
        self.epoch = 0
        self.members: Collection[str] = ()
        """The APs in the ledger at the last close."""
        self._seating: Seating = {}
        self._opened_at = 0.0
        self._handovers = Handovers({}, {})
        self._connected: set[str] = set()
        self._connected_before: set[str] = set()
        self._introduced: Counter[str] = Counter()
        self._staying: set[str] = set()
        """The customers who, by their leased AP's latest word, are connected to it."""
        self._report_sequences: dict[str, tuple[str, int]] = {}

    def enter_bid(self, ap: str, bid: Bid, now: float) -> dict[str, Directive]:
        """Returns the directives that the bid revises."""
        if self._presence.gateway:
            bid = self.sign_ins.vetted(ap, bid, now)
        elif bid.tunnel_key:  # With no gateway to speak, every lease would seem to fall in an outage.
            bid = mirror.replace(bid, tunnel_key=None)
        if self._presence.realms or self._presence.passphrase:
            self._note_presence(ap, bid.stations[:MAX_GUESTS], now)
        self.bids.enter(ap, bid, self.demand.customer_of, now)
        self._metrics.count("bids", self.name)
        return self._receive_newcomers(ap, bid, now) if self._welcoming else {}

    def take_report(self, ap: str, report: Report, now: float) -> dict[str, Directive]:
        """Returns the directives that the report revises."""
        boot_id, sequence = self._report_sequences.get(ap, ("", 0))
        if boot_id != report.boot_id or report.sequence > sequence:
            self._report_sequences[ap] = (report.boot_id, report.sequence)
            for steering in report.steering:
                self._metrics.count("steering", self.name, steering.result)
        revised: dict[str, Directive] = {}
        for account in report.accounts:
            lease = self.leases.account(ap, account)
            if lease and account.final and self._rules.refine_demand and not lease.tunnelled:
                self._refine(lease, account)
            if lease and lease.epoch == self.epoch and not account.final:
                revised |= self._follow_guests(lease, account, now)
        for account in report.welcomes:
            self.welcomes.account(ap, account)
        return revised

    def hear_gateway(self, news: GatewayNews, now: float) -> None:
        for sign_in in news.sign_ins:
            if not self.sign_ins.is_news(sign_in, now):
                continue
            customer, ended = sign_in.customer, sign_in.state != "in"
            self.sign_ins.note(customer, sign_in.ap, ended, now, now)
            self._note_sign_in(customer, sign_in.ap, now)
            if sign_in.state == "revoked":
                self.sign_ins.forget(customer)
                self.demand.apply((), [self.demand.customer_known_as(customer) or customer], now)
        for tally in news.tallies:
            if self.sign_ins.is_repeat(tally, news.epoch):
                continue
            self.sign_ins.take_tally(tally, news.epoch, now)
            if self.cells:
                self.cells.take_tally(tally, self.leases.get(news.epoch - 1, tally.ap), now)
            for stay in tally.guests:
                if not stay.ended:
                    self._note_sign_in(stay.customer, tally.ap, now)
            if tally.whole:
                self._witness(tally, news.epoch, now)

    def observe(self, observations: Iterable[Observation], now: float) -> int:
        """Returns how many concerned a lease that is still open."""
        return sum(self.take_observation(observation, now) == "counted" for observation in observations)

    def take_observation(self, observation: Observation, now: float) -> Fate:
        book = self.welcomes if observation.welcomed_by else self.leases
        if (found := book.find(observation)) is None:
            return "late" if 0 < observation.epoch <= self.epoch - SETTLE_AFTER_EPOCHS else "unmatched"
        lease, seat, share = found
        pair, is_bad = (observation.customer, lease.ap), share < BAD_SHARE
        if is_bad:
            self.links.block(pair, now)
        own = lease.seats[seat]
        answers_for = own.claimed or (own.scanned and observation.reachable)
        excused = is_bad and answers_for and self.links.excuse(pair, now)
        book.observe(observation, excused or _is_overbooked(lease, own, observation))
        if self._rules.refine_demand and observation.direction == "down" and not lease.welcome:
            rates = (observation.offered_mbps or 0, observation.delivered_mbps or 0)
            self.demand.refine_by_operator(observation.customer, *rates)
        return "counted"

    def senders(self, now: float) -> Collection[str]:
        """Whom to subscribe to: `+`, or during a flood everybody else by name.

        A broker keeps one queue for the controller, so a flood would push the other APs' bids out of it.
        """
        muted = self.throttle.muted(now)
        return {*self.members, *self.bids.offers} - muted if muted else ["+"]

    def seating(self, now: float) -> Seating:
        """Empty once the leases have run out with no epoch to renew them."""
        return self._seating if now < self._opened_at + self._rules.epoch_seconds + self._rules.grace else {}

    def placement(self, customer: str, now: float) -> Placement:
        ap, seat = self.seating(now).get(customer, (None, None))
        return Placement(customer, ap, seat.bssid, seat.demand_mbps) if seat else Placement(customer)

    def directive(self, ap: str) -> Directive | None:
        """The latest, if this controller made it."""
        return self._handovers.directives.get(ap)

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

    def books(self, now: float, looking: bool = False) -> Books:
        """Forget what has lapsed, and return the rest. Only `looking` must not change who is a walker."""
        self.bids.expire(now)
        self.demand.expire(now, self.seating(now))
        self._report_sequences = {
            ap: last for ap, last in self._report_sequences.items() if ap in self.bids.offers
        }
        signals, walkers = None, set[str]()
        if self._rules.keep_still_seconds and not looking:
            signals = gather_signals(self.bids.offers, self.demand.needs, now)
            walkers = self._review_walkers(signals, now)
        lobby = self._hear_the_leased_aps(self.reception.lobby(now), looking, now)
        stuck = self.links.stuck.waiting(now)
        blocked = {
            pair for pair, until in self.links.blocked.items() if until > now
        } | self.reception.shunned()
        offers, needs = dict(self.bids.offers), dict(self.demand.needs)
        tunnels, caught = dict(self.sign_ins.tunnels), set(self.sign_ins.caught)
        return Books(
            now, offers, needs, self.seating(now), blocked, stuck, lobby, tunnels, caught, walkers, signals
        )

    def with_cells(self, books: Books, news: CellNews, now: float) -> Books:
        """`now` is when the news was read."""
        cells = self.cells.review(news, books.offers, books.needs, now) if self.cells else None
        return replace(books, cells=cells, directives=dict(self._handovers.directives))

    def wake(self, cells: Cells, term: int, now: float) -> dict[str, Directive]:
        """For the idle APs that are needed now, so that their bids are in by the close."""
        woken = {}
        for ap, last in self._handovers.directives.items():
            if last.idle_seconds and ap not in cells.idle_aps and (offer := self.bids.offers.get(ap)):
                woken[ap] = self._handovers.revise(
                    ap,
                    term=term,
                    epoch=self.epoch,
                    boot_id=offer.bid.boot_id,
                    bid_sequence=offer.bid.sequence,
                    bid_age_seconds=round(now - offer.received_at, 4),
                    welcomed=(),
                    idle_seconds=0.0,
                )
        return woken

    def open_epoch(self, plan: Plan, closed_at: float) -> None:
        """The plan is in the ledger."""
        unused = [
            (customer, ap) for customer, (ap, _) in self._seating.items() if customer not in self._connected
        ]
        self.links.review(unused, max(self._opened_at, closed_at - self._rules.epoch_seconds), closed_at)
        unconfirmed = len(self._handovers.pending.keys() & self._connected_before)
        self._metrics.count("steering", self.name, "unconfirmed", by=unconfirmed)
        for lease in plan.leases:
            self.leases.add(lease, Evidence())
        for welcome in plan.welcomes:
            self.welcomes.add(welcome, Evidence())
        self.reception.open_epoch(closed_at, plan.budget_micros, bool(plan.directives))
        for visit, lost_at in plan.newcomers.values():
            self.reception.conclude(visit, lost_at, closed_at)
            self._metrics.count("unplaced", self.name, by=lost_at is not None)
        self._seat(plan.summary.epoch, plan.leases, closed_at)
        idle = {}
        if self.cells and plan.cells:
            self.cells.doors.note_close(plan.cells.doors, closed_at)
            idle = {
                ap: d
                for ap, d in self._handovers.directives.items()
                if d.idle_seconds and ap in plan.cells.cells.idle_aps
            }
        self._handovers = Handovers(idle | dict(plan.directives), plan.moves)

    def restore(self, epoch: int, stored: Sequence[tuple[Lease, Evidence]], opened_at: float) -> None:
        """Catch up with the ledger, where another controller, or a write that seemed to fail, changed it."""
        self.leases.restore(item for item in stored if not item[0].welcome)
        self.welcomes.restore(item for item in stored if item[0].welcome)
        if epoch != self.epoch:
            self.reception.open_epoch(opened_at)
            self._seat(epoch, self.leases.of_epoch(epoch), opened_at)
            self._handovers = Handovers({}, {})
            if self._rules.refine_demand:
                # At their declared demand, the customers of a full AP might no longer fit.
                for customer, (_, seat) in self._seating.items():
                    self.demand.adopt(customer, seat.demand_mbps, opened_at)

    def _seat(self, epoch: int, leases: Sequence[Lease], opened_at: float) -> None:
        if self.cells:
            self.cells.sectors.note_leases(epoch, leases, opened_at)
        self.epoch, self._opened_at = epoch, opened_at
        self.sign_ins.open_epoch(opened_at)
        self._introduced.clear()
        before = self._seating
        self._seating = {seat.customer: (lease.ap, seat) for lease in leases for seat in lease.seats}
        self._staying = {
            c for c in self._staying & self._seating.keys() if before[c][0] == self._seating[c][0]
        }
        self._connected_before, self._connected = self._connected, set()

    def _hear_the_leased_aps(self, lobby: Lobby, looking: bool, now: float) -> Lobby:
        """A welcome says that a customer has left its leased AP. With no sign-in, that AP has a say."""
        seating, disputed = self.seating(now), set()
        for visit in lobby.visits:
            customer = visit.customer
            ap, seat = seating.get(customer, (visit.ap, None))
            if seat is None or ap == visit.ap:
                continue
            if customer in self._staying and not seat.identity:
                disputed.add(customer)
            elif lobby.doors_known and not looking and customer not in self._connected:
                links = self.bids.offers[ap].links if ap in self.bids.offers else ()
                is_in_range = seat.scanned or any(link.customer == customer for link in links)
                if seat.identity or not is_in_range:
                    self.links.missed((customer, ap), now)
        return replace(lobby, disputed=disputed)

    def _review_walkers(self, signals: Signals, now: float) -> set[str]:
        offers = self.bids.offers
        walkers = self._walkers.review(signals, {ap for ap, o in offers.items() if o.bid.capacity_mbps}, now)
        self.reception.keep_away(walkers, aps_near(offers, signals), self._rules.keep_still_seconds, now)
        return walkers

    def _note_presence(self, ap: str, stations: Iterable[Station], now: float) -> None:
        """An AP may add only so many customers in an epoch, or it could fill the zone with invented ones."""
        rules, seconds = self._presence, PRESENCE_EPOCHS * self._rules.epoch_seconds
        for station in stations:
            if demand := demand_by_presence(station, rules, seconds):
                is_new = self.demand.customer_of(station) is None
                self._introduced[ap] += is_new
                if not is_new or self._introduced[ap] <= MAX_GUESTS:
                    self.demand.note_presence(station, demand, now)

    def _note_sign_in(self, customer: str, ap: str, now: float) -> None:
        epochs = SIGNED_IN_EPOCHS if self.sign_ins.is_at(customer, ap) else PRESENCE_EPOCHS
        mbps, seconds = self._presence.demand_mbps, epochs * self._rules.epoch_seconds
        self.demand.note_sign_in(Demand(customer, mbps, identity=customer, ttl_seconds=seconds), now)

    def _witness(self, tally: Tally, epoch: int, now: float) -> None:
        """It covers the leases that the roster's close ended, and the welcomes that it recorded."""
        for book, of_epoch in ((self.leases, epoch - 1), (self.welcomes, epoch)):
            if lease := book.get(of_epoch, tally.ap):
                book.witness(lease, self.sign_ins.view(tally, list(map(self._identity, lease.seats)), now))
        if self._rules.refine_demand and (lease := self.leases.get(epoch - 1, tally.ap)):
            stays = {stay.customer: stay for stay in tally.guests}
            for seat in lease.seats:
                if stay := stays.get(self._identity(seat)):
                    self._refine_seat(lease, seat, stay.seconds, stay.down_bytes, stay.up_bytes)

    def _identity(self, seat: Seat) -> str:
        """A lease that an earlier release made does not record it."""
        need = self.demand.needs.get(seat.customer)
        return seat.identity or (need and need.demand.identity) or seat.customer

    def _receive_newcomers(self, ap: str, bid: Bid, now: float) -> dict[str, Directive]:
        """A standby knows no directive. It follows welcomes all the same, to pay them if it takes over."""
        directives, seating = self._handovers.directives, self.seating(now)
        directive = directives.get(ap)
        if directives and not (directive and directive.welcome):
            return {}
        stations = [
            station
            for station in bid.stations
            if station.welcomed_seconds is not None
            and seating.get(self.demand.customer_of(station) or "", (None,))[0] != ap
        ]
        for verdict, _ in self.reception.hear(ap, stations, now):
            self._metrics.count("newcomers", self.name, verdict)
        if directive and stations:
            dismissals = self.reception.dismissals(ap, now)
            if {d.mac for d in dismissals} - {d.mac for d in directive.dismissals}:
                return {ap: self._handovers.revise(ap, dismissals=dismissals)}
        return {}

    def _follow_guests(self, lease: Lease, account: Account, now: float) -> dict[str, Directive]:
        here = {
            seat.customer
            for seat, usage in zip(lease.seats, account.guests, strict=False)
            if usage.connected
            and (not lease.tunnelled or self.sign_ins.is_at(self._identity(seat), lease.ap))
        }
        for customer in here - self._connected:
            if customer in self._handovers.pending:
                self._metrics.count("steering", self.name, "moved")
                self._metrics.time_move(self.name, now - self._opened_at)
            elif customer not in self._connected_before:
                self._metrics.count("steering", self.name, "joined")
        self._connected |= here
        self._staying.difference_update(seat.customer for seat in lease.seats)
        self._staying |= here
        return self._handovers.acknowledged([seat.customer for seat in lease.seats], here)

    def _refine(self, lease: Lease, account: Account) -> None:
        for seat, usage in zip(lease.seats, account.guests, strict=False):
            self._refine_seat(lease, seat, usage.connected_seconds, usage.down_bytes, usage.up_bytes)

    def _refine_seat(self, lease: Lease, seat: Seat, seconds: float, down_bytes: int, up_bytes: int) -> None:
        if seconds >= lease.seconds / 2:
            megabits = (down_bytes + (up_bytes if seat.upload_mbps is None else 0)) * 8 / 1e6
            refine = self.demand.refine if lease.tunnelled else self.demand.refine_by_ap
            refine(seat.customer, megabits / seconds)


def _is_overbooked(lease: Lease, seat: Seat, observation: Observation) -> bool:
    """The guest got what was planned for it, and the AP had not offered enough for all that is due."""
    if seat.declared_mbps is None or observation.share(seat.demand_mbps) < WHOLE_RATE:
        return False
    return sum(other.due_mbps for other in lease.seats) > (lease.capacity_mbps or 0)
