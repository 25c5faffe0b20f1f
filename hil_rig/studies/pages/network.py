"""GRA, GRA with power flows, and the optimal power flow, on the four-bus feeder."""

import pandas as pd

from hil_rig.report.blocks import ABSENT, Section, Table, Text, counted, number
from hil_rig.studies import paper
from hil_rig.studies.pages import parts
from hil_rig.studies.pages.parts import StudyPage, milliseconds, ratio_text, time_chart, worst_ratios
from hil_rig.studies.results import half_width, means, unproven

(_PAPER_SIZE,) = paper.NETWORK_MS["opf"]


def findings(table: pd.DataFrame) -> StudyPage:
    summary = means(table, ["utility", "ratio_low", "ratio_high", "decide_ms"])
    customers = min(table["customers"].unique().tolist(), key=lambda size: abs(size - _PAPER_SIZE))
    rows, worst, misfits = [], {}, {}
    for name, decided in ((str(name), group) for name, group in table.groupby("algorithm", sort=False)):
        # An answer that does not fit may be worth more than the optimum.
        fitting, timed = decided[decided["failed"] == ""], decided[decided["customers"] == customers]
        misfits[name] = len(decided) - len(fitting)
        worst[name] = ratio_text(*fitting[["ratio_low", "ratio_high"]].min()) if len(fitting) else ABSENT
        stopped = "≥ " if name == "opf" and unproven(timed) else ""
        rows.append(
            [
                name,
                worst[name],
                f"{misfits[name]:,} of {len(decided):,}",
                stopped + milliseconds(timed["decide_ms"].mean(), half_width(timed["decide_ms"])),
                number(paper.NETWORK_MS[name][_PAPER_SIZE]),
            ]
        )
    header = [
        "Algorithm",
        "Worst ratio",
        "Did not fit",
        f"ms at {customers:,}",
        f"Paper's ms at {_PAPER_SIZE:,}",
    ]
    note = (
        "OpenDSS solves every answer, and the worst ratio is of those that fit. Times are means over the four "
        "cases, with 95% confidence intervals; the paper's are from another machine and solver."
    )
    if unproven(table):
        note += f" {parts.TWO_ENDS} A time marked ≥ includes such instances."
    lines = [f"As in the paper, GRA gets the capacity less {paper.RESERVE_KVA:.1f} kVA for losses."]
    lines += [
        f"{counted(count, 'answer')} of {name} did not fit the feeder."
        for name, count in misfits.items()
        if count
    ]
    times = [
        time_chart(f"Time, {parts.CASE_NAMES[str(case)]}", of_case, paper.NETWORK_MS, half=True)
        for case, of_case in summary.groupby("case", sort=False)
    ]
    about_ratios = f"{parts.TO_THE_BOUND} Means are of all answers."
    return StudyPage(
        f"The worst ratio to the optimum is {worst['gra']} for gra, and {worst['gra-pf']} for gra-pf.",
        lines,
        Table("Utility and time", header, rows, range(1, 5), note, stacked=True),
        [
            Section("Mean utility", [Text(parts.INTERVALS), *parts.utility_charts(summary)]),
            Section("Mean ratio", [Text(about_ratios), *parts.ratio_charts(summary)]),
            Section("Running time", times),
        ],
        [*parts.TIMED, "reserve_kva", "source_kva", "v_min_pu", "failed"],
        summary,
        {
            "worst_ratio": worst_ratios(table[table["failed"] == ""]),
            "did_not_fit": misfits,
            "paper": {"decide_ms": paper.NETWORK_MS},
        },
    )
