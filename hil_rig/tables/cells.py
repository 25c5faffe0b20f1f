"""Keeping users' text from being run as a formula when a spreadsheet opens our CSV."""

import re

# Apostrophes already in front count too, so that the guard can always be undone.
_RISKY = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@])")


def as_text(cell: str) -> str:
    """`cell` behind an apostrophe if a spreadsheet would run it. For text only: -1.5 is guarded too."""
    return f"'{cell}" if _RISKY.match(cell) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _RISKY.match(cell) else cell
