"""From an outcome to leases, directives and moves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, pairwise, repeat

import numpy as np

from ap_agent.protocol import (
    MAX_DISMISSALS,
    MAX_NEIGHBOURS,
    MICROS,
    Departure,
    Directive,
    Guest,
    Neighbour,
    neighbour_of,
)
from controller.auction.columns import LinkColumns
from controller.auction.market import Assignment, Outcome
from controller.exchange.rules.award.relief import (
    CellPlan,
    choose_doors,
    home_sector,
    plan_cells,
    traffic_by_winner,
)
from controller.exchange.rules.intake.sectors import offloaded_mbps
from controller.exchange.rules.market.freeze import Books, Frozen
from controller.exchange.rules.market.screening import SHUT_OUT
from controller.exchange.rules.service.reception import Visit, dismissal
from controller.ledger.records.epochs import EpochSummary, Mode, Standing
from controller.ledger.records.settlement import Lease, Seat, micros_for
from controller.messaging.tunnels import Peer, identity_at, is_gateways
from controller.settings.model import MarketSettings


@dataclass(frozen=True, slots=True)
class Cleared:
    outcome: Outcome
    archive: bytes
    seconds: float
    fell_back: bool = False


@dataclass(frozen=True, slots=True)
class Move:
    source: str
    departure: Departure


@dataclass(frozen=True, slots=True)
class Plan:
    summary: EpochSummary
    leases: Sequence[Lease]
    directives: Mapping[str, Directive]
    moves: Mapping[str, Move]
    """By customer, for those who must leave an AP that can still be told so."""
    welcomes: Sequence[Lease] = ()
    newcomers: Mapping[str, tuple[Visit, Collection[str] | None]] = field(default_factory=dict)
    """Each welcomed customer, and if no AP won it, those that it had a link to."""
    budget_micros: int | None = None
    """What this leaves of the daily cap."""
    roster: Sequence[Peer] = ()
    cells: CellPlan | None = None


class Groundwork:
    """The part of a plan that needs no outcome, and so can be made while the auction runs."""

    def __init__(self, books: Books, frozen: Frozen) -> None:
        self.books, self.frozen = books, frozen
        radios = [(ap.id, radio) for ap in frozen.market.aps for radio in frozen.bidders[ap.id].bid.radios]
        self.bssids = {(ap, radio.name): radio.bssid for ap, radio in radios}
        self.neighbours = {radio.bssid: neighbour_of(radio) for _, radio in radios}
        self.links = LinkColumns.of(frozen.market)
        self.demand_mbps = {customer.id: customer.demand_mbps for customer in frozen.market.customers}
        usual = min((radio for _, radio in self.bssids), default="")
        # Most customers stay on a radio of the same name.
        self._guests = {
            customer.id: self._guest(customer.id, customer.current_radio or usual)
            for customer in frozen.market.customers
        }

    @cached_property
    def reach(self) -> dict[str, list[str]]:
        """The BSSIDs that each customer has a link to."""
        return self.reach_of(self.links.customers)

    def reach_of(self, customers: Collection[str]) -> dict[str, list[str]]:
        reach: dict[str, list[str]] = {customer: [] for customer in customers}
        is_asked = np.fromiter(map(reach.__contains__, self.links.customers), bool)
        for link in self.links.where(is_asked[self.links.customer]):
            reach[link.customer].append(self.bssids[link.ap, link.radio])
        return reach

    def guest(self, seat: Seat, ap: str | None = None) -> Guest:
        likely = self._guests[seat.customer]
        guest = likely if likely.radio == seat.radio else self._guest(seat.customer, seat.radio)
        if seat.declared_mbps:  # The AP shapes its guests to this, and is judged by it.
            guest = replace(guest, demand_mbps=seat.declared_mbps)
        if ap and is_gateways(guest.identity):
            return replace(guest, identity=identity_at(guest.identity, ap))
        return guest

    def _guest(self, customer: str, radio: str) -> Guest:
        demand = self.books.needs[customer].demand
        return Guest(radio, self.demand_mbps[customer], demand.macs, demand.identity)


def make_plan(
    zone: str,
    term: int,
    ground: Groundwork,
    standing: Standing,
    cleared: Cleared,
    oldest_unsettled: Mapping[str, int],
    rules: MarketSettings,
) -> Plan:
    epoch = standing.last_epoch + 1
    mode: Mode = "paused" if standing.paused else "shadow" if rules.shadow else "live"
    books, frozen = ground.books, ground.frozen
    won = _leases(term, epoch, ground, cleared.outcome, rules.epoch_seconds)
    if cells := books.cells:
        traffic = traffic_by_winner(frozen, cleared.outcome, cells)
        won = {ap: replace(lease, sectors=traffic[ap]) for ap, lease in won.items()}
    leases = won if mode == "live" else {}

    moves: dict[str, Move] = {}
    departures: dict[str, list[Departure]] = {}
    for lease in leases.values():
        for seat in lease.seats:
            source, _ = books.whereabouts(seat.customer) or (lease.ap, None)
            if source != lease.ap and source in frozen.bidders:
                demand = books.needs[seat.customer].demand
                identity = identity_at(demand.identity, source)
                departure = Departure(ground.neighbours[seat.bssid], False, demand.macs, identity)
                moves[seat.customer] = Move(source, departure)
                departures.setdefault(source, []).append(departure)

    keys = {ap: offer.bid.tunnel_key for ap, offer in frozen.bidders.items() if offer.bid.tunnel_key}
    welcomes = [
        Lease(
            term, epoch, ap, owed.seconds, 0, owed.amount_micros, owed.seats, True, tunnelled=owed.tunnelled
        )
        for ap, owed in frozen.welcomed.items()
    ]
    if cells:
        welcomes = [replace(welcome, sectors=home_sector(welcome.ap, cells)) for welcome in welcomes]
    newcomers = _newcomers(ground, leases)
    dismissals = dict(books.lobby.dismissals)
    for customer, (visit, lost_at) in newcomers.items():
        if lost_at is not None:
            away = dismissal(visit.station.mac, books.lobby.rest_seconds[customer], rules.epoch_seconds)
            dismissals[visit.ap] = (*dismissals.get(visit.ap, ()), away)[-MAX_DISMISSALS:]
    budget = rules.daily_cap_micros
    if budget is not None:
        budget -= standing.spent_today_micros + sum(g.amount_micros for g in (*leases.values(), *welcomes))

    neighbours = _neighbours(ground, leases)
    everywhere = _cause_to_shut_every_door(mode, frozen, budget, rules)
    directed = {ap: offer for ap, offer in frozen.bidders.items() if not _may_be_left_idle(ap, books)}
    shut = {ap: _cause_to_shut(ap, ground, rules) or everywhere for ap in directed}
    for_cells = None
    if cells:
        doors = choose_doors(frozen, cleared.outcome, cells, [ap for ap in shut if not shut[ap]])
        for_cells = plan_cells(cells, offloaded_mbps(leases.values()), doors)
        if frozen.terms:  # With no welcomes, links come from scans, which have to find the SSID.
            shut |= {ap: "not-needed" for ap in shut if not shut[ap] and ap not in doors.opened}
    directives = {}
    for ap, offer in directed.items():
        own, owed = leases.get(ap), frozen.welcomed.get(ap)
        directives[ap] = Directive(
            term=term,
            epoch=epoch,
            boot_id=offer.bid.boot_id,
            bid_sequence=offer.bid.sequence,
            bid_age_seconds=round(books.now - offer.received_at, 4),
            epoch_seconds=rules.epoch_seconds,
            grace_seconds=rules.grace,
            capacity_mbps=offer.bid.capacity_mbps if own else 0.0,
            guests=tuple([ground.guest(seat, ap) for seat in own.seats]) if own else (),
            departures=tuple(departures.get(ap, ())),
            neighbours=neighbours.get(ap, ()),
            currency=rules.currency,
            payment_micros=own.amount_micros if own else 0,
            earned_micros=standing.members[ap].earned_micros,
            settled_through=oldest_unsettled.get(ap, epoch) - 1,
            welcome=None if shut[ap] else frozen.terms,
            shut=shut[ap],
            dismissals=dismissals.get(ap, ()),
            welcomed=owed.macs if owed else (),
            welcome_payment_micros=owed.amount_micros if owed else 0,
            trust=frozen.distrusted.get(ap, 1.0),
            suspended_epochs=max(0, standing.members[ap].reputation.suspended_until_epoch - epoch),
            tunnel=books.tunnels.get(ap) if ap in keys else None,
            idle_seconds=cells.rules.heartbeat_seconds if cells and ap in cells.idle_aps else 0.0,
        )

    summary = EpochSummary(
        zone=zone,
        epoch=epoch,
        term=term,
        seconds=rules.epoch_seconds,
        mode=mode,
        mechanism=cleared.outcome.mechanism,
        mechanism_version=cleared.outcome.version,
        fell_back=cleared.fell_back,
        bids=len(frozen.bidders),
        winners=len(won),
        customers=len(books.needs),
        offloaded=len(cleared.outcome.assignments),
        moves=len(moves),
        empty_sectors=len(for_cells.may_sleep if for_cells else cleared.outcome.empty_sectors),
        demand_mbps=sum(customer.demand_mbps for customer in frozen.market.customers),
        offloaded_mbps=sum(seat.demand_mbps for lease in won.values() for seat in lease.seats),
        amount_micros=sum(lease.amount_micros for lease in won.values()),
        clearing_seconds=cleared.seconds,
        welcomes=sum(len(welcome.seats) for welcome in welcomes),
        welcome_micros=sum(welcome.amount_micros for welcome in welcomes),
        idle=bool(cells and cells.is_idle),
    )
    # One idle AP stays on the roster, so that the gateway has something to answer and is known to be alive.
    listed = {ap: key for ap, key in keys.items() if ap in directed} or dict(islice(keys.items(), 1))
    roster = _roster(listed, books, standing)
    return Plan(
        summary, list(leases.values()), directives, moves, welcomes, newcomers, budget, roster, for_cells
    )


def _may_be_left_idle(ap: str, books: Books) -> bool:
    """It has been told to idle, and has said nothing since."""
    if not (books.cells and ap in books.cells.idle_aps and (last := books.directives.get(ap))):
        return False
    bid = books.offers[ap].bid
    return bool(last.idle_seconds) and (last.boot_id, last.bid_sequence) == (bid.boot_id, bid.sequence)


def _roster(keys: Mapping[str, str], books: Books, standing: Standing) -> list[Peer]:
    """An AP is tallied even if it stops bidding its key, or a gap in its tallies would pass for an outage."""
    leased = {ap for ap, seat in books.seating.values() if seat.identity or ap in books.tunnels}
    keyless = {ap for ap, offer in books.offers.items() if ap in books.tunnels and not offer.bid.tunnel_key}
    peers = {ap: Peer(ap) for ap in sorted(leased | keyless)}
    peers |= {ap: Peer(ap, key) for ap, key in keys.items()}
    peers |= {ap: Peer(ap, revoked=True) for ap, member in standing.members.items() if member.revoked}
    return list(peers.values())


def _newcomers(ground: Groundwork, leases: Mapping[str, Lease]) -> dict[str, tuple[Visit, set[str] | None]]:
    present = ground.books.lobby.present
    if not present:
        return {}
    lost = ground.reach_of(
        present.keys() - (seat.customer for lease in leases.values() for seat in lease.seats)
    )
    ap_at = {bssid: ap for (ap, _), bssid in ground.bssids.items()}
    return {c: (visit, {ap_at[b] for b in lost[c]} if c in lost else None) for c, visit in present.items()}


def _cause_to_shut(ap: str, ground: Groundwork, rules: MarketSettings) -> str | None:
    if (reason := ground.frozen.left_out.get(ap)) in SHUT_OUT:
        return reason
    price = ground.frozen.bidders[ap].bid.price_micros_per_hour / MICROS
    if rules.reserve_per_hour is not None and price > rules.reserve_per_hour * ground.frozen.pay_share(ap):
        return "reserve"
    return "welcome-limit" if ap in ground.books.lobby.exhausted else None


def _cause_to_shut_every_door(
    mode: Mode, frozen: Frozen, budget_micros: int | None, rules: MarketSettings
) -> str | None:
    if mode == "paused":
        return "market-paused"
    if frozen.terms is None:
        return None  # With no welcomes, links come from scans, which have to find the SSID.
    if mode == "shadow":
        return "shadow"
    # A welcome is of no use unless the cap can also pay for a lease after it.
    lease = (rules.gain_per_hour + rules.most_stay_gain) * (1 + rules.incumbent_advantage)
    hourly = frozen.terms.price_micros_per_hour / MICROS + lease
    is_spent = budget_micros is not None and budget_micros <= micros_for(hourly, rules.epoch_seconds)
    return "daily-cap" if is_spent else None


def _leases(term: int, epoch: int, ground: Groundwork, outcome: Outcome, seconds: float) -> dict[str, Lease]:
    seats: dict[str, list[Seat]] = {winner.ap: [] for winner in outcome.winners}
    frozen = ground.frozen
    claims = {ap: {(link.customer, link.radio) for link in frozen.bidders[ap].links} for ap in seats}
    for a in outcome.assignments:
        seats[a.ap].append(_seat(a, (a.customer, a.radio) in claims[a.ap], ground))
    leases = {}
    for winner in outcome.winners:
        ap, offer = winner.ap, frozen.bidders[winner.ap].bid
        bid, amount = (micros_for(p, seconds) for p in (offer.price_micros_per_hour / MICROS, winner.payment))
        believed_mbps = round(offer.capacity_mbps * frozen.distrusted.get(ap, 1.0), 3)
        claims_made = (offer.upload_mbps, frozen.pay_share(ap), believed_mbps, bool(offer.tunnel_key))
        leases[ap] = Lease(term, epoch, ap, seconds, bid, amount, tuple(seats[ap]), False, *claims_made)
    return leases


def _seat(place: Assignment, is_named: bool, ground: Groundwork) -> Seat:
    """With all that it will be judged by, so that nothing which changes later bears on its settlement."""
    books, customer = ground.books, place.customer
    need, offer = books.needs[customer], books.offers[place.ap]
    bssid, mbps = ground.bssids[place.ap, place.radio], ground.demand_mbps[customer]
    claimed = is_named or offer.relays(customer, bssid)
    stays = customer in books.seating and books.seating[customer][0] == place.ap
    return Seat(
        customer,
        place.radio,
        bssid,
        mbps,
        upload_mbps=need.demand.upload_mbps,
        claimed=claimed,
        scanned=not claimed and need.scan_is_fresh(books.now),
        identity=need.demand.identity if offer.bid.tunnel_key else None,
        declared_mbps=need.demand.demand_mbps if stays and mbps < need.demand.demand_mbps else None,
    )


def _neighbours(ground: Groundwork, leases: Mapping[str, Lease]) -> dict[str, tuple[Neighbour, ...]]:
    """For each winner, the other winners' radios that most of its guests can reach."""
    links, winners = ground.links, list(leases)
    number_of = {ap: n for n, ap in enumerate(winners)}
    host_of = {seat.customer: n for n, lease in enumerate(leases.values()) for seat in lease.seats}
    host = np.fromiter(map(host_of.get, links.customers, repeat(-1)), np.intp)[links.customer]
    holder = np.array([number_of.get(ap, -1) for ap, _ in links.radios], np.intp)[links.radio]
    pairs = (host * len(links.radios) + links.radio)[(host >= 0) & (holder >= 0) & (holder != host)]
    pairs, guests = np.unique(pairs, return_counts=True)
    host, radio = np.divmod(pairs, max(len(links.radios), 1))
    described = [ground.neighbours[ground.bssids[each]] for each in links.radios]
    ranked = list(map(described.__getitem__, radio[np.lexsort((-guests, host))].tolist()))
    spans = pairwise(np.searchsorted(host, np.arange(len(winners) + 1)).tolist())
    return {ap: tuple(ranked[a:b][:MAX_NEIGHBOURS]) for ap, (a, b) in zip(winners, spans, strict=True)}
