"""Rounds of bidding in the closed loop: the source, and the load and voltage at the feeder's end."""

import pandas as pd

from hil_rig.record.schema import CHECKS
from hil_rig.report.blocks import ABSENT, Block, Section, Table, counted, number
from hil_rig.report.charts import SERIES, Chart, Trace, axis, level, line
from hil_rig.scenario.settings import Scenario
from hil_rig.studies import paper
from hil_rig.studies.pages import parts
from hil_rig.studies.pages.parts import CASE_NAMES, StudyPage, give_or_take
from hil_rig.studies.results import means

_BAND = Scenario().v_min_pu, Scenario().v_max_pu
# Demands lag and the feeder is a chain, so its lowest voltage is that of bus 4.
_MEANS = {
    "source_kw": ("Source, kW", 0),
    "source_kvar": ("Source, kvar", 0),
    "bus4_kw": ("Bus 4 load, kW", 0),
    "bus4_kvar": ("Bus 4 load, kvar", 0),
    "v_min_pu": ("Bus 4 voltage, pu", 4),
}


def findings(table: pd.DataFrame) -> StudyPage:
    summary = means(table, ["utility", "source_kva", *_MEANS])
    runs = [rounds for _, rounds in table.groupby("task")]
    several = table["customers"].nunique() > 1
    names = [f"{run['case'].iloc[0]}" + f", {run['customers'].iloc[0]:,}" * several for run in runs]
    rows = [
        [
            "Highest source kVA",
            *(number(run["source_kva"].max(skipna=False), 1) for run in runs),
            f"under {paper.FEEDER_CAPACITY_KVA:,.0f}",
        ],
        [
            "Lowest voltage, pu",
            *(number(run["v_min_pu"].min(skipna=False), 4) for run in runs),
            "within IEEE 1547",
        ],
        [
            "Reserve, kVA",
            *(number(run["reserve_kva"].max(), 1) for run in runs),
            number(paper.RESERVE_KVA, 1),
        ],
        ["Failed rounds", *(number((run["failed"] != "").sum()) for run in runs), ABSENT],
    ]
    mean_rows = [
        [
            label,
            *(give_or_take(mean, half, digits) for mean, half in summary[[name, f"{name}_ci95"]].to_numpy()),
        ]
        for name, (label, digits) in _MEANS.items()
    ]
    failed = {check: int(table["failed"].str.contains(check).sum()) for check in CHECKS}
    lines = [
        f"The {check} check failed in {counted(count, 'round')}." for check, count in failed.items() if count
    ]
    columns = range(1, len(runs) + 2)
    note = "The paper simulates in PSCAD and gives no line lengths. This is OpenDSS, with 0.5 km sections assumed."
    return StudyPage(
        f"The source gives at most {number(table['source_kva'].max(skipna=False), 1)} of "
        f"{paper.FEEDER_CAPACITY_KVA:,.0f} kVA, and bus 4 holds at least "
        f"{number(table['v_min_pu'].min(skipna=False), 4)} pu.",
        lines,
        Table("Over all rounds", ["", *names, "Paper"], rows, columns, note),
        [
            Section(
                "Means",
                [
                    Table(
                        "Mean of the rounds",
                        ["", *names],
                        mean_rows,
                        columns,
                        "With 95% confidence intervals.",
                    )
                ],
            ),
            *(
                Section(CASE_NAMES[run["case"].iloc[0]] + name[2:], _charts(name, run))
                for name, run in zip(names, runs, strict=True)
            ),
        ],
        ["case", "customers", "round", *parts.DECISION, "reserve_kva", "source_kva", *_MEANS, "failed"],
        summary,
        {"failed": failed, "paper": {"reserve_kva": paper.RESERVE_KVA}},
        failed=any(failed.values()),
    )


def _charts(name: str, run: pd.DataFrame) -> list[Block]:
    def lines(**figures: str) -> list[Trace]:
        return [
            line(label, run["round"].to_numpy(), run[figure].to_numpy(), look)
            for (label, figure), look in zip(figures.items(), SERIES, strict=False)
        ]

    rounds = axis("Round of bidding", dtick=1 if len(run) < 8 else None)
    capacity_kva, voltages = run["capacity_kva"].iloc[0], run["v_min_pu"].to_numpy()
    return [
        Chart(
            f"Source, {name}",
            lines(kW="source_kw", kvar="source_kvar", kVA="source_kva"),
            rounds,
            axis("Power", including=[0, capacity_kva, run["source_kva"].to_numpy()]),
            layout={"shapes": [level("capacity, kVA", capacity_kva)]},
        ),
        Chart(
            f"Bus 4 load, {name}",
            lines(kW="bus4_kw", kvar="bus4_kvar"),
            rounds,
            axis("Power", rangemode="tozero"),
            half=True,
        ),
        Chart(
            f"Bus 4 voltage, {name}",
            lines(voltage="v_min_pu"),
            rounds,
            axis("Voltage (pu)", including=[1.0, voltages]),
            f"The band is {_BAND[0]:.2f} to {_BAND[1]:.2f} pu.",
            half=True,
        ),
    ]
