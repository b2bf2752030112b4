"""Each AP's loss, where there are sectors or rivals are presumed. Like `packing`, it can be compiled.

A plan then fixes only which customers would be dropped. What they are worth changes with every rejection in
their sector, and how many are presumed to have no other AP changes with every rejection nearby.

No plan may lose more of any sector's traffic, or more gain, than its AP carries. Relief has falling gains and
a sleep gain is shared, so all losses together are at most the value of what is offloaded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.auction.market import SLEEP_TOLERANCE
from controller.auction.packing import (
    NONE,
    Move,
    Packing,
    Table,
    chains,
    cost_of_moving,
    guests_of,
    no_moves,
    plan_to_empty,
    squeeze_in,
)
from controller.auction.plans import Evacuation, adopt, spoilt_by
from controller.auction.prices import Rejections, Scores, update_price
from controller.auction.problem import Indices, Problem
from controller.auction.split import Split

_ROUNDING = 1 + 1e-12


@dataclass(slots=True)
class _Customer:
    gain: float
    traffic_mbps: float
    sector: int
    twin: int


@dataclass(slots=True)
class _Ap:
    """It owns the rows of another table from each `first` up to the next AP's."""

    first_stake: int
    first_rival: int
    first_neighbour: int
    active: int
    unrivalled: float
    """The share of its reported guests presumed to have no other active AP."""
    lost_gain: float
    reported_gain: float


@dataclass(slots=True)
class _Stake:
    """One AP's part in one sector."""

    ap: int
    sector: int
    next_in_sector: int
    carried_mbps: float
    lost_mbps: float
    """By its plan, apart from the next."""
    reported_mbps: float
    """Of the guests whose other choices it reports itself."""
    sleep_share: float


@dataclass(slots=True)
class _Sector:
    first_stake: int
    first_step: int
    sleep_mbps: float
    sleep_gain: float
    offloaded_mbps: float
    stale: int


@dataclass(slots=True)
class _Step:
    from_mbps: float
    to_mbps: float
    gain_per_mbps: float


@dataclass(slots=True)
class _Overlap:
    ap: int
    chance: float


class Losses(NamedTuple):
    customers: Sequence[_Customer]
    aps: Sequence[_Ap]
    stakes: Sequence[_Stake]
    sectors: Sequence[_Sector]
    steps: Sequence[_Step]
    rivals: Sequence[_Overlap]
    """The APs that each AP's guests may reach."""
    neighbours: Sequence[_Overlap]
    """The APs whose guests may reach each AP."""
    shows_rivals: float


def no_losses(problem: Problem, split: Split, active: NDArray[np.bool_], table: Table) -> Losses:
    sectors, rivals, links = problem.sectors, problem.rivals, problem.usable_links
    terms = sectors.terms if sectors else ()
    sector = sectors.of_customer if sectors else np.full(len(problem.gain), NONE)
    traffic = sectors.traffic_mbps if sectors else np.zeros(len(problem.gain))
    links = links.where(sector[links.customer] >= 0)
    width = len(terms) + 1
    holder, held = np.divmod(np.unique(links.ap * width + sector[links.customer]), width)
    first_stake, next_in_sector = chains(held, width)

    ends = [np.cumsum([0.0, *(step.mbps for step in each.relief)]) for each in terms]
    steps = [
        (*edge[n : n + 2], step.gain_per_mbps)
        for each, edge in zip(terms, ends, strict=True)
        for n, step in enumerate(each.relief)
    ]
    first_step = np.cumsum([0, *(len(each.relief) for each in terms)])
    # A little more than an outcome needs, so that rounding cannot cost a sleep that was paid for.
    sleeps = [(s.mbps * (1 - SLEEP_TOLERANCE / 2), s.gain) if (s := each.sleep) else (0, 0) for each in terms]

    ap, other, chance = (
        (rivals.ap, rivals.other, rivals.chance) if rivals else (holder[:0], holder[:0], traffic[:0])
    )
    by_other, numbers = np.argsort(other, kind="stable"), np.arange(len(active) + 1)
    firsts = [np.searchsorted(owners, numbers) for owners in (holder, ap, other[by_other])]
    return Losses(
        table(_Customer, [*(each[split.customer] for each in (problem.gain, traffic, sector)), split.twin]),
        table(_Ap, [*firsts, np.append(active, False).astype(int), *np.zeros((3, len(numbers)))]),
        table(_Stake, [holder, held, next_in_sector, *np.zeros((4, len(held)))]),
        table(
            _Sector,
            [
                first_stake,
                first_step,
                *np.array([*sleeps, (0, 0)], float).T,
                np.zeros(width),
                np.zeros(width, int),
            ],
        ),
        table(_Step, list(np.array(steps, float).reshape(-1, 3).T)),
        table(_Overlap, [other, chance]),
        table(_Overlap, [ap[by_other], chance[by_other]]),
        float(rivals.shown) if rivals else 0.0,
    )


