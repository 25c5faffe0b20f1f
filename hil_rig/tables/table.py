"""The rows beneath a header, as numbers and texts. Every refusal names the file, the row and the column.

pandas converts the cells that are plain numbers. Only what it leaves as text is parsed one cell at a time.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.errors import InputError
from hil_rig.tables import diagnostics
from hil_rig.tables.cells import OTHER_MARK, Marks, Number, from_text, parse
from hil_rig.tables.header import Column, TableHeader
from hil_rig.tables.sheets import SPACES, Cells, TextSheet, WorkbookSheet, cell_text, too_many_rows

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-"}
# How people keep Excel from dropping the zeros of 007.
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
_FORMULA_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_COMMENT = re.compile(r"#(\S*\s|$)|```")
_is_text = np.frompyfunc(str.__instancecheck__, 1, 1)


class DataTable:
    """The data rows beneath a header.

    `numeric` are the indices of the columns of numbers, and `textual` of those that must stay text.
    With `exact`, a number of 17 digits is read to its last bit, which is slower.
    """

    def __init__(
        self,
        header: TableHeader,
        numeric: Sequence[int],
        textual: Sequence[int] = (),
        most_rows: int | None = None,
        exact: bool = True,
    ) -> None:
        self.header, self.source = header, header.sheet.source
        sheet, first = header.sheet, header.rows_before_data
        too_many = too_many_rows(self.source, most_rows or 0)
        # Where commas separate the cells, 1.234 is what programs write for a little over one.
        self._point_is_usual = isinstance(sheet, TextSheet) and sheet.delimiter in (",", SPACES)
        self._proven_decimal = ""
        if isinstance(sheet, TextSheet):
            if most_rows and sheet.has_more_rows(first, most_rows):
                raise too_many
            self._cells = self._read_text(sheet, numeric, textual, exact)
        else:
            self._cells = sheet.columns(first)
        self._drop_rows_without_data(numeric)
        if isinstance(sheet, TextSheet):
            self._refuse_surplus_cells()
        if most_rows and len(self) > most_rows:
            raise too_many
        self._parsed = {place: _parse_texts(self._cells[place]) for place in numeric}

    def __len__(self) -> int:
        return len(self._cells[0])

    @cached_property
    def rows(self) -> NDArray[np.int64]:
        """Each row's number as a spreadsheet shows it."""
        sheet, first = self.header.sheet, self.header.rows_before_data
        if isinstance(sheet, WorkbookSheet) and sheet.row_numbers:
            return np.array(sheet.row_numbers[first : first + len(self)], dtype=np.int64)
        return np.arange(len(self), dtype=np.int64) + (first + 1)

    def where(self, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}"

    def error(self, index: int, place: int, cause: str) -> InputError:
        """`cause` follows the column's heading and the cell: `p_kw "x" is not a number`."""
        cell = cell_text(self._cells[place][index])
        shown = f'"{cell[:60]}" {cause}' if cell else "is empty"
        return InputError(f"{self.where(index)}: {self.header.headings[place]} {shown}")

    def refuse(self, wrong: Flags, place: int, cause: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), place, cause)

    def drop(self, rows: Flags) -> None:
        if rows.any():
            self.rows, self._cells = self.rows[~rows], [cells[~rows] for cells in self._cells]

    def row(self, index: int) -> list[str]:
        return [cell_text(cells[index]) for cells in self._cells]

    def empty(self, place: int) -> Flags:
        return np.asarray(pd.isna(self._cells[place]))

    def is_prose(self, place: int) -> bool:
        """Whether a column of those given as numeric has words, and no number."""
        cells = self._cells[place]
        if cells.dtype != object or any(map(_is_number, cells)):
            return False
        return any(cell.strip().casefold() not in _MISSING for cell in self._parsed[place])

    def texts(self, place: int) -> list[str]:
        cells = self._cells[place].tolist()
        try:
            texts = list(map(str.strip, cells))
        except TypeError:
            texts = list(map(cell_text, cells))
        joined = "".join(texts)
        if "\n" in joined and isinstance(sheet := self.header.sheet, TextSheet):
            swallowed = np.array(["\n" in text and sheet.delimiter in text for text in texts])
            self.refuse(swallowed, place, "runs over several rows; look for a stray quotation mark")
        if not joined.isascii():  # macOS may store an accent apart from its letter.
            texts = [unicodedata.normalize("NFC", text) for text in texts]
        if "'" in joined or '="' in joined:
            texts = [m[1] if (m := _TEXT_FORMULA.fullmatch(text)) else from_text(text) for text in texts]
        return texts

    def coded(self, place: int) -> tuple[NDArray[np.intp], Cells]:
        """Each row's place among the column's distinct texts, and those texts."""
        return pd.factorize(np.array(self.texts(place), dtype=object))

    def distinct(self, place: int, most: int) -> set[str]:
        """The column's first `most` distinct texts, whether or not it was read as text."""
        cells = self._cells[place]
        found = pd.unique(cells[:1000])
        return set(map(cell_text, (found if len(found) >= most else pd.unique(cells))[:most]))

    def flags(self, place: int, words: Mapping[str, bool], expected: str) -> Flags:
        codes, texts = self.coded(place)
        meanings = [words.get(text.casefold().replace(",", ".")) for text in texts]
        unknown = np.array([meaning is None for meaning in meanings], dtype=bool)
        self.refuse(unknown[codes], place, f"is not {expected}")
        return np.array(meanings, dtype=bool)[codes]

    def numbers(
        self, column: Column, suffixes: Mapping[str, float] | None = None, allow_missing: bool = False
    ) -> Floats:
        """The column in our unit. A cell may end in one of `suffixes`, whose factor is then used instead.

        With `allow_missing`, an empty cell or a word such as NaN gives NaN.
        """
        place, cells = column.place, self._cells[column.place]
        if cells.dtype != object:
            values = _scaled(cells, column.factor)
        else:
            is_text = _is_text(cells).astype(bool)
            plain = np.where(is_text, np.nan, cells)
            if not set(map(type, plain)) <= {float, int}:
                odd = np.array([type(cell) not in (float, int) for cell in plain])
                self.refuse(odd, place, "is not a number")
            try:
                values = _scaled(plain.astype(float), column.factor)
            except OverflowError:
                raise self.error(
                    int(np.argmax([abs(cell) > 1e308 for cell in plain])), place, "is too large"
                ) from None
            values[is_text] = self._convert(column, np.flatnonzero(is_text), suffixes or {})
        if not np.isfinite(values).all():
            self.refuse(np.isinf(values) if allow_missing else ~np.isfinite(values), place, "is not a number")
        return values

    def _convert(self, column: Column, indices: Cells, suffixes: Mapping[str, float]) -> Floats:
        place, parsed = column.place, self._parsed[column.place]
        ambiguous_marks = {number.ambiguous for number in parsed.values() if number} - {""}
        marks = self._marks() if ambiguous_marks else Marks.of(())
        thousands = {
            mark: marks.factor(mark, list(parsed.values()), self._point_is_usual) for mark in ambiguous_marks
        }
        values, factors = np.full(len(indices), np.nan), np.full(len(indices), column.factor)
        for position, (index, cell) in enumerate(zip(indices, self._cells[place][indices], strict=True)):
            number = parsed[cell]
            if number is None and cell.strip().casefold() in _MISSING:
                continue
            if number is None or (number.suffix and number.suffix not in suffixes):
                raise self.error(index, place, "is not a number")
            value = number.value
            if number.ambiguous:
                if thousands[number.ambiguous] is None:
                    choice = f"{value * 1000:.0f} or {value:.4f}".replace(".", number.ambiguous)
                    raise self.error(
                        index, place, f"is ambiguous, as its mark may group thousands: write {choice}"
                    )
                if thousands[number.ambiguous] != 1.0:
                    value = round(value * 1000)
            if number.suffix:
                factors[position] = suffixes[number.suffix]
                if value < 0 and min(suffixes.values()) < 0:
                    raise self.error(index, place, "has both a sign and a word for it; keep one")
            values[position] = value
        for factor in set(factors.tolist()):
            values[factors == factor] = _scaled(values[factors == factor], factor)
        return values

    def _marks(self) -> Marks:
        marks = Marks.of(number for parsed in self._parsed.values() for number in parsed.values())
        return marks._replace(decimal=marks.decimal | set(self._proven_decimal))

    def _read_text(
        self, sheet: TextSheet, numeric: Sequence[int], textual: Sequence[int], exact: bool
    ) -> list[Cells]:
        first, width = self.header.rows_before_data, len(self.header.headings)
        head = Marks.of(parse(row[p]) for row in sheet.head[first:] for p in numeric if p < len(row))
        decimal = "," if head.decimal == {","} and sheet.delimiter != "," else "."
        cells = sheet.columns(first, width, textual, decimal, exact)

        # pandas took every `decimal` as the decimal mark. That stands if no cell speaks against it.
        left = (cell for p in numeric if cells[p].dtype == object for cell in cells[p] if type(cell) is str)
        other = OTHER_MARK[decimal]
        marked = [number for cell in left if other in cell and (number := parse(cell))]
        marks = Marks.of(marked)
        if not marked or (other in marks.grouping and other not in marks.decimal):
            floats = (np.abs(cells[p]) for p in numeric if cells[p].dtype != object)
            if (
                decimal in head.decimal
                or self._point_is_usual
                or any(((v > 0) & (v < 1)).any() for v in floats)
            ):
                self._proven_decimal = decimal
                return cells
        return sheet.columns(first, width, [*numeric, *textual], decimal, exact)

    def _drop_rows_without_data(self, numeric: Sequence[int]) -> None:
        """Empty rows, # comments, repeats of the header, stray cells beside the table, and notes beneath it."""
        numberless = np.ones(len(self), dtype=bool)
        for cells in (self._cells[place] for place in numeric if self._cells[place].dtype != object):
            numberless &= np.isnan(cells)
        suspects = np.flatnonzero(numberless)
        for cells in (self._cells[place] for place in numeric if self._cells[place].dtype == object):
            suspects = suspects[np.array([not _is_number(cell) for cell in cells[suspects]], dtype=bool)]
        filled = np.zeros(len(suspects), dtype=bool)
        for cells in self._cells:
            filled |= pd.notna(cells[suspects])
        keep = np.ones(len(self), dtype=bool)
        keep[suspects[~filled]] = False

        header = [cell for cell in self.header.headings if cell]
        headed = [self._cells[place] for place, heading in enumerate(self.header.headings) if heading]
        notes, strays = set(), []
        for index in suspects[filled].tolist():
            row = [text for cells in self._cells if (text := cell_text(cells[index]))]
            # Formulas that were dragged past the table's end leave rows of nothing but errors.
            if all(map(_FORMULA_ERROR.fullmatch, row)) or row == header or _COMMENT.match(row[0]):
                keep[index] = False
            elif len(row) == 1 and " " in row[0]:
                notes.add(index)
            elif len(row) == 1 and not any(cell_text(cells[index]) for cells in headed):
                keep[index] = False
                strays.append(f'{self.where(index)}: "{row[0][:60]}" is under no heading, and is ignored')
        if strays:
            diagnostics.warn(
                "stray-cell",
                strays[0] + (f", as are {len(strays) - 1:,} more such cells" if strays[1:] else ""),
            )
        if notes:
            last = max(
                (index for index in np.flatnonzero(keep)[-len(notes) - 1 :] if index not in notes), default=-1
            )
            if last >= 0 and not keep[last + 1 : last + 2].any():
                keep[last + 1 :] = False
        self.drop(~keep)

    def _refuse_surplus_cells(self) -> None:
        """A cell beyond the headings means that its row has slipped, as with 1,5 among commas."""
        headings = self.header.headings
        named = max(place for place, heading in enumerate(headings) if heading) + 1
        for place in range(named, len(self._cells)):
            for index in np.flatnonzero(~self.empty(place)).tolist():
                cell = cell_text(self._cells[place][index])
                if cell and (place >= len(headings) or parse(cell)):
                    raise InputError(
                        f"{self.where(index)}: {place + 1} cells under {named} headings; "
                        "look for a separator inside a number or a name"
                    )


def _is_number(cell: object) -> bool:
    return parse(cell) is not None if isinstance(cell, str) else cell == cell


def _parse_texts(cells: Cells) -> dict[str, Number | None]:
    if cells.dtype != object:
        return {}
    return {cell: parse(cell) for cell in set(cells[_is_text(cells).astype(bool)])}


def _scaled(values: Floats, factor: float) -> Floats:
    if abs(factor) == 1.0:
        return values if factor > 0 else -values
    # Rounded, so that 0.0123 MW is the very float that 12.3 kW is.
    with np.errstate(over="ignore"):
        return np.round(values * factor, 9)
