"""GRA against the optimum while the capacity fails and returns."""

import numpy as np
import pandas as pd

from hil_rig.report.blocks import ABSENT, Block, Section, Table, Text
from hil_rig.report.charts import GUIDE, LIMIT, Chart, Style, Trace, axis, line
from hil_rig.studies import paper
from hil_rig.studies.pages import parts
from hil_rig.studies.pages.parts import CASE_NAMES, LOOKS, StudyPage, give_or_take, ratio_text, worst_ratios
from hil_rig.studies.results import INSTANCE, means, ratio, unproven


def findings(table: pd.DataFrame) -> StudyPage:
    summary = means(_over_time(table), ["utility", "ratio_low", "ratio_high"])
    rows = []
    for mean in summary[summary["algorithm"] != "exact"].to_dict("records"):
        keys = ["case", "customers", "algorithm"]
        events = table[(table[keys] == [mean[key] for key in keys]).all(axis=1)]
        rows.append(
            [
                mean["case"],
                f"{mean['customers']:,}",
                mean["algorithm"],
                give_or_take(mean["ratio_low"], mean["ratio_low_ci95"], 5),
                ratio_text(events["ratio_low"].min(), events["ratio_high"].min()),
                f"{paper.WORST_RATIO['gra'][mean['case']]:.3f}" if mean["algorithm"] == "gra" else ABSENT,
                f"{unproven(events):,} of {events['task'].nunique():,}",
            ]
        )
    header = ["Case", "Customers", "Algorithm", "Over time", "Worst event", "Paper's worst", "Unproven"]
    note = (
        "Over time: utility summed over a history, as a ratio to the optimum's or, if unproven, its bound's; the "
        "mean of the repeats, with its 95% confidence interval. The paper's worst is its Table I, at a constant 2 MVA."
    )
    gra = table[table["algorithm"] == "gra"]
    return StudyPage(
        f"In its worst event, GRA reaches {ratio_text(gra['ratio_low'].min(), gra['ratio_high'].min())} "
        "of the optimum.",
        ["The paper gives no number here: its figure has GRA a little below the optimum in both cases."],
        Table(
            "Ratio to the optimum",
            header,
            rows,
            (1, 3, 4, 5, 6),
            f"{note} {parts.TWO_ENDS}" if unproven(table) else note,
            stacked=True,
        ),
        [Section("The first history", _first_history(table))],
        [*INSTANCE, "time_s", "until_s", *parts.DECISION, *parts.RATIO],
        summary,
        {"worst_ratio": worst_ratios(table[table["algorithm"] != "exact"])},
    )


def _over_time(table: pd.DataFrame) -> pd.DataFrame:
    """Events share their customers, so only whole histories are independent samples."""
    keys, held_s = [table[name] for name in (*INSTANCE, "algorithm")], table["until_s"] - table["time_s"]
    sums = table[["utility", "best_found", "bound"]].mul(held_s, axis=0).groupby(keys, sort=False).sum()
    return sums.assign(
        ratio_low=ratio(sums["utility"], sums["bound"]),
        ratio_high=ratio(sums["utility"], sums["best_found"]),
        utility=sums["utility"] / held_s.groupby(keys, sort=False).sum(),
        proven=table["proven"].groupby(keys, sort=False).all(),
    ).reset_index()


def _first_history(table: pd.DataFrame) -> list[Block]:
    customers = table["customers"].max()
    first = table[(table["repeat"] == 1) & (table["customers"] == customers)].sort_values("time_s")
    time = axis("Time (s)", tickformat=",")
    utilities, ratios = [], []
    for case in table["case"].unique():
        of = {str(name): rows for name, rows in first[first["case"] == case].groupby("algorithm")}
        traces = [_steps(name, of[name], "utility", LOOKS[name]) for name in ("gra", "exact")]
        if unproven(of["exact"]):
            traces.append(_steps("bound, as some are unproven", of["exact"], "bound", GUIDE))
        utilities.append(
            Chart(
                f"Utility, {CASE_NAMES[case]}", traces, time, axis("Utility", rangemode="tozero"), half=True
            )
        )
        traces = [_steps(name, of[name], "ratio_low", LOOKS[name]) for name in ("gra", "gra-plus")]
        ratios.append(Chart(f"Ratio, {CASE_NAMES[case]}", traces, time, parts.ratio_axis(traces), half=True))
    capacity = [_steps("capacity", of["gra"], "capacity_kva", LIMIT._replace(dash="solid", symbol="circle"))]
    return [
        Text(f"With {customers:,} customers. {parts.TO_THE_BOUND}"),
        Chart("Capacity", capacity, time, axis("kVA", rangemode="tozero"), height_px=220),
        *utilities,
        *ratios,
    ]


def _steps(name: str, events: pd.DataFrame, figure: str, look: Style) -> Trace:
    """The last value holds to the history's end."""
    time_s = np.append(events["time_s"], events["until_s"].iloc[-1])
    return line(
        name, time_s, np.append(events[figure], events[figure].iloc[-1]), look, steps=True, mode="lines"
    )
