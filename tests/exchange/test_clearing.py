import asyncio
import dataclasses
import multiprocessing
import os
import signal

import pytest

from controller.auction.market import AccessPoint, Customer, Link, Market, Winner
from controller.auction.mechanisms import clear
from controller.exchange import clearing
from controller.exchange.clearing import Clearer, ClearingError

MARKET = Market(
    10,
    [AccessPoint("a", 1, 5), AccessPoint("b", 3, 5)],
    [Customer("c", 1)],
    [Link("c", "a", 9), Link("c", "b", 9)],
)


async def cleared_by(clearer):
    cleared, done = await clearer.clear(MARKET, {}, lambda: "meanwhile")
    assert done == "meanwhile"
    return cleared


def with_clearer(work, *arguments):
    async def run():
        clearer = Clearer(*arguments)
        try:
            await clearer.warm_up()
            return await work(clearer)
        finally:
            clearer.close()

    return asyncio.run(run())


@pytest.mark.parametrize(("seconds", "mechanism"), [(60, "optimal"), (1e-6, "clock")])
def test_optimal_gives_way_to_the_clock_only_when_out_of_time(seconds, mechanism):
    cleared = with_clearer(cleared_by, "optimal", seconds)
    assert (cleared.outcome.mechanism, cleared.fell_back) == (mechanism, mechanism == "clock")
    assert cleared.outcome.winners[0].payment == pytest.approx(3)


def test_optimal_comes_back_after_its_process_was_lost():
    async def work(clearer):
        os.kill(await clearer._exact_worker.call(os.getpid), signal.SIGKILL)
        first = await cleared_by(clearer)
        await clearer._rewarming
        return first.fell_back, (await cleared_by(clearer)).fell_back

    assert with_clearer(work, "optimal", 60) == (True, False)


def test_a_worker_that_dies_costs_one_epoch():
    others = set(multiprocessing.active_children())

    async def work(clearer):
        [worker] = set(multiprocessing.active_children()) - others
        worker.kill()
        with pytest.raises(ClearingError, match="died"):
            await cleared_by(clearer)
        return await cleared_by(clearer)

    assert with_clearer(work, "clock", 1).outcome == clear(MARKET)


def test_an_outcome_that_breaks_a_constraint_is_not_used(monkeypatch):
    monkeypatch.setattr(
        clearing, "clear", lambda *_: dataclasses.replace(clear(MARKET), winners=[Winner("a", 0.5)])
    )
    with pytest.raises(ClearingError, match="breaks"):
        clearing.clear_here(MARKET, {}, "clock")
