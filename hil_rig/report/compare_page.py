"""The report of several runs side by side."""

import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.record.motion import motions
from hil_rig.record.reader import Record
from hil_rig.record.schema import RECORD_FILE, REPORT_FILE
from hil_rig.record.wording import assumptions, causes
from hil_rig.report.blocks import ABSENT, Banner, Block, Section, Table, Text, counted
from hil_rig.report.charts import LEGEND, Chart, axis, line, style, thinned
from hil_rig.report.comparison import (
    SHED_HEADER,
    Compared,
    ShedOnly,
    figure_rows,
    figures_note,
    shed_rows,
    verdict_rows,
)
from hil_rig.report.page import refuse_other_than_html, write_page
from hil_rig.report.sections.latency import tail, tail_chart, taken_ms, taken_title
from hil_rig.report.sections.overview import DISCLAIMER, listed
from hil_rig.report.sections.provenance import settings
from hil_rig.report.series import History, time_axis

_MOST_ROWS = 8000
_OVER_TIME = {
    "utility": ("Utility served", "Utility"),
    "spare_kva": ("Capacity to spare", "kVA"),
    "v_min_pu": ("Lowest settled voltage", "Voltage (pu)"),
    "loading_pct": ("Worst branch loading", "% of rating"),
}


def comparison_path(out: Path | None) -> Path:
    """`out`, unless that is some run's own report; or a name that is still free."""
    if out is None:
        names = itertools.chain(["comparison.html"], (f"comparison-{n}.html" for n in itertools.count(2)))
        return next(path for path in map(Path, names) if not path.exists())
    refuse_other_than_html(out)
    target = out.resolve()
    if target.name.lower() == REPORT_FILE and target.with_name(RECORD_FILE).exists():
        raise InputError(f"--out: {out} is a run's own report, which is never overwritten: name another file")
    return out


def write_comparison(
    runs: Sequence[Compared], warnings: Sequence[str], path: Path, shed: Sequence[ShedOnly] = ()
) -> Path:
    header = ("", *(run.label for run in runs))
    columns = range(1, len(header))
    verdicts = Counter[str](run.summary.verdict for run in runs)
    words = {"pass": "passed", "fail": "failed", "inconclusive": "inconclusive", "incomplete": "incomplete"}
    tally = listed([f"{verdicts[verdict]} {word}" for verdict, word in words.items() if verdicts[verdict]])
    lines = [f"{warning[0].upper()}{warning[1:]}." for warning in warnings]
    same = "Their customers, bids, events, feeder, rules and host are the same."
    return write_page(
        path,
        kind="Comparison",
        title=" versus ".join(header[1:]) if len(runs) <= 3 else counted(len(runs), "run"),
        subtitle=list(dict.fromkeys(run.summary.rules for run in runs)),
        banner=Banner(
            "Inputs differ" if warnings else "Same inputs",
            "warn" if warnings else "plain",
            f"Of {len(runs)} runs, {tally}.",
            lines or [same],
        ),
        lead=[Table("Verdicts", header, verdict_rows(runs), columns, DISCLAIMER, even=True), *_remarks(runs)],
        sections=[
            Section(
                "Figures",
                [Table("Side by side", header, figure_rows(runs), columns, figures_note(runs), even=True)],
            ),
            Section("Who was shed", _who(shed)),
            Section("Charts", [*_overlays(runs), *_charts(runs)]),
            Section("Settings", [_settings(runs, header)]),
        ],
    )


def _who(shed: Sequence[ShedOnly]) -> list[Block]:
    if not (rows := shed_rows(shed)):
        return [Text("Nobody was shed in one run and served throughout another.")] if shed else []
    note = "By their first bids. “hil-rig compare --json” lists them all."
    header = [name if name == "kW" else name.capitalize() for name in SHED_HEADER]
    return [Table("Shed in one run only", header, rows, (2, 3, 4), note)]


def _remarks(runs: Sequence[Compared]) -> list[Block]:
    rows = []
    for label, _, summary in runs:
        lines = [f"incomplete: {summary.cause}"] if summary.verdict == "incomplete" else []
        lines += [
            *causes(summary),
            *assumptions(summary),
            *(f"warning: {warning}" for warning in summary.warnings),
        ]
        if lines:
            rows.append((label, "\n".join(lines)))
    return [Table("Causes and warnings", ("Run", "What happened"), rows)] if rows else []


def _charts(runs: Sequence[Compared]) -> list[Block]:
    drawn = [
        (run, style(place), History(run.record)) for place, run in enumerate(runs) if run.summary.iterations
    ]
    if not drawn:
        return []
    tails = [tail(run.label, taken_ms(run.record), look) for run, look, _ in drawn]
    summaries = [run.summary for run in runs]
    blocks: list[Block] = [tail_chart(tails, [one.deadline_ms for one in summaries], taken_title(*summaries))]
    for name, (title, unit) in _OVER_TIME.items():
        traces = [
            history.over_time(run.label, name, look) for run, look, history in drawn if history.has(name)
        ]
        if traces:
            thinning = any(history.thinning for _, _, history in drawn)
            note = "Thinned: each stretch keeps its lowest and its highest." if thinning else ""
            blocks.append(Chart(title, traces, time_axis(), axis(unit), note, True, layout=LEGEND))
    return blocks


def _overlays(runs: Sequence[Compared]) -> list[Block]:
    """The runs that have a frequency over time, laid over each other."""
    moving = [
        (run.label, style(place), _course(run.record))
        for place, run in enumerate(runs)
        if run.record.header.units
    ]
    blocks: list[Block] = []
    for column, title, unit in ((1, "Frequency", "Hz"), (2, "Lowest voltage at a generator", "Voltage (pu)")):
        if traces := [line(label, rows[:, 0], rows[:, column], look) for label, look, rows in moving]:
            blocks.append(Chart(title, traces, time_axis(), axis(unit), half=True, layout=LEGEND))
    return blocks


def _course(record: Record) -> Floats:
    """Rows of time, frequency and voltage, thinned as they come."""
    rows = np.empty((0, 3))
    for motion in motions(record):
        # A blackout has no frequency.
        f_hz = np.where(motion.frequency_hz > 0, motion.frequency_hz, np.nan)
        rows = np.vstack([rows, np.column_stack([motion.time_s, f_hz, motion.v_min_pu.min(axis=1)])])
        if len(rows) > _MOST_ROWS:
            rows = rows[np.union1d(thinned(rows[:, 1]), thinned(rows[:, 2]))]
    return rows


def _settings(runs: Sequence[Compared], header: Sequence[str]) -> Block:
    facts = [
        settings(record)
        | {"feeder digest": (record.header.feeder_digest or ABSENT)[:12]}
        | {f"host {name}": value for name, value in record.header.host.items()}
        | {f"{name} version": value for name, value in record.header.versions.items()}
        for _, record, _ in runs
    ]
    rows = [
        (name, *(one.get(name, ABSENT) for one in facts)) for name in dict.fromkeys(itertools.chain(*facts))
    ]
    if differing := [row for row in rows if len(set(row[1:])) > 1]:
        return Table("Settings that differ", header, differing, range(1, len(header)), even=True)
    return Text("Every setting is the same.")
