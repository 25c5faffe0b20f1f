"""The worst events over the category's regions and trip curve, and each round trip against its budget."""

import math
from itertools import groupby
from typing import Any

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.compliance import Region, Rules, Side
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU
from hil_rig.record.reader import Record
from hil_rig.record.schema import Row
from hil_rig.record.summary import Summary
from hil_rig.record.wording import NO_BUDGET_NEEDED, TOO_SLOW
from hil_rig.report.blocks import ABSENT, Block, Mark, Table, Text, allowance, counted, number
from hil_rig.report.charts import FAILURE, GUIDE, LIMIT, SERIES, Chart, Trace, axis, line, log_axis, style
from hil_rig.report.series import History, iteration_axis

# Why an event is among the worst: which events may be, and the order that puts the worst of them first.
_WORST = {
    "first trip": ("trip_element != ''", "iteration"),
    "least margin": ("answered AND budget_ms < 9e999", "budget_ms - round_trip_ms"),
    "lowest": ("1", "sag_pu"),
    "longest": ("1", "sag_ms DESC"),
}
FILLS = {
    "continuous operation": "#e7f4eb",
    "mandatory operation": "#e4eef8",
    "permissive operation": "#fcf2d9",
    "momentary cessation": "#efe9f6",
    "cease to energize": "#eef0f2",
    "no ride-through": "#eef0f2",
}
_TOP_PU = 1.3


def ride_through(record: Record, summary: Summary, history: History) -> list[Block]:
    if summary.failed["trip"] is None:
        return []
    rules, blocks = record.scenario.rules, list[Block]()
    if worst := _worst_events(record):
        events = [record.row(iteration) for iteration in worst]
        blocks += [_chart(events, rules), _table(events, worst)]
    else:
        blocks.append(
            Text(
                f"Wherever it was checked, every generator's voltage stayed in continuous operation "
                f"({CONTINUOUS_MIN_PU:g} to {CONTINUOUS_MAX_PU:g} pu), so no voltage timer started."
            )
        )
    if summary.iterations > 1 and summary.budget_ms not in (None, math.inf):
        blocks.append(_budgets(record, history, summary.unanswered))
    return blocks


def _worst_events(record: Record) -> dict[int, list[str]]:
    worst: dict[int, list[str]] = {}
    for why, (among, order) in _WORST.items():
        sql = f"SELECT iteration FROM iterations WHERE sag_ms > 0 AND {among} ORDER BY {order}, iteration LIMIT 1"
        if found := record.one(sql):
            worst.setdefault(found[0], []).append(why)
    return worst


def _table(events: list[Row], reasons: dict[int, list[str]]) -> Table:
    rows = [
        (
            f"{event.iteration:,}",
            ", ".join(reasons[event.iteration]) if len(events) > 1 else "the worst",
            number(event.sag_pu, 3),
            number(event.sag_ms, 1),
            number(event.round_trip_ms, 1) if event.answered else "no reply",
            allowance(event.budget_ms, event.budget_is_lower_bound),
            allowance(event.budget_ms - event.round_trip_ms, event.budget_is_lower_bound)
            if event.answered
            else ABSENT,
            event.region,
            Mark(f"{event.trip_element} tripped", "fail") if event.trip_element else Mark("no trip", "pass"),
        )
        for event in events
    ]
    header = (
        "Iteration", "Event", "Lowest (pu)", "Lasted (ms)", "Round trip (ms)", "Budget (ms)", "Margin (ms)",
        "Region", "Outcome",
    )  # fmt: skip
    return Table("Worst events", header, rows, range(2, 7), stacked=True)


def _excursion(event: Row) -> tuple[Floats, float]:
    """The trace's columns from the moment that the voltage left continuous operation, and when it last was out."""
    rows = np.frombuffer(event.trace, "<f8").reshape(-1, 3)
    abnormal = np.flatnonzero((rows[:-1, 1] < CONTINUOUS_MIN_PU) | (rows[:-1, 2] > CONTINUOUS_MAX_PU))
    rows = rows - (rows[abnormal[0], 0], 0, 0)
    return rows[abnormal[0] :].T, float(rows[abnormal[-1] + 1, 0])


def _chart(events: list[Row], rules: Rules) -> Chart:
    excursions = [_excursion(event) for event in events]
    ends_s = [end_s for _, end_s in excursions]
    first_s = min(0.01, max(min(ends_s) / 4, 1e-4))
    last_s = max(5 * rules.longest_clearing_ns / 1e9, 1.5 * max(ends_s))
    top_pu = max(_TOP_PU, *(1.05 * columns[2].max() for columns, _ in excursions))

    traces = [_region(region, first_s, last_s, top_pu) for region in rules.regions]
    traces += _trip_curves(rules, last_s, top_pu)
    for place, (event, ((time_s, low_pu, high_pu), _)) in enumerate(zip(events, excursions, strict=True)):
        name = f"iteration {event.iteration:,}"
        sides = [low_pu] if low_pu.min() < CONTINUOUS_MIN_PU else []
        if high_pu.max() > CONTINUOUS_MAX_PU:
            sides.append(high_pu)
        for side, v_pu in enumerate(sides):
            trace = line(
                name, np.maximum(time_s, first_s), v_pu, style(place), steps=True, mode="lines",
                legendgroup=name, showlegend=not side, hovertemplate="%{y:.3f} pu at %{x:,.4~f} s",
            )  # fmt: skip
            trace["line"]["width"] = 2.6
            traces.append(trace)
    return Chart(
        f"Worst events against {rules.name}",
        traces,
        log_axis("Time since the voltage left continuous operation (s)", first_s, last_s, room=0.0),
        axis("Generator voltage (pu)", span=(0, top_pu), showgrid=False),
        "A generator shall trip once its voltage reaches the hatched area. Each region is drawn for its minimum "
        "ride-through time; beyond that a generator may trip. Timers carry over from one event to the next, so "
        "an event can trip sooner than its own line shows.",
        height_px=420,
        layout={"annotations": _labels(rules, top_pu)},
    )


