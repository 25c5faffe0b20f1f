"""A sweep in words, the same for the terminal and the page."""

import math
import os
import re
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from hil_rig.compliance.verdict import WORST_FIRST
from hil_rig.record.schema import SCENARIO_FILE
from hil_rig.report.blocks import ABSENT, allowance, counted, number
from hil_rig.sweeps.results import CaseRow, Rate, Results
from hil_rig.sweeps.schema import LOST, WORST_FOLDER, Allowance, Confirmation
from hil_rig.sweeps.setting import Value

_VERBS = {"pass": "passed", "fail": "failed", "inconclusive": "inconclusive", "incomplete": "broken"}
_MOST_WARNINGS, _MOST_ASSUMED = 8, 4
MEANING_OF_A_SEARCH = "The pass holds only for the values in the range that was found."


def shown(value: Value) -> str:
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def label(settings: Mapping[str, Value]) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in settings.items())


def settings_of(results: Results, index: int, searched: Value) -> dict[str, Value]:
    """A cell's settings, with the searched one where there is a search."""
    settings = results.grid.settings(index)
    if find := results.grid.find:
        settings[find[0].name] = find[1].value(find[1].first) if searched is None else searched
    return settings


def milliseconds(time_ms: Allowance, lower_bound: bool = False) -> str:
    return allowance(None if time_ms is None else float(time_ms), lower_bound)


def headline(results: Results) -> str:
    counts, cells = results.counts, len(results.rows)
    tally = ", ".join(f"{counts[verdict]:,} {_VERBS[verdict]}" for verdict in WORST_FIRST if counts[verdict])
    if not results.grid.find:
        return (
            f"All {cells:,} runs passed."
            if counts["pass"] == cells > 1
            else f"Of {counted(cells, 'run')}: {tally}."
        )
    worst = results.ranked[0]
    answer = f"{results.grid.find[0].name} {finding(worst)}"
    if cells == 1:
        return f"{answer}."
    if all(
        row.limit and row.limit.shape == "passes throughout" and row.verdict == "pass" for row in results.rows
    ):
        return f"{answer}, in all {cells:,} cases."
    others = label({name: value for name, value in worst.settings.items() if name != LOST})
    loss = f"the loss of {worst.settings[LOST]}" if LOST in worst.settings else ""
    case = ", with ".join(filter(None, (loss, others)))
    return f"The worst of {cells:,} cases is {case}. There, {answer}."


def assumptions(results: Results) -> list[str]:
    """A line on the units' figures that the user did not give, if there are any."""
    if not (figures := results.assumed):
        return []
    more = f" and {len(figures) - _MOST_ASSUMED:,} more" if len(figures) > _MOST_ASSUMED else ""
    tried = any(row.run.cautious_budget_ms is not None for row in results.rows)
    advice = "" if tried else " --require data tries their cautious ends too."
    return [f"Assumed: {', '.join(figures[:_MOST_ASSUMED])}{more}.{advice}"]


def finding(row: CaseRow) -> str:
    limit = row.limit
    if limit is None:
        return "was not searched"
    if limit.found is not None and row.found is None:
        return f"passes at {limit.found} only in simulation"
    if limit.shape == "not monotone":
        return "is not monotone" + (
            "" if row.found is None else f": it first stops passing after {row.found}"
        )
    if limit.beyond is None:
        span = f"{limit.tried[0][0]} to {limit.tried[-1][0]}"
        return f"{limit.shape} in {span}" if limit.found is None else f"{limit.shape} {span}"
    return f"{limit.shape} {row.found}"


def why(row: CaseRow) -> str:
    return row.cause or (f"at {row.limit.beyond}: {row.limit.cause}" if row.limit and row.limit.cause else "")


def _limiting(row: CaseRow) -> str:
    return ", ".join(row.run.failed or (row.limit.failed if row.limit else ())) or ABSENT


