"""A study's decisions as one table, and their means.

Where the solver proved nothing, the optimum lies between the best utility that any algorithm found and the
solver's bound. So a ratio has two ends: `ratio_low`, to the bound, and `ratio_high`, to the best found.
"""

import math
from collections.abc import Sequence
from functools import cache

import msgspec
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hil_rig.studies.schema import Done

INSTANCE = ["case", "customers", "repeat"]
CONFIDENCE = 0.95


def decisions(done: Sequence[Done]) -> pd.DataFrame:
    """A row a decision; in the dynamic study, for each event that it holds for. `task` counts the tasks."""
    records = []
    for number, finished in enumerate(done, 1):
        task = finished.task
        where = {"task": number, "case": task.case, "customers": task.customers, "repeat": task.repeat}
        spans = [{"time_s": time_s, "until_s": until_s} for time_s, until_s in task.spans_s] or [{}]
        records += [
            where | span | msgspec.structs.asdict(row) | {"host": finished.host}
            for span in spans
            for row in finished.rows
        ]
    table = pd.DataFrame(records)
    # A figure that is missing in every row has no type of its own.
    table = table.astype({name: float for name in table.columns if table[name].isna().all()})
    return _with_ratios(table) if table["bound"].notna().any() else table


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    task = table["task"]
    # An answer that does not fit its feeder says nothing about the optimum.
    best = table["utility"].where(table["failed"] == "", 0.0).groupby(task).transform("max")
    bound = table["bound"].groupby(task).transform("max").clip(lower=best)
    return table.assign(
        proven=(table["status"] == "optimal").groupby(task).transform("any"),
        best_found=best,
        bound=bound,
        ratio_low=ratio(table["utility"], bound),
        ratio_high=ratio(table["utility"], best),
    )


def ratio(utility: "pd.Series[float]", optimum: "pd.Series[float]") -> "pd.Series[float]":
    """Where nobody can be served, serving nobody is all that can be asked."""
    return (utility / optimum).where(optimum > 0, 1.0)


def unproven(table: pd.DataFrame) -> int:
    """How many of these rows' instances have no proven optimum."""
    return int(table.loc[~table["proven"], "task"].nunique()) if "proven" in table else 0


def means(samples: pd.DataFrame, figures: Sequence[str]) -> pd.DataFrame:
    """For each case, size and algorithm: each figure's mean, and in `<figure>_ci95` its interval's half width."""
    rows = []
    for (case, customers, algorithm), group in samples.groupby(
        ["case", "customers", "algorithm"], sort=False
    ):
        row = {"case": case, "customers": customers, "algorithm": algorithm, "samples": len(group)}
        if "proven" in group:
            row["unproven"] = int((~group["proven"]).sum())
        for figure in figures:
            row[figure], row[f"{figure}_ci95"] = group[figure].mean(skipna=False), half_width(group[figure])
        rows.append(row)
    return pd.DataFrame(rows)


def half_width(samples: ArrayLike) -> float:
    """Half of the mean's 95% confidence interval, by Student's t. NaN for a missing sample, or fewer than two."""
    values = np.asarray(samples, float)
    if len(values) < 2:
        return math.nan
    return t_value(len(values) - 1) * float(values.std(ddof=1)) / math.sqrt(len(values))


@cache
def t_value(freedom: int) -> float:
    low, high = 0.0, math.pi / 2
    for _ in range(55):
        angle = (low + high) / 2
        low, high = (angle, high) if _within(angle, freedom) < CONFIDENCE else (low, angle)
    return math.sqrt(freedom) * math.tan(low)


def _within(angle: float, freedom: int) -> float:
    """The chance that |T| is below sqrt(freedom) tan(angle). For whole degrees of freedom it is a finite series."""
    odd, cosine = freedom % 2, math.cos(angle)
    total, term = 0.0, cosine if odd else 1.0
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cosine * cosine * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return (angle + total) * 2 / math.pi if odd else total
