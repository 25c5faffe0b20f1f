"""`gra-plus`: GRA, improved within a fixed amount of work, so that a decision repeats exactly.

GRA loses in three ways, and each has its step:

1. A large customer is a coarse choice. Search among the large ones alone, with the small ones filling up.
2. A demand at an angle to the sum uses less than its |S| of the capacity. For each of the best few choices
   of large customers, rank the small ones by their demand along the sum.
3. The last few leave a gap. Search among the small ones whose utility is nearest to the price of their demand.
   If they are alike in size, the gap takes many exchanges at once to close, which a second search finds.
"""

import math

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.branching import P, Q, U, longest_prefix, running_sums, search
from hil_rig.curtailment.exchange import exchange
from hil_rig.curtailment.greedy import greedy, scan
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.phasors import direction_of, magnitude, squared_limit
from hil_rig.curtailment.relaxation import sort_along
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.sorting import RATIO, Keys
from hil_rig.curtailment.tiers import by_tiers

# A large customer takes more than this share of the capacity, or this many times a typical small demand.
LARGE_SHARE = 1 / 20
LARGE_MULTIPLE = 8.0
# Among so few, everyone counts as large: the search then sees every set that matters.
HANDFUL = 16
# The work: steps of the two searches, choices of large customers kept, and sorts in steps 1 and 2.
LARGE_STEPS = 2000
CORE_STEPS = 500
CHOICES = 4
FIRST_SORTS = 6
SORTS = 5
# How many small customers step 3 searches among.
CORE = 32
# Its second search is among so many, and is spared where it cannot gain this share of the utility.
WIDE_CORE = 57
NEGLIGIBLE = 5e-5
# Step 2 is tried on a choice that would be the best so far if its small customers gained this share.
PROMISE = 0.005
# A ranking stands once its sum is within this angle of the direction that it was made for: in step 1, in step 2.
ROUGHLY_RAD = 0.1
CLOSELY_RAD = 0.005


