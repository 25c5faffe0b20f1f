"""The greedy decision without sorting everyone, for bids that are used once.

Only near the capacity's edge does the order matter. A round deals the undecided customers into buckets by
sort key, then:

1. serves whole the leading buckets, while no order within them could pass the capacity;
2. sorts the next few, the edge, and tries those customers one by one;
3. drops everyone behind the edge who cannot fit into what is left.

Buckets are added in another order than a full scan adds them, so the sums differ by rounding. When a test of
fit is close enough for that to matter, those served so far are added again in the scan's order.
"""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.phasors import EPSILON, UNDERFLOW_KVA, direction_of, magnitude
from hil_rig.curtailment.sorting import INFINITY_BITS, Keys, fill_keys, shift_for, sort_rows

# So few are sorted outright, as is whoever is left in the last round: that bounds the worst case.
SORT_OUTRIGHT = 40
ROUNDS = 6
SAMPLES = 32
MOST_BUCKETS = 2048
# A bucket's sums. PATH is Σ|p| + |q|, which no walk through its demands is longer than.
P, Q, U, PATH = range(4)


@compiled
def one_shot(
    columns: Floats, rank: int, capacity_kva: float, base: complex, served: Flags
) -> tuple[float, float, float, float]:
    """Fill `served`. Returns its kW, kvar and utility and the highest utility bid."""
    p, q, u = columns[0], columns[1], columns[2]
    count = len(served)
    keys, rows, edge = np.empty(count, np.int64), np.empty(count, np.int32), np.empty(count, np.int32)
    fill_keys(columns, rank, keys)
    highest = np.int64(0)
    for k in range(count):
        rows[k] = k
        highest = max(highest, np.float64(u[k]).view(np.int64))  # As integers, this runs on vectors.
    rounding = 2 * EPSILON * (count + 16)
    total, utility, as_scanned, rounds = base, 0.0, True, ROUNDS
    path = abs(base.real) + abs(base.imag) + capacity_kva

    while True:
        rounds -= 1
        # Keys below `first` are served whole, and those from `first` to `last` are the edge.
        first, last, ahead = 0, INFINITY_BITS, total
        if len(rows) > SORT_OUTRIGHT and rounds > 0:
            sums, least, shift = _bucket_sums(columns, keys, rows)
            bucket = 0
            while bucket < len(sums):
                ahead = total + complex(sums[bucket, P], sums[bucket, Q])
                length = sums[bucket, PATH]
                # The farthest from the origin that a walk of this length between these two points can stray.
                farthest = max(length, (magnitude(total) + magnitude(ahead) + length) / 2)
                if farthest >= capacity_kva - rounding * (path + length) - UNDERFLOW_KVA:
                    break
                total, utility, path = ahead, utility + sums[bucket, U], path + length
                bucket += 1
            if bucket:
                as_scanned = False
                first = least + (bucket << shift) if bucket < len(sums) else INFINITY_BITS + 1
            bucket += 1
            while bucket < len(sums) and magnitude(ahead) <= capacity_kva:
                ahead += complex(sums[bucket, P], sums[bucket, Q])
                bucket += 1
            if bucket < len(sums):
                last = least + (bucket << shift) - 1

        # The sum's length along any one direction cannot pass the capacity; take the way it is heading.
        along = direction_of(ahead)
        on_edge, relief_kva = 0, 0.0
        for k in range(len(rows)):
            row = np.uint32(rows[k])
            served[row] = keys[row] < first
            if np.uint64(keys[row] - first) < np.uint64(last + 1 - first):
                edge[on_edge] = row
                on_edge += 1
            weight = p[row] * along.real + q[row] * along.imag
            if weight < 0 and keys[row] > last:
                relief_kva -= weight
                path += abs(p[row]) + abs(q[row])

        sort_rows(edge[:on_edge], keys)
        for k in range(on_edge):
            row = np.uint32(edge[k])
            demand = complex(p[row], q[row])
            if magnitude(demand) <= capacity_kva:
                kva = magnitude(total + demand)
                if not as_scanned and abs(kva - capacity_kva) <= rounding * path + UNDERFLOW_KVA:
                    total, as_scanned = _sum_in_order(columns, keys, served, base), True
                    kva = magnitude(total + demand)
                if kva <= capacity_kva:
                    served[row] = True
                    total, utility, path = total + demand, utility + u[row], path + abs(p[row]) + abs(q[row])
        if last >= INFINITY_BITS:
            break

        room_kva = capacity_kva - (total.real * along.real + total.imag * along.imag) + relief_kva
        room_kva += 4 * rounding * path + UNDERFLOW_KVA
        left = 0
        for k in range(len(rows)):
            row = np.uint32(rows[k])
            rows[np.uint32(left)] = row
            left += (keys[row] > last) & (p[row] * along.real + q[row] * along.imag <= room_kva)
        if relief_kva > capacity_kva / 10:  # Demands cancel each other, and more rounds would drop few.
            rounds = 1
        rows = rows[:left]
    return total.real, total.imag, utility, np.int64(highest).view(np.float64)


@compiled
def _sum_in_order(columns: Floats, keys: Keys, served: Flags, total: complex) -> complex:
    rows, count = np.empty(len(served) + 1, np.int32), 0
    for k in range(len(served)):
        rows[np.uint32(count)] = k
        count += served[k]
    sort_rows(rows[:count], keys)
    for row in rows[:count]:
        total += complex(columns[0, np.uint32(row)], columns[1, np.uint32(row)])
    return total


@compiled
def _bucket_sums(columns: Floats, keys: Keys, rows: Indices) -> tuple[Floats, int, int]:
    """Bucket b starts at key `least + (b << shift)`. The first and last also take the keys beyond them."""
    p, q, u = columns[0], columns[1], columns[2]
    # The range of a sample, without zero and infinity, which would squeeze all the rest into one bucket.
    least, most = INFINITY_BITS, 0
    for k in range(0, len(rows), len(rows) // SAMPLES):
        key = keys[rows[k]]
        if 0 < key < INFINITY_BITS:
            least, most = min(least, key), max(most, key)
    span = max(most - least, 0)
    shift = shift_for(span, min(len(rows) // 8, MOST_BUCKETS))
    top = span >> shift
    sums = np.empty((top + 1, 4))
    for bucket in range(top + 1):
        sums[bucket, P] = sums[bucket, Q] = sums[bucket, U] = sums[bucket, PATH] = 0.0
    for k in range(len(rows)):
        row = np.uint32(rows[k])
        slot = np.uint32(min(max(keys[row] - least, 0) >> shift, top))
        p_kw, q_kvar, utility = p[row], q[row], u[row]
        sums[slot, P] += p_kw
        sums[slot, Q] += q_kvar
        sums[slot, U] += utility
        sums[slot, PATH] += abs(p_kw) + abs(q_kvar)
    return sums, least, shift
