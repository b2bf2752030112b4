from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from controller.files import InputError
from controller.files.demand import parse_demand_csv
from controller.files.loads import Layout, Load, read_loads
from controller.files.sectors import SectorFacts, read_sectors
from tests.support.system import ITU_LOADS

CLEAN = [
    Load("north", 0.92, datetime(2025, 3, 4, 23, tzinfo=UTC), 3600),
    Load("north", 0.4, datetime(2025, 3, 5, 0, tzinfo=UTC), 3600),
]


@pytest.fixture
def read(tmp_path):
    def run(text, timed=True, **layout):
        (path := tmp_path / "loads.csv").write_text(text)
        return read_loads(path, Layout(**layout), run.notices.append, timed)

    run.notices = []
    return run


@pytest.mark.parametrize(
    "times",
    [
        ("2025-03-04 23:00", "2025-03-05"),
        ("2025-03-05T00:00:00+01:00", "2025-03-05T00:00:00Z"),
        ("3/4/2025 11:00 PM", "3/5/2025 12:00 AM"),
        ("04/03/25 23:00", "05/03/25 00:00"),
        ("25-03-04 23:00", "25-03-05 00:00"),
        ("4.3.2025 23.00", "4.3.2025 24:00"),
        ("2025/3/4 23:00", "2025/3/5 0:00"),
        ("4 Mar 2025 23:00", "05-Mar-25 00:00"),
        ("March 4, 2025 23:00", "Wed, 5 March 2025 00:00 UTC"),
        ("1741129200", "1741132800000"),
        ("45720,95833333", "45721"),
        ("202503042300", "20250305000000"),
    ],
)
def test_a_time_is_read_however_it_is_spelt(read, times):
    assert read("time;sector;load\n{};north;0,92\n{};north;0,4\n".format(*times)) == CLEAN


@pytest.mark.parametrize("loads", [("92%", "40 %"), ("92", "40"), ("0.92", "40%"), ("9.2E-01", ".4")])
def test_shares_and_percentages_are_told_apart(read, loads):
    text = "Busy hours\n\nCell,Date,Hour,Load (%)\nnorth,2025-03-04,23,{}\nnorth,2025-03-05,0,{}\n"
    assert read(text.format(*loads)) == CLEAN


def test_rows_come_in_any_order_and_hours_may_be_missing(read):
    hours = {7: 0.7, 3: 0.3, 1: 0.1, 2: 0.2, 4: "", 5: "#N/A"}
    loads = read("time,sector,load\n" + "".join(f"2025-03-04 {h}:00,a,{x}\n" for h, x in hours.items()))
    assert [(load.time.hour, load.load, load.seconds) for load in loads] == [
        (h, h / 10, 3600) for h in (1, 2, 3, 7)
    ]
    assert "skipped 2 rows with no load" in read.notices[0]


def test_local_times_are_taken_in_the_zone_given_even_as_its_clocks_go_back(read):
    text = "time,sector,load\n" + "".join(f"2025-10-26 {h}:00,a,0.{n}\n" for n, h in enumerate((1, 2, 2, 3)))
    assert [x.time.astimezone(UTC).hour for x in read(text, zone=ZoneInfo("Europe/Rome"))] == [23, 0, 1, 2]


def test_a_file_with_no_times_holds_the_present_loads(read):
    assert read("sector,load\nnorth,0.9\n", timed=False) == [Load("north", 0.9)]


