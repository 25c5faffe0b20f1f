"""The columns of a load list that name its breakers, what feeds those, and their times."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hil_rig.errors import InputError
from hil_rig.scenario.breakers import by_breaker
from hil_rig.scenario.columns import BREAKER, BREAKER_MS, PARENT
from hil_rig.scenario.customers import Breaker, Customers, breaker_key
from hil_rig.tables import diagnostics
from hil_rig.tables.header import Column, TableHeader, listing
from hil_rig.tables.table import DataTable

_NONE = {"", "-", "–", "—", "none", "n/a"}  # noqa: RUF001
_RATING = re.compile(r"(\dp[\s/,-]*)?\d+([.,]\d+)?\s*(a|amps?|at|af)([\s/,-]*\dp)?", re.IGNORECASE)
_AMPS_IN_HEADING = re.compile(r"[(\[]\s*(a|amps?|size|rating|type)\s*[)\]]", re.IGNORECASE)
_LONGEST_MS = 1e6


class BreakerColumns(NamedTuple):
    breaker: Column | None
    parent: Column | None
    breaker_ms: Column | None


def find_breaker_columns(header: TableHeader) -> BreakerColumns:
    breaker = header.find(BREAKER)
    if breaker and not header.is_stated(BREAKER) and _AMPS_IN_HEADING.search(header.headings[breaker.place]):
        breaker = None
    # Beside no breakers, "Fed from" names a switchboard.
    parent = header.find(PARENT) if breaker or header.is_stated(PARENT) else None
    return BreakerColumns(breaker, parent, header.find(BREAKER_MS))


def on_breakers(table: DataTable, columns: BreakerColumns, loads: Customers) -> Customers:
    """The table's rows, gathered by breaker. A row that names none is its own, under its id."""
    named = _texts(table, columns.breaker)
    _refuse_ratings(table, columns.breaker, named)
    places: dict[str, int] = {}
    breakers: list[Breaker] = []

    def place_of(name: str, row: int, named: bool = True) -> int:
        place = places.setdefault(breaker_key(name), len(breakers))
        if place == len(breakers):
            breakers.append(Breaker(name, row=int(table.rows[row])))
        if name.casefold().startswith("line."):
            breakers[place] = breakers[place]._replace(name=name)
        if named:
            breakers[place] = breakers[place]._replace(named=True)
        return place

    index = [place_of(name or loads.ids[row], row, bool(name)) for row, name in enumerate(named)]
    _refuse_alike_ids(table, loads, named, index)
    _refuse_subtotals(table, loads, breakers, index)
    loaded = len(breakers)
    for row, name in enumerate(_texts(table, columns.parent)):
        if name:
            parent, breaker = place_of(name, row), breakers[index[row]]
            if breaker.parent not in (-1, parent):
                raise InputError(
                    f'{table.where(row)}: breaker "{breaker.name}" is fed from "{name}" here, and from '
                    f'"{breakers[breaker.parent].name}" in an earlier row'
                )
            breakers[index[row]] = breaker._replace(parent=parent)
    if len(breakers) > loaded:
        names = listing([breaker.name for breaker in breakers[loaded:]])
        diagnostics.note(
            "breakers-without-rows", f"{table.source}: no row is on {names}, which only feed other breakers"
        )
    for row, time_ms in enumerate(_times_ms(table, columns.breaker_ms)):
        if not math.isnan(time_ms):
            breaker = breakers[index[row]]
            if breaker.breaker_ms not in (None, time_ms):
                raise InputError(
                    f'{table.where(row)}: breaker "{breaker.name}" takes {time_ms:g} ms here, and '
                    f"{breaker.breaker_ms:g} ms in an earlier row"
                )
            breakers[index[row]] = breaker._replace(breaker_ms=time_ms)
    return by_breaker(replace(loads, breaker=np.array(index, np.int32)), breakers)


def _texts(table: DataTable, column: Column | None) -> list[str]:
    if not column:
        return [""] * len(table)
    return ["" if text.casefold() in _NONE else text for text in table.texts(column.place)]


def _refuse_ratings(table: DataTable, column: Column | None, named: list[str]) -> None:
    """A column of ratings would put all the loads with 20 A breakers on one."""
    if not column or table.header.is_stated(BREAKER):
        return
    if any(named) and all(_RATING.fullmatch(name) for name in named if name):
        heading = table.header.headings[column.place]
        raise table.header.error(
            f'column "{heading}" seems to hold ratings; give --column breaker= to leave it out, or '
            f'breaker="{heading}" if these are the breakers\' names'
        )


def _refuse_alike_ids(table: DataTable, loads: Customers, named: list[str], index: list[int]) -> None:
    own: dict[int, int] = {}
    for row, name in enumerate(named):
        if not name and (first := own.setdefault(index[row], row)) != row:
            raise InputError(
                f'{table.where(row)}: "{loads.ids[row]}" and "{loads.ids[first]}" of row {table.rows[first]} would be '
                "one breaker, and each claims all its load; keep one, or name their breakers"
            )


def _refuse_subtotals(table: DataTable, loads: Customers, breakers: list[Breaker], index: list[int]) -> None:
    total_kw, counts = np.bincount(index, loads.p_kw), np.bincount(index)
    for row, place in enumerate(index):
        is_sum = counts[place] > 1 and math.isclose(2 * loads.p_kw[row], total_kw[place], rel_tol=0.005)
        if is_sum and total_kw[place] and breaker_key(loads.ids[row]) == breaker_key(breakers[place].name):
            raise InputError(
                f'{table.where(row)}: "{loads.ids[row]}" is the sum of the other rows on that breaker, and claims '
                "their load again; remove it, or give it another id if it is a load"
            )


def _times_ms(table: DataTable, column: Column | None) -> list[float]:
    if not column:
        return []
    times_ms = table.numbers(column, {"ms": 1.0, "s": 1e3}, allow_missing=True)
    filled = np.array(_texts(table, column), object) != ""
    table.refuse(
        filled & ~((times_ms >= 0) & (times_ms <= _LONGEST_MS)),
        column.place,
        "is not a time from 0 to 1,000,000 ms",
    )
    return [float(time_ms) for time_ms in times_ms]
