"""Finding a table in a file: its sheet or delimiter, its header row, and its columns."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from dss_models.errors import listed
from hil_rig.errors import InputError
from hil_rig.tables import diagnostics
from hil_rig.tables.cells import from_text, parse
from hil_rig.tables.headings import GUESSED, Field, TableOptions, bare_key, factor_in, is_unit, key
from hil_rig.tables.sheets import Sheet, WorkbookSheet, open_sheets

_MAP_IT = "--column NAME=HEADING reads another heading"


class Column(NamedTuple):
    place: int
    # From the heading's unit to ours.
    factor: float = 1.0


@dataclass(frozen=True)
class TableHeader:
    """A table's row of headings, and the sheet that it is in."""

    sheet: Sheet
    headings: list[str]
    # The header's row as a spreadsheet shows it, and the count of rows before the first of data.
    row: int
    rows_before_data: int
    # The columns that the user has named, by our name. None where they say that there is none.
    stated: Mapping[str, int | None] = dataclasses.field(default_factory=dict)

    def is_stated(self, field: Field) -> bool:
        return any(map(field.called, self.stated))

    def find(self, field: Field) -> Column | None:
        for name, place in self.stated.items():
            if factor := field.called(name):
                return (
                    None if place is None else Column(place, factor_in(self.headings[place], field) or factor)
                )
        matches = sorted(
            (match[0], place, match[1])
            for place, heading in enumerate(self.headings)
            if place not in self.stated.values() and (match := field.match(heading))
        )
        if len(matches) > 1 and matches[0][0] == matches[1][0]:
            first, second = (self.headings[place] for _, place, _ in matches[:2])
            raise self.error(
                f'columns "{first}" and "{second}" both give {field.name}; keep one, or choose with --column'
            )
        return Column(*matches[0][1:]) if matches else None

    def need(self, field: Field, otherwise: str = "") -> Column:
        if column := self.find(field):
            return column
        for heading in self.headings:
            if field.resembles(heading):
                raise self.error(f'column "{heading}" needs a unit that is known: head it {field.name}')
        found = listing([heading for heading in self.headings if heading])
        raise self.error(f"no column {field.name}{otherwise} (the columns: {found}); {_MAP_IT}")

    def first_cells(self, place: int) -> list[str]:
        """The column's first few cells that are filled."""
        rows = self.sheet.head[self.rows_before_data :]
        return [row[place] for row in rows if place < len(row) and row[place]][:5]

    def note_columns(self, read: Mapping[int, str]) -> None:
        """Say what each column was `read` as, unless every one is read and has our own name."""
        for name, place in self.stated.items():
            if place is not None and place not in read:
                raise self.error(
                    f'column "{self.headings[place]}" would not be used as {name}: others take its place'
                )
        others = [heading for place, heading in enumerate(self.headings) if heading and place not in read]
        parts = [
            name if self.headings[place].casefold() == name else f'"{self.headings[place]}" as {name}'
            for place, name in sorted(read.items())
        ]
        if others or not set(parts) <= set(read.values()):
            unread = f"; not read: {listing(others)}" if others else ""
            diagnostics.note("columns-read", f"{self.sheet.source}: read {listing(parts)}{unread}")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.sheet.source}, row {self.row}: {cause}")


def listing(names: Sequence[str], most: int = 20) -> str:
    return listed([name[:80] for name in names[:most]], most, len(names))


def find_header(
    path: Path | str,
    fields: Sequence[Field],
    example: str,
    layout: TableOptions = GUESSED,
    most_rows: int | None = None,
) -> TableHeader:
    """The row that names the most of `fields`. What stands above it is taken as titles."""
    sheets = open_sheets(path, layout, most_rows)
    stated = {
        name: heading for name, heading in layout.columns.items() if any(f.called(name) for f in fields)
    }
    sought = [*fields, *(Field(name, (key(heading),)) for name, heading in stated.items() if key(heading))]
    found = [best for sheet in sheets if (best := _best_row(sheet, sought))]
    if not found:
        if not any(any(row) for sheet in sheets for row in sheet.head):
            raise InputError(f"{path}: the file is empty; it needs a header row such as {example}")
        raise InputError(f"{path}: no header row found; it needs one such as {example}")
    found.sort(key=lambda candidate: candidate[0], reverse=True)
    score, header = found[0]
    if len(found) > 1 and found[1][0] == score and isinstance(other := found[1][1].sheet, WorkbookSheet):
        way_out = f"choose with {layout.sheet_option}" if layout.sheet_option else "keep or show only one"
        raise InputError(f'{header.sheet.source} and sheet "{other.name}" both hold such a table; {way_out}')
    return dataclasses.replace(header, stated=_places(header, stated))


def _places(header: TableHeader, stated: Mapping[str, str]) -> dict[str, int | None]:
    places: dict[str, int | None] = dict.fromkeys(stated)
    for name, wanted in stated.items():
        if not wanted.strip():
            continue
        # A row of units adds brackets to a heading, which the user does not see there.
        for form, sought in ((str.strip, wanted.strip()), (key, key(wanted)), (bare_key, key(wanted))):
            if found := [
                p for p, heading in enumerate(header.headings) if heading and form(heading) == sought
            ]:
                break
        if len(found) != 1:
            columns = listing([heading for heading in header.headings if heading])
            count = "several columns are" if found else "no column is"
            raise header.error(f'{count} headed "{wanted}", which is to be {name} (the columns: {columns})')
        if found[0] in places.values():
            raise header.error(f'column "{wanted}" is given two meanings')
        places[name] = found[0]
    return places


def _best_row(sheet: Sheet, fields: Sequence[Field]) -> tuple[tuple[int, bool, bool], TableHeader] | None:
    best = None
    filled = [(number, row) for number, row in enumerate(sheet.head, start=1) if any(row)]
    for index, (number, row) in enumerate(filled):
        named = [place for place, cell in enumerate(row) if any(field.resembles(cell) for field in fields)]
        if not named:
            continue
        headings, last, below = [from_text(cell) for cell in row], number, filled[index + 1 : index + 3]
        if below and _is_row_of_units(below[0][1]):
            last, units = below.pop(0)
            pairs = zip_longest(headings, units[: len(headings)], fillvalue="")
            headings = [f"{name} ({unit.strip('()[]')})" if unit.strip("-") else name for name, unit in pairs]
        # A title may name a field too, but has no numbers beneath it.
        over_numbers = bool(below) and any(parse(below[0][1][p]) for p in named if p < len(below[0][1]))
        known = min(len(named), sum(any(field.resembles(cell) for cell in row) for field in fields))
        score = (known, over_numbers, sum(map(bool, row)) > 1)
        if best is None or score > best[0]:
            best = score, TableHeader(sheet, headings, number, last)
        if over_numbers and score[2] and known >= min(3, len(fields)):
            break
    return best


def _is_row_of_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip("-")]
    units = sum(is_unit(cell) or bool(re.fullmatch(r"[(\[].*[)\]]", cell)) for cell in cells)
    return 2 * units >= len(cells) and not any(map(parse, row))
