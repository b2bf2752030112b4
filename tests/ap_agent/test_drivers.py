"""Drivers that lie, each in the shape of a public report, and the right value in the bid."""

import pytest

from ap_agent.interfaces import Access
from ap_agent.measure import household, iw
from ap_agent.measure.airtime import ASSUMED_FREE, Airtime
from ap_agent.measure.rates import Phy, rate_steps
from ap_agent.measure.stations import StationBook
from ap_agent.radio import bss, elements, hostapd
from tests.ap_agent.bench import PHONE, TABLET
from tests.ap_agent.router import network_in, transcript


class Replay(bss.LeasedBss):
    """A real BSS on a transcript, with a bid every 30 s."""

    def __init__(self, outputs, root, monkeypatch):
        self.outputs, self.turn = outputs, 0
        for module in (bss, household):
            monkeypatch.setattr(module, "run", self.output)
        network = network_in(root, "airlease0")
        self.household = household.Household(network)
        super().__init__("airlease0", root, network, self.household, scan=False, probes=False)
        for self.turn in range(max(map(len, outputs.values()))):
            self.describe(30 * self.turn)
            self.rates = [station.rate_mbps for station in self.stations(30 * self.turn)]

    def output(self, *command):
        outputs = self.outputs.get(" ".join(command), [""])
        return outputs[min(self.turn, len(outputs) - 1)]

    def status(self):
        return hostapd.parse_status(self.output("STATUS"), self.name)

    def associated(self):
        return dict.fromkeys(iw.stations(self.output("iw dev airlease0 station dump")))


@pytest.mark.parametrize(
    ("name", "mbps"),
    [
        ("placeholder-signal", 197),
        ("bare-bitrate", 66),
        ("stuck-bitrate", None),
        ("expected-is-phy-rate", 1158),
    ],
)
def test_a_stations_rate(tmp_path, monkeypatch, name, mbps):
    assert Replay(transcript(f"{name}.txt"), tmp_path, monkeypatch).rates == [pytest.approx(mbps, abs=1)]


def test_an_iphones_beacon_report(tmp_path, monkeypatch):
    outputs = transcript("signed-rcpi.txt")
    radio, events = Replay(outputs, tmp_path, monkeypatch), outputs["events"][0].splitlines()
    monkeypatch.setattr(radio, "events", lambda: list(map(hostapd.parse_event, events)))
    monkeypatch.setattr(radio, "request_beacons", lambda *_: False)
    radio._access = Access(frozenset(radio.associated()))
    radio.ask_for_beacons(0)
    radio.listen(1)
    (station,) = radio.stations(2)
    assert [f"{s.bssid} {s.signal_dbm:g}" for s in station.hears] == outputs["right"][0].splitlines()


def hears(book, signal_dbm, now=0, **octets):
    dump = f"Station {PHONE} (on wlan0)\n" + (f"\tsignal: {signal_dbm} dBm\n" if signal_dbm else "")
    book.measured(iw.stations(dump))
    for bssid, octet in octets.items():
        book.beacon_reported(PHONE, elements.sighting(bssid, octet), now)
    (station,) = book.report({PHONE: None}, rate_steps(Phy.HT, 20), (), now, "own")
    return {sighting.bssid: sighting.signal_dbm for sighting in station.hears}.get("rival")


@pytest.mark.parametrize(
    ("signal_dbm", "octets", "dbm"),
    [
        (-64, {"own": 195, "rival": 169}, -87),
        (-64, {"own": 195, "rival": 230}, -26),  # Beyond RCPI's range.
        (-64, {"own": 195, "rival": 128}, None),  # -128 dBm is no measurement.
        (-30, {"own": 228, "rival": 169}, -87),
        (-64, {"own": 96, "rival": 169}, -25.5),
        (-64, {"own": 96, "rival": 230}, None),
        (-22, {"own": 180, "rival": 169}, -25.5),  # By the standard, right beside both.
        (-64, {"rival": 169}, None),
        (-64, {"rival": 90}, -65),
        (-64, {"rival": 169, "third": 90}, -25.5),
        (None, {"own": 195, "rival": 169}, None),
    ],
)
def test_a_beacon_report_is_read_on_the_scale_that_fits(signal_dbm, octets, dbm):
    assert hears(StationBook("wlan0"), signal_dbm, **octets) == dbm


def test_a_stations_scale_outlasts_its_report_of_this_ap():
    hears(book := StationBook("wlan0"), -64, own=195)
    assert hears(book, -64, now=600, rival=169) == -87


def test_a_survey_that_each_read_clears(tmp_path, monkeypatch):
    radio = Replay(transcript("survey-cleared.txt"), tmp_path, monkeypatch).radio
    assert radio.free_airtime == pytest.approx(0.1, abs=0.003)


