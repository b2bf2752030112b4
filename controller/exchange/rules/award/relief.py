"""What an outcome does for each sector: the traffic taken off, whether it may sleep, and its open doors."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ap_agent.protocol import MICROS
from controller.auction.columns import LinkColumns
from controller.auction.market import Outcome, Sector
from controller.cells.returns import NO_SECTOR
from controller.exchange.rules.intake.cells import Cells
from controller.exchange.rules.intake.doors import Candidate, Doors, worth_opening
from controller.exchange.rules.market.freeze import Frozen
from controller.ledger.records.cells import Purchases


@dataclass(frozen=True, slots=True)
class CellPlan:
    cells: Cells
    purchases: Purchases
    may_sleep: Sequence[str]
    doors: Doors


def traffic_by_winner(
    frozen: Frozen, outcome: Outcome, cells: Cells
) -> dict[str, tuple[tuple[str, float], ...]]:
    """Each as `Lease.sectors` holds it."""
    customers = {customer.id: customer for customer in frozen.market.customers}
    found: dict[str, dict[str, float]] = {winner.ap: {} for winner in outcome.winners}
    for seat in outcome.assignments:
        own, sector = found[seat.ap], customers[seat.customer].sector or NO_SECTOR
        own[sector] = round(own.get(sector, 0.0) + customers[seat.customer].expected_mbps, 6)
    return {ap: tuple(own.items()) or home_sector(ap, cells) for ap, own in found.items()}


def home_sector(ap: str, cells: Cells) -> tuple[tuple[str, float], ...]:
    """For pay that is not for any customer's traffic."""
    return ((cells.sector_of.get(ap, NO_SECTOR), 0.0),)


def plan_cells(cells: Cells, offloaded_mbps: Mapping[str, float], doors: Doors) -> CellPlan:
    bought, may_sleep = {}, []
    for name, state in cells.sectors.items():
        mbps = offloaded_mbps.get(name, 0.0)
        if state.why:
            bought[name] = (state.load or 0.0, mbps)
        if state.may_sleep(mbps):
            may_sleep.append(name)
    return CellPlan(cells, Purchases(cells.rules.load_seconds, bought), may_sleep, doors)


def choose_doors(frozen: Frozen, outcome: Outcome, cells: Cells, able: Collection[str]) -> Doors:
    """Of the APs that are `able` to open, in that nothing else shuts them."""
    won, lost = _won_and_lost(frozen, outcome)
    opened = set()
    candidates: dict[Sector, list[Candidate]] = defaultdict(list)
    for ap in able:
        state, usual = cells.sectors.get(cells.sector_of.get(ap, "")), cells.usual_mbps[ap]
        is_resting = ap not in won and (ap in lost or ap in cells.resting)
        if ap in won or (state and state.why == "always"):
            opened.add(ap)
        if is_resting or (state and state.why == "always"):
            continue
        if state is None or state.terms is None or frozen.market.gain:
            opened.add(ap)  # What its customers would be worth does not follow from a load.
        else:
            price = frozen.bidders[ap].bid.price_micros_per_hour / MICROS
            mbps = usual if ap not in won else max(won[ap], usual if ap in cells.gathering else 0.0)
            candidates[state.terms].append(Candidate(ap, price, mbps, cells.presumed_mbps[ap]))
    for terms, own in candidates.items():
        opened |= worth_opening(terms, own)
    return Doors(won, lost, able, opened)


def _won_and_lost(frozen: Frozen, outcome: Outcome) -> tuple[dict[str, float], dict[str, float]]:
    """A guest who has gone, or whom its AP could not offer to serve, was not lost on price."""
    placed = {seat.customer: seat.ap for seat in outcome.assignments}
    won = dict.fromkeys((winner.ap for winner in outcome.winners), 0.0)
    hosts = {}
    for customer in frozen.market.customers:
        if customer.id in placed:
            won[placed[customer.id]] += customer.expected_mbps
        elif customer.current_ap and customer.current_ap not in won:
            hosts[customer.id] = customer.current_ap
    linked = {customer for customer, _, _ in LinkColumns.of(frozen.market).rates_among(hosts)}
    lost: dict[str, float] = {}
    for customer in (customer for customer in frozen.market.customers if customer.id in linked):
        lost[hosts[customer.id]] = lost.get(hosts[customer.id], 0.0) + customer.expected_mbps
    return won, lost
