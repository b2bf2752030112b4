"""From an outcome to leases, directives and moves. Pure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ap_agent.protocol import MAX_NEIGHBOURS, MICROS, Departure, Directive, Guest, Neighbour, Radio
from controller.auction.market import Outcome
from controller.exchange.clearing import Cleared
from controller.exchange.freeze import Books, Frozen
from controller.ledger.epochs import EpochSummary, Mode, Standing
from controller.ledger.settlement import Lease, Seat, micros_for
from controller.settings.model import MarketSettings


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


def make_plan(
    zone: str,
    term: int,
    books: Books,
    standing: Standing,
    frozen: Frozen,
    cleared: Cleared,
    oldest_unsettled: Mapping[str, int],
    rules: MarketSettings,
) -> Plan:
    epoch = standing.last_epoch + 1
    mode: Mode = "paused" if standing.paused else "shadow" if rules.shadow else "live"
    radios = {(ap, radio.name): radio for ap, offer in frozen.bidders.items() for radio in offer.bid.radios}
    won = _leases(term, epoch, frozen, cleared.outcome, radios, rules.epoch_seconds)
    leases = won if mode == "live" else {}

    moves: dict[str, Move] = {}
    departures: dict[str, list[Departure]] = {}
    for lease in leases.values():
        for seat in lease.seats:
            source = books.seating[seat.customer][0] if seat.customer in books.seating else lease.ap
            if source != lease.ap and source in frozen.bidders:
                demand = books.needs[seat.customer].demand
                departure = Departure(
                    _neighbour(radios[lease.ap, seat.radio]), False, demand.macs, demand.identity
                )
                moves[seat.customer] = Move(source, departure)
                departures.setdefault(source, []).append(departure)

    neighbours = _neighbours(frozen, leases, radios)
    directives = {}
    for ap, offer in frozen.bidders.items():
        own = leases.get(ap)
        directives[ap] = Directive(
            term=term,
            epoch=epoch,
            boot_id=offer.bid.boot_id,
            bid_sequence=offer.bid.sequence,
            bid_age_seconds=round(books.now - offer.received_at, 4),
            epoch_seconds=rules.epoch_seconds,
            grace_seconds=rules.grace,
            capacity_mbps=offer.bid.capacity_mbps if own else 0.0,
            guests=tuple(_guest(seat, books) for seat in own.seats) if own else (),
            departures=tuple(departures.get(ap, ())),
            neighbours=neighbours.get(ap, ()),
            currency=rules.currency,
            payment_micros=own.amount_micros if own else 0,
            earned_micros=standing.members[ap].earned_micros,
            settled_through=oldest_unsettled.get(ap, epoch) - 1,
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
        empty_sectors=len(cleared.outcome.empty_sectors),
        demand_mbps=sum(customer.demand_mbps for customer in frozen.market.customers),
        offloaded_mbps=sum(seat.demand_mbps for lease in won.values() for seat in lease.seats),
        amount_micros=sum(lease.amount_micros for lease in won.values()),
        clearing_seconds=cleared.seconds,
    )
    return Plan(summary, list(leases.values()), directives, moves)


def _leases(
    term: int,
    epoch: int,
    frozen: Frozen,
    outcome: Outcome,
    radios: Mapping[tuple[str, str], Radio],
    seconds: float,
) -> dict[str, Lease]:
    demand_mbps = {customer.id: customer.demand_mbps for customer in frozen.market.customers}
    seats: dict[str, list[Seat]] = {winner.ap: [] for winner in outcome.winners}
    for a in outcome.assignments:
        seats[a.ap].append(Seat(a.customer, a.radio, radios[a.ap, a.radio].bssid, demand_mbps[a.customer]))
    leases = {}
    for winner in outcome.winners:
        bid = micros_for(frozen.bidders[winner.ap].bid.price_micros_per_hour / MICROS, seconds)
        amount = micros_for(winner.payment, seconds)
        leases[winner.ap] = Lease(term, epoch, winner.ap, seconds, bid, amount, tuple(seats[winner.ap]))
    return leases


def _guest(seat: Seat, books: Books) -> Guest:
    demand = books.needs[seat.customer].demand
    return Guest(seat.radio, seat.demand_mbps, demand.macs, demand.identity)


def _neighbour(radio: Radio) -> Neighbour:
    return Neighbour(radio.bssid, radio.channel, radio.op_class, radio.phy_type)


def _neighbours(
    frozen: Frozen, leases: Mapping[str, Lease], radios: Mapping[tuple[str, str], Radio]
) -> dict[str, tuple[Neighbour, ...]]:
    """For each winner, the other winners' radios that most of its guests can reach."""
    ap_of = {seat.customer: lease.ap for lease in leases.values() for seat in lease.seats}
    reach: dict[str, dict[tuple[str, str], int]] = {ap: {} for ap in leases}
    for link in frozen.market.links:
        if link.ap in leases and (home := ap_of.get(link.customer, link.ap)) != link.ap:
            counts, key = reach[home], (link.ap, link.radio)
            counts[key] = counts.get(key, 0) + 1
    known = {key: _neighbour(radio) for key, radio in radios.items() if key[0] in leases}
    return {
        ap: tuple(known[key] for key in sorted(counts, key=counts.__getitem__, reverse=True)[:MAX_NEIGHBOURS])
        for ap, counts in reach.items()
    }
