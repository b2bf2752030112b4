import pytest

from controller.files import InputError
from controller.files.homes import Home, read_homes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("place", [("Position", "45,478 9,227"), ("Lat;Lon", "4,5478E+01;9,227")])
def test_a_list_is_read_as_a_spreadsheet_saves_it(tmp_path, encoding, place):
    header = f"AP;Owner ID;OWNER;E-mail;Payment Reference;{place[0]}"
    saved = (
        f"Trial homes\r\n;;\r\n{header}\r\n\r\nap1;'007; Zoë\xa0Ash ;z@example.net;#N/A;{place[1]}\r\n;;;\r\n"
    )
    (tmp_path / "homes.csv").write_bytes(saved.encode(encoding))
    home = Home(5, "ap1", "007", "Zoë Ash", "z@example.net", position=(45.478, 9.227))
    assert read_homes(tmp_path / "homes.csv") == [home]


def test_every_faulty_row_is_named(tmp_path):
    rows = {
        "AP1;o2;Kim": "AP1 is in row 2 too",
        "ap 3;o3;Kim": "ap is 'ap 3', but must be",
        "ap4;;Kim": "owner_id is empty",
        "ap5;o1;Kim": "owner o1 has owner 'Kim', but 'Sam' in row 2",
        "ap6;o6;Kim;kim.example.net": "email: 'kim.example.net' is not an email address",
        "ap7;o7;Kim;;1,23457E+15": "payment_reference is 1,23457E+15, a number that a spreadsheet",
        "ap8;o8;Kim;;;45,478": "position is '45,478'; write latitude and longitude",
        "ap9;o9;Kim;;;145.1, 9.2": "145.1, 9.2 is not a home's",
    }
    header = "ap;owner_id;owner;email;payment_reference;position"
    (tmp_path / "homes.csv").write_text("\n".join([header, "ap1;o1;Sam", *rows]))
    with pytest.raises(InputError) as caught:
        read_homes(tmp_path / "homes.csv")
    for line, words in enumerate(rows.values(), start=3):
        assert f"row {line}: {words}" in str(caught.value)