def test_every_link_address_of_the_owners_ap_and_stations_is_the_owners(tmp_path, monkeypatch):
    outputs = transcript("mlo-links.txt")
    outputs["iw dev ap-mld0 station dump"] = [
        f"Station {TABLET} (on ap-mld0)\n\tLink 0:\n\t\taddress: {PHONE}\n"
    ]
    home = Replay(outputs, tmp_path, monkeypatch).household
    assert all(mac in home for mac in (TABLET, PHONE, *(f"02:00:00:00:aa:0{n}" for n in range(3))))
    assert "06:00:00:00:00:01" not in home
    assert [home.width_mhz("ap-mld0", mhz) for mhz in (2412, 5180)] == [20, 80]


def test_a_vendors_layout_of_links():
    text = f"\tInterface mld0\n\t\tlink 1:\n\t\t  addr {PHONE}\n\t\t  channel 36 (5180 MHz), width: 160 MHz\n"
    assert iw.links(text) == {"mld0": [(PHONE, 5180, 160)]}


@pytest.mark.parametrize(
    ("lines", "dbm"),
    [
        ("signal: -61|signal avg: -60", -60),
        ("signal: -61|signal avg: -95", -61),
        ("signal: 0|signal avg: -92", None),
        ("signal: 0|signal avg: -70", -70),
        ("signal: -95|signal avg: -95", None),
        ("signal: -50|signal avg: -88|avg ack signal: -53", -50),
        ("signal: -50|signal avg: -88", None),
        ("signal: 0|last ack signal:-66|avg ack signal: 193", -66),
    ],
)
def test_signals_must_bear_each_other_out(lines, dbm):
    assert iw.stations(f"Station {PHONE}\n" + lines.replace("|", "\n"))[PHONE].signal_dbm == dbm


@pytest.mark.parametrize(
    ("dbm", "bitrate", "expected", "carried_mbps", "mbps"),
    [
        pytest.param(-45, "6.0", None, 1, 118, id="a basic rate at a strong signal"),
        pytest.param(-86, "6.0", None, 1, 5.3, id="a basic rate at a faint one"),
        pytest.param(None, "6.0", None, 1, None, id="a basic rate that nothing bears out"),
        pytest.param(-45, "6.0", 80, 1, 80, id="a basic rate beside a throughput"),
        pytest.param(None, "13.0 MCS 1", None, 40, None, id="less than was carried"),
        pytest.param(-80, "13.0 MCS 1", None, 40, 40, id="that, and the signal too"),
        pytest.param(-45, "866.7 VHT-MCS 9", None, 1, 118, id="more than the radio can do"),
        pytest.param(-93, "144.4 MCS 15", None, 1, None, id="more than the signal allows"),
        pytest.param(-45, "144.4 MCS 15", 50, 1, 50, id="a throughput that counts losses"),
        pytest.param(-45, "144.4 MCS 15", 2, 40, 130, id="a throughput below that carried"),
        pytest.param(-45, "144.4 MCS 15", None, 10**6, 130, id="a byte counter that leapt"),
    ],
)
def test_a_busy_stations_readings_are_checked_against_each_other(dbm, bitrate, expected, carried_mbps, mbps):
    book = StationBook("wlan0")
    for turn in (0, 1):
        lines = f"signal: {dbm}\ntx bitrate: {bitrate}\nexpected throughput: {expected}\n"
        counts = f"tx packets: {900 * turn}\ntx bytes: {carried_mbps * 125_000 * 30 * turn}\n"
        book.measured(iw.stations(f"Station {PHONE}\n{lines}{counts}"))
        (station,) = book.report({PHONE: None}, rate_steps(Phy.HT, 20), (), 30 * turn)
    assert station.rate_mbps == (mbps and pytest.approx(mbps, rel=0.02))


@pytest.mark.parametrize(("sent", "guests_ms"), [(10**7, 9000), (1000, 0)])
def test_guests_airtime_counts_only_if_their_bytes_account_for_it(sent, guests_ms):
    book = StationBook("wlan0")
    book.measured(iw.stations(f"Station {PHONE}\n"))
    assert book.measured(iw.stations(f"Station {PHONE}\ntx bytes: {sent}\ntx duration: 9000000")) == guests_ms


@pytest.mark.parametrize(
    ("before", "after", "guests_ms", "free"),
    [
        pytest.param((10_000, 9000), (30_000, 12_000), 0, 0.6, id="cleared, after a shorter interval"),
        pytest.param((5000, 100), (10_000, 8000), 6000, 0.4, id="cleared by another reader too"),
        pytest.param((2000, 2000), (32_000, 5000), 0, 0.9, id="totals that began just now"),
        pytest.param((30_000, 3000), (30_000, 3000), 0, ASSUMED_FREE, id="frozen"),
        pytest.param((10**6, 0), (10**6 + 30_000, 0), 0, ASSUMED_FREE, id="never busy"),
        pytest.param((10**6, 1), (10**6 + 30_000, 27_001), 10**5, 0.1, id="guests used more than all"),
    ],
)
def test_the_clock_tells_what_a_survey_covers(before, after, guests_ms, free):
    airtime = Airtime()
    airtime.observe(2412, iw.Survey(*before), 0, 0)
    airtime.observe(2412, iw.Survey(*after), guests_ms, 30)
    assert airtime.free(30) == free
