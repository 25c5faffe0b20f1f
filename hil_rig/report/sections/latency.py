"""How long the decisions took, and where the time went."""

from typing import Any

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.record.reader import Record
from hil_rig.record.schema import Header
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Share, Table, counted, number
from hil_rig.report.charts import SERIES, Chart, Style, Trace, bars, level, line, log_axis
from hil_rig.report.series import History, iteration_axis

# The wire is what is left of the round trip: both ways, the queues, and any delay that was asked for.
_STEPS = {
    "late start": "late_ms",
    "encode": "coalesce(encode_ms, 0)",
    "wire": "max(round_trip_ms - late_ms - coalesce(encode_ms, 0) - coalesce(decide_ms, 0), 0)",
    "decide": "decide_ms",
    "switch": "switch_ms",
    "solve": "solve_ms",
}
_TAIL_POINTS = 400
_BINS = 48


def percentiles(summary: Summary) -> Table:
    names = [f"{name}*" if name in summary.too_few_samples else name for name in summary.round_trip_ms]
    notes = (
        ["* Too few samples for this percentile: it is the slowest one."] if summary.too_few_samples else []
    )
    notes.append(
        f"Deadline misses: {summary.misses:,}, at most {summary.longest_miss_run:,} in a row, "
        f"{summary.unanswered:,} with no valid reply."
        if summary.misses
        else "No deadline was missed."
    )
    counts = {"overruns": summary.overruns} | summary.counters
    notes += [f"{name.replace('_', ' ').capitalize()}: {count:,}." for name, count in counts.items() if count]
    rows = [
        (name, *(number(ms, 3) for ms in row.values()))
        for name, row in summary.latencies.items()
        if row["max"]
    ]
    return Table("Percentiles (ms)", ("", *names), rows, range(1, 5), " ".join(notes), half=True)


def latency(record: Record, summary: Summary, history: History) -> list[Block]:
    blocks: list[Block] = [percentiles(summary), _steps(record, summary)]
    if summary.iterations > 1:
        ordered_ms = taken_ms(record)
        deadline_ms, title = summary.deadline_ms, taken_title(summary)
        blocks += [
            _histogram(ordered_ms, deadline_ms, title),
            tail_chart([tail(title, ordered_ms, SERIES[0])], [deadline_ms], title, half=True),
            Chart(
                "Each iteration against the deadline",
                [history.by_iteration("iteration", "taken_ms", SERIES[0]) | {"showlegend": False}]
                + [marks | {"showlegend": True} for marks in history.marks("missed", "failed_deadline")],
                iteration_axis(history.count),
                log_axis(title, ordered_ms[[0, -1]], deadline_ms),
                history.thinning,
                height_px=240,
                layout={"shapes": [level(f"deadline, {deadline_ms:g} ms", deadline_ms)]},
            ),
        ]
    return blocks + _noise_floor(record.header, summary)


def _noise_floor(header: Header, summary: Summary) -> list[Block]:
    if not header.transport:
        return []
    names, floor = ("p50", "p99", "max"), header.noise_floor
    sides = [(f"round trip, over {header.transport}", summary.iterations, summary.round_trip_ms)]
    note = "The noise floor was not measured."
    if floor:
        sides.append(("bare echo", int(floor["count"]), {**floor}))
        note = (
            "The echo has no controller in it. It ran on the plant's computer, over TCP loopback and off the clock. "
            "If its tail is as long as the round trip's, that computer is busy. If decide is long, the controller "
            "is slow. Fewer echoes than round trips catch fewer rare stalls."
        )
    rows = [(side, f"{count:,}", *(number(ms[name], 3) for name in names)) for side, count, ms in sides]
    return [Table("The computer's own noise floor (ms)", ("", "samples", *names), rows, range(1, 5), note)]


def taken_ms(record: Record) -> Floats:
    """What the deadline is set against, in each iteration, in rising order."""
    times_ms: Floats = record.columns("round_trip_ms + switch_ms")[0]
    times_ms.sort()
    return times_ms


