"""The cells of a delimited text file or of a workbook's sheet, before any meaning is given to them."""

import csv
import io
import re
import warnings
from collections.abc import Collection
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hil_rig.errors import InputError
from hil_rig.tables.text import as_utf8, read_bytes

# All floats, with NaN for an empty cell, or objects: text, numbers and NaN mixed.
Cells = NDArray[Any]

HEAD_ROWS = 200
SPACES = " "
_HEAD_BYTES = 2**20
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# This line tells Excel the delimiter, and is no row there.
_SEPARATOR_HINT = re.compile(rb'"?sep=.?"?[,;\t]*\r?\n', re.IGNORECASE)
_BARE_CR = re.compile(rb"\r[^\n]")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
# From 3.1 on, pandas reads every float to its last bit, and warns of this option.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class TextSheet:
    """A text file, read with one delimiter. With `file`, `data` is only its beginning."""

    def __init__(self, source: str, data: bytes, delimiter: str, file: Path | None = None) -> None:
        self.source, self.delimiter, self._data, self._file = source, delimiter, data, file
        lines = data[:_HEAD_BYTES].splitlines(keepends=True)[:HEAD_ROWS]
        # The first rows, and the byte at which each starts.
        self.head: list[list[str]] = []
        self._offsets = [0]
        texts = [line.decode(errors="replace") for line in lines]
        ends = np.cumsum([len(line) for line in lines]).tolist()
        if delimiter == SPACES:
            self.head = [[quoted or word for quoted, word in _WORD.findall(text)] for text in texts]
            self._offsets += ends
            return
        reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):  # A cell of absurd length: the head ends before it.
            for row in reader:
                self.head.append([cell.strip() for cell in row])
                self._offsets.append(ends[reader.line_num - 1])

    def has_more_rows(self, first: int, most: int) -> bool:
        """Whether there are clearly over `most` rows from `first` on, found without parsing them."""
        start, data = self._offsets[first], self._whole()
        lines = data.count(b"\n", start)
        if lines <= most + HEAD_ROWS:
            return False
        blank = sum(1 for _ in re.compile(rb"\n[ \t\r,;]*(?=\n)").finditer(data, start))
        return lines - blank > most + HEAD_ROWS

    def _whole(self) -> bytes:
        return read_bytes(self._file) if self._file else self._data

    def columns(
        self, first: int, width: int, text: Collection[int], decimal: str, exact: bool
    ) -> list[Cells]:
        """At least `width` columns, from row `first` on and with empty rows kept. `text` ones stay text."""
        width = max([width, *map(len, self.head[first:])])
        try:
            try:
                return self._parse(first, width, text, decimal, exact)
            except pd.errors.ParserError as error:
                if "Expected" not in str(error):
                    raise
            mark = None if self.delimiter == SPACES else self.delimiter.encode()
            widest = max(len(line.split(mark)) for line in self._whole().splitlines())
            if widest > width + 1000:
                raise InputError(f"{self.source}: a row has {widest:,} cells, far more than the first rows")
            return self._parse(first, max(width, widest), text, decimal, exact)
        except pd.errors.ParserError as error:
            if unclosed := re.search(r"EOF inside string starting at row (\d+)", str(error)):
                row = first + int(unclosed[1]) + 1
                raise InputError(f"{self.source}, row {row}: a quotation mark is never closed") from None
            raise InputError(f"{self.source}: not a table: {str(error).strip()}") from None

    def _parse(self, first: int, width: int, text: Collection[int], decimal: str, exact: bool) -> list[Cells]:
        start = self._offsets[first]
        source: Path | io.BytesIO
        # pandas reads a named file on all cores. It skips lines, and a quoted cell may have several.
        if self._file and b'"' not in self._data[:start]:
            source, skipped = self._file, self._data.count(b"\n", 0, start)
        else:
            source, skipped = io.BytesIO(self._whole()), 0
            source.seek(start)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Mixed columns are expected.
            frame = pd.read_csv(
                source,
                skiprows=skipped,
                compression=None,
                sep=r"\s+" if self.delimiter == SPACES else self.delimiter,
                header=None,
                names=list(range(width)),
                index_col=False,
                dtype=dict.fromkeys(text, object),
                decimal=decimal,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                **(_EXACT if exact else {}),
            )
        return [
            frame[column].to_numpy(dtype=float if frame[column].dtype.kind in "iuf" else object)
            for column in range(width)
        ]


class WorkbookSheet:
    """One sheet of a workbook. Its numbers are numbers already, whatever their display."""

    def __init__(self, source: str, rows: list[list[Any]]) -> None:
        self.source, self._rows = source, rows
        self.head = [[cell_text(cell) for cell in row] for row in islice(rows, HEAD_ROWS)]

    def columns(self, first: int) -> list[Cells]:
        body = np.array(self._rows[first:], dtype=object).reshape(-1, len(self._rows[0]))
        body[body == ""] = np.nan
        return list(body.T)


Sheet = TextSheet | WorkbookSheet


def cell_text(cell: object) -> str:
    """A cell as it was typed: 671.0 from a workbook is 671."""
    if isinstance(cell, float):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    return str(cell).strip()


def open_sheets(path: Path | str) -> list[Sheet]:
    """Each way to read the file: a workbook's visible sheets, or text with each delimiter."""
    if head := _head_of_plain_file(Path(path)):
        return [TextSheet(str(path), head, delimiter, Path(path).absolute()) for delimiter in _DELIMITERS]
    data = read_bytes(path)
    if data.startswith(_WORKBOOK_MARKS):
        return _open_workbook(path, data)
    data = text_bytes(data, path)
    if hint := _SEPARATOR_HINT.match(data):
        data = data[hint.end() :]
    return [TextSheet(str(path), data, delimiter) for delimiter in _DELIMITERS]


def _head_of_plain_file(path: Path) -> bytes | None:
    """The beginning of a large ASCII file that pandas can read as it lies, so that we need not hold it."""
    with suppress(OSError):
        if path.stat().st_size > 4 * _HEAD_BYTES:
            with path.open("rb") as file:
                head = block = file.read(_HEAD_BYTES)
                while block and block.isascii() and b"\0" not in block and b"\x1a" not in block:
                    block = file.read(_HEAD_BYTES)
            if not (block or _SEPARATOR_HINT.match(head) or _BARE_CR.search(head)):
                return head
    return None


def text_bytes(data: bytes, path: Path | str) -> bytes:
    """`data` as UTF-8 whose lines end in LF or CRLF."""
    data = as_utf8(data, path)
    if _BARE_CR.search(data, 0, 1 << 16):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _open_workbook(path: Path | str, data: bytes) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        return [
            WorkbookSheet(
                f'{path}, sheet "{name}"' if len(names) > 1 else str(path),
                book.get_sheet_by_name(name).to_python(skip_empty_area=False),
            )
            for name in names
        ]
    except CalamineError as error:
        raise InputError(
            f"{path}: not a workbook that can be read ({error}); save it as xlsx or CSV"
        ) from None
