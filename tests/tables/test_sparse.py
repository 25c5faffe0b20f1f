"""Were these sheets built cell by cell, the last would take 500 GB."""

from datetime import date, datetime, time

import openpyxl
import pytest
import xlwt

from hil_rig.errors import InputError
from hil_rig.scenario.capacity_profile import read_capacity_profile
from hil_rig.scenario.customer_table import read_customers
from hil_rig.tables.sheets import open_sheets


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


def old_book(path, sheets):
    """Each sheet is its cells by (row, column), counted from 0. One whose name is in brackets is hidden."""
    book = xlwt.Workbook()
    for name, cells in sheets.items():
        sheet = book.add_sheet(name.strip("()"))
        sheet.visibility = int(name.startswith("("))
        for place, cell in cells.items():
            dated = {datetime: "yyyy-mm-dd hh:mm", date: "yyyy-mm-dd", time: "hh:mm"}.get(type(cell))
            sheet.write(*place, cell, xlwt.easyxf(num_format_str=dated or "General"))
    book.save(path)
    return path


def cells_of(*rows):
    return {(row, column): cell for row, cells in enumerate(rows) for column, cell in enumerate(cells)}


def test_the_older_format_is_read_without_building_its_empty_cells(tmp_path):
    loads = cells_of(("id", "bus", "p_kw", "q_kvar", "utility", "critical"), ("Młyn", 671, 5, 1.5, 2, True))
    path = old_book(tmp_path / "c.xls", {"(Old)": loads, "Loads": loads | {(65_535, 255): "x"}})
    with pytest.warns(UserWarning, match='row 65536: "x" is under no heading'):
        customers = read_customers(path)
    assert (customers.ids, customers.buses, customers.q_kvar[0]) == (["Młyn"], ("671",), 1.5)
    assert (customers.critical.tolist(), customers.rows.tolist()) == ([True], [2])
    (sheet,) = open_sheets(path)
    assert sum(map(len, sheet.columns(0))) < 10_000

    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"c\.xls: not a workbook that can be read"):
        read_customers(path)


@pytest.mark.parametrize(
    "rows",
    [
        [("Time",), (time(23, 30),), (time(0, 0),)],
        [("Time",), (datetime(2025, 3, 4, 23, 30),), (datetime(2025, 3, 5),)],
        [("Date", "Time"), (date(2025, 3, 4), time(23, 30)), (date(2025, 3, 5), time(0, 0))],
    ],
)
def test_the_older_format_keeps_its_dates_and_times(tmp_path, rows):
    cells = cells_of(*((*row, kva) for row, kva in zip(rows, ("kVA", 900, 400), strict=True)))
    time_s, capacity_kva = read_capacity_profile(old_book(tmp_path / "p.xls", {"Profile": cells}))
    assert (time_s.tolist(), capacity_kva.tolist()) == ([84_600, 86_400], [900, 400])


def test_a_failed_lookup_is_no_empty_cell_but_a_row_of_them_is_no_load(tmp_path):
    book = openpyxl.Workbook()
    for row in [("id", "p_kw", "q_kvar", "utility", "critical"), ("ward", 5, 1, 2, "yes"), ("#N/A", "#REF!")]:
        book.active.append(row)
    book.save(tmp_path / "c.xlsx")
    assert read_customers(tmp_path / "c.xlsx", need_bus=False).ids == ["ward"]
    book.active["E2"] = "#N/A"
    book.save(tmp_path / "c.xlsx")
    with pytest.raises(InputError, match='row 2: critical "#N/A" is not yes or no'):
        read_customers(tmp_path / "c.xlsx", need_bus=False)