def table(results: Results, rows: Sequence[CaseRow]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the table of cases. The verdict is in the first column."""
    find = results.grid.find
    header = [
        "verdict",
        *results.rows[0].settings,
        *([find[0].name, "limited by"] if find else []),
        "budget (ms)",
    ]
    header += ["clearing (ms)", *([] if find else ["margin (ms)"]), "basis"]
    return header, [
        [
            row.verdict,
            *map(shown, row.settings.values()),
            *([finding(row), _limiting(row)] if find else []),
            milliseconds(row.run.budget_ms, row.run.budget_is_lower_bound),
            milliseconds(row.run.clearing_budget_ms, row.run.budget_is_lower_bound),
            *([] if find else [ABSENT if row.run.round_trip_ms is None else milliseconds(row.run.slack_ms)]),
            row.basis,
        ]
        for row in rows
    ]


def method(results: Results) -> list[str]:
    """Where the round trips came from."""
    lines, bases = [], {row.basis for row in results.rows}
    if samples := results.samples:
        slowest_ms = sorted(sample.round_trips_ms[-1] for sample in samples)
        if len(samples) == 1:
            times_ms = samples[0].round_trips_ms
            measured = f"{len(times_ms):,} round trips measured alone on {samples[0].host} ({slowest_ms[0]:,.3f} ms; "
            measured += f"their median is {times_ms[len(times_ms) // 2]:,.3f} ms)"
        else:
            measured = f"the round trips measured alone for its settings ({slowest_ms[0]:,.3f} to "
            measured += f"{slowest_ms[-1]:,.3f} ms, in {len(samples):,} samples)"
        lines.append(
            f"In a simulated run, every decision takes the slowest of {measured}, plus any injected delay."
        )
        if not results.confirmations:
            lines.append("No result was confirmed in the closed loop.")
    if "assumed" in bases:
        lines.append(
            "An assumed run takes assume_latency_ms for its round trip. Nothing was measured for it."
        )
    if "closed loop" in bases:
        lines.append("A closed-loop run is real, and was made with no other beside it.")
    return lines


def confirmation(results: Results, real: Confirmation) -> str:
    words = f"The {results.role(real)} ({label(settings_of(results, real.index, real.value))})"
    trip = f"with round trips of up to {number(real.run.round_trip_ms, 3, 'ms')}"
    if real.run.verdict == real.expected:
        return f"{words} also {_VERBS[real.expected]} in the closed loop, {trip}."
    if real.run.verdict == "pass":
        return f"{words} passed in the closed loop, {trip}. It still counts as a failure."
    return (
        f"{words} was not confirmed. In the closed loop its verdict is {real.run.verdict}: {real.run.cause}."
    )


def rate(over_seeds: Rate) -> str:
    where = f"With {label(over_seeds.settings)}, " if over_seeds.settings else ""
    count = f"{where}{over_seeds.failures:,} of {over_seeds.runs:,} seeds did not pass"
    if over_seeds.upper_bound is None:
        return f"{count}, but every seed gave the same run, so they tell nothing of a failure rate."
    return f"{count}: the failure rate is at most {bound(over_seeds.upper_bound)}, with 95% confidence."


def bound(share: float) -> str:
    """Rounded up, to three digits."""
    scale = 10.0 ** (2 - math.floor(math.log10(100 * share)))
    return f"{math.ceil(100 * share * scale) / scale:g}%"


def warnings(results: Results) -> list[str]:
    """The runs' warnings. Those that differ only in their figures are one, in the words of its worst case."""
    kinds: dict[str, list[str]] = {}
    for row in results.ranked:
        for kind, line in {re.sub(r"[-\d.,]+", "", line): line for line in row.run.warnings}.items():
            kinds.setdefault(kind, []).append(line)
    cells, lines = len(results.rows), []
    for alike in kinds.values():
        differ = ", with other figures in some" if len(set(alike)) > 1 else ""
        where = f" ({len(alike):,} of {cells:,} cases{differ})" if differ or len(alike) < cells else ""
        lines.append(alike[0] + where)
    if (more := len(lines) - _MOST_WARNINGS) > 0:
        lines[_MOST_WARNINGS:] = [f"and {more:,} more, which tasks.jsonl has"]
    return [*_own_warnings(results), *lines]


def _own_warnings(results: Results) -> list[str]:
    """What the sweep itself did not try."""
    lines = [each.text for each in results.grid.diagnostics]
    if results.older:
        lines.append(
            "an earlier release judged these runs, by rules that pass more: repeat it in another folder"
        )
    lost = [row for row in results.rows if LOST in row.settings]
    tested = {row.settings[LOST] for row in lost if "trip" not in row.run.untested}
    if idle := [str(unit) for unit in results.grid.axes.get(LOST, ()) if unit not in tested]:
        lines.append(
            f"--n-1: the loss of {', '.join(idle)} put no strain on the island, so it was not tested"
        )
    return lines


def repeating_command(results: Results, start: Path) -> str | None:
    """`start` is the sweep's folder, as seen from where the command is typed."""
    if not (results.out / WORST_FOLDER / SCENARIO_FILE).exists():
        return None
    path = start / WORST_FOLDER / SCENARIO_FILE
    words = ["hil-rig", "run", f"./{path}" if str(path).startswith("-") else path.as_posix()]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
