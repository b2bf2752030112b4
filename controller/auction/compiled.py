"""The clock's search and reseating, compiled by Numba for large markets, to the same results.

Compiling takes seconds, so small markets go without. Numba keeps the machine code on disk where it can.
"""

import dataclasses
import functools
import inspect
import zlib
from collections.abc import Sequence
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.auction import descent, losses, packing, plans, prices, reseating
from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.packing import Packing, Table, as_objects, empty_packing
from controller.auction.plans import Evacuation
from controller.auction.problem import Links, Problem
from controller.auction.split import Split

FROM_LINKS = 30_000

SMALLEST_MARKET = Market(
    1, [AccessPoint(ap, 0, 1) for ap in "ab"], [Customer("c", 1)], [Link("c", ap, 1) for ap in "ab"]
)
"""That takes every step of the clock, its final too."""

_MODULES = (packing, plans, prices, losses, descent, reseating)
_INTERPRETED = SimpleNamespace(
    **{
        name: f
        for m in _MODULES
        for name, f in inspect.getmembers(m, inspect.isfunction)
        if f.__module__ == m.__name__
    }
)


def searcher(problem: Problem, links: Links) -> tuple[SimpleNamespace, Packing]:
    """The functions of these modules, compiled or not, and an empty packing of the form that they take."""
    table = table_for(problem)
    return _INTERPRETED if table is as_objects else _compiled(), empty_packing(problem, links, table)


def table_for(problem: Problem) -> Table:
    return as_objects if len(problem.links) < FROM_LINKS else _records


def prepare() -> None:
    """Compile now, or load the machine code, so that the first large market need not wait."""
    problem = Problem.of(SMALLEST_MARKET)
    search, one, first = _compiled(), empty_packing(problem, problem.links, _records), np.zeros(1, np.intp)
    search.take_if_free(one, first)
    search.seat_the_waiting(one, first, 0)
    search.keep_in_place(one, first, first, first)
    search.seats_taken(one)
    standing = descent.Scores(np.zeros(2), np.ones(2), np.zeros(2), np.zeros(2, np.intp))
    queue = descent.Queue(np.zeros(2), np.zeros(2), first)
    state = (one, search.no_plans(2), standing, descent.no_rejections(2), queue)
    for each in (None, losses.no_losses(problem, Split.of(problem), np.ones(2, bool), _records)):
        search.reject_some(*state, first, 0, 0, each)


def _records(kind: Any, columns: Sequence[NDArray[Any]]) -> NDArray[np.void]:
    table = np.empty(len(columns[0]), _record_type(kind))
    for field, column in zip(dataclasses.fields(kind), columns, strict=True):
        table[field.name] = column
    return table


@functools.cache
def _record_type(kind: Any) -> np.dtype[np.void]:
    """One object for good, since Numba remembers each that it has seen."""
    return np.dtype([(f.name, np.float64 if f.type is float else np.int64) for f in dataclasses.fields(kind)])


@functools.cache
def _compiled() -> SimpleNamespace:
    import numba
    from numba.extending import register_jitable
    from numba.typed import List

    def no_plans(aps: int) -> Any:
        """Only Numba's own kind of list lasts from one call to the next."""
        made = List()
        for _ in range(aps):
            made.append(Evacuation(List.empty_list((0, 0)), List.empty_list(0)))
        return made

    # Numba's cache would not notice a change in a function called from another file, so the name shows it.
    edition = zlib.crc32("".join(map(inspect.getsource, _MODULES)).encode())
    search = SimpleNamespace()
    for name, function in (vars(_INTERPRETED) | {"no_plans": no_plans}).items():
        register_jitable(forceinline=True)(function)
        twin = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        twin.__qualname__ = f"{name}_{edition:x}"
        try:
            setattr(search, name, numba.njit(cache=True)(twin))
        except RuntimeError:  # There is no folder that it may write to.
            setattr(search, name, numba.njit(twin))
    return search
