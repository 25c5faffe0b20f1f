"""Who comes first in a customer table: its critical loads and priorities, under whatever heading.

Unknown columns are ignored, but to ignore one of these would shed a hospital.
"""

import re
from collections.abc import Collection
from difflib import get_close_matches

import numpy as np

from hil_rig.arrays import Flags, Indices
from hil_rig.scenario.columns import CRITICAL, SHEDDABLE
from hil_rig.tables import diagnostics
from hil_rig.tables.cells import parse
from hil_rig.tables.header import Column, TableHeader
from hil_rig.tables.headings import bare_key, key
from hil_rig.tables.table import DataTable

YES_OR_NO = {
    **dict.fromkeys(("1", "1.0", "yes", "y", "true", "t", "x", "✓", "✔", "wahr", "ja", "j", "vrai", "oui", "si", "sí",
                     "sì", "sim", "tak", "ano", "evet", "да"), True),
    **dict.fromkeys(("", "0", "0.0", "no", "n", "false", "f", "-", "falsch", "nein", "faux", "non", "não", "nie", "ne",
                     "nee", "nej", "hay\u0131r", "нет"), False),
}  # fmt: skip
_RANKS = ("critical", "essential", "vital")
_CRITICAL_OR_NOT = (
    YES_OR_NO
    | dict.fromkeys(_RANKS, True)
    | dict.fromkeys(
        ("normal", *(f"{no}{rank}" for no in ("non", "non-", "non ", "not ") for rank in _RANKS)), False
    )
)
_MEANS_CRITICAL = re.compile(r"(is)?(essential|vital|mustrun|mustserve|lifesafety)(loads?)?(yn|yesno)?")
_SPEAKS_OF_RANK = re.compile(
    r"[ck]r[iíy]t|ess?en[tcsz]|vital|emergen|priorit|importan|wichtig|must|safety|shed|interrupt|curtail|\btier|\brank"
)
_LAST_PRIORITY = 10**9
_WAYS_OUT = 'give --column critical="{0}" if yes is served first, sheddable="{0}" if no is, or else critical='


def stated_column(header: TableHeader) -> tuple[Column | None, bool]:
    """The column that is headed or mapped as the critical one, and whether it says the opposite."""
    if header.is_stated(SHEDDABLE) and (column := header.find(SHEDDABLE)):
        return column, True
    if (column := header.find(CRITICAL)) or header.is_stated(CRITICAL):
        return column, False
    for place, heading in enumerate(header.headings):
        if (
            get_close_matches(bare_key(heading), ["critical"], cutoff=0.8)
            and place not in header.stated.values()
        ):
            raise header.error(
                f'column "{heading}" is not read: head it critical, or {_WAYS_OUT.format(heading)}'
            )
    return None, False


def unstated_column(table: DataTable, read: Collection[int], has_critical: bool) -> Column | None:
    """Among the columns that are not `read`, the one that plainly means critical. Others that may are named."""
    header, found = table.header, None
    if header.is_stated(CRITICAL) or header.is_stated(SHEDDABLE):
        return None
    unread = [place for place, heading in enumerate(header.headings) if heading and place not in read]
    plain = [place for place in unread if _MEANS_CRITICAL.fullmatch(bare_key(header.headings[place]))]
    for place in sorted(unread, key=lambda place: place not in plain):
        heading = header.headings[place]
        words = {text.casefold().replace(",", ".") for text in table.distinct(place, most=12)}
        marks = {word for word in words if _CRITICAL_OR_NOT.get(word)}
        two_valued = bool(marks) and words <= _CRITICAL_OR_NOT.keys()
        # One slip of the finger must not hide what a column is.
        yes_or_no = two_valued or any(map(str.isalpha, marks))
        hinted = _SPEAKS_OF_RANK.search(heading.casefold()) or get_close_matches(
            key(heading), _RANKS, cutoff=0.8
        )
        if yes_or_no and hinted and not has_critical:
            if place not in plain:
                raise header.error(
                    f'column "{heading}" may mark the critical loads; {_WAYS_OUT.format(heading)}'
                )
            found, has_critical = Column(place), True
        elif hinted and words != {""}:
            diagnostics.warn(
                "column-not-read",
                f'{table.source}: column "{heading}" is not read, so it has no say in who is shed; '
                "--column can make it the critical or the priority column",
            )
        elif not has_critical and ((two_valued and words != {"1"}) or marks.intersection(_RANKS)):
            diagnostics.warn(
                "column-not-read",
                f'{table.source}: column "{heading}" is not read; if it marks the critical loads, '
                f'give --column critical="{heading}"',
            )
    return found


def critical_flags(table: DataTable, column: Column, opposite: bool) -> Flags:
    if opposite:
        table.refuse(table.empty(column.place), column.place, "")
        return ~table.flags(column.place, YES_OR_NO, "yes or no")
    return table.flags(column.place, _CRITICAL_OR_NOT, "yes or no")


def priorities(table: DataTable, column: Column, optional: bool) -> Indices | None:
    """Each row's priority. An `optional` column may instead hold the user's own comments, and then gives None."""
    codes, texts = table.coded(column.place)
    numbers = [parse(text) for text in texts]
    values = np.array([n.value if n and not (n.suffix or n.ambiguous) else np.nan for n in numbers])[codes]
    whole, empty = values == np.floor(values), (texts == "")[codes]
    if optional and 2 * whole.sum() <= (~empty).sum():
        return None
    wrong = ~(whole & (values >= 1) & (values <= _LAST_PRIORITY))
    cause = f"is not a whole number from 1, which is served first, to {_LAST_PRIORITY:,}"
    if optional:
        wrong, cause = wrong & ~empty, f"{cause}; --column priority= leaves the column out"
    table.refuse(wrong, column.place, cause)
    if empty.any():
        diagnostics.warn(
            "empty-priority",
            f"{table.where(int(empty.argmax()))}: the priority is empty; rows without one are served last",
        )
        values[empty] = values[whole].max() + 1
    return values.astype(np.int32)
