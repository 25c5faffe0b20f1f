"""Many small exchanges at once, by dynamic programming over the change in demand."""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled

# The change in demand is followed this many typical demands either way, in this many steps for each.
REACH, STEPS = 2, 48
# Below the typical demand, the best customer in each of so many sizes is a candidate too.
FILLERS = 6
P, Q, U, PROFIT = range(4)


@compiled
def exchange(
    columns: Floats, core: Indices, left: Indices, load: complex, along: complex, limit: float, served: Flags
) -> None:
    """Switch those who gain the most together and leave `load` within `limit`, the capacity squared.

    They are from `core`, at most 63 - FILLERS, and from `left`, who are off. The first of those sets the
    price of demand, and its typical size.
    """
    p, q, u, edge = columns[0], columns[1], columns[2], left[0]
    typical_kva = p[edge] * along.real + q[edge] * along.imag
    if not typical_kva > 0:
        return
    price, middle = u[edge] / typical_kva, REACH * STEPS
    fillers, profits = np.empty(FILLERS, np.int32), np.full(FILLERS, -np.inf)
    for row in left:
        weight = p[row] * along.real + q[row] * along.imag
        if 0 < weight < typical_kva:
            size = min(int(weight / typical_kva * FILLERS), FILLERS - 1)
            if u[row] - price * weight > profits[size]:
                fillers[size], profits[size] = row, u[row] - price * weight
    candidates, count = np.empty(len(core) + FILLERS, np.int32), len(core)
    for k in range(count):
        candidates[k] = core[k]
    for size in range(FILLERS):
        new = profits[size] > -np.inf
        for row in core:
            new &= row != fillers[size]
        candidates[count] = fillers[size]
        count += new
    core = candidates[:count]
    # For each change in demand, the switchings that gain the most over its price: their sums, and a bit for each.
    sums, switched = np.zeros((2 * middle + 1, 4)), np.zeros(2 * middle + 1, np.int64)
    sums[:, PROFIT] = -np.inf
    sums[middle, PROFIT] = 0.0
    # One who is on and one who is off take turns, which keeps the change small.
    turns, seen = np.empty(len(core), np.int64), np.zeros(2, np.int64)
    for k in range(len(core)):
        side = np.int64(served[core[k]])
        turns[k] = 2 * seen[side] + side
        seen[side] += 1
    gain, best = 0.0, 0
    for turn in range(2 * len(core)):
        for k in range(len(core)):
            if turns[k] != turn:
                continue
            row = core[k]
            sign = 1.0 - 2.0 * served[row]
            p_kw, q_kvar, utility = sign * p[row], sign * q[row], sign * u[row]
            weight = p_kw * along.real + q_kvar * along.imag
            if abs(weight) > 2 * REACH * typical_kva:
                continue
            profit, shift = utility - price * weight, round(weight / typical_kva * STEPS)
            for step in range(len(sums) - abs(shift)):
                # Against the shift, so that no sum is read after it has been written.
                to = np.uint32(len(sums) - 1 - step if shift > 0 else step)
                at = np.uint32(to - shift)
                if sums[at, PROFIT] + profit > sums[to, PROFIT]:
                    sums[to, P], sums[to, Q] = sums[at, P] + p_kw, sums[at, Q] + q_kvar
                    sums[to, U], sums[to, PROFIT] = sums[at, U] + utility, sums[at, PROFIT] + profit
                    switched[to] = switched[at] | 1 << k
                    total = load + complex(sums[to, P], sums[to, Q])
                    if sums[to, U] > gain and total.real**2 + total.imag**2 <= limit:
                        gain, best = sums[to, U], switched[to]
    for k in range(len(core)):
        served[core[k]] ^= best >> k & 1 == 1
