"""Reseats customers among the winners so that few have to move. Winners and payments do not change."""

from dataclasses import replace

import numpy as np

from controller.auction.compiled import searcher
from controller.auction.packing import NONE
from controller.auction.problem import ANY_RADIO, Award, Floats, Problem, Seat


def reseat(problem: Problem, award: Award) -> dict[int, Seat]:
    """Seats that gain at least what the award's do, with customers left where they are if possible."""
    if not (problem.current_ap >= 0).any():
        return award.seats
    if not problem.sectors:
        seats = _kept_in_place(problem, award, problem.gain)
        return (
            award.seats
            if problem.stay_gain is not None and problem.value(seats) < problem.value(award.seats)
            else seats
        )
    # If others cannot make up for the award's customers in every sector, each of those must have a seat.
    needed = problem.sectors.values(award.seats)
    for gain in (problem.rough_gains, np.isin(np.arange(len(problem.gain)), list(award.seats)).astype(float)):
        seats = _kept_in_place(problem, award, gain)
        found = problem.sectors.values(seats)
        if problem.value(seats) >= problem.value(award.seats) and all(
            found.get(sector, 0.0) >= value for sector, value in needed.items()
        ):
            return seats
    return award.seats


def _kept_in_place(problem: Problem, award: Award, gain: Floats) -> dict[int, Seat]:
    links = problem.usable_links
    links = links.where(np.isin(links.ap, list(award.payments)))

    awarded_radio, awarded = np.full((2, len(problem.gain)), NONE)
    awarded_radio[list(award.seats)] = [radio for _, radio, _ in award.seats.values()]
    given = np.flatnonzero(links.radio == awarded_radio[links.customer])
    awarded[links.customer[given]] = given
    on_ap = problem.stays(links)
    radio_now = problem.current_radio[links.customer]
    on_radio = (radio_now == ANY_RADIO) | (radio_now == links.radio)

    search, packing = searcher(replace(problem, gain=gain, stay_gain=None), links)
    search.keep_in_place(
        packing, awarded, np.flatnonzero(on_ap & on_radio), np.flatnonzero(on_ap & ~on_radio)
    )
    return links.seated(search.seats_taken(packing))
