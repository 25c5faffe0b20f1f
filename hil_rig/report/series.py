"""A record's figures over its iterations, thinned in one pass that holds a chunk of rows at a time."""

import math
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.record.reader import Record
from hil_rig.record.schema import Check
from hil_rig.report.charts import FAILURE, STRETCHES, Style, Trace, axis, line, points, thinned

_CHUNK_ROWS = 8192
_COLUMNS = (
    "iteration", "time_s", "failed", "round_trip_ms", "switch_ms", "budget_ms", "capacity_kva", "source_kw",
    "source_kvar", "v_min_pu", "v_max_pu", "loading_pct", "utility", "served_count", "switchings",
)  # fmt: skip

Chunk = Mapping[str, Floats]


def _taken_ms(rows: Chunk) -> Floats:
    return rows["round_trip_ms"] + rows["switch_ms"]


def _source_kva(rows: Chunk) -> Floats:
    return np.hypot(rows["source_kw"], rows["source_kvar"])


def _spare_kva(rows: Chunk) -> Floats:
    return rows["capacity_kva"] - _source_kva(rows)


def _where_failed(check: Check, rows: Chunk, values: Floats) -> Floats:
    return np.where(rows["failed"].astype(int) & int(check), values, np.nan)


# Each is thinned on its own, so that a worst difference of two columns is kept, and so are the failures.
_DERIVED: dict[str, Callable[[Chunk], Floats]] = {
    "taken_ms": _taken_ms,
    "source_kva": _source_kva,
    "spare_kva": _spare_kva,
    "positive_budget_ms": lambda rows: np.where(rows["budget_ms"] > 0, rows["budget_ms"], np.nan),
    "over_budget_ms": lambda rows: np.where(
        rows["round_trip_ms"] > rows["budget_ms"], rows["round_trip_ms"], np.nan
    ),
    "failed_deadline": lambda rows: _where_failed(Check.deadline, rows, _taken_ms(rows)),
    "failed_capacity": lambda rows: _where_failed(Check.capacity, rows, _spare_kva(rows)),
    "failed_rating": lambda rows: _where_failed(Check.rating, rows, rows["loading_pct"]),
    "failed_trip": lambda rows: _where_failed(Check.trip, rows, rows["round_trip_ms"]),
}


class Series(NamedTuple):
    iteration: Floats
    time_s: Floats
    values: Floats

    @property
    def known(self) -> "Series":
        """Without the values that cannot be drawn."""
        finite = np.isfinite(self.values)
        return Series(*(column[finite] for column in self))

    @property
    def lowest_at(self) -> int:
        return int(self.iteration[np.nanargmin(self.values)])


class History:
    """`history[name]` is a column of the record or a figure derived from them."""

    def __init__(self, record: Record) -> None:
        self.count = count = record.iteration_count
        names = [*_COLUMNS[3:], *_DERIVED]
        kept = {name: [np.empty((3, 0))] for name in names}
        rows = record.query(f"SELECT {', '.join(_COLUMNS)} FROM iterations ORDER BY iteration")
        while batch := list(islice(rows, _CHUNK_ROWS)):
            chunk = dict(zip(_COLUMNS, np.array(batch, dtype=float).T.copy(), strict=True))
            stretches = math.ceil(STRETCHES * len(batch) / count)
            for name in names:
                values = _DERIVED[name](chunk) if name in _DERIVED else chunk[name]
                at = thinned(values, stretches)
                kept[name].append(np.array([chunk["iteration"][at], chunk["time_s"][at], values[at]]))
        self._series = {name: Series(*np.concatenate(parts, axis=1)) for name, parts in kept.items()}

    def __getitem__(self, name: str) -> Series:
        return self._series[name]

    def has(self, name: str) -> bool:
        return bool(np.isfinite(self[name].values).any())

    @property
    def thinning(self) -> str:
        """A sentence for a chart's note, if it needs one."""
        if self.count <= 2 * STRETCHES:
            return ""
        return (
            f"Thinned: of about every {math.ceil(self.count / STRETCHES):,} iterations, "
            "the lowest and the highest are drawn."
        )

    def over_time(self, label: str, name: str, look: Style) -> Trace:
        series = self[name]
        return line(label, series.time_s, series.values, look, steps=True, **_hover(series))

    def by_iteration(self, label: str, name: str, look: Style) -> Trace:
        series = self[name]
        return line(label, series.iteration, series.values, look)

    def marks(self, label: str, name: str, look: Style = FAILURE, *, timed: bool = False) -> list[Trace]:
        """A mark for each value that there is, or no trace at all."""
        series = self[name].known
        if not len(series.values):
            return []
        if timed:
            return [points(label, series.time_s, series.values, look, size=7, **_hover(series))]
        return [points(label, series.iteration, series.values, look, size=7)]


def time_axis() -> dict[str, Any]:
    return axis("Simulated time (s)")


def iteration_axis(count: int) -> dict[str, Any]:
    return axis("Iteration", dtick=1 if count < 10 else None)


def _hover(series: Series) -> dict[str, Any]:
    return {
        "customdata": series.iteration.astype(int),
        "hovertemplate": "%{y:,.6~g} at %{x:,.3~f} s, iteration %{customdata:,}",
    }
