"""The charts of a sweep's page."""

import itertools
import math
from collections.abc import Sequence

from hil_rig.compliance.verdict import WORST_FIRST, Verdict, worst_of
from hil_rig.report.blocks import Block, Text, counted
from hil_rig.report.charts import FAILURE, Chart, Style, Trace, axis, level, log_axis, points
from hil_rig.sweeps import wording
from hil_rig.sweeps.results import CaseRow, Results, number_of
from hil_rig.sweeps.setting import Value

LOOKS: dict[Verdict, Style] = {
    "pass": Style("#17703f"),
    "fail": FAILURE,
    "inconclusive": Style("#d98a00", symbol="diamond"),
    "incomplete": Style("#55606e", symbol="square-open"),
}
_MOST_POINTS, _MOST_SEARCHES, _MOST_ROWS, _MOST_COLUMNS = 2000, 30, 30, 60
_MOST_LABELS = 8
_HOVER = "%{text}<extra></extra>"


def budget_against_loss(results: Results) -> list[Block]:
    known = [row for row in results.ranked if row.run.budget_ms is not None and row.run.loss_kva is not None]
    finite = [row for row in known if math.isfinite(_budget_ms(row))]
    endless, hopeless = (sum(_budget_ms(row) == end for row in known) for end in (math.inf, -math.inf))
    absent = [
        f"{counted(count, 'case')} {words}"
        for count, words in (
            (endless, "in which no round trip can cause a trip"),
            (hopeless, "in which a unit trips even with an instant controller"),
            (len(results.rows) - len(known), "with no budget"),
            (len(finite) - _MOST_POINTS, "with more room than these"),
        )
        if count > 0
    ]
    if not finite:
        return [Text(f"There is no budget to draw: {', and '.join(absent)}.")]
    rows = finite[:_MOST_POINTS]
    losses_kva, budgets_ms = [row.run.loss_kva or 0.0 for row in rows], [_budget_ms(row) for row in rows]
    labels = [wording.label(row.settings) for row in rows]
    traces = _by_verdict([row.verdict for row in rows], losses_kva, budgets_ms, labels, 9)
    if len(results.grid.axes) == 1 and len(set(losses_kva)) == len(rows) <= _MOST_LABELS:
        traces = [trace | {"mode": "markers+text", "textposition": "bottom center"} for trace in traces]
    lines = {}
    if results.samples:
        lines["slowest measured round trip"] = max(sample.round_trips_ms[-1] for sample in results.samples)
    taken_ms = max(row.run.round_trip_ms or 0.0 for row in rows)
    if not results.grid.find and taken_ms > 1.5 * max(lines.values(), default=0.0):
        lines["slowest round trip, with any injected delay"] = taken_ms
    shapes = [level(f"{name}: {ms:,.3f} ms", ms) for name, ms in lines.items()]
    for shape in shapes:  # The axis starts at no loss, where no point is in the way.
        shape["label"]["textposition"] = "start"
    times_ms = [*budgets_ms, *lines.values()]
    title = "Latency budget (ms)"
    wide = min(times_ms) > 0 and max(times_ms) > 20 * min(times_ms)
    note = "A point above a line has time to spare. Each case stands at the largest fall in its capacity."
    return [
        Chart(
            "Budget against the size of the loss",
            traces,
            axis("Loss of generation (kVA)", including=[losses_kva, [0.0]]),
            log_axis(title, times_ms) if wide else axis(title, including=[times_ms, [0.0]]),
            note + (f" Not drawn: {'; '.join(absent)}." if absent else ""),
            height_px=340,
            layout={
                "showlegend": True,
                "shapes": shapes,
            },
        )
    ]


