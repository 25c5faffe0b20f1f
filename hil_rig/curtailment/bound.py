"""An upper bound on the utility of every choice that fits."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hil_rig.curtailment.bids import Bids, as_column, as_kva, as_kw
from hil_rig.curtailment.phasors import EPSILON, magnitude
from hil_rig.curtailment.relaxation import narrowing, narrowing_on_kw

# Every tangent gives a true bound. Stop at one that is about this close to the tightest.
CLOSE_ENOUGH = 1e-6


def upper_bound(
    bids: Bids, capacity_kva: float, served: ArrayLike | None = None, *, capacity_kw: float | None = None
) -> float:
    """The optimum if loads were divisible, rounded up. It holds at any angles.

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
