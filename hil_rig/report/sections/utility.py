"""The utility served, against the most that any choice of loads could have had."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hil_rig.curtailment.registry import ALGORITHMS
from hil_rig.record.reader import Record
from hil_rig.record.summary import Summary
from hil_rig.report.blocks import Block, Text, Tile, Tiles, amount, counted, number
from hil_rig.report.charts import LIMIT, SERIES, Chart, axis, points
from hil_rig.report.series import History, time_axis

# A bound sorts the bids several times over, so the more bids there are, the fewer iterations get one.
_MOST_ITERATIONS, _MOST_BIDS = 200, 1_000_000


class _Bounded(NamedTuple):
    iteration: int
    time_s: float
    utility: float
    bound: float

    @property
    def share(self) -> float:
        return self.utility / self.bound if self.bound else 1.0


def utility(record: Record, summary: Summary, history: History, with_bound: bool) -> list[Block]:
    if not summary.customers:
        return []
    bounded = list(_bounds(record)) if with_bound else []
    tiles = [
        Tile("Mean utility", amount(summary.mean_utility), f"over {counted(history.count, 'iteration')}")
    ]
    traces = [history.over_time("utility served", "utility", SERIES[0])]
    beside: list[Block] = []
    if bounded:
        worst = min(bounded, key=lambda row: row.share)
        iteration, time_s, _, bound = np.array(bounded).T
        among = f"over {len(bounded):,} of {counted(history.count, 'iteration')}"
        tiles += [
            Tile("Mean upper bound", amount(bound.mean()), among),
            Tile("Mean share of the bound", _percent(float(np.mean([row.share for row in bounded]))), among),
            Tile("Least share of the bound", _percent(worst.share), f"in iteration {worst.iteration:,}"),
        ]
        hover = "%{y:,.6~g}, iteration %{customdata:,}"
        numbered = {"customdata": iteration, "hovertemplate": hover}
        traces.append(
            points("upper bound", time_s, bound, LIMIT._replace(symbol="circle-open"), size=4, **numbered)
        )
        shares_pct = [100 * row.share for row in bounded]
        beside.append(
            Chart(
                "Share of the bound",
                [points("share, %", time_s, shares_pct, SERIES[0], size=5, **numbered)],
                time_axis(),
                axis("Utility over its bound (%)", including=(shares_pct, 99.9, 100.0)),
                half=True,
                height_px=260,
            )
        )
    blocks: list[Block] = [Tiles(tiles)]
    if history.count > 1:
        y = axis("Utility", rangemode="tozero", exponentformat="SI")
        blocks += [
            Chart("Utility over time", traces, time_axis(), y, history.thinning, bool(beside), 260),
            *beside,
        ]
    if bounded:
        blocks.append(Text(_meaning(record, len(bounded))))
    return blocks


def _percent(share: float) -> str:
    """Rounded down, so that 100% is not claimed for less. The bound itself is rounded up a little."""
    return number(math.floor(share * 1e4 + 1e-3) / 100, 2, "%")


def _has_reserve(record: Record) -> bool:
    """Whether the controller was held to the capacity less the reserve. The record cannot say so of a stranger."""
    if known := ALGORITHMS.get(record.header.controller):
        return not known.needs_network
    return not record.scenario.controller and ":" in record.scenario.algorithm


def _meaning(record: Record, count: int) -> str:
    limit = (
        "the capacity less the reserve, which was the controller's limit too"
        if _has_reserve(record)
        else "the full capacity (or what was served, if that is more)"
    )
    sentences = [
        f"The bound is the most utility of any choice of loads, even in fractions, whose summed kVA fits {limit}.",
        "It knows nothing of losses, voltages or ratings, so the best choice that passes may be well below it.",
    ]
    if record.customers.critical is not None:
        sentences.append("Where every critical load was on, it is a bound on the choices that keep them on.")
    if count < record.iteration_count:
        sentences.append(
            "It is worked out at even steps through the run, where a decision came and was followed."
        )
    return " ".join(sentences)


def _bounds(record: Record) -> Iterator[_Bounded]:
    from hil_rig.curtailment import Bids, upper_bound  # They load numba.

    count = max(min(record.iteration_count, _MOST_ITERATIONS, _MOST_BIDS // record.customer_count), 1)
    has_reserve = _has_reserve(record)
    for first, end in pairwise(1 + step * record.iteration_count // count for step in range(count + 1)):
        row = record.one(
            "SELECT iteration, time_s, utility, capacity_kva, reserve_kva, served_kw, served_kvar, bids_id, served "
            "FROM iterations WHERE iteration >= ? AND iteration < ? AND answered AND NOT length(decided) "
            "AND NOT black LIMIT 1",
            [first, end],
        )
        if row:
            iteration, time_s, served_utility, capacity_kva, reserve_kva, p_kw, q_kvar, bids_id, served = row
            bids = record.bids(bids_id)
            if bids.parts:  # The bids are net of generation.
                p_kw = float(bids.p_kw @ record.served(served))
            # A network's capacitors and generators can let the loads draw more than the source gives.
            allowed_kva = max(
                capacity_kva - reserve_kva if has_reserve else capacity_kva, math.hypot(p_kw, q_kvar)
            )
            checked = Bids(bids.p_kw, bids.q_kvar, bids.utility, critical=bids.critical)
            bound = upper_bound(checked, allowed_kva, record.served(served))
            yield _Bounded(iteration, time_s, served_utility, bound)
