"""A depth-first search over some customers, with the room that is left filled greedily by others."""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled

# The rows of a table of running sums. WEIGHT is the demand along one direction.
P, Q, U, WEIGHT = range(4)


@compiled
def running_sums(columns: Floats, rows: Indices, along: complex) -> Floats:
    """Column k holds the sums over `rows[:k]`."""
    sums = np.empty((4, len(rows) + 1))
    p_kw = q_kvar = utility = weight = 0.0
    sums[P, 0] = sums[Q, 0] = sums[U, 0] = sums[WEIGHT, 0] = 0.0
    for k in range(len(rows)):
        row = np.uint32(rows[k])
        p_kw, q_kvar, utility = p_kw + columns[0, row], q_kvar + columns[1, row], utility + columns[2, row]
        weight += max(columns[0, row] * along.real + columns[1, row] * along.imag, 0.0)
        sums[P, k + 1], sums[Q, k + 1], sums[U, k + 1], sums[WEIGHT, k + 1] = p_kw, q_kvar, utility, weight
    return sums


@compiled
def longest_prefix(sums: Floats, p_kw: float, q_kvar: float, limit: float) -> int:
    """How many of the summed customers fit on top of a load that does. `limit` is the capacity squared."""
    count, span = 0, sums.shape[1]
    while span > 1:
        half = span >> 1
        p, q = p_kw + sums[P, np.uint32(count + half)], q_kvar + sums[Q, np.uint32(count + half)]
        count += half * (p * p + q * q <= limit)
        span -= half
    return count


@compiled
def search(
    columns: Floats,
    branch: Indices,
    fill: Floats,
    fill_ahead: Indices,
    base: complex,
    along: complex,
    limit: float,
    to_beat: float,
    budget: int,
    worth: Floats,
    chosen: Flags,
) -> None:
    """Try the subsets of `branch` whose bound is above `to_beat`, until `budget` steps are spent.

    `branch`, and the customers summed in `fill`, are each sorted along `along`; `fill_ahead[j]` of the latter
    come before `branch[j]`. The best subsets go into the rows of `chosen`, and their utility with the fill,
    its last customer in part, into `worth`. A row whose `worth` is left at -1 is unused.
    """
    count = len(branch)
    sums = running_sums(columns, branch, along)
    capacity_kva = np.sqrt(limit)
    # The lightest of branch[j:], to see at once that none of them fits.
    lightest = np.empty(count + 1)
    lightest[count] = np.inf
    for j in range(count - 1, -1, -1):
        lightest[j] = min(lightest[j + 1], sums[WEIGHT, j + 1] - sums[WEIGHT, j])
    # The subset in hand, and the kW, kvar and utility after each of its members.
    path, loads = np.empty(count + 1, np.int32), np.empty((count + 1, 3))
    loads[0, P], loads[0, Q], loads[0, U] = base.real, base.imag, 0.0
    depth, j, arrived, weakest = 0, 0, True, 0
    for position in range(len(worth)):
        worth[position] = -1.0

    while budget > 0:
        p_kw, q_kvar, utility = loads[depth, P], loads[depth, Q], loads[depth, U]
        if arrived:
            arrived = False
            whole, part = _filled(fill, p_kw, q_kvar, limit)
            to_beat = max(to_beat, utility + whole)
            if utility + whole + part > worth[weakest]:
                worth[weakest] = utility + whole + part
                for k in range(count):
                    chosen[weakest, k] = False
                for k in range(depth):
                    chosen[weakest, path[k]] = True
                budget -= count // 256 + depth // 32
                for position in range(len(worth)):
                    weakest = position if worth[position] < worth[weakest] else weakest

        room_kva = capacity_kva - (p_kw * along.real + q_kvar * along.imag)
        first = j
        if lightest[j] > room_kva + 1e-9 * capacity_kva:
            j = count
        p = q = 0.0
        while j < count:
            p, q = p_kw + columns[0, branch[j]], q_kvar + columns[1, branch[j]]
            if p * p + q * q <= limit:
                break
            j += 1
        budget -= 1 + (j - first) // 32 * (lightest[first] <= room_kva)
        if j < count and utility + _bound(sums, j, fill, fill_ahead, room_kva) > to_beat * (1 + 1e-9):
            path[depth] = j
            depth += 1
            loads[depth, P], loads[depth, Q], loads[depth, U] = p, q, utility + columns[2, branch[j]]
            j, arrived = j + 1, True
        elif depth:
            depth -= 1
            j = path[depth] + 1
        else:
            break


@compiled
def _filled(fill: Floats, p_kw: float, q_kvar: float, limit: float) -> tuple[float, float]:
    """The utility of the prefix that fits, and of the part of the next customer that would."""
    k = longest_prefix(fill, p_kw, q_kvar, limit)
    if k + 1 == fill.shape[1]:
        return fill[U, k], 0.0
    below = (p_kw + fill[P, k]) ** 2 + (q_kvar + fill[Q, k]) ** 2
    above = (p_kw + fill[P, k + 1]) ** 2 + (q_kvar + fill[Q, k + 1]) ** 2
    share = (limit - below) / (above - below) if above > limit else 1.0
    return fill[U, k], share * (fill[U, k + 1] - fill[U, k])


@compiled
def _bound(sums: Floats, first: int, fill: Floats, fill_ahead: Indices, room_kva: float) -> float:
    """The fractional knapsack over the branch customers from `first` on, merged with the fill."""
    count = sums.shape[1] - 1
    room_kva = max(room_kva, 0.0) + sums[WEIGHT, first]
    # Find the first branch customer, j, who does not fit whole; then the first such of the fill, k.
    j, span = first, count - first + 1
    while span > 1:
        half = span >> 1
        ahead = np.uint32(fill_ahead[np.uint32(j + half - 1)])
        j += half * (sums[WEIGHT, np.uint32(j + half)] + fill[WEIGHT, ahead] <= room_kva)
        span -= half
    room_kva -= sums[WEIGHT, j]
    most = fill_ahead[j] if j < count else fill.shape[1] - 1
    k, span = 0, most + 1
    if fill[WEIGHT, most] <= room_kva:
        k, span = most, 1
    while span > 1:
        half = span >> 1
        k += half * (fill[WEIGHT, np.uint32(k + half)] <= room_kva)
        span -= half
    utility = sums[U, j] - sums[U, first] + fill[U, k]
    room_kva -= fill[WEIGHT, k]
    if k < most:
        utility += room_kva * (fill[U, k + 1] - fill[U, k]) / (fill[WEIGHT, k + 1] - fill[WEIGHT, k])
    elif j < count:
        utility += room_kva * (sums[U, j + 1] - sums[U, j]) / (sums[WEIGHT, j + 1] - sums[WEIGHT, j])
    return float(utility)
