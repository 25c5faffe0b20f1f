"""Sort keys, and a stable sort that takes linear time on any keys."""

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats, Indices, compiled
from hil_rig.curtailment.options import Rank

# Not negative, and rising in the order of service.
Keys = NDArray[np.int64]

RATIO, UTILITY, DEMAND = map(int, Rank)
INFINITY_BITS = 0x7FF0_0000_0000_0000
# Up to this many, insertion beats another radix pass.
FEW = 24
MOST_BUCKETS = 4096


@compiled
def fill_keys(columns: Floats, rank: int, keys: Keys) -> None:
    """Floats that are not negative sort as their bits do, and integers are easier to put in buckets.

    |S| is sqrt(p² + q²), which IEEE 754 rounds alike on every machine; hypot differs between libraries.
    """
    p, q, u = columns[0], columns[1], columns[2]
    for k in range(len(keys)):
        kva = np.sqrt(p[k] * p[k] + q[k] * q[k])
        ratio = u[k] / kva if kva > 0 else np.inf
        falling = np.float64(abs(ratio if rank == RATIO else u[k])).view(np.int64)  # abs: -0.0 is valid
        keys[k] = np.float64(kva).view(np.int64) if rank == DEMAND else INFINITY_BITS - falling


@compiled
def shift_for(span: int, buckets: int) -> int:
    """The least shift that brings `span` below `buckets`."""
    shift = 0
    for step in (32, 16, 8, 4, 2, 1):
        if span >> (shift + step - 1) >= buckets:
            shift += step
    return shift


@compiled
def sort_rows(rows: Indices, keys: Keys) -> None:
    """Sort `rows` by `keys[row]`, in place. Equal keys keep their order.

    Each run of more than FEW rows is dealt into buckets over its own range of keys, which uses up at least
    four bits of that range. One insertion sort then finishes all the short runs.
    """
    count = len(rows)
    if count > FEW:
        dealt = np.empty(count, np.int32)
        ends = np.empty(MOST_BUCKETS + 1, np.int32)
        runs = np.empty(2 * (count // FEW), np.int32)
        runs[0], runs[1], waiting = 0, count, 2
        while waiting:
            waiting -= 2
            first = runs[waiting]
            run = rows[first : runs[waiting + 1]]
            least = most = keys[run[0]]
            for row in run:
                least, most = min(least, keys[np.uint32(row)]), max(most, keys[np.uint32(row)])
            if least == most:
                continue
            shift = shift_for(most - least, min(4 * len(run), MOST_BUCKETS))
            buckets = ((most - least) >> shift) + 1
            for bucket in range(buckets + 1):
                ends[bucket] = 0
            for row in run:
                ends[np.uint32((keys[np.uint32(row)] - least) >> shift)] += 1
            start = 0
            for bucket in range(buckets):
                size = ends[bucket]
                if size > FEW:
                    runs[waiting], runs[waiting + 1] = first + start, first + start + size
                    waiting += 2
                ends[bucket] = start
                start += size
            for row in run:
                slot = np.uint32((keys[np.uint32(row)] - least) >> shift)
                dealt[np.uint32(ends[slot])] = row
                ends[slot] += 1
            for k in range(len(run)):
                run[k] = dealt[k]
    for k in range(1, count):
        row = rows[k]
        key = keys[np.uint32(row)]
        while k > 0 and keys[np.uint32(rows[k - 1])] > key:
            rows[k] = rows[k - 1]
            k -= 1
        rows[k] = row


@compiled
def sort_bids(columns: Floats, rank: int, order: Indices, ranked: Floats) -> None:
    """Fill `order` with the rows in the order of service, and `ranked` with their columns."""
    keys = np.empty(len(order), np.int64)
    fill_keys(columns, rank, keys)
    for k in range(len(order)):
        order[k] = k
    sort_rows(order, keys)
    for column in range(3):
        for k in range(len(order)):
            ranked[column, k] = columns[column, np.uint32(order[k])]


@compiled
def keep_order(order: Indices, ranked: Floats, rows: Indices, kept_order: Indices, kept: Floats) -> None:
    """What `sort_bids` would give for some rows alone, from what it gave for all."""
    slot = np.full(len(order), -1, np.int32)
    for k in range(len(rows)):
        slot[np.uint32(rows[k])] = k
    count = 0
    for k in range(len(order)):
        if count < len(rows):  # Written whether or not it is kept: that branch could not be predicted.
            row, at = slot[np.uint32(order[k])], np.uint32(count)
            kept_order[at] = row
            for column in range(3):
                kept[column, at] = ranked[column, k]
            count += row >= 0
