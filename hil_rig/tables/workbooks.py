"""The cells of a workbook's sheets, at a cost that does not grow with the distance to a stray one."""

import io
from pathlib import Path
from typing import Any

from hil_rig.errors import InputError
from hil_rig.tables.sparse import ONE_LETTER_COLUMNS, closed_up, mended

_XLS = b"\xd0\xcf\x11\xe0"
MARKS = (b"PK\x03\x04", _XLS)
_LAST_DAY = 2_900_000  # Python has no date past the year 9999.
# A sheet's rows, and their true numbers if gaps were closed.
Rows = tuple[list[list[Any]], list[int]]


def read_sheets(data: bytes, path: Path | str, wanted: str | None, rows_kept: int) -> dict[str, Rows]:
    """The `wanted` sheet, or else the visible ones. No gap is closed in the first `rows_kept` rows."""
    if data.startswith(_XLS):
        return _read_xls(data, path, wanted, rows_kept)
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = {
            sheet.name: sheet.visible == SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        }
        names = _chosen(visible, path, wanted)
        copy, row_numbers = mended(data, path, names, rows_kept)
        if copy is not data:
            book = CalamineWorkbook.from_filelike(io.BytesIO(copy))
        return {
            name: (book.get_sheet_by_name(name).to_python(skip_empty_area=False), row_numbers.get(name, []))
            for name in names
        }
    except CalamineError as error:
        raise _unreadable(path, error) from None


def _chosen(visible: dict[str, bool], path: Path | str, wanted: str | None) -> list[str]:
    if not wanted:
        return [name for name in visible if visible[name]]
    if names := [name for name in visible if name.strip().casefold() == wanted.strip().casefold()]:
        return names
    raise InputError(f'{path}: no sheet "{wanted}" (its sheets: {", ".join(visible)})')


def _unreadable(path: Path | str, error: Exception) -> InputError:
    return InputError(f"{path}: not a workbook that can be read ({error}); save it as xlsx or CSV")


def _read_xls(data: bytes, path: Path | str, wanted: str | None, rows_kept: int) -> dict[str, Rows]:
    """Excel's older format. calamine would build every cell as it opens one: 700 MB for a slip in IV65536."""
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=data, ragged_rows=True, logfile=io.StringIO())
    except Exception as error:  # xlrd has no one error for a damaged file.
        raise _unreadable(path, error) from None
    names = _chosen({sheet.name: not sheet.visibility for sheet in book.sheets()}, path, wanted)
    return {name: _packed(book.sheet_by_name(name), book.datemode, rows_kept) for name in names}


def _packed(sheet: Any, date_mode: int, rows_kept: int) -> Rows:
    import xlrd

    def value(kind: int, stored: Any) -> Any:
        if kind == xlrd.XL_CELL_DATE and 0 <= stored < _LAST_DAY:
            moment = xlrd.xldate_as_datetime(stored, date_mode)
            return moment.time() if stored < 1 else moment if stored % 1 else moment.date()
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(stored, "#N/A")
        return bool(stored) if kind == xlrd.XL_CELL_BOOLEAN else stored

    cells = {
        (row + 1, column + 1): value(kind, sheet.cell_value(row, column))
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind != xlrd.XL_CELL_EMPTY
    }
    rows = closed_up((row for row, _ in cells), rows_kept)
    columns = closed_up((column for _, column in cells), min(sheet.ncols, ONE_LETTER_COLUMNS))
    return [[cells.get((row, column), "") for column in columns] for row in rows], rows
