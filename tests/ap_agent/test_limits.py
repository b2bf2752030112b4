"""The owner's limits override the controller."""

from datetime import datetime, timedelta

import pytest

from ap_agent.daemon.state import FileStore
from ap_agent.interfaces import DeviceError, MemoryStore, Traffic
from ap_agent.settings import Hours, Tariff
from tests.ap_agent.bench import EPOCH, PHONE, Bench, guest

NOON = datetime(2026, 3, 10, 12)
NIGHT = Hours(22 * 60, 6 * 60)


def test_a_directive_cannot_exceed_the_owners_most():
    bench = Bench(max_mbps=3)
    bench.lease(guest(), capacity_mbps=40.0)
    assert bench.bids[-1].capacity_mbps == bench.line.passage.down_mbps == bench.line.passage.up_mbps == 3


def test_a_pause_releases_guests_and_withdraws_the_bid_at_once():
    bench = Bench()
    bench.lease(guest())
    bench.join(PHONE)
    bench.run(10)
    bench.change(paused=True)
    assert not bench.bss.clients and not bench.line.passage.macs
    assert (bench.bid_times[-1], bench.bids[-1].capacity_mbps, bench.bids[-1].stations) == (bench.now, 0, ())
    bench.run(20)
    bench.lease(guest())
    assert not bench.join(PHONE)
    assert (bench.account(1).held_seconds, bench.account(1).cause) == (10, "paused")


@pytest.mark.parametrize(("hour", "is_open"), [(21, False), (22, True), (0, True), (5, True), (6, False)])
def test_hours_may_span_midnight(hour, is_open):
    assert bool(Bench(hours=(NIGHT,), wall=NOON.replace(hour=hour)).bids[-1].capacity_mbps) == is_open


@pytest.mark.parametrize(
    ("wall", "micros"), [(NOON, 500_000), (NOON.replace(hour=23), 100_000), (None, 900_000)]
)
def test_the_price_follows_the_time_of_day_and_is_highest_while_that_is_unknown(wall, micros):
    tariffs = (Tariff(NIGHT, 0.1), Tariff(Hours(18 * 60, 22 * 60), 0.9))
    assert Bench(tariffs=tariffs, wall=wall).bids[-1].price_micros_per_hour == micros


def test_hours_keep_guests_out_while_the_time_is_unknown():
    assert Bench(hours=(NIGHT,), wall=None).bids[-1].capacity_mbps == 0


def test_a_leap_of_the_wall_clock_does_not_touch_a_lease():
    bench = Bench(wall=NOON)
    bench.lease(guest())
    bench.join(PHONE)
    bench.wall += timedelta(hours=25)
    bench.run(EPOCH)
    assert PHONE in bench.bss.clients


class CountingStore(MemoryStore):
    writes, broken = 0, False

    def save(self, bytes_by_month):
        if self.broken:
            raise DeviceError("no space left")
        self.writes += 1
        super().save(bytes_by_month)


def saturate(bench, epochs):
    """Guests use all that the gate lets through, both ways. Returns the bytes."""
    total = 0
    for _ in range(epochs):
        bench.lease(guest(), capacity_mbps=50.0)
        for _ in range(6):
            passage = bench.line.passage
            traffic = Traffic(int(passage.down_mbps * 5e6 / 8), int(passage.up_mbps * 5e6 / 8))
            total += sum(traffic)
            bench.line.pending = {PHONE: traffic}
            bench.run(5)
            bench.step()
    return total


def test_the_cap_is_never_overrun_and_costs_few_writes():
    store = CountingStore()
    bench = Bench(store=store, wall=NOON, monthly_cap_gb=20)
    assert 19.9e9 < saturate(bench, 150) <= 20e9
    assert bench.bids[-1].capacity_mbps == 0 and bench.agent.allowed.cause == "data-cap"
    assert store.writes <= 51


def test_a_power_cut_hands_back_none_of_the_cap(tmp_path):
    used = sum(saturate(Bench(store=FileStore(tmp_path), wall=NOON, monthly_cap_gb=2), 2) for _ in range(8))
    assert 1.7e9 < used <= 2e9


def test_a_new_month_refills_the_cap_and_a_clock_set_back_does_not():
    store = MemoryStore()
    store.save({"2026-03": 10**9})
    offers = {
        wall: Bench(store=store, wall=wall, monthly_cap_gb=1).bids[-1].capacity_mbps
        for wall in (NOON, NOON.replace(month=2), None, NOON.replace(month=4))
    }
    assert list(offers.values()) == [0, 0, 0, 50]


def test_without_a_cap_flash_is_never_written():
    store = CountingStore()
    bench = Bench(store=store, wall=NOON)
    assert saturate(bench, 5) > 1e9
    bench.agent.stop(bench.now)
    assert store.writes == 0


def test_a_cap_that_cannot_be_stored_closes_the_gate_until_it_can():
    store = CountingStore()
    store.broken = True
    bench = Bench(store=store, wall=NOON, monthly_cap_gb=100)
    saturate(bench, 1)
    assert not bench.line.passage.macs
    store.broken = False
    bench.step()
    assert bench.line.passage.macs


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("{", "damaged"),
        ('{"format": 1, "bytes_by_month": {"x": "y"}}', "damaged"),
        ('{"format": 2}', "newer agent"),
    ],
)
def test_an_unreadable_count_is_kept_and_named(tmp_path, content, complaint):
    (tmp_path / "usage.json").write_text(content)
    with pytest.raises(DeviceError, match=complaint):
        FileStore(tmp_path).load()
    assert (tmp_path / "usage.json").read_text() == content
