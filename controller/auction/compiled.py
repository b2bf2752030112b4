"""The functions of `packing`, compiled by Numba for large markets. The results are the same to the bit.

Compiling takes seconds, so small markets go without. Numba keeps the machine code on disk where it can.
"""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.auction import packing
from controller.auction.market import AccessPoint, Customer, Link, Market
from controller.auction.packing import Packing
from controller.auction.problem import Problem

FROM_LINKS = 30_000


def packer(problem: Problem) -> tuple[Any, Packing]:
    """The module `packing` or its compiled twin, and an empty packing of the form that it takes."""
    links = problem.usable_links
    if len(links) < FROM_LINKS:
        return packing, packing.empty_packing(problem, links)
    return _twin(), packing.empty_packing(problem, links, _records)


def prepare() -> None:
    """Compile now, or load the machine code, so that the first large market need not wait."""
    problem = Problem.of(
        Market(1, [AccessPoint("ap", 0, 1)], [Customer("customer", 1)], [Link("customer", "ap", 1)])
    )
    do, empty = _twin(), packing.empty_packing(problem, problem.links, _records)
    do.seat_the_waiting(empty, np.zeros(1, np.intp), 0)
    do.gain_carried(empty, 0)
    do.plan_to_empty(empty, 0, 0, 0.0)
    do.seats_taken(empty)
    do.move(empty, 0, packing.NONE)
    do.close(empty, 0)


def _records(kind: Any, columns: Sequence[NDArray[Any]]) -> NDArray[np.void]:
    fields = dataclasses.fields(kind)
    table = np.empty(len(columns[0]), [(f.name, np.float64 if f.type is float else np.int64) for f in fields])
    for field, column in zip(fields, columns, strict=True):
        table[field.name] = column
    return table


@functools.cache
def _twin() -> SimpleNamespace:
    import numba
    from numba.extending import register_jitable

    twins = {}
    for name, function in inspect.getmembers(packing, inspect.isfunction):
        if function.__module__ == packing.__name__:
            register_jitable(function)
            try:
                twins[name] = numba.njit(cache=True)(function)
            except RuntimeError:  # There is no folder that it may write to.
                twins[name] = numba.njit(function)
    return SimpleNamespace(**twins)
