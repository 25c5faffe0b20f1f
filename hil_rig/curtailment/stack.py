"""Bids laid out tier by tier, and the greedy pass over any number of tiers.

Only a tier at the capacity's edge needs an order, so a tier is sorted when a pass first has to choose within it.
"""

from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.phasors import squared_limit
from hil_rig.curtailment.sorting import RATIO, Keys, fill_keys, sort_rows

# A tier's entries: the sums of its bids, added in row order, where it ends, and whether it is sorted yet.
P, Q, U, END, SORTED = range(5)


class Stack(NamedTuple):
    """The rows, tier by tier; their columns in that order; and the entries of each tier."""

    order: Indices
    columns: Floats
    tiers: Floats


def stack_of(columns: Floats, level: Keys) -> Stack:
    order, stacked = np.empty(len(level), np.int32), np.empty_like(columns)
    return Stack(order, stacked, _deal(columns, level, order, stacked))


@compiled
def _deal(columns: Floats, level: Keys, order: Indices, stacked: Floats) -> Floats:
    count = len(level)
    least = most = level[0]
    for k in range(count):
        least, most = min(least, level[k]), max(most, level[k])
    if most - least >= count:  # Too far apart to count by: number them.
        for k in range(count):
            order[k] = k
        sort_rows(order, level)
        numbers, most = np.empty(count, np.int64), 0
        for k in range(count):
            most += k > 0 and level[order[k]] != level[order[k - 1]]
            numbers[order[k]] = most
        level, least = numbers, 0
    positions = np.zeros(most - least + 1, np.int32)
    for k in range(count):
        positions[np.uint32(level[k] - least)] += 1
    tiers, used, end = np.zeros((len(positions), 5)), 0, 0
    for number in range(len(positions)):
        size, positions[number] = positions[number], end
        end += size
        tiers[used, END] = end
        used += size > 0
    for k in range(count):
        slot = np.uint32(level[k] - least)
        order[np.uint32(positions[slot])] = k
        positions[slot] += 1
    start = 0
    for tier in range(used):
        end = int(tiers[tier, END])
        p_kw = q_kvar = utility = 0.0
        for k in range(start, end):
            row, position = np.uint32(order[np.uint32(k)]), np.uint32(k)
            p, q, u = columns[0, row], columns[1, row], columns[2, row]
            stacked[0, position], stacked[1, position], stacked[2, position] = p, q, u
            p_kw, q_kvar, utility = p_kw + p, q_kvar + q, utility + u
        tiers[tier, P], tiers[tier, Q], tiers[tier, U], start = p_kw, q_kvar, utility, end
    return tiers[:used]


@compiled
def _sort_tier(order: Indices, columns: Floats, start: int, end: int, rank: int) -> None:
    count = end - start
    part, rows = np.empty((3, count)), np.empty(count, np.int32)
    positions, keys = np.empty(count, np.int32), np.empty(count, np.int64)
    for k in range(count):
        position = np.uint32(start + k)
        part[0, k], part[1, k], part[2, k] = columns[0, position], columns[1, position], columns[2, position]
        rows[k], positions[k] = order[position], k
    fill_keys(part, rank, keys)
    sort_rows(positions, keys)
    for k in range(count):
        position, source = np.uint32(start + k), np.uint32(positions[k])
        columns[0, position], columns[1, position], columns[2, position] = (
            part[0, source],
            part[1, source],
            part[2, source],
        )
        order[position] = rows[source]


@compiled
def sort_tiers(order: Indices, columns: Floats, tiers: Floats, rank: int) -> None:
    start = 0
    for tier in range(len(tiers)):
        end = int(tiers[tier, END])
        if not tiers[tier, SORTED]:
            _sort_tier(order, columns, start, end, rank)
        tiers[tier, SORTED], start = 1, end


@compiled
def scan_tiers(
    order: Indices, columns: Floats, tiers: Floats, rank: int, capacity_kva: float, capacity_kw: float, served: Flags
) -> tuple[float, float, float]:  # fmt: skip
    """Set `served`, which starts with nobody on. Returns its kW, kvar and utility."""
    limit = squared_limit(capacity_kva)
    p_kw = q_kvar = utility = 0.0
    end = 0
    for tier in range(len(tiers)):
        start, end = end, int(tiers[tier, END])
        rows, p, q, u = order[start:end], columns[0, start:end], columns[1, start:end], columns[2, start:end]
        if _fits(p_kw + tiers[tier, P], q_kvar + tiers[tier, Q], limit, capacity_kw):
            p_kw, q_kvar, utility = p_kw + tiers[tier, P], q_kvar + tiers[tier, Q], utility + tiers[tier, U]
            for k in range(len(rows)):
                served[np.uint32(rows[k])] = True
            continue
        fitting = 0
        for k in range(len(rows)):  # No branch, so that it runs on vectors.
            fitting += _fits(p_kw + p[k], q_kvar + q[k], limit, capacity_kw)
        if not fitting:
            continue
        if not tiers[tier, SORTED]:
            _sort_tier(order, columns, start, end, rank)
            tiers[tier, SORTED] = 1

        p_base, q_base, gained, best = p_kw, q_kvar, 0.0, -1
        for k in range(len(rows)):
            if p[k] * p[k] + q[k] * q[k] > limit:
                continue
            if _fits(p_kw + p[k], q_kvar + q[k], limit, capacity_kw):
                p_kw, q_kvar, gained = p_kw + p[k], q_kvar + q[k], gained + u[k]
                served[np.uint32(rows[k])] = True
            if (
                rank == RATIO
                and (best < 0 or u[k] > u[best] or (u[k] == u[best] and rows[k] < rows[best]))
                and _fits(p_base + p[k], q_base + q[k], limit, capacity_kw)
            ):
                best = k
        if best >= 0 and u[best] > gained:
            for k in range(len(rows)):
                served[np.uint32(rows[k])] = k == best
            p_kw, q_kvar, gained = p_base + p[best], q_base + q[best], u[best]
        # No lower tier may be served while one of this tier still fits.
        added = tier + 1 < len(tiers)
        while added:
            added = False
            for k in range(len(rows)):
                if _fits(p_kw + p[k], q_kvar + q[k], limit, capacity_kw) and not served[np.uint32(rows[k])]:
                    p_kw, q_kvar, gained = p_kw + p[k], q_kvar + q[k], gained + u[k]
                    served[np.uint32(rows[k])] = added = True
        utility += gained
    return p_kw, q_kvar, utility


@compiled
def _fits(p_kw: float, q_kvar: float, limit: float, capacity_kw: float) -> bool:
    return (p_kw * p_kw + q_kvar * q_kvar <= limit) & (p_kw <= capacity_kw)