@pytest.mark.parametrize(
    ("text", "error", "option", "day", "load"),
    [
        (
            "3/4/2025 1:00,a,0.5",
            "row 2: .* give --date-order dmy or --date-order mdy",
            {"date_order": "mdy"},
            4,
            0.5,
        ),
        (
            "2025-03-04,a,1",
            "row 2: load is 1, .* give --unit share or --unit percent",
            {"unit": "share"},
            4,
            1,
        ),
        (
            "2025-03-04,a,0.5\n2025-03-05,a,0.6\n2025-03-06,a,3",
            "row 4: .* --unit",
            {"unit": "percent"},
            4,
            0.005,
        ),
    ],
)
def test_what_the_file_cannot_decide_takes_an_option(read, text, error, option, day, load):
    with pytest.raises(InputError, match=error):
        read(f"time,sector,load\n{text}")
    first = read(f"time,sector,load\n{text}", **option)[0]
    assert (first.time.day, first.load) == (day, load)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("time,sector,load\n18:00,a,0.5", "row 2: time is '18:00'; write a date and a time"),
        ("time,sector,load\n2025-03-04 18:00 CST,a,0.5", "row 2: time is"),
        ("time,sector,load\n2025-03-04,a,0.5\n,a,0.5", "row 3: time is ''"),
        ("time,sector,load\n13/13/2025,a,0.5", "row 2: time is"),
        ("time,sector,load\n2025-03-04,a,-0.5\n2025-03-05,a,0.5", "row 2: load is -0.5, which is not from 0"),
        ("time,sector,load\n2025-03-04,a,high", "row 2: load is 'high'"),
        ("time,sector,load\n2025-03-04,,0.5", "row 2: the sector must be"),
        ("time,sector,load\n2025-03-04,a,0.5\n2025-03-04,a,0.6", "row 3: 'a' has another .* --sector-column"),
        ("time,sector,prb\n2025-03-04,a,0.5", "no column is headed load; name it with --load-column"),
        ("when,sector,load\n2025-03-04,a,0.5", "give --time-column"),
        ("time,sector,load\n", "there are no loads"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, error):
    with pytest.raises(InputError, match=error):
        read(text)


@pytest.mark.skipif(not ITU_LOADS.exists(), reason="needs the ITU's sample of cell loads")
def test_the_itu_sample_is_read_as_it_is():
    loads = read_loads(ITU_LOADS, Layout(sector=("BS", "CellName")), pytest.fail)
    assert loads[0] == Load("B_0/Cell0", 0.48793617, datetime(2023, 1, 1, 1, tzinfo=UTC), 3600)
    assert (len({load.sector for load in loads}), loads[-1].time.date().isoformat()[:7]) == (125, "2023-01")


def test_an_accent_saved_apart_from_its_letter_names_the_same_sector_in_every_file(tmp_path, read):
    apart = "Su\u0308d"
    (path := tmp_path / "sectors.csv").write_text(f"id\n{apart}\n")
    [sector], [load] = read_sectors(path), read(f"time,sector,load\n2025-03-04 23:00,{apart},0.5\n")
    [customer] = parse_demand_csv(f"id,demand_mbps,identity,sector\nc,1,c,{apart}\n").customers
    assert sector.id == load.sector == customer.sector == "S\u00fcd"


def test_sectors_need_only_an_id(tmp_path):
    (path := tmp_path / "sectors.csv").write_text(
        "Sector;Capacity;Lat;Lon;Azimuth;Sleep load;Sleep gain\n"
        "north;150;45,123;9,5;120;10%;0,08\nsouth\neast;;0;0\n"
    )
    north = SectorFacts("north", 150, 45.123, 9.5, 120, 0.1, 0.08)
    assert read_sectors(path) == [north, SectorFacts("south"), SectorFacts("east")]


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("id\na\na", "row 3: has the same id as row 2"),
        ("id,lat\na,45", "needs both latitude and longitude"),
        ("id,capacity\na,0", "capacity_mbps is 0, which is not from"),
        ("id,sleep gain\na,0.1", "sleep_gain_per_hour needs sleep_load"),
        ("id\n2.34E+14", "a spreadsheet rounded"),
    ],
)
def test_a_bad_sector_is_refused_with_its_row(tmp_path, text, error):
    (path := tmp_path / "sectors.csv").write_text(text)
    with pytest.raises(InputError, match=error):
        read_sectors(path)
