import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.files import InputError
from controller.files.demand import Demand, parse_demand_csv, parse_mac
from controller.files.text import decode_text

CLEAN = (
    "id,macs,demand_mbps,sector\nZoë,02:aa:bb:cc:00:01,2.5,Süd\n007,02:aa:bb:cc:00:02 02:aa:bb:cc:00:03,4,\n"
)
SAVED = (
    "Demand, März;;;\r\n\r\nCustomer;MAC Address;Demand (Mbps);SECTOR\r\n Zoë "
    ";02-AA-BB-CC-00-01;2,5;Süd\r\n;;;\r\n007;02aa.bbcc.0002, 02AABBCC0003;4;\r\n"
)
EXPECTED = (
    Demand("Zoë", 2.5, ("02:aa:bb:cc:00:01",), sector="Süd"),
    Demand("007", 4, ("02:aa:bb:cc:00:02", "02:aa:bb:cc:00:03")),
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("text", [CLEAN, SAVED], ids=["clean", "saved"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(text, encoding):
    assert parse_demand_csv(decode_text(text.encode(encoding))).customers == EXPECTED


@pytest.mark.parametrize(
    ("row", "error"),
    [
        ("b;02aabbcc0002;1,500", "row 3: demand_mbps is '1,500', which is ambiguous"),
        ("b;02aabbcc0002;-1", "row 3: demand_mbps: Input should be greater"),
        ("b;02aabbcc000;1", "row 3: macs: one is not a MAC address: it needs twelve"),
        ("b;20000000200;1", "row 3: .* a spreadsheet may have turned it into a number"),
        ("b;2,00E+10;1", "row 3: .* a spreadsheet may have turned it into a number"),
        ("2,34E+14;02aabbcc0002;1", "row 3: id looks like a long number"),
        ("b;ff:ff:ff:ff:ff:ff;1", "row 3: .* group address"),
        ("b;;1", "row 3: needs a MAC address or an identity"),
        ("b\tc;02aabbcc0002;1", "row 3: id: holds a line break, a tab"),
        (";02aabbcc0002;1", "row 3: id: "),
        ("a;02aabbcc0002;1", "row 3: has the same id as row 2"),
        ("b;02:AA:BB:CC:00:01;1", "row 3: has the same MAC address as row 2"),
    ],
)
def test_a_wrong_row_is_named_with_its_cause(row, error):
    with pytest.raises(InputError, match=error):
        parse_demand_csv(f"id;mac;mbps\na;02aabbcc0001;1\n{row}\n")


@given(
    st.binary(min_size=5, max_size=5),
    st.sampled_from([(":", 1), ("-", 1), (" ", 1), (".", 2), ("-", 3), ("", 0)]),
    st.booleans(),
)
def test_every_form_of_a_mac_reads_the_same(tail, form, upper):
    address = b"\x02" + tail
    text = address.hex(*form) if form[0] else address.hex()
    assert parse_mac(text.upper() if upper else text) == address.hex(":")


@pytest.mark.security
@given(
    st.integers(0, len(SAVED)),
    st.integers(0, 6),
    st.text(max_size=6) | st.sampled_from(['"', ";", "\n", "nan", "1e999"]),
)
def test_a_damaged_file_is_read_soundly_or_refused(at, cut, insert):
    try:
        batch = parse_demand_csv(decode_text((SAVED[:at] + insert + SAVED[at + cut :]).encode()))
    except InputError:
        return
    assert all(c.demand_mbps > 0 and c.macs == tuple(map(parse_mac, c.macs)) for c in batch.customers)
