"""Were these sheets built cell by cell, the last would take 500 GB."""

import openpyxl
import pytest

from hil_rig.errors import InputError
from hil_rig.scenario.customer_table import read_customers


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [("id", "bus", "p_kw", "q_kvar", "utility"), ("mill", "b1", 5, 1, 2)]:
        book.active.append(row)
    for column, value in enumerate(("dairy", "b2", 7, 2, 3), start=1):
        book.active.cell(900, column, value)
    return book


@pytest.mark.parametrize(("cell", "row"), [("ZZ50000", 50_000), ("XFD1048576", 1_048_576)])
def test_a_stray_cell_beside_the_table_is_named_and_ignored(tmp_path, book, cell, row):
    book.active[cell] = "x"
    book.create_sheet("Scratch")["XFD1048576"] = 4
    book["Scratch"]["A1"] = 4
    book.save(tmp_path / "c.xlsx")
    with pytest.warns(UserWarning, match=f'row {row}: "x" is under no heading'):
        customers = read_customers(tmp_path / "c.xlsx")
    assert (customers.ids, customers.p_kw.tolist(), customers.rows.tolist()) == (
        ["mill", "dairy"],
        [5, 7],
        [2, 900],
    )


def test_a_stray_cell_under_a_heading_is_refused_by_its_true_row(tmp_path, book):
    book.active["C1000000"] = 99
    book.active["XFD5"].number_format = "0.00"
    book.save(tmp_path / "c.xlsx")
    with pytest.raises(InputError, match="row 1000000: id is empty"):
        read_customers(tmp_path / "c.xlsx")


def test_cells_scattered_all_over_are_refused(tmp_path, book):
    for step in range(1000, 3000):
        book.active.cell(step, step, 1)
    book.save(tmp_path / "c.xlsx")
    with pytest.raises(InputError, match="scattered"):
        read_customers(tmp_path / "c.xlsx")
