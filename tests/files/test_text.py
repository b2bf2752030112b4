import codecs

import pytest

from controller.files import InputError
from controller.files.text import decode_text, read_text

TEXT = "name,price\nCafé Müller,5 €\n"


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode() + b"\x1a",
        TEXT.replace("\n", "\r").encode(),
    ],
)
def test_every_usual_way_of_saving_reads_the_same(data):
    assert decode_text(data) == TEXT


def test_a_named_code_page_is_used_unless_the_file_is_marked():
    assert decode_text("Київ".encode("cp1251"), "cp1251") == "Київ"
    assert decode_text("Київ".encode("utf-16"), "cp1251") == "Київ"


@pytest.mark.parametrize(
    ("data", "encoding", "cause"),
    [
        (b"PK\x03\x04sheet", None, "workbook"),
        (b"abc\x81", None, "not UTF-8 or Windows-1252 text at byte 3"),
        ("café\n".encode() + b"caf\xe9", None, "line 2 is not UTF-8, though other text is"),
        (b"caf\xe9", "utf-8", "not utf-8 text at byte 3"),
        (TEXT.encode("utf-16")[:-1], None, "not utf-16 text"),
        (b"a long enough line with one \0 in it", None, "NUL"),
        (b"abc", "klingon", "unknown encoding 'klingon'"),
    ],
)
def test_what_is_not_text_is_refused_with_the_cause(data, encoding, cause):
    with pytest.raises(InputError, match=cause):
        decode_text(data, encoding)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: No such file"):
        read_text(tmp_path / "gone.csv")
