"""The units through the worst event, and through the whole run: frequency, voltage and power against time."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.compliance import Rules, Side
from hil_rig.record.motion import Motion, motions, unpacked
from hil_rig.record.reader import Record
from hil_rig.record.schema import Row
from hil_rig.report.blocks import Block, number
from hil_rig.report.charts import (
    FAILURE,
    GUIDE,
    LEGEND,
    LIMIT,
    Chart,
    Style,
    Trace,
    axis,
    level,
    line,
    style,
    thinned,
)
from hil_rig.report.sections.ride_through import FILLS

_WORST = (
    "SELECT iteration FROM iterations WHERE motion != x'' AND nadir_hz NOT NULL "
    "ORDER BY trip_time_s NULLS LAST, edge_motion = x'', budget_ms NULLS LAST, NOT stressed, nadir_hz LIMIT 1"
)
_MOST_ITERATIONS = 50
_LEAST_SHOWN_S = 1.0


def motion(record: Record) -> list[Block]:
    if not (record.header.units and (found := record.one(_WORST))):
        return []
    blocks = _event_charts(record, record.row(*found))
    if 1 < record.one("SELECT sum(NOT cascade) FROM iterations")[0] <= _MOST_ITERATIONS:
        whole = _joined(list(motions(record)))
        time = axis("Time (s)", span=(0, float(whole.time_s[-1])))
        f_hz = np.where(whole.frequency_hz > 0, whole.frequency_hz, np.nan)
        charts = [("Frequency over the run", _lines(["island"], whole, f_hz[:, None]), "Hz")]
        if whole.kw.any():
            charts.append(("Power over the run", _lines(record.header.units, whole, whole.kw), "kW"))
        for title, traces, unit in charts:
            blocks.append(Chart(title, traces, time, axis(unit), half=True, height_px=260, layout=LEGEND))
    return blocks


def _event_charts(record: Record, event: Row) -> list[Block]:
    names, nominal_hz, rules = record.header.units, record.header.nominal_hz, record.scenario.rules
    run = _with_its_cascade(record, event)
    edge = unpacked(event.edge_motion, len(names)) if event.edge_motion else None
    marks = _marks(event, record.breaker_times_ms[-1])
    edge_s = (event.detect_ms + event.budget_ms + record.breaker_times_ms[-1]) / 1e3 if edge else 0.0
    end_s = max(_LEAST_SHOWN_S, 1.5 * marks[-1][0], 2 * edge_s, _recovered_s(run))
    time = axis("Time since the event (s)", span=(-0.04 * end_s, end_s))
    on = run.f_hz > 0

    frequency = _lines(names, run, np.where(on, run.f_hz, np.nan))
    voltage = _lines(names, run, np.where(on, run.v_pu, np.nan))
    notes = [f"Lowest: {event.nadir_hz:.2f} Hz."]
    if not math.isnan(event.rocof_hz_s):
        limit = f"; a generator must ride through {rules.rocof_hz_s:g} Hz/s"
        notes.append(
            f"Over the first 100 ms: {event.rocof_hz_s:+.1f} Hz/s{limit if rules.rocof_hz_s < math.inf else ''}."
        )
    if edge:
        name, first = f"at the budget, {number(event.budget_ms, 0, 'ms')}", (edge.f_hz > 0).argmax(axis=1)
        frequency.append(line(name, edge.time_s, edge.frequency_hz, LIMIT, mode="lines"))
        voltage.append(line(name, edge.time_s, edge.v_pu[np.arange(len(first)), first], LIMIT, mode="lines"))
        beyond = (
            "a later decision was not tried"
            if event.budget_is_lower_bound
            else f"any later, and it fails on {event.budget_element}"
        )
        notes.append(f"The black dashes are the same event with all of its budget used: {beyond}.")
    notes.append(
        "The bands are the standard's regions. Past a red line for the time shown, a generator shall trip."
    )
    title = f"iteration {event.iteration:,}" + (f": {event.story}" if event.story else "")
    upright = _uprights(marks, end_s)
    bare = [{key: value for key, value in shape.items() if key != "label"} for shape in upright]
    charts: list[Block] = [
        _over_regions(
            f"Frequency in {title}", frequency, time, rules.frequency, nominal_hz, upright, " ".join(notes)
        ),
        _over_regions("Voltage at each unit", voltage, time, rules, 1.0, bare, ""),
    ]
    if run.kw.any():
        power = _lines(names, run, run.kw)
        layout = {"shapes": bare, **LEGEND}
        charts.append(
            Chart("Power of each unit", power, time, axis("kW", rangemode="tozero"), half=True, layout=layout)
        )
    return charts


def _with_its_cascade(record: Record, event: Row) -> Motion:
    """From just before the event."""
    units, pieces = len(record.header.units), list[Motion]()
    sql = "SELECT time_s, cascade, motion FROM iterations WHERE iteration >= ? ORDER BY iteration"
    for time_s, cascade, blob in record.query(sql, [event.iteration]):
        if pieces and not (cascade and blob):
            break
        piece = unpacked(blob, units)
        pieces.append(piece._replace(time_s=piece.time_s + time_s - event.time_s))
    before = record.one("SELECT motion FROM iterations WHERE iteration = ?", [event.iteration - 1])
    if before and before[0]:
        piece = unpacked(before[0], units)
        pieces.insert(0, piece._replace(time_s=piece.time_s - piece.time_s[-1]))
    elif not before and record.header.start_motion:
        pieces.insert(0, Motion.steady(record.header.start_motion, -1e3, 0.0))
    return _joined(pieces)


def _joined(pieces: Sequence[Motion]) -> Motion:
    return Motion(*map(np.concatenate, zip(*pieces, strict=True)))


def _recovered_s(run: Motion) -> float:
    """When the frequency was last more than a tenth of its swing from where it ends."""
    f_hz = run.frequency_hz[run.time_s >= 0]
    away = np.flatnonzero(np.abs(f_hz - f_hz[-1]) > max(0.1 * float(np.ptp(f_hz)), 0.01))
    return 1.2 * float(run.time_s[run.time_s >= 0][away[-1] + 1]) if len(away) else 0.0


def _marks(event: Row, breaker_ms: float) -> list[tuple[float, str, Style]]:
    """Each instant since the event, with its label."""
    marks = []
    if not math.isnan(event.reaction_ms):
        marks += [
            (event.reaction_ms / 1e3, "first order", GUIDE),
            (event.contacts_ms / 1e3, "breakers", GUIDE),
        ]
    elif event.answered and math.isnan(
        event.excess_shed_kw
    ):  # Only a controller that watches has that figure.
        decided_ms = event.detect_ms + event.round_trip_ms
        marks.append((decided_ms / 1e3, "decision", GUIDE))
        marks.append(((decided_ms + event.switch_ms + breaker_ms) / 1e3, "breakers", GUIDE))
    if not math.isnan(event.trip_time_s):
        marks.append((event.trip_time_s - event.time_s, f"trip: {event.trip_element}", FAILURE))
    return [(0.0, "event", GUIDE)] + [
        (time_s, f"{name}, {number(1e3 * time_s, 0 if time_s > 0.01 else 1, 'ms')}", look)
        for time_s, name, look in sorted(marks, key=lambda mark: mark[0])
    ]


def _uprights(marks: list[tuple[float, str, Style]], end_s: float) -> list[dict[str, Any]]:
    """Each label is a line lower than the one before, since they can lie milliseconds apart."""
    return [
        level(
            "\n" * place + f" {text}",
            time_s,
            look,
            upright=True,
            side="right" if time_s < 0.85 * end_s else "left",
        )
        for place, (time_s, text, look) in enumerate(marks)
    ]


def _lines(names: Sequence[str], run: Motion, columns: Floats) -> list[Trace]:
    traces = []
    for place, (name, values) in enumerate(zip(names, columns.T, strict=True)):
        kept = thinned(values)
        if np.isfinite(values).any():
            traces.append(line(name, run.time_s[kept], values[kept].round(4), style(place), mode="lines"))
            traces[-1]["line"]["width"] = 2.2
    return traces


def _over_regions(
    title: str,
    traces: list[Trace],
    time: dict[str, Any],
    rules: Rules,
    base: float,
    marks: list[dict[str, Any]],
    note: str,
) -> Chart:
    """`base` is the nominal frequency, or 1 for a voltage."""
    wide = base != 1
    values = np.concatenate([np.asarray(trace["y"], dtype=float) for trace in traces])
    least_pu, most_pu = rules.continuous_pu
    if wide:
        least_pu = min(element.threshold_pu for element in rules.elements)
    low, high = min(np.nanmin(values), base * least_pu), max(np.nanmax(values), base * most_pu)
    room_above = 0.06 if high > base * most_pu or not wide else 0.0
    low, high = low - 0.08 * (high - low), high + room_above * (high - low)
    shapes: list[dict[str, Any]] = []
    for name, group in groupby(rules.regions, lambda region: region.name):
        regions = list(group)
        bottom, top = max(base * regions[0].low_pu, low), min(base * regions[-1].high_pu, high)
        label = {"text": name, "textposition": "bottom right", "font": {"size": 11, "color": "#55606e"}}
        band = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "y0": bottom, "y1": top, "layer": "below"}
        if bottom < top:
            roomy = top - bottom > 0.12 * (high - low)
            shapes.append(
                band | {"fillcolor": FILLS[name], "line": {"width": 0}} | ({"label": label} if roomy else {})
            )
    for element in rules.elements:
        if low < (at := base * element.threshold_pu) < high - 1e-9:
            shape = level(f"{element.name}, {element.clearing_s:g} s", at, FAILURE._replace(dash="dot"))
            shape["label"] |= {
                "textposition": "start",
                "yanchor": "top" if element.side is Side.BELOW else "bottom",
            }
            shape["label"]["font"]["color"] = FAILURE.colour
            shapes.append(shape)
    return Chart(
        title, traces, time, axis("Frequency (Hz)" if wide else "pu", span=(low, high), showgrid=False), note,
        half=not wide, height_px=400 if wide else 300, layout={"shapes": shapes + marks, **LEGEND},
    )  # fmt: skip