def taken_title(*summaries: Summary) -> str:
    switched = any(summary.switch_ms["max"] for summary in summaries)
    return "Round trip + switch (ms)" if switched else "Round trip (ms)"


def tail(name: str, ordered_ms: Floats, look: Style) -> Trace:
    """The share of iterations that took at least so long. The slowest few are all drawn."""
    count = len(ordered_ms)
    ranks = np.unique(np.geomspace(1, count, _TAIL_POINTS).round().astype(int))[::-1]
    hover = "%{y:.3~g}% took %{x:,.3f} ms or more<extra>%{fullData.name}</extra>"
    trace = line(name, ordered_ms[count - ranks], 100 * ranks / count, look, hovertemplate=hover)
    trace["line"]["shape"] = "vh"
    return trace


def tail_chart(tails: list[Trace], deadlines_ms: list[float], title: str, half: bool = False) -> Chart:
    x = log_axis(title, *(trace["x"] for trace in tails), deadlines_ms)
    return Chart(
        "Tail of the latency",
        tails,
        x,
        log_axis("At least this slow (%)", *(trace["y"] for trace in tails), room=0.2),
        half=half,
        height_px=250 if half else 340,
        layout={"shapes": [_deadline(ms, x) for ms in sorted(set(deadlines_ms))]},
    )


def _deadline(deadline_ms: float, x: dict[str, Any]) -> dict[str, Any]:
    side = "left" if np.log10(deadline_ms) > np.mean(x["range"]) else "right"
    return level(f"deadline, {deadline_ms:g} ms", deadline_ms, upright=True, side=side)


def _histogram(ordered_ms: Floats, deadline_ms: float, title: str) -> Chart:
    x = log_axis(title, ordered_ms[[0, -1]], deadline_ms)
    edges_ms = np.logspace(x["range"][0], x["range"][1], _BINS + 1)
    counts = np.diff(np.searchsorted(ordered_ms, edges_ms[1:], side="right"), prepend=0)
    # On a linear scale, one slow iteration in a thousand would have no height.
    y = log_axis("Iterations", 0.8, 5.0, counts, room=0.15)
    used = counts > 0
    trace = bars(
        "iterations",
        edges_ms[:-1][used],
        counts[used],
        SERIES[0],
        width=0.9 * np.diff(edges_ms)[used],
        offset=0,
        customdata=np.column_stack([edges_ms[:-1], edges_ms[1:]])[used],
        hovertemplate="%{y:,} from %{customdata[0]:,.3f} to %{customdata[1]:,.3f} ms<extra></extra>",
    )
    layout = {"shapes": [_deadline(deadline_ms, x)]}
    return Chart("Distribution", [trace], x, y, half=True, height_px=250, layout=layout)


def _steps(record: Record, summary: Summary) -> Block:
    means = ", ".join(f"avg({step})" for step in _STEPS.values())
    groups = {
        "mean": None,
        "slowest 1%": summary.round_trip_ms["p99"],
        "slowest": summary.round_trip_ms["max"],
    }
    if "p99" in summary.too_few_samples:
        del groups["slowest 1%"]
    if summary.iterations == 1:
        groups = {"time": None}
    columns = [
        record.one(f"SELECT {means} FROM iterations WHERE round_trip_ms >= ?", [least_ms or 0.0])
        for least_ms in groups.values()
    ]
    total_ms = sum(filter(None, columns[0])) or 1.0
    rows = [
        (step, Share((times_ms[0] or 0.0) / total_ms), *(number(ms, 3) for ms in times_ms))
        for step, *times_ms in zip(_STEPS, *columns, strict=True)
    ]
    note = "Wire is the rest of the round trip: both ways, queues, and any added delay."
    if summary.unanswered:
        note += f" It includes the wait in {counted(summary.unanswered, 'iteration')} with no valid reply."
    header = ("", "share", *groups)
    return Table("Where the time went (ms)", header, rows, range(2, len(header)), note, half=True)
