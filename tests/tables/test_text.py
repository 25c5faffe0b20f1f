import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_rig.errors import InputError
from hil_rig.tables.cells import as_text, from_text
from hil_rig.tables.numbers import parse
from hil_rig.tables.text import read_text

TEXT = 'name = "CAFÉ\u2019S Müller €"\nx = 1\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_usual_encoding_gives_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_windows_letter_pasted_into_utf8_spoils_nothing(tmp_path):
    (tmp_path / "a").write_bytes("Müller Модо ".encode() + "Café".encode("cp1252"))
    assert read_text(tmp_path / "a") == "Müller Модо Café"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("id\n Люди".encode("cp1251"), "line 2: text in a code page"),
        ("枯潮咀爸".encode("gbk"), "code page"),
        ("abc".encode("utf-16")[:-1], "not text in"),
        (b"a long line of text\0", "zero bytes"),
    ],
)
def test_what_cannot_be_decoded_is_refused(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="a folder"):
        read_text(tmp_path)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.text("'=+-@ \t\ra1", max_size=5))
def test_a_guarded_cell_is_no_formula_and_comes_back(cell):
    assert not as_text(cell).lstrip().startswith(tuple("=+-@"))
    assert from_text(as_text(cell)) == cell


def test_ordinary_text_is_not_guarded():
    for cell in ("007", "'t Hooft", "a=b", ""):
        assert as_text(cell) == from_text(cell) == cell


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1\u00a0234,5", 1234.5), ("1'234.5", 1234.5),
        ("1,234,567", 1234567), ("12,34,567", 1234567), ("0,125", 0.125), (".5", 0.5),
        ("\u22124.5", -4.5), ("(4.5)", -4.5),
        ("$5", 5), ("5,5 €", 5.5), ("1,5E+03", 1500), ("0.15D+01", 1.5), ("0.1500000-100", 1.5e-101),
        ("1.2.3", None), ("1,23,4", None), ("1 2", None), ("10-100", None), ("12:30", None), ("", None),
    ],
)  # fmt: skip
def test_numbers_as_people_type_them(cell, value):
    number = parse(cell)
    assert (number and number.value) == value
    assert not (number and number.doubtful)