def replan(packing: Packing, plans: list[Evacuation], losses: Losses, aps: Indices, effort: int) -> None:
    for number in range(len(aps)):
        ap = int(aps[number])
        for allowed in (effort, 0):  # With no effort nobody is evicted, so only its own guests are lost.
            moves, _ = plan_to_empty(packing, ap, allowed, math.inf)
            adopt(packing, plans, ap, moves)
            if _take_stock(packing, losses, ap, moves):
                break
        _presume(losses, ap)


def revalue(
    losses: Losses, standing: Scores, rejections: Rejections, replanned: Indices, rejected: int
) -> list[int]:
    """After a rejection, or NONE. Returns, with repeats, the active APs whose losses may have changed."""
    aps, stakes, sectors = losses.aps, losses.stakes, losses.sectors
    changed = [int(ap) for ap in replanned]
    if rejected != NONE:
        aps[rejected].active = 0
        changed.append(rejected)
    stale = [NONE for _ in range(0)]
    for ap in changed:
        for stake in range(aps[ap].first_stake, aps[ap + 1].first_stake):
            if not sectors[stakes[stake].sector].stale:
                sectors[stakes[stake].sector].stale = 1
                stale.append(stakes[stake].sector)
    for sector in stale:
        _add_up(losses, standing, rejections, sector, changed)
    if rejected != NONE:
        for row in range(aps[rejected].first_neighbour, aps[rejected + 1].first_neighbour):
            if aps[losses.neighbours[row].ap].active:
                _presume(losses, losses.neighbours[row].ap)
                changed.append(losses.neighbours[row].ap)
    return [ap for ap in changed if aps[ap].active]


def loss_of(losses: Losses, ap: int) -> float:
    it = losses.aps[ap]
    loss = it.lost_gain + it.unrivalled * it.reported_gain
    for number in range(it.first_stake, losses.aps[ap + 1].first_stake):
        stake = losses.stakes[number]
        loss += _relief_lost(losses, stake.sector, stake.lost_mbps + it.unrivalled * stake.reported_mbps)
        loss += stake.sleep_share
    return loss


def seat_twins(
    packing: Packing, plans: list[Evacuation], losses: Losses, guests: list[int], effort: int
) -> list[int]:
    """Their AP has left, so its reports are read. Returns the APs whose plans that may have spoilt."""
    touched = [NONE for _ in range(0)]
    for guest in guests:
        if losses.customers[guest].twin != NONE:
            history = no_moves()
            squeeze_in(packing, losses.customers[guest].twin, effort, history)
            for mover, origin in history:
                for seat in (origin, packing.customers[mover].seat):
                    if seat != NONE:
                        touched.append(packing.seats[seat].ap)
    return spoilt_by(plans, touched)


def _take_stock(packing: Packing, losses: Losses, ap: int, moves: list[Move]) -> bool:
    """Note what the AP carries, and what these moves would lose. False if that is more, in any respect."""
    it, stakes = losses.aps[ap], losses.stakes
    own = range(it.first_stake, losses.aps[ap + 1].first_stake)
    for number in own:
        stakes[number].carried_mbps = stakes[number].lost_mbps = stakes[number].reported_mbps = 0.0
    carried = lost = reported = 0.0
    for guest in guests_of(packing, ap):
        customer = losses.customers[guest]
        carried += customer.gain + cost_of_moving(packing, guest, NONE)
        for number in own:
            if stakes[number].sector == customer.sector:
                stakes[number].carried_mbps += customer.traffic_mbps
    within = True
    for mover, seat in moves:
        lost += cost_of_moving(packing, mover, seat)
        if seat != NONE:
            continue
        customer = losses.customers[mover]
        is_reported = customer.twin != NONE and packing.seats[packing.customers[mover].seat].ap == ap
        reported += customer.gain if is_reported else 0.0
        lost += 0.0 if is_reported else customer.gain
        has_stake = customer.sector == NONE
        for number in own:
            if stakes[number].sector == customer.sector:
                has_stake = True
                stakes[number].reported_mbps += customer.traffic_mbps if is_reported else 0.0
                stakes[number].lost_mbps += 0.0 if is_reported else customer.traffic_mbps
        within = within and has_stake
    it.lost_gain, it.reported_gain = max(lost, 0.0), reported
    for number in own:
        stake = stakes[number]
        within = within and stake.lost_mbps + stake.reported_mbps <= stake.carried_mbps * _ROUNDING
    return within and it.lost_gain + reported <= carried * _ROUNDING


