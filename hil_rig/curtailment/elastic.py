"""`elastic`: the optimum where any share of a load can be served."""

import numpy as np

from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.greedy import greedy
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.phasors import direction_of, magnitude
from hil_rig.curtailment.relaxation import best_behind, narrowing, narrowing_on_kw
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.sorting import RATIO
from hil_rig.curtailment.tiers import by_tiers

# The blends near the circle from outside, so they are aimed at one that is smaller by this share.
MARGIN = 1e-9


@by_tiers(divisible=True)
def elastic(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    # Where everyone fits, or all have one power factor, this is the answer, and it needs no margin.
    everyone = base + complex(*bids.columns[:2].sum(axis=1).tolist())
    _, shares, power, _ = best_behind(bids.columns, capacity_kva, base, direction_of(everyone))
    capacity_kw, margin_kva = (
        options.capacity_kw,
        min(MARGIN * capacity_kva, (capacity_kva - magnitude(base)) / 2),
    )
    if magnitude(power) > capacity_kva:
        brackets = narrowing(bids.columns, capacity_kva - margin_kva, base)
        for bracket in brackets:
            if magnitude(bracket.power) <= capacity_kva:
                shares, power = bracket.shares, bracket.power
                break
    if power.real > capacity_kw:
        aim_kw = capacity_kw - min(MARGIN * capacity_kw, (capacity_kw - base.real) / 2)
        for bracket in narrowing_on_kw(bids.columns, capacity_kva - margin_kva, aim_kw, base):
            shares, power = bracket.shares, bracket.power
            if magnitude(power) <= capacity_kva:
                break
    p_kw, q_kvar, utility = np.einsum("ck,k", bids.columns, shares).tolist()
    # Where demands that dwarf the capacity cancel each other, rounding hides whether they fit.
    drawn = base + complex(p_kw, q_kvar)
    too_many_kw = max(power.real, drawn.real) > capacity_kw + 1e-3 * MARGIN * min(
        capacity_kw + 1, capacity_kva
    )
    if magnitude(power) > capacity_kva or magnitude(drawn) > capacity_kva * (1 + MARGIN) or too_many_kw:
        result = greedy(bids, capacity_kva, capacity_kw, base, RATIO)
        result.served = result.served.astype(np.float64)
        return result
    return Result(bids, capacity_kva, shares, "optimal", totals=(power.real, power.imag, utility))
