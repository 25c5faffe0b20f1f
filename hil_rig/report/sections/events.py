"""The run's events, a line each."""

from hil_rig.record.reader import Record
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Cell, Table, allowance, number
from hil_rig.report.sections.overview import mark

_ALL_UP_TO, _LISTED = 30, 15


def events(record: Record, summary: Summary) -> list[Block]:
    """In a long run, the failures and the events that left the least margin."""
    every = summary.iterations <= _ALL_UP_TO
    found = record.query(
        "SELECT iteration, time_s, story, capacity_kva, "
        "(SELECT capacity_kva FROM iterations AS before WHERE before.iteration = now.iteration - 1), "
        "answered, round_trip_ms + switch_ms, served_count, unserved_kw, sag_pu, nadir_hz, budget_ms, failed "
        "FROM iterations AS now WHERE iteration IN (SELECT iteration FROM iterations ORDER BY "
        "failed = 0, NOT stressed, coalesce(budget_ms - round_trip_ms, 1e99), sag_pu, iteration LIMIT ?) "
        "ORDER BY iteration",
        [_ALL_UP_TO if every else _LISTED],
    )
    good = "inconclusive" if summary.inconclusive else "pass"
    rows: list[dict[str, Cell]] = []
    for iteration, time_s, story, kva, before_kva, answered, taken_ms, on, off_kw, *worst, failed in found:
        sag_pu, nadir_hz, budget_ms = worst
        rows.append(
            {
                "No.": f"{iteration:,}",
                "Time (s)": number(time_s, 3),
                "Event": _event(story, kva, before_kva),
                "Answer (ms)": number(taken_ms, 2) if answered else "none",
                "Budget (ms)": allowance(budget_ms),
                "Off": f"{summary.customers - on:,}",
                "Off (kW)": number(off_kw, 1),
                "Sag (pu)": number(sag_pu, 3),
                **({} if nadir_hz is None else {"Nadir (Hz)": number(nadir_hz, 2)}),
                "Verdict": mark("fail" if failed else good),
            }
        )
    header = max((list(row) for row in rows), key=len)
    note = "“Off” counts the customers that the decision left wholly off."
    if not every:
        note += f" Of {summary.iterations:,} events, these are the failures and those with the least margin."
    cells = [[row.get(name, number(None)) for name in header] for row in rows]
    return [Table("Each event", header, cells, (1, *range(3, len(header) - 1)), note, stacked=True)]


def _event(story: str, kva: float, before_kva: float | None) -> str:
    change = f"{kva:,.0f} kVA" if before_kva in (None, kva) else f"{before_kva:,.0f} to {kva:,.0f} kVA"
    return f"{story}, leaving {kva:,.0f} kVA on line" if story else change
