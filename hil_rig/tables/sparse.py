"""Mending an xlsx sheet for the workbook reader: closing its gaps, and making its errors text.

The workbook reader builds every cell up to the last one used: half a gigabyte for a slip of the finger in
IV65536, and more than any machine has for one in XFD1048576. And it takes #N/A for an empty cell,
which in the critical column would mean no.
"""

import io
import re
import zipfile
from collections.abc import Collection, Iterable
from pathlib import Path
from xml.etree import ElementTree

from hil_rig.errors import InputError

_HARMLESS_CELLS = 2_000_000
# A sheet with at least one cell in this many is read as it is.
_SPARSENESS = 30
ONE_LETTER_COLUMNS = 26
_PLACE = re.compile(rb""" r=["']([A-Z]{0,3})([0-9]+)["']""")
_FAR_COLUMN = re.compile(rb""" r=["']([A-Z]{2,3})[0-9]""")
_ERROR = re.compile(rb""" t=["']e["'](?=[^<>]*>)""")
_ONLY_FORMATTED = re.compile(rb"""<(?:\w+:)?(?:c|row)\b[^<>]* r=["'][^<>]*/>""")


def mended(
    data: bytes, path: Path | str, names: Collection[str], rows_kept: int
) -> tuple[bytes, dict[str, list[int]]]:
    """The workbook with these sheets mended if need be, and for each packed one its rows' true numbers."""
    packed, row_numbers = {}, {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as book:
            for name, part in _parts(book).items():
                is_sparse, has_errors = _survey(book, part) if name in names else (False, False)
                if is_sparse or has_errors:
                    packed[part] = _ERROR.sub(b' t="str"', book.read(part))
                if is_sparse:
                    source = f'{path}, sheet "{name}"'
                    packed[part], row_numbers[name] = _pack(packed[part], source, rows_kept)
            if not packed:
                return data, {}
            with zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
                for part in book.namelist():
                    new.writestr(part, packed.get(part) or book.read(part))
    except InputError:
        raise
    except Exception:  # Another format, or a damaged file: the workbook reader has the last word on both.
        return data, {}
    return copy.getvalue(), row_numbers


def _parts(book: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's name, and its file in the archive."""
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    return {
        sheet.attrib["name"]: "xl/" + targets[value].removeprefix("/").removeprefix("xl/")
        for sheet in ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        for attribute, value in sheet.attrib.items()
        if attribute.endswith("}id") and targets[value].endswith(".xml")
    }


def _survey(book: zipfile.ZipFile, part: str) -> tuple[bool, bool]:
    """Whether the sheet's cells lie far apart, and whether any holds an error."""
    height, width, values, has_errors = 0, ONE_LETTER_COLUMNS, 0, False
    with book.open(part) as file:
        tail = b""
        while block := file.read(2**20):
            block, tail = tail + block, block[-20:]
            values += block.count(b"v>") // 2 + block.count(b"is>") // 2
            has_errors |= bool(_ERROR.search(block))
            width = max([width, *map(_column_number, set(_FAR_COLUMN.findall(block)))])
            # Rows are stored in order, so the last few places hold the highest.
            places = _PLACE.findall(block, max(block.rfind(b" r=") - 1000, 0))
            height = max([height, *(int(row) for _, row in places)])
    return height * width > max(_HARMLESS_CELLS, _SPARSENESS * values), has_errors


def _pack(xml: bytes, source: str, rows_kept: int) -> tuple[bytes, list[int]]:
    xml = _ONLY_FORMATTED.sub(b"", xml)
    used_rows, used_columns, count = set(), set(), 0
    for place in _PLACE.finditer(xml):
        used_columns.add(place[1])
        used_rows.add(int(place[2]))
        count += 1
    rows = closed_up(used_rows, rows_kept)
    columns = closed_up(map(_column_number, used_columns), ONE_LETTER_COLUMNS)
    if len(rows) * len(columns) > max(_HARMLESS_CELLS, _SPARSENESS * count):
        raise InputError(
            f"{source}: its cells are scattered over {len(rows):,} rows and {len(columns):,} columns; "
            "copy the table to a sheet of its own"
        )
    new_row = {row: new for new, row in enumerate(rows, start=1)}
    new_column = {_letters(column): _letters(new) for new, column in enumerate(columns, start=1)}
    xml = _PLACE.sub(
        lambda place: b' r="%s%d"' % (new_column.get(place[1], b""), new_row[int(place[2])]), xml
    )
    return xml, rows


def closed_up(used: Iterable[int], kept: int) -> list[int]:
    """The first `kept` numbers, the used ones, and one from each gap, since a gap sets notes apart."""
    return sorted({*range(1, kept + 1), *(number + step for number in used if number for step in (0, 1))})


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**power for power, letter in enumerate(reversed(letters)))


def _letters(number: int) -> bytes:
    return _letters((number - 1) // 26) + bytes([ord("A") + (number - 1) % 26]) if number else b""
