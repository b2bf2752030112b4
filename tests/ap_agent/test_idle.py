"""An AP whose sector needs nothing."""

from dataclasses import replace

import pytest

from tests.ap_agent.bench import EPOCH, PHONE, Bench

IDLE = {"idle_seconds": 180, "shut": "sector-idle"}


@pytest.fixture
def bench():
    bench = Bench()
    bench.lease(**IDLE)
    bench.run(EPOCH)
    return bench


def test_it_sends_only_a_heartbeat_every_few_minutes(bench):
    answered = first = len(bench.bids) - 1
    for _ in range(120):
        if len(bench.bids) > answered:
            answered = len(bench.bids)
            bench.lease(**IDLE)
        bench.run(EPOCH)
        assert (
            bench.agent.enforcer.door.cause == "sector-idle"
            and bench.bss.access.hidden
            and not bench.join(PHONE)
        )
    assert len(bench.bids) - first in (20, 21, 22)
    assert {(b.heartbeat, b.capacity_mbps, b.stations) for b in bench.bids[first:]} == {(True, 0, ())}
    assert bench.reports == []


def test_it_bids_soon_after_a_new_directive_wakes_it(bench):
    bench.run(2 * EPOCH)
    bench.lease()
    bench.run(0.3 * EPOCH)
    assert not bench.bss.access.hidden
    assert (bench.bids[-1].heartbeat, bench.bids[-1].capacity_mbps) == (False, 50)


def test_so_does_a_revision(bench):
    bench.send(replace(bench.lease(**IDLE), revision=1, idle_seconds=0))
    bench.run(0.3 * EPOCH)
    assert not bench.bids[-1].heartbeat
