"""The run's events, a line each; and those that failed, with their causes."""

from itertools import groupby

from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Cell, Table, allowance, number
from hil_rig.report.sections.overview import mark
from hil_rig.report.series import History

_ALL_UP_TO, _LISTED, _FIRST_OF_EACH = 30, 15, 5
# What is largest in a check's worst failure. That of the capacity needs a root, which SQLite may lack.
_SEVERITY = {
    "deadline": "round_trip_ms + switch_ms",
    "voltage": "max({low} - v_min_pu, v_max_pu - {high})",
    "rating": "loading_pct",
    "trip": "round_trip_ms - budget_ms",
}


def events(record: Record, summary: Summary) -> list[Block]:
    """In a long run, the failures and the events that left the least margin."""
    every = summary.iterations <= _ALL_UP_TO
    found = record.query(
        "SELECT iteration, time_s, story, capacity_kva, "
        "(SELECT capacity_kva FROM iterations AS before WHERE before.iteration = now.iteration - 1), "
        "answered AND (excess_shed_kw IS NULL OR reaction_ms NOT NULL), "
        "round_trip_ms + switch_ms, served_count, unserved_kw, sag_pu, nadir_hz, budget_ms, "
        "budget_is_lower_bound, failed "
        "FROM iterations AS now WHERE iteration IN (SELECT iteration FROM iterations ORDER BY "
        "failed = 0, NOT stressed, coalesce(budget_ms - round_trip_ms, 1e99), sag_pu, iteration LIMIT ?) "
        "ORDER BY iteration",
        [_ALL_UP_TO if every else _LISTED],
    )
    good = "inconclusive" if summary.inconclusive else "pass"
    rows: list[dict[str, Cell]] = []
    for iteration, time_s, story, kva, before_kva, answered, taken_ms, on, off_kw, *worst, failed in found:
        sag_pu, nadir_hz, budget_ms, lower_bound = worst
        rows.append(
            {
                "No.": f"{iteration:,}",
                "Time (s)": number(time_s, 3),
                "Event": _event(story, kva, before_kva),
                "Answer (ms)": number(taken_ms, 2) if answered else "none",
                "Budget (ms)": allowance(budget_ms, lower_bound),
                "Off": f"{summary.customers - on:,}",
                "Off (kW)": number(off_kw, 1),
                "Sag (pu)": number(sag_pu, 3),
                **({} if nadir_hz is None else {"Nadir (Hz)": number(nadir_hz, 2)}),
                "Verdict": mark("fail" if failed else good),
            }
        )
    header = max((list(row) for row in rows), key=len)
    note = f"“Off” counts the {record.switched}s that the decision left wholly off."
    if not every:
        note += f" Of {summary.iterations:,} events, these are the failures and those with the least margin."
    cells = [[row.get(name, number(None)) for name in header] for row in rows]
    return [Table("Each event", header, cells, (1, *range(3, len(header) - 1)), note, stacked=True)]


def _event(story: str, kva: float, before_kva: float | None) -> str:
    change = f"{kva:,.0f} kVA" if before_kva in (None, kva) else f"{before_kva:,.0f} to {kva:,.0f} kVA"
    return f"{story}, leaving {kva:,.0f} kVA on line" if story else change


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
