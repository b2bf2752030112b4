import json
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.auction.check import violations
from controller.auction.market import Relief, Sector
from controller.auction.mechanisms import clear
from controller.files import InputError
from controller.files.market import (
    market_json,
    outcome_document,
    parse_market,
    parse_outcome,
    read_market,
)
from tests.support.markets import REWARDS_A_LIE, random_market
from tests.support.sectors import random_sector_market

TEXT = REWARDS_A_LIE.read_text()


def test_markets_and_outcomes_survive_the_round_trip():
    for seed in range(60):
        market = random_market(seed) if seed < 30 else random_sector_market(seed)
        assert parse_market(market_json(market).decode()) == market
        outcome = replace(clear(market), cut_short=seed % 2 == 0)
        assert parse_outcome(json.loads(json.dumps(outcome_document(outcome)))) == outcome


def test_defaults_are_left_out():
    assert json.loads(market_json(parse_market(TEXT))) == json.loads(TEXT)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = TEXT.replace("ap1", "café")
    (tmp_path / "market.json").write_text(text, encoding, newline="\r\n")
    assert read_market(tmp_path / "market.json") == parse_market(text)


def test_a_sector_may_have_unknown_fields_and_nulls():
    sector = {"id": "n", "note": 1, "relief": [{"mbps": 7, "gain_per_mbps": 0.9, "note": 1}], "sleep": None}
    market = parse_market(json.dumps(json.loads(TEXT) | {"sectors": [sector, {"id": "s", "relief": None}]}))
    assert market.sectors == (Sector("n", [Relief(7, 0.9)]), Sector("s"))


def test_unknown_fields_are_ignored():
    assert parse_market(TEXT.replace('"id"', '"note": [], "id"')) == parse_market(TEXT)


def test_a_link_need_not_name_an_aps_only_radio():
    market = parse_market(TEXT.replace('"bid": 4', '"bid": 4, "radios": {"5g": 0.5}'))
    assert market.links[0].radio == "5g"


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        (TEXT, " ", "the file is empty"),
        (TEXT, "[]", "market: it should be a valid object"),
        (TEXT, "[" * 100_000, "nested too deeply"),
        ('"gain": 21,', '"gain": 21', "broken JSON at line 4, column 3"),
        ('"gain": 21,', "", "market: gain is missing"),
        (
            '"gain": 21,',
            '"gain": 21, "stay_gain": -1,',
            "market: stay_gain should be greater than or equal to 0",
        ),
        ('"gain": 21,', '"gain": 21, "stay_gain": "1",', "market: stay_gain should be a valid number"),
        ('"ap": "ap1"', '"ap": 1', r"links\[\d\]: ap should be a valid string"),
        ('"format": 1', '"format": 2', "market: format should be 1, not 2"),
        ('"bid": 4', '"bid": NaN', "AP 'ap1': bid should be a finite number, not NaN"),
        ('"bid": 4', '"bid": 1e999', "AP 'ap1': bid should be a finite number"),
        ('"bid": 4', '"bid": "4"', "AP 'ap1': bid should be a valid number"),
        ('"bid": 4', '"bid": true', "AP 'ap1': bid should be a valid number"),
        (
            '"bid": 4',
            '"bid": 4, "radios": {"5g": 50}',
            "AP 'ap1': radios.5g should be less than or equal to 1",
        ),
        ('"bid": 4', '"bid": 4, "radios": {"2g": 1, "5g": 1}', "to 'ap1': radio must be one of"),
        (
            '"mc2", "demand_mbps": 1',
            '"mc2", "demand_mbps": -1',
            "customer 'mc2': demand_mbps should be greater",
        ),
        *(
            ('"gain": 21,', f'"gain": 21, "sectors": {json.dumps(sectors)},', error)
            for sectors, error in [
                ([{"id": "n"}, {"id": "n"}], "sector 'n': id is repeated"),
                ([{}], r"sectors\[0\]: id is missing"),
                ({"n": {}}, "market: sectors should be a valid list"),
                ([{"id": "n", "sleep": {"mbps": 3}}], "sector 'n': sleep.gain is missing"),
                ([{"id": "n", "relief": [{"mbps": -1, "gain_per_mbps": 1}]}], "'n': relief.0.mbps should be"),
                (
                    [{"id": "n", "relief": [{"mbps": 1, "gain_per_mbps": g} for g in (1, 2)]}],
                    "'n'.* not rise",
                ),
            ]
        ),
        ('"gain": 21,', '"gain": 21, "shows_rivals": 63,', "market: shows_rivals should be less than"),
        ('"bid": 4', '"bid": 4, "overlap": {"ap2": 2}', "AP 'ap1': overlap.ap2 should be less than"),
        ('"id": "mc2"', '"id": "mc2", "traffic_mbps": -1', "customer 'mc2': traffic_mbps should be greater"),
        ('"id": "ap2"', '"id": "ap1"', "AP 'ap1': id is repeated"),
        ('"id": "mc2"', '"id": "mc1"', "customer 'mc1': id is repeated"),
        ('"id": "ap2",', "", r"aps\[1\]: id is missing"),
        ('"ap": "ap1"', '"ap": "ap9"', "link from 'mc2' to 'ap9': ap is not the id of any AP"),
        ('"mc2", "ap": "ap1"', '"mc9", "ap": "ap1"', "link from 'mc9' to 'ap1': customer is not the id"),
        ('"ap": "ap1"', '"ap": "ap2"', "link from 'mc2' to 'ap2': it is repeated"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_gets_one_short_error_that_names_the_field_and_the_id(old, new, error):
    with pytest.raises(InputError, match=error) as raised:
        parse_market(TEXT.replace(old, new))
    assert len(str(raised.value)) < 120


FIELDS = ["id", "bid", "capacity_mbps", "radios", "advantage", "demand_mbps", "gain", "rate_mbps", "radio"]
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)


@given(
    st.sampled_from(["aps", "customers", "links"]),
    st.sampled_from(FIELDS),
    SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(st.just("radio0"), SCALARS),
)
@pytest.mark.filterwarnings("error")
def test_whatever_is_accepted_clears_soundly(section, field, value):
    document = json.loads(TEXT)
    document[section][0][field] = value
    with suppress(InputError):
        market = parse_market(json.dumps(document))
        assert violations(market, clear(market)) == []


def test_links_in_columns_are_the_same_links_and_clear_and_check_the_same():
    for seed in range(30):
        market = random_market(seed)
        in_columns = parse_market(market_json(market).decode(), columns=True)
        assert list(in_columns.links) == market.links == in_columns.links[:]
        assert in_columns.links[-1] == market.links[-1]
        outcome = clear(in_columns, version=1)
        assert outcome == clear(market, version=1) and violations(in_columns, outcome) == []
        moved = replace(outcome, assignments=[replace(a, radio="6g") for a in outcome.assignments])
        assert violations(in_columns, moved) == violations(market, moved)
