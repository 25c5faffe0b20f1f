"""How much of each tier of priority was served."""

import numpy as np

from hil_rig.record.reader import Record
from hil_rig.report.blocks import Block, Share, Table, number
from hil_rig.report.charts import SERIES, STRETCHES, Chart, axis, line, style, thinned
from hil_rig.report.series import time_axis

# With more tiers than this, neighbours are drawn together.
_MOST_LINES = len(SERIES)


def tiers(record: Record) -> list[Block]:
    priority = record.customers.priority
    if priority is None or not len(priority):
        return []
    numbers, tier = np.unique(priority, return_inverse=True)
    groups = np.array_split(numbers, min(len(numbers), _MOST_LINES))
    group = np.repeat(np.arange(len(groups)), [len(each) for each in groups])[tier]
    names = [f"{each[0]}" if len(each) == 1 else f"{each[0]} to {each[-1]}" for each in groups]

    time_s, shares = np.empty(record.iteration_count), np.empty((record.iteration_count, len(groups)))
    last = None
    for at, row in enumerate(
        record.query("SELECT time_s, bids_id, served FROM iterations ORDER BY iteration")
    ):
        time_s[at] = row[0]
        if row[1:] != last:
            demand_kw, last = np.abs(record.bids(row[1]).p_kw), row[1:]
            asked_kw = np.bincount(group, demand_kw)
            served_kw = np.bincount(group, demand_kw * record.served(row[2]))
            share = np.divide(served_kw, asked_kw, out=np.ones(len(groups)), where=asked_kw > 0)
        shares[at] = share

    lasting_s = np.diff(time_s, append=time_s[-1])
    means = np.average(shares, axis=0, weights=lasting_s if lasting_s.any() else None)
    counts, first_kw = np.bincount(group), np.bincount(group, record.customers.p_kw)
    table = Table(
        "Tiers",
        ("Priority", "Bids", "First bids (kW)", "Served at the least", "Served on average"),
        [
            (name, f"{counts[at]:,}", number(first_kw[at], 1), Share(shares[:, at].min()), Share(means[at]))
            for at, name in enumerate(names)
        ],
        (1, 2),
        "Shares of the tier's kW. The average is over the time from the first event to the last.",
    )
    if len(time_s) == 1:
        return [table]
    traces = []
    for at, name in enumerate(names):
        kept = thinned(shares[:, at], STRETCHES)
        traces.append(line(f"priority {name}", time_s[kept], 100 * shares[kept, at], style(at), steps=True))
    return [
        Chart("Share of each tier served", traces, time_axis(), axis("% of its kW", span=(-3, 103))),
        table,
    ]
