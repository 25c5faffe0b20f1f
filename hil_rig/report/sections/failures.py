"""The iterations that failed, with their causes."""

from itertools import groupby

from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Table, number
from hil_rig.report.series import History

_ALL_UP_TO, _FIRST_OF_EACH = 30, 5
# What is largest in a check's worst failure. That of the capacity needs a root, which SQLite may lack.
_SEVERITY = {
    "deadline": "round_trip_ms + switch_ms",
    "voltage": "max({low} - v_min_pu, v_max_pu - {high})",
    "rating": "loading_pct",
    "trip": "round_trip_ms - budget_ms",
}


def failures(record: Record, summary: Summary, history: History) -> list[Block]:
    if not summary.failed_iterations:
        return []
    if summary.failed_iterations <= _ALL_UP_TO:
        chosen, note = {row[0] for row in record.query("SELECT iteration FROM iterations WHERE failed")}, ""
    else:
        chosen = {history["failed_capacity"].lowest_at} if summary.failed["capacity"] else set()
        for check in summary.first_failure:
            chosen.update(_first_and_worst(record, check))
        note = (
            f"Of {summary.failed_iterations:,} failed iterations, these are each check's first {_FIRST_OF_EACH} "
            "and its worst. “hil-rig export RUN” gives them all."
        )
    found = record.query(
        "SELECT iteration, time_s, capacity_kva, cause FROM iterations "
        f"WHERE failed AND iteration IN ({', '.join('?' * len(chosen))}) ORDER BY iteration",
        list(chosen),
    )
    rows = []
    # Iterations in a row with the same cause share a line.
    for (_, kva, cause), run in groupby(enumerate(found), lambda pair: (pair[1][0] - pair[0], *pair[1][2:])):
        (first, time_s, *_), *rest = (row for _, row in run)
        span = f"{first:,} to {first + len(rest):,}" if rest else f"{first:,}"
        rows.append((span, number(time_s, 3), number(kva, 1), cause))
    return [
        Table(
            "Causes", ("Iteration", "Time (s)", "Capacity (kVA)", "Cause"), rows, (1, 2), note, stacked=True
        )
    ]


def _first_and_worst(record: Record, check: str) -> list[int]:
    failed = f"SELECT iteration FROM iterations WHERE failed & {CHECKS[check]}"
    rows = list(record.query(f"{failed} LIMIT {_FIRST_OF_EACH}"))
    if check in _SEVERITY:
        scenario = record.scenario
        severity = _SEVERITY[check].format(low=scenario.v_min_pu, high=scenario.v_max_pu)
        rows.append(record.one(f"{failed} ORDER BY {severity} DESC LIMIT 1"))
    return [row[0] for row in rows]