def _region(region: Region, first_s: float, last_s: float, top_pu: float) -> Trace:
    low_pu, high_pu = region.low_pu, min(region.high_pu, top_pu)
    # Where no ride-through is asked for, the region lasts.
    edge_pu = np.linspace(low_pu, high_pu, 8).tolist()
    edge_s = [min(region.ride_through_at(v_pu) or last_s, last_s) for v_pu in edge_pu]
    return _area(region.name, [first_s, *edge_s, first_s], [low_pu, *edge_pu, high_pu]) | {
        "fillcolor": FILLS[region.name],
        "line": {"color": "#c9d0d8", "width": 0.7},
    }


def _area(name: str, x: list[float], y: list[float]) -> Trace:
    return {
        "type": "scatter", "mode": "lines", "name": name, "x": x, "y": y,
        "fill": "toself", "hoverinfo": "skip", "showlegend": False,
    }  # fmt: skip


def _trip_curves(rules: Rules, last_s: float, top_pu: float) -> list[Trace]:
    curves = []
    for below, edge_pu, furthest in ((True, 0.0, max), (False, top_pu, min)):
        elements = [element for element in rules.elements if (element.side is Side.BELOW) == below]
        x, y, reach_pu = [], [], edge_pu
        for element in sorted(elements, key=lambda element: element.clearing_s):
            x += [element.clearing_s] * 2
            y += [reach_pu, reach_pu := furthest(reach_pu, element.threshold_pu)]
        # Past the chart's edge, so that only the curve itself is outlined.
        curves.append(
            _area("shall trip", [*x, 2 * last_s, 2 * last_s], [*y, reach_pu, edge_pu])
            | {
                "line": {"color": FAILURE.colour, "width": 1.6},
                "fillpattern": {"shape": "/", "bgcolor": "#fdf0ee", "fgcolor": "#e9b9b4", "solidity": 0.15},
                "showlegend": below,
                "legendgroup": "trip",
            }
        )
    return curves


def _labels(rules: Rules, top_pu: float) -> list[dict[str, Any]]:
    common = {"showarrow": False, "xanchor": "left", "borderpad": 2}
    labels = []
    for name, run in groupby(rules.regions, lambda region: region.name):
        regions = list(run)
        # At the top of the band, since a healthy voltage runs along the middle of continuous operation.
        high_pu = min(regions[-1].high_pu, top_pu)
        labels.append(
            common
            | {"text": name, "xref": "paper", "x": 0.004, "y": high_pu, "yanchor": "top"}
            | {"font": {"size": 11, "color": "#55606e"}}
        )
    for element in rules.elements:
        labels.append(
            common
            | {"text": element.name, "x": math.log10(element.clearing_s), "y": element.threshold_pu}
            | {"xshift": 2, "yanchor": "top" if element.side is Side.BELOW else "bottom"}
            | {"hovertext": f"{element.side.value} {element.threshold_pu:g} pu for {element.clearing_s:g} s"}
            | {"font": {"size": 11, "color": FAILURE.colour, "weight": 700}}
        )
    return labels


def _budgets(record: Record, history: History, unanswered: int) -> Chart:
    endless, none = record.one("SELECT sum(budget_ms = 9e999), sum(budget_ms <= 0) FROM iterations")
    notes = [
        "The budget is the longest round trip that would have tripped no generator, and broken none of the [limits]."
    ]
    if endless:
        notes.append(f"In {counted(endless, 'iteration')} {NO_BUDGET_NEEDED}, so no budget is drawn.")
    if unanswered:
        notes.append("Where no valid reply came, the round trip is how long the plant waited.")
    if none:
        notes.append(f"In {counted(none, 'iteration')} {TOO_SLOW}.")
    return Chart(
        "Each round trip against its budget",
        [
            history.by_iteration("round trip", "round_trip_ms", SERIES[0]),
            *history.marks("budget", "positive_budget_ms", LIMIT),
            *history.marks("over budget", "over_budget_ms", GUIDE._replace(colour=FAILURE.colour)),
            *history.marks("tripped", "failed_trip"),
        ],
        iteration_axis(history.count),
        log_axis("Time (ms)", history["round_trip_ms"].values, history["positive_budget_ms"].values),
        " ".join([*notes, history.thinning]),
        height_px=270,
        layout={"showlegend": True},
    )
