import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil_rig.tables.cells import as_text, from_text, parse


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
        ("\u22124.5", -4.5), ("(4.5)", -4.5), ("4.5-", -4.5), ("-", None), ("-4-", None),
        ("$5", 5), ("5,5 €", 5.5), ("1,5E+03", 1500), ("0.15D+01", 1.5), ("0.1500000-100", 1.5e-101),
        ("1.2.3", None), ("1,23,4", None), ("1 2", None), ("10-100", None), ("12:30", None), ("", None),
    ],
)  # fmt: skip
def test_numbers_as_people_type_them(cell, value):
    number = parse(cell)
    assert (number and number.value) == value
    assert not (number and number.ambiguous)
