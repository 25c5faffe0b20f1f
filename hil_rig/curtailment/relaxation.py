"""The problem with divisible loads, which is both `elastic` and the upper bound.

Whatever fits in the circle |S| ≤ C also lies behind each of its tangents, and behind one tangent the problem
is a fractional knapsack. The tangent that allows the least utility allows just the circle's optimum. A
knapsack's sum lands to one side of the point of tangency, and that tangent is on that side, so we bisect.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hil_rig.arrays import Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids, as_column, as_kva, as_kw
from hil_rig.curtailment.phasors import EPSILON, direction_of, magnitude
from hil_rig.curtailment.sorting import INFINITY_BITS, Keys, sort_rows

# Enough to halve a half turn down to the last bit.
STEPS = 56
# Every tangent gives a true bound. Stop at one that is about this close to the tightest.
CLOSE_ENOUGH = 1e-6


class Tangent(NamedTuple):
    """The best shares behind the tangent in the direction `along`, and their sums."""

    along: complex
    shares: Floats
    power: complex
    utility: float


class Bracket(NamedTuple):
    """Two tangents with the tightest between them, and the blend of their shares that draws the least."""

    low: Tangent
    high: Tangent
    blend: float

    @property
    def power(self) -> complex:
        return self.low.power + self.blend * (self.high.power - self.low.power)

    @property
    def shares(self) -> Floats:
        # In this form, a share on which the two agree stays exactly 0 or 1.
        return self.low.shares + self.blend * (self.high.shares - self.low.shares)


def best_behind(columns: Floats, capacity_kva: float, base: complex, along: complex) -> Tangent:
    shares = np.zeros(columns.shape[1])
    return Tangent(along, shares, *_knapsack(columns, capacity_kva, base, along, shares))


def narrowing(columns: Floats, capacity_kva: float, base: complex) -> Iterator[Bracket]:
    """Ever closer brackets. Each blend is worth at least the optimum, and the blends come to fit."""
    p_kw, q_kvar, utility = columns.sum(axis=1).tolist()
    power = base + complex(p_kw, q_kvar)
    along = direction_of(power)
    everyone = Tangent(along, np.ones(columns.shape[1]), power, utility)
    if magnitude(power) <= capacity_kva:
        yield Bracket(everyone, everyone, 0.0)
        return
    # The two tangents through the sum of everyone. Outside them, everyone would be served.
    cosine = capacity_kva / magnitude(power)
    turn = complex(cosine, math.sqrt(1 - cosine * cosine))
    low, high = everyone._replace(along=along * turn.conjugate()), everyone._replace(along=along * turn)
    for _ in range(STEPS):
        middle = best_behind(columns, capacity_kva, base, along)
        if (middle.power * along.conjugate()).imag > 0:
            low = middle
        else:
            high = middle
        step = high.power - low.power
        squared = (step * step.conjugate()).real
        nearest = -(low.power * step.conjugate()).real / squared if squared else 0.0
        if nearest >= 1:
            yield Bracket(high, low, 0.0)
        else:
            yield Bracket(low, high, max(nearest, 0.0))
        along = direction_of(low.along + high.along)


def narrowing_on_kw(
    columns: Floats, capacity_kva: float, capacity_kw: float, base: complex
) -> Iterator[Bracket]:
    """`narrowing`, for when the circle's optimum draws too many kW. Each blend keeps to the kW.

    The optimum is then that of the kW alone, or else lies at a corner, where their line cuts the circle. The
    tangents are the lines through that corner.
    """
    low = best_behind(columns, capacity_kw, base, 1 + 0j)
    yield Bracket(low, low, 0.0)
    side_kvar = math.sqrt(max(capacity_kva - capacity_kw, 0.0) * (capacity_kva + capacity_kw))
    corner = complex(capacity_kw, math.copysign(side_kvar, low.power.imag))
    high = best_behind(columns, capacity_kva, base, direction_of(corner))
    for _ in range(STEPS):
        if high.power.real <= max(capacity_kw, low.power.real):
            yield Bracket(high, high, 0.0)
            return
        yield Bracket(low, high, max(capacity_kw - low.power.real, 0.0) / (high.power.real - low.power.real))
        along = direction_of(low.along + high.along)
        middle = best_behind(columns, (corner * along.conjugate()).real, base, along)
        if middle.power.real > capacity_kw:
            high = middle
        else:
            low = middle


@compiled
def sort_along(columns: Floats, along: complex, rows: Indices, keys: Keys) -> None:
    """Sort `rows` by utility per kVA in one direction. Those that take none of it come first."""
    p, q, u = columns[0], columns[1], columns[2]
    for k in range(len(keys)):
        weight = p[k] * along.real + q[k] * along.imag
        ratio = abs(u[k] / weight) if weight > 0 else np.inf
        keys[k] = INFINITY_BITS - np.float64(ratio).view(np.int64) + (weight > 0)
    sort_rows(rows, keys)


@compiled
def _knapsack(
    columns: Floats, capacity_kva: float, base: complex, along: complex, shares: Floats
) -> tuple[complex, float]:
    rows = np.empty(len(shares), np.int32)
    for k in range(len(rows)):
        rows[k] = k
    sort_along(columns, along, rows, np.empty(len(rows), np.int64))
    power, utility = base, 0.0
    room_kva = capacity_kva - (base.real * along.real + base.imag * along.imag)
    for row in rows:
        p_kw, q_kvar = columns[0, row], columns[1, row]
        weight = p_kw * along.real + q_kvar * along.imag
        share = 1.0 if weight <= max(room_kva, 0.0) else max(room_kva, 0.0) / weight
        shares[row] = share
        power += complex(share * p_kw, share * q_kvar)
        utility += share * columns[2, row]
        room_kva -= weight
        if share < 1:
            break
    return power, utility


def upper_bound(
    bids: Bids, capacity_kva: float, served: ArrayLike | None = None, *, capacity_kw: float | None = None
) -> float:
    """A bound on the utility of every choice that fits, at any angles: the optimum if loads were divisible.

    Where `served` has every critical load on, the bound is on the choices that do so too.
    """
    capacity_kva, capacity_kw = as_kva("capacity_kva", capacity_kva), as_kw("capacity_kw", capacity_kw)
    columns, base, assured = bids.columns, 0j, 0.0
    if served is not None and bids.critical is not None:
        p_kw, q_kvar, utility = bids.columns[:, bids.critical].sum(axis=1).tolist()
        all_on = np.all(as_column("served", served, len(bids))[bids.critical] >= 1)
        if all_on and math.hypot(p_kw, q_kvar) <= capacity_kva and p_kw <= capacity_kw:
            columns, base, assured = columns.compress(~bids.critical, axis=1), complex(p_kw, q_kvar), utility
    rounded_up = 1 + 2 * EPSILON * len(bids)
    if bids.spread_deg > 90:  # Demands can cancel, and then a sum's rounding goes by the size of its terms.
        slack_kva = (rounded_up - 1) * float(np.abs(bids.columns[:2]).sum())
        capacity_kva, capacity_kw = capacity_kva + slack_kva, capacity_kw + slack_kva
    least = math.inf
    for bracket in narrowing(columns, capacity_kva * rounded_up, base):
        least = min(least, bracket.low.utility, bracket.high.utility)
        if magnitude(bracket.power) <= capacity_kva * (1 + CLOSE_ENOUGH):
            break
    if bracket.power.real > capacity_kw and capacity_kw < capacity_kva:
        for bracket in narrowing_on_kw(columns, capacity_kva * rounded_up, capacity_kw * rounded_up, base):
            least = min(least, bracket.low.utility, bracket.high.utility)
            if magnitude(bracket.power) <= capacity_kva * (1 + CLOSE_ENOUGH):
                break
    return (assured + least) * rounded_up
