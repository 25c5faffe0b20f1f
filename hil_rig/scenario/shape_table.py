"""Load shapes from a user's table: a column of times, and one for all loads or one for each name."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dss_models.elements.load_shapes import ShapeTimes
from dss_models.errors import listed
from hil_rig.arrays import Floats
from hil_rig.scenario.capacity_profile import read_times, time_columns
from hil_rig.scenario.columns import DATE, WHEN
from hil_rig.scenario.load_shapes import Follower
from hil_rig.tables import diagnostics, times
from hil_rig.tables.header import Column, TableHeader, find_header
from hil_rig.tables.headings import KVAR, KW, Field, TableOptions, key
from hil_rig.tables.table import DataTable
from hil_rig.tables.times import DAY_S
from hil_rig.tables.totals import drop_labelled_foot

_SHARES = {"pu": 1.0, "%": 0.01}
_EVERY_LOAD = (
    "all",
    "allloads",
    "total",
    "site",
    "load",
    "demand",
    "shape",
    "mult",
    "multiplier",
    "factor",
    "",
)
_ENDS_IN_A_UNIT = re.compile(r"(.*?)(?:(?:^|[\s_(\[/-]+(?:in )?)([km]? ?(?:w|va|var)|p\.?u\.?)|\W*(%))[)\]]?")
# More than this is no multiplier, but kW or a percentage that has lost its unit.
_LARGEST_MULTIPLIER = 10.0

Names = Sequence[Mapping[str, list[int]]]


class _ShapeColumn(NamedTuple):
    """A column with the loads that it stands for. Of two that have a load, the later in this order counts."""

    narrowness: tuple[int, int]
    place: int
    unit: str
    loads: list[int]


def read_shape_table(
    path: str, encoding: str | None, named: Names, stated: Floats, start_s: int
) -> dict[tuple[int, int], Follower]:
    """What each load's kW and kvar follow, in seconds after the first midnight. Each row holds until the next.

    `named` gives the loads' places by each kind of name, the widest first. `stated` is [kW or kvar, load].
    """
    stems = (*_EVERY_LOAD, *(key(name) for names in named for name in names))
    loads = Field("load", stems, {"": 1.0, **_SHARES, **KW, **KVAR})
    header = find_header(path, (WHEN, DATE, loads), "time, load", TableOptions(encoding))
    time, date = time_columns(header)
    stamped = bool(time and any(map(times.is_stamp, header.first_cells(time.place))))
    of_times = [column.place for column in (time, date) if column]
    places = [place for place, heading in enumerate(header.headings) if heading and place not in of_times]
    numeric = [*places, time.place] if time and not stamped else places
    table = DataTable(header, numeric, [place for place in of_times if place not in numeric])
    for place in reversed(of_times):
        drop_labelled_foot(table, place)
    if not len(table):
        raise header.error("there are no rows beneath the header")
    time_s, read, by_clock = read_times(table, time, date, stamped)
    hours = bool(time and time.factor == 3600)
    steps, rows = _steps(table, time_s, next(iter(read)), by_clock or hours, start_s)

    followers: dict[tuple[int, int], Follower] = {}
    columns = _columns(header, table, places, named, stated.shape[1])
    for column in sorted(columns, key=lambda column: (column.narrowness, column.unit in KVAR)):
        values, totals = _values(table, column)[rows], stated[:, column.loads].sum(axis=1)
        scale = 1.0
        if column.unit in KW | KVAR:
            if not totals[0] and not (column.unit in KVAR and totals[1]):
                heading = header.headings[column.place]
                raise header.error(f'the loads of column "{heading}" state no kW by which to share it')
            scale = 1 / totals[0] if totals[0] else 0.0
        weights = scale * stated[:, column.loads]
        if column.unit in KVAR:
            weights[1] = stated[1, column.loads] / totals[1] if totals[1] else weights[0]
        for part in (1,) if column.unit in KVAR else (0, 1):
            for load, weight in zip(column.loads, weights[part].tolist(), strict=True):
                followers[load, part] = Follower(steps, values, weight)
        what = "kW" if column.unit in KW else "kvar" if column.unit in KVAR else "multiplier"
        whose = f"{len(column.loads):,} load{'s' if len(column.loads) > 1 else ''}"
        read[column.place] = f"the {what} of {whose if column.narrowness[0] else 'all loads'}"
    header.note_columns(read)
    return followers


def _steps(
    table: DataTable, time_s: Floats, place: int, from_midnight: bool, start_s: int
) -> tuple[ShapeTimes, np.ndarray]:
    """The steps, and the row that begins at each. A table of times of day comes round again each day."""
    table.refuse(time_s < 0, place, "is negative")
    table.refuse(np.diff(time_s, prepend=-1.0) <= 0, place, "is not later than the row before")
    rows, period_s = np.arange(len(time_s)), math.inf
    if not from_midnight:
        time_s, how = time_s + start_s, "its times count from the start of the run, and its last row holds on"
    elif time_s[-1] - time_s[0] > DAY_S:
        how = f"its times count from the first midnight, and its last row holds from {time_s[-1] / 3600:,g} h on"
    else:
        rows = rows[time_s < time_s[0] + DAY_S]
        rows = rows[np.argsort(time_s[rows] % DAY_S)]
        time_s, period_s, how = time_s[rows] % DAY_S, DAY_S, "its times are those of a day, which repeats"
    diagnostics.note("shape-times", f"{table.source}: {how}")
    return ShapeTimes(time_s, np.diff(time_s, prepend=time_s[-1] - period_s), period_s), rows


def _columns(
    header: TableHeader, table: DataTable, places: list[int], named: Names, count: int
) -> list[_ShapeColumn]:
    """A lone column is for all loads, unless it names some. Among several, none with numbers may be unknown."""
    by_key = [{key(name): loads for name, loads in names.items()} for names in named]
    by_name = [{name.casefold(): loads for name, loads in names.items()} for names in named]

    def find(name: str) -> tuple[tuple[int, int], list[int]] | None:
        for known, spelt in ((by_name, name), (by_key, key(name))):
            for rank in reversed(range(len(known))):
                if loads := known[rank].get(spelt):
                    return (rank + 1, -len(loads)), loads
        return ((0, 0), list(range(count))) if key(name) in _EVERY_LOAD else None

    numbers = [place for place in places if not (table.is_prose(place) or table.empty(place).all())]
    columns: dict[tuple[object, bool], _ShapeColumn] = {}
    for place in places:
        heading = header.headings[place]
        name, unit = unicodedata.normalize("NFKC", heading).strip().casefold(), ""
        if not any(name in names for names in by_name) and (split := _ENDS_IN_A_UNIT.fullmatch(name)):
            name, unit = split[1], (split[2] or split[3]).replace(".", "").replace(" ", "")
        found = find(name) or (find("all") if numbers == [place] else None)
        if not found and place in numbers:
            known = listed(list(dict.fromkeys(name for names in reversed(named) for name in names)))
            raise header.error(
                f'column "{heading}" is no load, breaker or shape (those are {known}), nor "all"'
            )
        if found and unit.endswith("va"):
            raise header.error(f'column "{heading}" is in kVA: give kW, kvar, % or multipliers')
        if found:
            column = _ShapeColumn(found[0], place, unit, found[1])
            first = columns.setdefault((tuple(column.loads), unit in KVAR), column)
            if first is not column:
                raise header.error(
                    f'columns "{header.headings[first.place]}" and "{heading}" are for the same loads; keep one'
                )
    if not columns:
        raise header.error(
            'there is no column of loads beside the times: head one "all", or with a load\'s name'
        )
    return list(columns.values())


def _values(table: DataTable, column: _ShapeColumn) -> Floats:
    units = next((units for units in (KW, KVAR) if column.unit in units), _SHARES)
    values = table.numbers(Column(column.place, units.get(column.unit, 1.0)), units)
    if units is _SHARES:
        too_large = 'is too large for a multiplier; end the heading with "(kW)" or "(%)"'
        table.refuse(np.abs(values) > _LARGEST_MULTIPLIER, column.place, too_large)
    return values
