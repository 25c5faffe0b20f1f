"""The source against its capacity, and the branches against their ratings."""

import math

from hil_rig.record.reader import Record
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Table, Text, number
from hil_rig.report.charts import GUIDE, SERIES, Chart, axis, level
from hil_rig.report.series import History, time_axis

_BRANCHES = 8


def power(record: Record, summary: Summary, history: History) -> list[Block]:
    blocks: list[Block] = []
    measured = history.has("source_kva")
    if summary.iterations > 1:
        lines = {
            "source kVA": ("source_kva", SERIES[0]),
            "source P, kW": ("source_kw", SERIES[1]),
            "source Q, kvar": ("source_kvar", SERIES[2]),
        }
        capacity = history.over_time("capacity, kVA", "capacity_kva", GUIDE._replace(dash="solid"))
        blocks.append(
            Chart(
                "Capacity and source power",
                [capacity | {"fill": "tozeroy", "fillcolor": "#8a94a126"}]
                + [history.over_time(label, *line) for label, line in lines.items() if measured],
                time_axis(),
                axis("kVA, kW, kvar", rangemode="tozero"),
                history.thinning if measured else "The plant gave no source power.",
                layout={"showlegend": True},
            )
        )
    if measured:
        blocks.append(_tightest(record, history))
        if summary.iterations > 1:
            blocks.insert(-1, _over_time("Capacity to spare", "kVA", history, "spare_kva", "capacity", 0.0))
    if summary.loading_pct is not None:
        if summary.iterations > 1:
            blocks.append(
                _over_time("Worst branch loading", "% of rating", history, "loading_pct", "rating", 100.0)
            )
        blocks.append(_branches(record))
    listed_as = "customers" if record.switched == "customer" else "in the list"
    if summary.other_load_kw or summary.other_load_kvar:
        blocks.append(
            Text(
                f"Loads that are not {listed_as} stay on: {number(summary.other_load_kw, 1, 'kW')} and "
                f"{number(summary.other_load_kvar, 1, 'kvar')}."
            )
        )
    return blocks


def _over_time(title: str, unit: str, history: History, name: str, check: str, limit: float) -> Chart:
    return Chart(
        title,
        [
            history.over_time(title.lower(), name, SERIES[0]) | {"showlegend": False},
            *history.marks("failed", f"failed_{check}", timed=True),
        ],
        time_axis(),
        axis(unit, including=(0.0, limit, history[name].values)),
        history.thinning,
        half=True,
        height_px=250,
        layout={"shapes": [level(f"at the {check}", limit)], "showlegend": True},
    )


def _tightest(record: Record, history: History) -> Table:
    spare = history["spare_kva"].known
    row = record.row(spare.lowest_at)
    figures = {
        "capacity": (None, None, row.capacity_kva),
        "reserve": (None, None, row.reserve_kva),
        "customers served" if record.switched == "customer" else "loads served": (
            row.served_kw,
            row.served_kvar,
            math.hypot(row.served_kw, row.served_kvar),
        ),
        "source": (row.source_kw, row.source_kvar, math.hypot(row.source_kw, row.source_kvar)),
        "to spare": (None, None, float(spare.values.min())),
    }
    rows = [
        (name, *("" if value is None else number(value, 2) for value in each))
        for name, each in figures.items()
    ]
    return Table(
        "Where capacity was tightest",
        (f"Iteration {row.iteration:,}", "kW", "kvar", "kVA"),
        rows,
        (1, 2, 3),
        "The reserve is held back from a controller that knows no network, for losses and other loads.",
        half=True,
    )


def _branches(record: Record) -> Table:
    found = record.query(
        "SELECT branch, max(loading_pct), iteration, count(*) FROM iterations WHERE loading_pct IS NOT NULL "
        "GROUP BY branch ORDER BY 2 DESC LIMIT ?",
        [_BRANCHES],
    )
    return Table(
        "Most loaded branches",
        ("Branch", "Highest", "In iteration", "Iterations as the worst"),
        [(branch, number(pct, 1, "%"), f"{at:,}", f"{count:,}") for branch, pct, at, count in found],
        (1, 2, 3),
        "The record keeps each iteration's worst branch, among those whose rating the model states.",
        half=True,
    )
