"""Who was curtailed, for how long and how often; and how much of each tier of priority was served."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from dss_models.errors import listed
from hil_rig.arrays import Flags
from hil_rig.record.reader import Record
from hil_rig.record.schema import SUPPLIED
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Cell, Share, Table, Text, Tile, Tiles, amount, counted, number
from hil_rig.report.charts import SERIES, STRETCHES, Chart, axis, bars, line, style, thinned
from hil_rig.report.series import History, time_axis
from hil_rig.report.tally import Spells, Tally

# A table lists everyone up to the first number, and otherwise the worst so many.
_ALL_UP_TO, _LISTED = 25, 10
_NAMED_BIDS, _NAMED_LOADS = 3, 12
# With more tiers than this, neighbours are drawn together.
_MOST_LINES = len(SERIES)


def curtailed(record: Record, summary: Summary, history: History) -> list[Block]:
    if not summary.customers:
        return [Text("The run has no customers.")]
    tally = Tally(record)
    spells, everyone = tally.curtailed, len(tally.names)
    hit = np.flatnonzero(spells.iterations)
    always = int(np.count_nonzero(spells.iterations == summary.iterations))
    of_all = f"of {counted(everyone, record.switched)}"
    tiles = [
        Tile("Never curtailed", f"{everyone - len(hit):,}", of_all),
        Tile("Curtailed at times", f"{len(hit) - always:,}", of_all),
        Tile("Curtailed throughout", f"{always:,}", of_all),
        Tile(
            "Switchings",
            f"{summary.switchings:,}",
            f"starting with everyone {'on' if record.scenario.start_on else 'off'}",
        ),
    ]
    if summary.energy_not_served_kwh is not None and (tally.span_s or record.scenario.duration_s):
        span_s = max(record.scenario.duration_s or 0.0, tally.span_s)
        energy = f"{amount(float(f'{summary.energy_not_served_kwh:.4g}'))} kWh"
        tiles.append(Tile("Energy not served", energy, f"in {amount(span_s)} s"))
    blocks: list[Block] = [Tiles(tiles)]
    if summary.iterations > 1:
        served = "Bids served" if tally.several else f"{record.switched.capitalize()}s served"
        blocks += [
            _over_time(served, "served_count", history),
            _over_time("Switchings", "switchings", history),
        ]
        if len(hit) > _ALL_UP_TO and len(hit) > always:
            blocks.append(_spread(_shares(spells, tally, summary)[hit], record.switched))
    blocks += _critical(record, summary, tally)
    if len(hit):
        blocks += _customers(record, summary, tally, hit)
    return blocks


def _over_time(title: str, name: str, history: History) -> Chart:
    y = axis(title, rangemode="tozero", dtick=1 if history[name].values.max() < 6 else None)
    trace = history.over_time(title.lower(), name, SERIES[0])
    return Chart(f"{title} over time", [trace], time_axis(), y, history.thinning, half=True, height_px=230)


def _shares(spells: Spells, tally: Tally, summary: Summary) -> NDArray[np.float64]:
    return spells.time_s / tally.span_s if tally.span_s else spells.iterations / summary.iterations


def _spread(shares: NDArray[np.float64], switched: str) -> Chart:
    counts, edges = np.histogram(np.clip(100 * shares, 0, 100), 20, (0, 100))
    hover = "%{y:,} for %{x} to %{customdata}% of the run<extra></extra>"
    trace = bars(f"{switched}s", edges[:-1], counts, SERIES[0], width=4.6, offset=0.2)
    return Chart(
        "For how much of the run they were curtailed",
        [trace | {"customdata": edges[1:], "hovertemplate": hover}],
        axis("Share of the run (%)", span=(0, 100)),
        axis(f"{switched.capitalize()}s"),
        "Those never curtailed are left out.",
        height_px=220,
    )


def _measures(spells: Spells, at: Iterable[int], tally: Tally, summary: Summary) -> dict[str, list[Cell]]:
    """The columns that say how long and how often. With one iteration there is nothing to say."""
    if summary.iterations == 1:
        return {}
    at, shares = list(at), _shares(spells, tally, summary)
    columns: dict[str, list[Cell]] = {"Share of the run": [Share(float(shares[row])) for row in at]}
    if tally.span_s:
        columns["Curtailed (s)"] = [_seconds(spells.time_s[row], tally) for row in at]
    columns["Iterations"] = [f"{spells.iterations[row]:,}" for row in at]
    columns["Times"] = [f"{spells.times[row]:,}" for row in at]
    return columns


def _seconds(time_s: float, tally: Tally) -> str:
    return number(time_s, 0 if tally.span_s >= 1000 else 1 if tally.span_s >= 100 else 3)


def _table(title: str, words: dict[str, list[Cell]], figures: dict[str, list[Cell]], note: str) -> Table:
    columns = words | figures
    right = [place for place, name in enumerate(columns) if name in figures and name != "Share of the run"]
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)), right, note)


def _bus_column(record: Record, groups: Iterable[Iterable[int]]) -> dict[str, list[Cell]]:
    customers = record.customers.by_load
    if (index := customers.bus_index) is None:
        return {}
    if customers.breaker is not None:
        groups = [np.flatnonzero(np.isin(customers.breaker, list(rows))) for rows in groups]
    buses = [list(dict.fromkeys(customers.buses[index[row]] for row in rows)) for rows in groups]
    return {"Bus": [listed(names, _NAMED_BIDS) for names in buses]}


def _first_kw(record: Record) -> str:
    return "First bid (kW)" if record.switched == "customer" else "Load (kW)"


def _breaker_columns(record: Record, at: list[int], only: Flags | None = None) -> dict[str, list[Cell]]:
    """The loads on each of these breakers, or `only` some of them; and what feeds it."""
    customers, loads = record.customers, record.customers.by_load
    if loads.breaker is None:
        return {}
    shown = np.ones(len(loads), np.bool_) if only is None else only
    on_each = [
        [loads.ids[row] for row in np.flatnonzero((loads.breaker == place) & shown).tolist()] for place in at
    ]
    columns: dict[str, list[Cell]] = {"Loads": [listed(names, _NAMED_LOADS) for names in on_each]}
    parents = [customers.breakers[place].parent for place in at]
    if max(parents) >= 0:
        columns["Fed from"] = [customers.ids[parent] if parent >= 0 else "" for parent in parents]
    return columns


def _critical(record: Record, summary: Summary, tally: Tally) -> list[Block]:
    customers, spells = record.customers, tally.bids
    if customers.critical is None or not customers.critical.any():
        return []
    loads = customers.by_load
    assert loads.critical is not None
    total = int(loads.critical.sum())
    hit = np.flatnonzero(customers.critical & (spells.iterations > 0))
    if not len(hit):
        return [Text(f"Critical loads: {total:,}, all served in full in every iteration.")]
    at = hit[np.lexsort((-spells.iterations[hit], -spells.time_s[hit]))][:_ALL_UP_TO].tolist()
    words: dict[str, list[Cell]] = {
        "Breaker" if customers.breakers else "Load": [customers.ids[row] for row in at]
    }
    words |= _breaker_columns(record, at, loads.critical)
    if tally.several:
        words["Customer"] = [tally.names[tally.owner[row]] for row in at]
    figures: dict[str, list[Cell]] = {_first_kw(record): [number(customers.p_kw[row], 1) for row in at]}
    short = len(hit) if loads.breaker is None else int(loads.critical[np.isin(loads.breaker, hit)].sum())
    note = f"{short:,} of {counted(total, 'critical load')} went short."
    return [
        _table(
            "Critical loads that were curtailed",
            words | _bus_column(record, [[row] for row in at]),
            figures | _measures(spells, at, tally, summary),
            note + (f" The worst {len(at)} are listed." if len(at) < len(hit) else ""),
        )
    ]


def _customers(record: Record, summary: Summary, tally: Tally, hit: NDArray[np.intp]) -> list[Block]:
    spells = tally.curtailed
    p_kw = np.bincount(tally.owner, record.customers.p_kw)
    # Rounded, so that sums taken in another order still tie.
    longest = hit[np.lexsort((-p_kw[hit], -spells.iterations[hit], -spells.time_s[hit].round(6)))]
    if len(hit) <= _ALL_UP_TO:
        lists = {f"{record.switched.capitalize()}s curtailed": longest}
    elif summary.iterations == 1:
        lists = {f"Largest {record.switched}s curtailed": longest[:_LISTED]}
    else:
        lists = {"Curtailed longest": longest[:_LISTED]}
        if spells.times.max() > 1:
            lists["Curtailed most often"] = longest[
                np.argsort(-spells.times[longest], kind="stable")[:_LISTED]
            ]

    notes = ["A customer is curtailed while any of its demand is off."] if tally.off else []
    if tally.span_s:
        notes.append(f"Time runs from the first event to the last: {_seconds(tally.span_s, tally)} s.")
    notes.append("“hil-rig export RUN --table decisions” gives every decision.")
    blocks: list[Block] = []
    for place, (title, at) in enumerate(lists.items(), 1):
        figures: dict[str, list[Cell]] = {_first_kw(record): [number(p_kw[row], 1) for row in at]}
        figures |= _measures(spells, at, tally, summary)
        if tally.off and tally.span_s:
            figures["Wholly off (s)"] = [_seconds(tally.off.time_s[row], tally) for row in at]
        elif tally.off:
            figures["Iterations wholly off"] = [f"{tally.off.iterations[row]:,}" for row in at]
        note = " ".join(notes) if place == len(lists) else ""
        blocks.append(_table(title, _who(record, tally, at.tolist()), figures, note))
    return blocks


def _who(record: Record, tally: Tally, at: list[int]) -> dict[str, list[Cell]]:
    customers = record.customers
    bids = [np.flatnonzero(tally.owner == place) for place in at]
    columns: dict[str, list[Cell]] = {record.switched.capitalize(): [tally.names[place] for place in at]}
    columns |= _breaker_columns(record, at)
    if record.by_priority and customers.priority is not None and not tally.several:
        columns["Priority"] = [str(customers.priority[place]) for place in at]
    columns |= _bus_column(record, bids)
    if tally.several:
        cut = [rows[tally.bids.iterations[rows] > 0] for rows in bids]
        columns["Bids curtailed"] = [
            f"{len(some):,} of {len(rows):,}: {listed([customers.ids[row] for row in some], _NAMED_BIDS)}"
            for some, rows in zip(cut, bids, strict=True)
        ]
    if (critical := customers.critical) is not None and any(critical[rows].any() for rows in bids):
        columns["Critical"] = [
            "yes" if critical[rows].all() else "in part" if critical[rows].any() else "no" for rows in bids
        ]
    return columns


def tiers(record: Record) -> list[Block]:
    loads = record.customers.by_load
    priority = loads.priority
    if priority is None or not len(priority):
        return []
    numbers, tier = np.unique(priority, return_inverse=True)
    groups = np.array_split(numbers, min(len(numbers), _MOST_LINES))
    group = np.repeat(np.arange(len(groups)), [len(each) for each in groups])[tier]
    names = [f"{each[0]}" if len(each) == 1 else f"{each[0]} to {each[-1]}" for each in groups]

    time_s, shares = np.empty(record.iteration_count), np.empty((record.iteration_count, len(groups)))
    last = None
    for at, row in enumerate(
        record.query(f"SELECT time_s, bids_id, {SUPPLIED} FROM iterations ORDER BY iteration")
    ):
        time_s[at] = row[0]
        if row[1:] != last:
            bids, served, last = record.bids(row[1]), record.served(row[2]), row[1:]
            demand_kw = np.abs((bids.parts or bids).p_kw)
            asked_kw = np.bincount(group, demand_kw)
            served_kw = np.bincount(group, demand_kw * (served[bids.parts.bid] if bids.parts else served))
            share = np.divide(served_kw, asked_kw, out=np.ones(len(groups)), where=asked_kw > 0)
        shares[at] = share

    lasting_s = np.diff(time_s, append=time_s[-1])
    means = np.average(shares, axis=0, weights=lasting_s if lasting_s.any() else None)
    counts, first_kw = np.bincount(group), np.bincount(group, loads.p_kw)
    counted_as = ("Bids", "First bids (kW)") if record.switched == "customer" else ("Loads", "Load (kW)")
    table = Table(
        "Tiers",
        ("Priority", *counted_as, "Served at the least", "Served on average"),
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
