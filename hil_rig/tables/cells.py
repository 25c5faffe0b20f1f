"""A cell's contents: numbers as people type them, and text that a spreadsheet would run as a formula."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_CELL = re.compile(
    r"(?P<sign>[+-]?) ?[$€£¥]? ?(?P<digits>[.,]?[0-9](?:[0-9.,]|[ '_](?=[0-9]))*)"
    # Fortran writes D for E, and drops the letter before a three-digit exponent.
    r"(?:[ed](?P<exponent>[+-]?[0-9]+)|(?<=[0-9]{6})(?P<bare_exponent>[+-][0-9]{3}))?"
    r" ?[$€£¥]? ?(?P<suffix>%|[^\W\d]*)\.?"
)
_PLAIN = re.compile(r"[0-9]*([.,]?)[0-9]*")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"([1-9][0-9]{0,2}([., '_])(?:[0-9]{2,3}\2)*[0-9]{3})(?:(?!\2)([.,])([0-9]*))?")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": None, "\ufeff": None})
OTHER_MARK = {".": ",", ",": "."}


class Number(NamedTuple):
    value: float
    # The unit or word behind it, in lower case.
    suffix: str = ""
    # The decimal mark and the thousands separator that this cell can only be read with.
    decimal: str = ""
    grouping: str = ""
    # The mark of a cell such as 1,234, which can be either. `value` takes it as the decimal mark.
    ambiguous: str = ""


def parse(cell: str) -> Number | None:
    """The number in a cell, or None if it holds none."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY))
    cell = cell.strip().removeprefix("'").casefold()
    if cell.startswith("(") and cell.endswith(")"):  # An accountant's minus.
        cell = f"-{cell[1:-1]}"
    elif cell.endswith("-"):  # A business system's.
        cell = f"-{cell[:-1]}"
    match = _CELL.fullmatch(cell)
    if not match:
        return None
    digits, exponent = match["digits"], match["exponent"] or match["bare_exponent"]
    decimal = grouping = ambiguous = ""
    if plain := _PLAIN.fullmatch(digits):
        if not exponent and _EITHER.fullmatch(digits):
            ambiguous = plain[1]
        else:
            decimal = plain[1]
        digits = digits.replace(",", ".")
    elif grouped := _GROUPED.fullmatch(digits):
        grouping, decimal = grouped[2], grouped[3] or ""
        digits = f"{grouped[1].replace(grouping, '')}.{grouped[4] or ''}"
    else:
        return None
    value = float(f"{match['sign']}{digits}e{exponent or 0}")
    return Number(value, match["suffix"], decimal, grouping, ambiguous)


class Marks(NamedTuple):
    """The decimal marks and thousands separators that some cells prove."""

    decimal: frozenset[str]
    grouping: frozenset[str]

    @classmethod
    def of(cls, numbers: Iterable[Number | None]) -> "Marks":
        pairs = {(number.decimal, number.grouping) for number in numbers if number}
        return cls(frozenset(pair[0] for pair in pairs) - {""}, frozenset(pair[1] for pair in pairs) - {""})

    def factor(self, mark: str, column: list[Number | None], point_is_usual: bool) -> float | None:
        """For a column's ambiguous cells: 1 if `mark` is decimal, 1000 if it groups, None if unproven."""
        other = OTHER_MARK[mark]
        if mark in self.decimal or other in self.grouping:
            return None if other in self.decimal or mark in self.grouping else 1.0
        if mark in self.grouping:
            return 1000.0
        if other in self.decimal:
            # 950 beside 1,200 is a column of whole numbers. 9.5 beside 1,200 may be a slip of the finger.
            sure = [number for number in column if number and number.ambiguous != mark]
            whole = sure and not any(number.decimal or number.ambiguous for number in sure)
            return 1000.0 if whole else None
        return 1.0 if mark == "." and point_is_usual else None


# Apostrophes already in front count too, so that the guard can always be undone.
_RISKY = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@])")


def as_text(cell: str) -> str:
    """`cell` behind an apostrophe if a spreadsheet would run it. For text only: -1.5 is guarded too."""
    return f"'{cell}" if _RISKY.match(cell) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _RISKY.match(cell) else cell
