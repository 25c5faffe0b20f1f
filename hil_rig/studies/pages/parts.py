"""What the five pages share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hil_rig.report.blocks import ABSENT, Section, Table, number
from hil_rig.report.charts import LIMIT, SERIES, Chart, Trace, axis, line, log_axis, points
from hil_rig.studies.results import INSTANCE

SOLVERS = ("exact", "opf")
CUSTOMERS = axis("Customers", tickformat=",")
LOOKS = {
    "gra": SERIES[0],
    "gua": SERIES[1],
    "gda": SERIES[2],
    "gra-pf": SERIES[1],
    "gra-plus": SERIES[3],
    "exact": SERIES[5],
    "opf": SERIES[5],
}
CASE_NAMES = {
    "CR": "CR: correlated, residential",
    "UR": "UR: uncorrelated, residential",
    "CM": "CM: correlated, mixed",
    "UM": "UM: uncorrelated, mixed",
}
DECISION = ["algorithm", "status", "capacity_kva", "utility", "served"]
RATIO = ["proven", "best_found", "bound", "ratio_low", "ratio_high"]
TIMED = [*INSTANCE, *DECISION, *RATIO, "decide_ms"]

INTERVALS = "Each point is a mean, with its 95% confidence interval where there are two samples or more."
TO_THE_BOUND = "The ratio is to the optimum, or to the solver's bound where that is unproven."
TWO_ENDS = (
    "Where an optimum is unproven, a range runs from the ratio to the solver's bound to the ratio to the best "
    "set found."
)


@dataclass(frozen=True)
class StudyPage:
    headline: str
    lines: Sequence[str]
    # Ours beside the paper's, in plain text: the terminal shows it too.
    table: Table
    sections: Sequence[Section]
    # The columns of results.csv, and summary.csv.
    columns: Sequence[str]
    means: pd.DataFrame
    # For `--json`.
    figures: dict[str, Any]
    # Whether the closed loop failed a verdict.
    failed: bool = False


def ratio_text(low: float, high: float) -> str:
    """Rounded down, so that only an optimum reads 1. The allowance is for the order of a sum."""
    ends = (f"{math.floor(end * 1e4 + 1e-6) / 1e4:.4f}" for end in (low, high))
    return " to ".join(dict.fromkeys(ends))


def give_or_take(mean: float, half: float, digits: int) -> str:
    return number(mean, digits) + ("" if math.isnan(half) else f" ± {number(half, digits)}")


def milliseconds(mean: float, half: float = math.nan) -> str:
    return give_or_take(mean, half, 3 if mean < 1 else 1 if mean < 100 else 0)


def mean_lines(means: pd.DataFrame, figure: str) -> list[Trace]:
    """A line an algorithm, against the number of customers."""
    traces = []
    for name, rows in means.groupby("algorithm", sort=False):
        look = LOOKS[str(name)]
        bars = {"array": rows[f"{figure}_ci95"].fillna(0).to_numpy(), "thickness": 1, "width": 3}
        x, y = rows["customers"].to_numpy(), rows[figure].to_numpy()
        traces.append(line(str(name), x, y, look, error_y=bars | {"color": look.colour}))
    return traces


def ratio_axis(traces: Sequence[Trace]) -> dict[str, Any]:
    """Plotly cannot draw its own range for ratios that differ from 1 by rounding alone."""
    ends = [
        trace["y"] + sign * trace.get("error_y", {}).get("array", 0) for trace in traces for sign in (-1, 1)
    ]
    return axis("Ratio", including=[0.9999, 1.0, *(end.clip(min=0) for end in ends)])


def ratio_charts(means: pd.DataFrame) -> list[Chart]:
    charts = []
    for case, rows in means[~means["algorithm"].isin(SOLVERS)].groupby("case", sort=False):
        traces = mean_lines(rows, "ratio_low")
        charts.append(
            Chart(f"Ratio, {CASE_NAMES[str(case)]}", traces, CUSTOMERS, ratio_axis(traces), half=True)
        )
    return charts


def utility_charts(means: pd.DataFrame) -> list[Chart]:
    y_axis = axis("Utility", rangemode="tozero")
    return [
        Chart(f"Utility, {CASE_NAMES[str(case)]}", mean_lines(rows, "utility"), CUSTOMERS, y_axis, half=True)
        for case, rows in means.groupby("case", sort=False)
    ]


def time_chart(
    title: str, means: pd.DataFrame, paper_ms: Mapping[str, Mapping[int, float]], half: bool = False
) -> Chart:
    traces = mean_lines(means, "decide_ms")
    for name, times_ms in paper_ms.items():
        look = LOOKS[name]._replace(symbol=f"{LOOKS[name].symbol}-open")
        traces.append(points(f"paper's {name}", [*times_ms], [*times_ms.values()], look, size=10))
    # Where a solver was stopped, its mean is too low, and the chart must say so itself.
    cut = means[means["algorithm"].isin(SOLVERS) & (means["unproven"] > 0)]
    if len(cut):
        x, y = cut["customers"].to_numpy(), cut["decide_ms"].to_numpy()
        traces.append(points("some unproven", x, y, LIMIT._replace(symbol="x-thin-open"), size=12))
    y_axis = log_axis("Time (ms)", *(trace["y"] for trace in traces))
    return Chart(title, traces, CUSTOMERS, y_axis, half=half, height_px=380)


def time_cell(means: pd.DataFrame, algorithm: str) -> str:
    """`means` is of one case and size."""
    row = means[means["algorithm"] == algorithm].iloc[0]
    stopped = algorithm in SOLVERS and row["unproven"]
    return ("≥ " if stopped else "") + milliseconds(row["decide_ms"], row["decide_ms_ci95"])


def paper_time_cell(paper_ms: Mapping[str, Mapping[int, float]], algorithm: str, customers: int) -> str:
    time_ms = paper_ms[algorithm].get(customers)
    return ABSENT if time_ms is None else number(time_ms)


def worst_ratios(table: pd.DataFrame) -> dict[str, dict[str, dict[str, float]]]:
    """By algorithm and case. The worst true ratio lies between `low` and `high`."""
    worst: dict[str, dict[str, dict[str, float]]] = {}
    for (algorithm, case), rows in table.groupby(["algorithm", "case"], sort=False):
        ends = {"low": float(rows["ratio_low"].min()), "high": float(rows["ratio_high"].min())}
        worst.setdefault(str(algorithm), {})[str(case)] = ends
    return worst