@by_tiers()
def gra_plus(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """With a limit in kW, the steps are taken for each limit alone, and each outcome is cut to fit both."""
    capacity_kw, on_kva = options.capacity_kw, _improved(bids, capacity_kva, base)
    if capacity_kw >= capacity_kva:
        return on_kva
    on_kw = _improved(Bids(bids.p_kw, np.zeros(len(bids)), bids.utility), capacity_kw, complex(base.real))
    best, order = greedy(bids, capacity_kva, capacity_kw, base, RATIO), bids.order()
    for chosen in (on_kva.served[order], on_kw.served[order]):
        rows, served = np.concatenate((order[chosen], order[~chosen])), np.empty(len(bids), np.bool_)
        totals = scan(rows, bids.columns.take(rows, axis=1), capacity_kva, capacity_kw, base, served)[:3]
        if totals[2] > best.utility:
            best = Result(bids, capacity_kva, served, totals=totals)
    return best


def _improved(bids: Bids, capacity_kva: float, base: complex) -> Result:
    best = greedy(bids, capacity_kva, math.inf, base, RATIO)
    columns, limit = bids.columns, squared_limit(capacity_kva)
    # Not GRA's own totals, whose last bits depend on whether the bids were standing.
    load, to_beat = _total(columns, best.served, base)
    along = direction_of(load)
    rows, keys = np.arange(len(bids), dtype=np.int32), np.empty(len(bids), np.int64)
    sort_along(columns, along, rows, keys)
    everyone = running_sums(columns, rows, along)
    along = _align(columns, rows, everyone, base, along, capacity_kva, ROUGHLY_RAD, keys, FIRST_SORTS)[0]
    large, small, small_ahead = _split(columns, rows, capacity_kva)
    fill = running_sums(columns, small, along)
    worth, chosen = np.empty(CHOICES), np.empty((CHOICES, len(large)), np.bool_)
    search(columns, large, fill, small_ahead, base, along, limit, to_beat, LARGE_STEPS, worth, chosen)

    sorts, steps = SORTS, CORE_STEPS
    for choice, estimate in sorted(enumerate(worth.tolist()), key=lambda pair: -pair[1]):
        if estimate < to_beat * (1 - PROMISE):
            break
        served = np.zeros(len(bids), np.bool_)
        served[large[chosen[choice]]] = True
        load, utility = _total(columns, served, base)
        if estimate + PROMISE * (estimate - utility) <= to_beat:
            continue
        along, fill, sorts = _align(columns, small, fill, load, along, capacity_kva, CLOSELY_RAD, keys, sorts)
        _fill_closely(columns, small, fill, load, along, limit, utility, to_beat, steps, served)
        steps //= 2
        # Added afresh, so that nothing above is trusted to have kept within the capacity.
        load, utility = _total(columns, served, base)
        if utility > to_beat * (1 + 1e-9) and magnitude(load) <= capacity_kva:
            best = Result(bids, capacity_kva, served, totals=(load.real, load.imag, utility))
            to_beat = utility
    return best


@compiled
def _split(columns: Floats, rows: Indices, capacity_kva: float) -> tuple[Indices, Indices, Indices]:
    """The large and the small of `rows`, which is overwritten, and how many small precede each large one."""
    count = len(rows)
    kva = np.empty(count)
    for row in range(count):
        kva[row] = magnitude(complex(columns[0, row], columns[1, row]))
    # A typical size is the mean of the fourth roots: a plain mean would follow the largest.
    roots, sampled = 0.0, 0
    for row in range(0, count, count // 128 + 1):
        if 0 < kva[row] <= LARGE_SHARE * capacity_kva:
            roots, sampled = roots + np.sqrt(np.sqrt(kva[row])), sampled + 1
    most_kva = min(LARGE_SHARE * capacity_kva, LARGE_MULTIPLE * (roots / max(sampled, 1)) ** 4)
    if count <= HANDFUL:
        most_kva = 0.0
    large, small_ahead = np.empty(count, np.int32), np.empty(count, np.int32)
    larges = smalls = 0
    for k in range(count):
        size_kva = kva[np.uint32(rows[k])]
        large[larges], small_ahead[larges], rows[smalls] = rows[k], smalls, rows[k]
        larges += (most_kva < size_kva) & (size_kva <= capacity_kva)
        smalls += size_kva <= most_kva
    return large[:larges], rows[:smalls], small_ahead[:larges]


@compiled
def _total(columns: Floats, served: Flags, base: complex) -> tuple[complex, float]:
    """`base` plus the served demand, and the served utility."""
    p_kw, q_kvar, utility = base.real, base.imag, 0.0
    for row in range(len(served)):
        on = 1.0 * served[row]
        p_kw, q_kvar = p_kw + on * columns[0, row], q_kvar + on * columns[1, row]
        utility += on * columns[2, row]
    return complex(p_kw, q_kvar), utility


@compiled
def _align(
    columns: Floats,
    rows: Indices,
    sums: Floats,
    load: complex,
    along: complex,
    capacity_kva: float,
    within_rad: float,
    keys: Keys,
    sorts: int,
) -> tuple[complex, Floats, int]:
    """Sort `rows` again until the sum that they lead to points the way that they were sorted along.

    Returns that direction, their running sums and the sorts left. Sorting along a direction favours demands
    at an angle to it, so the sum overshoots. Once it has missed on both sides, interpolate.
    """
    # The latest directions that the sum was to the left and to the right of, each over its miss.
    left = right = 0j
    while sorts:
        total, k = load, 0
        while k < len(rows) and (total * along.conjugate()).real <= capacity_kva:
            k += 1
            total = load + complex(sums[P, k], sums[Q, k])
        heading = direction_of(total)
        miss = (heading * along.conjugate()).imag
        if abs(miss) < within_rad or magnitude(total) <= capacity_kva:
            break
        if miss > 0:
            left = along * (1 / miss)
        else:
            right = along * (-1 / miss)
        along = direction_of(left + right) if left != 0 and right != 0 else heading
        sort_along(columns, along, rows, keys)
        sums = running_sums(columns, rows, along)
        sorts -= 1
    return along, sums, sorts


@compiled
def _fill_closely(
    columns: Floats,
    small: Indices,
    fill: Floats,
    load: complex,
    along: complex,
    limit: float,
    utility: float,
    to_beat: float,
    steps: int,
    served: Flags,
) -> None:
    """Serve the prefix of `small` that fits on top of `load`, then choose again among the closest calls.

    `utility` is that of `load`.
    """
    edge = longest_prefix(fill, load.real, load.imag, limit)
    for k in range(edge):
        served[np.uint32(small[k])] = True
    if edge == len(small):
        return
    load += complex(fill[P, edge], fill[Q, edge])
    prefix, prefix_load = served.copy(), load
    core, price = _closest_calls(columns, small, edge, along, CORE)
    most = utility + fill[U, edge] + price * (np.sqrt(limit) - magnitude(load))
    best_before, to_beat = to_beat, to_beat - utility - fill[U, edge]
    for row in core:
        if served[row]:
            load -= complex(columns[0, row], columns[1, row])
            to_beat += columns[2, row]
    worth, chosen = np.empty(1), np.empty((1, len(core)), np.bool_)
    none_ahead = np.zeros(len(core), np.int32)
    search(
        columns,
        core,
        running_sums(columns, core[:0], along),
        none_ahead,
        load,
        along,
        limit,
        to_beat,
        steps,
        worth,
        chosen,
    )
    for k in range(len(core)):
        served[core[k]] = chosen[0, k]
        if chosen[0, k]:
            load += complex(columns[0, core[k]], columns[1, core[k]])
    for k in range(edge, len(small)):
        row = np.uint32(small[k])
        more = load + complex(columns[0, row], columns[1, row])
        if more.real * more.real + more.imag * more.imag <= limit and not served[row]:
            served[row], load = True, more
    utility = _total(columns, served, 0j)[1]
    if most > max(utility, best_before) * (1 + NEGLIGIBLE):
        core = _closest_calls(columns, small, edge, along, WIDE_CORE)[0]
        exchange(columns, core, small[edge:], prefix_load, along, limit, prefix)
        if _total(columns, prefix, 0j)[1] > utility:
            for row in range(len(served)):
                served[row] = prefix[row]


@compiled
def _closest_calls(
    columns: Floats, small: Indices, edge: int, along: complex, size: int
) -> tuple[Indices, float]:
    """The rows, in order, whose utility is nearest to their demand at the price set by `small[edge]`; that price."""
    p, q, u = columns[0], columns[1], columns[2]
    row = small[edge]
    weight = p[row] * along.real + q[row] * along.imag
    price = u[row] / weight if weight > 0 else 0.0
    positions, margins, found = np.empty(size + 1, np.int32), np.empty(size + 1), 0
    # Outward from the edge: the closest come early, and equal ones are taken from both sides.
    for step in range(2 * max(edge, len(small) - edge)):
        position = edge - 1 - step // 2 if step & 1 else edge + step // 2
        if 0 <= position < len(small):
            row = small[position]
            margin = abs(u[row] - price * (p[row] * along.real + q[row] * along.imag))
            if found < size or margin < margins[size - 1]:
                k = found
                while k and margins[k - 1] > margin:
                    positions[k], margins[k] = positions[k - 1], margins[k - 1]
                    k -= 1
                positions[k], margins[k], found = position, margin, min(found + 1, size)
    core = np.empty(found, np.int32)
    for k in range(found):
        ahead = 0
        for other in range(found):
            ahead += positions[other] < positions[k]
        core[ahead] = small[positions[k]]
    return core, price