def verdict_map(results: Results) -> list[Block]:
    """Over the two settings with the most values, the seed last of all. With a search, over its runs."""
    if results.grid.find:
        return [_searches(results, results.grid.find[0].name)]
    axes = results.grid.axes
    names = sorted(axes, key=lambda name: (len(axes[name]) < 2, name == "seed", -len(axes[name])))
    across, *others = names[:2]
    columns = _bands(axes[across], _MOST_COLUMNS)
    lines: dict[Value, str] = _bands(axes[others[0]], _MOST_ROWS) if others else {None: ""}
    groups: dict[tuple[str, str], list[Verdict]] = {}
    for row in results.rows:
        spot = columns[row.settings[across]], lines[row.settings[others[0]] if others else None]
        groups.setdefault(spot, []).append(row.verdict)
    x, y = zip(*groups, strict=True)
    texts = [
        f"{wording.label(dict(zip(names[:2], spot, strict=False)))}: {each.count('pass'):,} of {len(each):,} passed"
        for spot, each in groups.items()
    ]
    across_labels, up_labels = list(dict.fromkeys(columns.values())), list(dict.fromkeys(lines.values()))
    return [
        Chart(
            "Map of verdicts",
            _by_verdict(
                list(map(worst_of, groups.values())), x, y, texts, 14 if len(across_labels) < 30 else 9
            ),
            _categories(across, across_labels),
            _categories(others[0] if others else "", up_labels),
            "Each mark is the worst of several runs." if len(groups) < len(results.rows) else "",
            height_px=130 + 26 * len(up_labels),
            layout={"showlegend": True},
        )
    ]


def _searches(results: Results, name: str) -> Block:
    rows = [row for row in results.ranked if row.limit][:_MOST_SEARCHES]
    if not rows:
        return Text("No search was made.")
    labels = {row.index: ", ".join(map(wording.shown, row.settings.values())) for row in rows}
    tried = [(row, *run) for row in rows if row.limit for run in row.limit.tried]
    traces = _by_verdict(
        [verdict for _, _, verdict in tried],
        [number_of(value) for _, value, _ in tried],
        [labels[row.index] for row, _, _ in tried],
        [wording.label(row.settings | {name: value}) for row, value, _ in tried],
        8,
    )
    edges = [row for row in rows if row.found is not None and row.limit and row.limit.beyond is not None]
    look = Style("#1b2430", symbol="line-ns-open")
    x, y = [number_of(row.found) for row in edges], [labels[row.index] for row in edges]
    traces.append(points("last value that passes", x, y, look, size=22))
    percent = isinstance(tried[0][1], str)
    return Chart(
        "Map of verdicts",
        traces,
        axis(f"{name} (%)" if percent else name),
        _categories(", ".join(rows[0].settings), list(labels.values())[::-1]),
        "Each mark is a run. A failure that lies between two marks that pass would not be seen."
        + (f" These are the worst {len(rows)} cases." if len(rows) < len(results.rows) else ""),
        height_px=150 + 32 * len(rows),
        layout={"showlegend": True},
    )


def _budget_ms(row: CaseRow) -> float:
    return float(row.run.budget_ms or 0.0)


def _by_verdict(
    verdicts: Sequence[Verdict], x: Sequence[object], y: Sequence[object], texts: Sequence[str], size: float
) -> list[Trace]:
    """The worse are drawn over the better."""
    traces = []
    for verdict in reversed(WORST_FIRST):
        if any(chosen := [each == verdict for each in verdicts]):
            across, up, text = (list(itertools.compress(column, chosen)) for column in (x, y, texts))
            trace = points(verdict, [], [], LOOKS[verdict], size=size, text=text, hovertemplate=_HOVER)
            traces.append(trace | {"x": across, "y": up})
    return traces


def _bands(values: Sequence[Value], most: int) -> dict[Value, str]:
    """Each value's label. Of too many, neighbours share one."""
    width, labels = -(-len(values) // most), dict[Value, str]()
    for start in range(0, len(values), width):
        band = values[start : start + width]
        labels |= dict.fromkeys(band, " to ".join(map(wording.shown, dict.fromkeys([band[0], band[-1]]))))
    return labels


def _categories(title: str, labels: Sequence[str]) -> dict[str, object]:
    short = [label if len(label) <= 32 else f"\N{HORIZONTAL ELLIPSIS}{label[-31:]}" for label in labels]
    every = -(-len(labels) // _MOST_ROWS)
    return axis(
        title, span=(-0.6, len(labels) - 0.4), type="category", categoryorder="array", categoryarray=labels,
        tickvals=labels[::every], ticktext=short[::every],
    )  # fmt: skip