def _presume(losses: Losses, ap: int) -> None:
    aps, out_of_reach = losses.aps, 1.0
    for row in range(aps[ap].first_rival, aps[ap + 1].first_rival):
        if aps[losses.rivals[row].ap].active:
            out_of_reach *= 1 - losses.rivals[row].chance
    aps[ap].unrivalled = 1 - losses.shows_rivals * (1 - out_of_reach)


def _add_up(
    losses: Losses, standing: Scores, rejections: Rejections, number: int, changed: list[int]
) -> None:
    """Find the sector's offloaded traffic and sleep shares. Adds the APs affected to `changed`."""
    sector, stakes = losses.sectors[number], losses.stakes
    before, sector.offloaded_mbps, sector.stale = sector.offloaded_mbps, 0.0, 0
    members, member = [NONE for _ in range(0)], sector.first_stake
    most_lost = 0.0
    while member != NONE:
        if losses.aps[stakes[member].ap].active:
            sector.offloaded_mbps += stakes[member].carried_mbps
            most_lost = max(most_lost, stakes[member].carried_mbps * _ROUNDING)
            members.append(member)
        member = stakes[member].next_in_sector
    if sector.sleep_mbps > 0:
        _share_the_sleep(losses, standing, rejections, number, members)
    elif sector.offloaded_mbps == before or _within_one_step(
        losses, number, min(before, sector.offloaded_mbps) - most_lost, max(before, sector.offloaded_mbps)
    ):
        return
    for member in members:
        changed.append(stakes[member].ap)


def _within_one_step(losses: Losses, sector: int, low_mbps: float, high_mbps: float) -> bool:
    for number in range(losses.sectors[sector].first_step, losses.sectors[sector + 1].first_step):
        if low_mbps <= losses.steps[number].to_mbps <= high_mbps:
            return False
    return low_mbps > 0


def _share_the_sleep(
    losses: Losses, standing: Scores, rejections: Rejections, number: int, members: list[int]
) -> None:
    """Equally among those without whom it cannot sleep, but what is over an AP's price goes to the others.

    No rival is presumed here, since one that was not there would cost the whole gain.
    """
    sector, stakes = losses.sectors[number], losses.stakes
    spare_mbps, needed = sector.offloaded_mbps - sector.sleep_mbps, [NONE for _ in range(0)]
    for member in members:
        stakes[member].sleep_share = 0.0
        if 0 <= spare_mbps < stakes[member].lost_mbps + stakes[member].reported_mbps:
            update_price(standing, rejections, stakes[member].ap)
            needed.append(member)
    left = sector.sleep_gain
    while len(needed):
        equal, dearer = left / len(needed), [NONE for _ in range(0)]
        for member in needed:
            price = float(standing.price[stakes[member].ap])
            stakes[member].sleep_share = min(price, equal)
            if price < equal:
                left -= price
            else:
                dearer.append(member)
        if len(dearer) == len(needed):
            break
        needed = dearer


def _relief_lost(losses: Losses, sector: int, mbps: float) -> float:
    """Within one step the result does not depend on the offloaded traffic, even by rounding."""
    top, lost = losses.sectors[sector].offloaded_mbps, 0.0
    for number in range(losses.sectors[sector].first_step, losses.sectors[sector + 1].first_step):
        step = losses.steps[number]
        if top <= step.from_mbps:
            break
        within = min(mbps, top - step.from_mbps) - max(top - step.to_mbps, 0.0)
        lost += step.gain_per_mbps * max(within, 0.0)
    return lost
