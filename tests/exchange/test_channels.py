from ap_agent.protocol import NearbyBss
from controller.exchange.rules.reports.channels import advise_channels
from controller.simulation.city import City, scattered_sites
from tests.support.examples import bssid, radio


def plan(*radios):
    return advise_channels({(f"ap{n}", "radio0"): r for n, r in enumerate(radios)})


def test_three_that_hear_each_other_get_three_channels_though_only_one_end_scanned():
    heard = [NearbyBss(bssid(n), -60, 2412) for n in (1, 2, 3)]
    advice = plan(radio(1, nearby=tuple(heard)), radio(2, nearby=(heard[2],)), radio(3))
    assert sorted(a.advised_channel for a in advice) == [1, 6, 11]
    assert [(a.overlaps, a.overlaps_after) for a in advice] == [(2, 0)] * 3


def test_outsiders_stay_put_and_adjacent_channels_overlap():
    [advice] = plan(radio(1, nearby=(NearbyBss(bssid(90), -60, 2422), NearbyBss(bssid(91), -90, 2462))))
    assert (advice.advised_channel, advice.overlaps, advice.overlaps_after) == (11, 1, 0)


def test_a_radio_keeps_its_band_and_a_quiet_one_its_channel():
    busy = radio(1, frequency_mhz=5180, channel=36, nearby=(NearbyBss(bssid(90), -60, 5180),))
    assert [a.advised_channel for a in plan(busy, radio(2, frequency_mhz=5500, channel=100))] == [40, 100]


def test_a_town_s_overlaps_fall():
    advice = plan(*(home.router.describe(0) for home in City(scattered_sites(200, 3), 0, 3).homes))
    assert sum(a.overlaps_after for a in advice) < sum(a.overlaps for a in advice) / 2
