from statistics import fmean

import pytest

from controller.simulation.city import City, scattered_sites
from controller.simulation.usage import use_in_bursts


def test_phones_move_a_real_amount_in_bursts_unequally_and_by_the_hour():
    city, samples = City(scattered_sites(5, 1), 100, 1), []
    use_in_bursts(city, 1, lambda: int(city.scheduler.now // 3600) % 24)
    city.scheduler.every(
        120, 60, lambda: samples.append([walker.phone.wanted_mbps for walker in city.walkers])
    )
    city.scheduler.run_until(86_400)
    by_phone, by_time = sorted(map(fmean, zip(*samples, strict=True))), list(map(fmean, samples))
    assert fmean(by_phone) * 30 * 86_400 / 8000 == pytest.approx(21.6, rel=0.05)
    assert sum(by_phone[-20:]) > sum(by_phone) / 2
    assert fmean(by_time[-60:]) > 3 * fmean(by_time[120:180])
    assert fmean(mbps > 0 for sample in samples for mbps in sample) < 0.1
