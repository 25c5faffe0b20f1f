"""How long GRA and the solver take."""

import pandas as pd

from hil_rig.report.blocks import Section, Table, Text
from hil_rig.report.charts import Chart, axis
from hil_rig.studies import paper
from hil_rig.studies.pages import parts
from hil_rig.studies.pages.parts import StudyPage, mean_lines, paper_time_cell, time_cell, time_chart
from hil_rig.studies.results import means


def findings(table: pd.DataFrame) -> StudyPage:
    summary = means(table, ["decide_ms", "utility"])
    rows = []
    for customers in summary["customers"].unique().tolist():
        at_size = summary[summary["customers"] == customers]
        rows.append(
            [
                f"{customers:,}",
                time_cell(at_size, "gra"),
                paper_time_cell(paper.TIMING_MS, "gra", customers),
                time_cell(at_size, "gra-plus"),
                time_cell(at_size, "exact"),
                paper_time_cell(paper.TIMING_MS, "exact", customers),
                f"{at_size['unproven'].max():,}",
            ]
        )
    header = ["Customers", "gra", "Paper's gra", "gra-plus", "exact", "Paper's exact", "Unproven"]
    note = (
        "Means with 95% confidence intervals, of one call on fresh bids. Where everyone fits, exact needs no "
        "solver. A time marked ≥ includes instances that the solver left unproven."
    )
    alone = [
        Chart(
            f"Time of {name}",
            mean_lines(summary[summary["algorithm"] == name], "decide_ms"),
            parts.CUSTOMERS,
            axis("Time (ms)", rangemode="tozero"),
            half=True,
        )
        for name in ("gra", "exact")
    ]
    return StudyPage(
        f"At {rows[-1][0]} customers GRA takes {rows[-1][1]} ms, and the exact solver {rows[-1][4]} ms.",
        ["The paper's times are from another machine, and its solver is Gurobi where ours is SCIP."],
        Table("Time of one decision, in ms", header, rows, range(1, 7), note, stacked=True),
        [
            Section(
                "Running time",
                [Text(parts.INTERVALS), time_chart("Ours and the paper's", summary, paper.TIMING_MS), *alone],
            )
        ],
        parts.TIMED,
        summary,
        {"paper": {"decide_ms": paper.TIMING_MS}},
    )
