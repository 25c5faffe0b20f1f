"""The cells of a delimited text file or of a workbook's sheet, before any meaning is given to them."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hil_rig.errors import InputError
from hil_rig.tables import workbooks
from hil_rig.tables.headings import GUESSED, TableOptions
from hil_rig.tables.text import as_utf8, read_bytes

# All floats, with NaN for an empty cell, or objects: text, numbers and NaN mixed.
Cells = NDArray[Any]

HEAD_ROWS = 200
SPACES = " "
_HEAD_BYTES = 2**20
_DELIMITERS = (",", ";", "\t", "|", SPACES)
# This line tells Excel the delimiter, and is no row there.
_SEPARATOR_HINT = re.compile(rb'"?sep=.?"?[,;\t]*\r?\n', re.IGNORECASE)
_BARE_CR = re.compile(rb"\r[^\n]")
# Lines that may be rows, each with the end of the line before.
_FILLED = re.compile(rb"\n(?!#\s)[ \t\r,;|]*+[^\n]")
_WITH_A_DIGIT = re.compile(rb"\n(?!#\s)[^\n0-9]*+[0-9]")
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
        """Whether over `most` rows from `first` on could hold data, found without parsing or keeping them."""
        with self._file.open("rb") if self._file else io.BytesIO(self._data) as file:
            mark = len(codecs.BOM_UTF8) if file.read(3) == codecs.BOM_UTF8 else 0
            return _has_more_lines(file, mark + self._offsets[first], _WITH_A_DIGIT, most)

    def _whole(self) -> bytes:
        return read_bytes(self._file).removeprefix(codecs.BOM_UTF8) if self._file else self._data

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

    def __init__(self, source: str, name: str, rows: list[list[Any]], row_numbers: Sequence[int]) -> None:
        """`row_numbers` are those that the spreadsheet shows, where empty rows have been taken out."""
        self.source, self.name, self._rows, self.row_numbers = source, name, rows, row_numbers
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


def open_sheets(
    path: Path | str, layout: TableOptions = GUESSED, most_rows: int | None = None
) -> list[Sheet]:
    """Each way to read the file: a workbook's visible sheets, or text with each delimiter."""
    large = _size(path) > 4 * _HEAD_BYTES
    data = read_bytes(path, _HEAD_BYTES if large else -1)
    if data.startswith(workbooks.MARKS):
        sheets = workbooks.read_sheets(read_bytes(path) if large else data, path, layout.sheet, HEAD_ROWS)
        named = layout.sheet or len(sheets) > 1
        return [
            WorkbookSheet(f'{path}, sheet "{name}"' if named else str(path), name, *sheet)
            for name, sheet in sheets.items()
        ]
    if layout.sheet:
        raise InputError(f'{path}: it has no sheet "{layout.sheet}", since it is not a workbook')
    if large:
        with Path(path).open("rb") as file:
            if most_rows and _has_more_lines(file, 0, _FILLED, most_rows + 2 * HEAD_ROWS):
                raise too_many_rows(path, most_rows)
            head = data.removeprefix(codecs.BOM_UTF8)
            # pandas can then read the file as it lies, so that we need not hold it.
            if not (_SEPARATOR_HINT.match(head) or _BARE_CR.search(head)) and _is_plain_utf8(file):
                return [TextSheet(str(path), head, mark, Path(path).absolute()) for mark in _DELIMITERS]
        data = read_bytes(path)
    data = text_bytes(data, path, layout.encoding)
    if hint := _SEPARATOR_HINT.match(data):
        data = data[hint.end() :]
    return [TextSheet(str(path), data, delimiter) for delimiter in _DELIMITERS]


def too_many_rows(source: Path | str, most: int) -> InputError:
    return InputError(f"{source}: over {most:,} rows, which is the limit")


def _size(path: Path | str) -> int:
    with suppress(OSError):
        return Path(path).stat().st_size
    return 0


def _is_plain_utf8(file: BinaryIO) -> bool:
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := file.read(_HEAD_BYTES):
            if b"\0" in block or b"\x1a" in block:
                return False
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _has_more_lines(file: BinaryIO, start: int, line: re.Pattern[bytes], most: int) -> bool:
    """Whether over `most` lines from byte `start` on are such a `line`. It serves for UTF-16 too."""
    file.seek(start)
    if sum(block.count(b"\n") for block in iter(lambda: file.read(_HEAD_BYTES), b"")) < most:
        return False
    file.seek(start)
    count = 0
    while count <= most and (block := file.read(_HEAD_BYTES) + file.readline(_HEAD_BYTES)):
        count += len(line.findall(b"\n" + block.replace(b"\0", b"")))
    return count > most


def text_bytes(data: bytes, path: Path | str, encoding: str | None = None) -> bytes:
    """`data` as UTF-8 whose lines end in LF or CRLF."""
    data = as_utf8(data, path, encoding)
    if _BARE_CR.search(data, 0, 1 << 16):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data
