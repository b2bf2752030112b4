import math
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.files import InputError
from controller.files.sectors import read_sectors
from controller.files.subscribers import read_names
from controller.files.table import parse_table


def read(text):
    rows = parse_table(text, {"id": ("customer",), "demand_mbps": ()}, {"sector": ()})
    return [(row.text("id"), row.number("demand_mbps")) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        "id,demand_mbps\na,2.5\nb,1\n",
        "id;demand_mbps\na;2,5\nb;1",
        "id\tdemand_mbps\na\t2.5\nb\t1\n",
        'id,demand_mbps\na,"2,5"\nb,1\n',
        "sep=:\nid:demand_mbps\na:2.5\nb:1\n",
        'Demand (Mbps), Note, CUSTOMER\n 2.5 , "x, y", a\n1,,b\n',
        "Demand, week 3;;\n\nid;demand_mbps;\na;2,5;\n;;\nb;1;\n",
        "id,demand_mbps\na,25e-1\nid,demand_mbps\nb,'1\n",
        "```csv\nid,demand_mbps\na,2.5\nb,1\n```\n",
    ],
)
def test_files_as_people_save_them_read_the_same(text):
    assert read(text) == [("a", 2.5), ("b", 1)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("id,demand_mbps\na,1.250", 1.25),
        ("id;demand_mbps\na;1,250\nb;0,5", 1.25),
        ("id;demand_mbps\na;0,250", 0.25),
    ],
)
def test_three_decimals_are_read_where_the_file_shows_its_decimal_mark(text, value):
    assert read(text)[0] == ("a", value)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", "the file is empty"),
        ("id,speed\na,1", "no column is headed demand_mbps"),
        ("id,demand_mbps,Demand Mbps\na,1,2", "row 1: two columns are headed"),
        ("Title\n\nid,demand_mbps\na,1\nb,fast", "row 5: demand_mbps is 'fast'"),
        ("sep=;\nid;demand_mbps\na;", "row 3: demand_mbps is empty"),
        ("id,demand_mbps\na", "row 2: demand_mbps is empty"),
        ("id,demand_mbps\na,2,5", "row 2: 3 cells under 2 headings"),
        ("id,demand_mbps,\na,2,5", "row 2: 3 cells under 2 headings"),
        ('id,demand_mbps\na,1\n"b,1\nc,1', "row 3: a quote is never closed"),
        ('id,demand_mbps\na,"1,250"', "row 2: .* ambiguous: write 1250 or 1,2500"),
        ("id;demand_mbps\na;1.250\nb;0,5", "row 2: .* ambiguous"),
        *((f"id,demand_mbps\na,{cell}", "not a plain number") for cell in ("nan", "inf", "1e999", "1_0")),
    ],
)
def test_an_error_names_the_row_and_the_cause(text, error):
    with pytest.raises(InputError, match=error):
        read(text)


@pytest.mark.parametrize("total", ["Total", "GRAND TOTAL", "Sum:"])
@pytest.mark.parametrize(
    ("heading", "names"),
    [("name", read_names), ("sector", lambda path: [sector.id for sector in read_sectors(path)])],
)
def test_a_closing_total_is_not_taken_for_a_name(tmp_path, heading, names, total):
    path = tmp_path / "list.csv"
    path.write_text(f"{heading},cost\nnorth,2\n{total},2\n")
    with pytest.raises(InputError, match=f"row 3: '{total}' looks like a total"):
        names(path)
    path.write_text(f"{heading},cost\n{total},2\nTotal garage,2\n")
    assert names(path) == [total, "Total garage"]


@given(st.sampled_from(["", "id,demand_mbps\n", "sep="]), st.text('ab12e-.,;"\t\n\r\0 ', max_size=30))
def test_any_text_gives_finite_numbers_or_an_input_error(start, rest):
    with suppress(InputError):
        assert all(math.isfinite(number) for _, number in read(start + rest))
