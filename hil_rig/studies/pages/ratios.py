"""How near each algorithm comes to the optimum: the paper's Table I and its two figures."""

import pandas as pd

from hil_rig.report.blocks import ABSENT, Section, Table, Text, counted
from hil_rig.studies import paper
from hil_rig.studies.pages import parts
from hil_rig.studies.pages.parts import StudyPage, ratio_text, worst_ratios
from hil_rig.studies.results import INSTANCE, means, unproven

# A worst case is a matter of luck, so a smaller difference from the paper is not remarked on.
_NOTABLE = 0.03


def findings(table: pd.DataFrame) -> StudyPage:
    worst = worst_ratios(table[table["algorithm"] != "exact"])
    summary = means(table, ["utility", "ratio_low", "ratio_high"])
    rows, above, below = [], [], []
    for algorithm, cases in worst.items():
        for case, ends in cases.items():
            theirs = paper.WORST_RATIO.get(algorithm, {}).get(case)
            rows.append(
                [
                    algorithm,
                    case,
                    ratio_text(**ends),
                    ABSENT if theirs is None else f"{theirs:.3f}",
                    f"{unproven(table[table['case'] == case]):,}",
                ]
            )
            if theirs is not None and ends["low"] > theirs + _NOTABLE:
                above.append(f"{algorithm} on {case}")
            if theirs is not None and ends["high"] < theirs - _NOTABLE:
                below.append(f"{algorithm} on {case}")
    each = table["task"].nunique() // table["case"].nunique()
    gra = table[table["algorithm"] == "gra"]
    lines = [
        f"More than {_NOTABLE} {side} the paper's worst: {', '.join(found)}."
        for side, found in (("above", above), ("below", below))
        if found
    ]
    note = f"The worst of {counted(each, 'instance')} a case; the paper's is of {paper.INSTANCES}."
    if each < paper.INSTANCES:
        note += " The worst of fewer tends to be higher."
    if unproven(table):
        note += f" {parts.TWO_ENDS}"
    return StudyPage(
        f"GRA's worst ratio to the optimum is {ratio_text(gra['ratio_low'].min(), gra['ratio_high'].min())}. "
        f"The paper's is {min(paper.WORST_RATIO['gra'].values())}, and its guarantee {paper.GUARANTEE}.",
        lines,
        Table(
            "Worst ratio to the optimum",
            ["Algorithm", "Case", "Ours", "Paper", "Unproven"],
            rows,
            (2, 3, 4),
            note,
        ),
        [
            Section(
                "Mean ratio",
                [
                    Text(f"{parts.INTERVALS} {parts.TO_THE_BOUND}"),
                    *parts.ratio_charts(summary),
                ],
            ),
            Section(
                "Mean utility",
                [
                    Text(
                        "Where an optimum is unproven, exact shows the solver's best set. Lines may lie on one another."
                    ),
                    *parts.utility_charts(summary),
                ],
            ),
        ],
        [*INSTANCE, *parts.DECISION, *parts.RATIO],
        summary,
        {"worst_ratio": worst, "paper": {"worst_ratio": paper.WORST_RATIO}},
    )
