"""`elastic`: the optimum where any share of a load can be served."""

import numpy as np

from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.critical import critical_first
from hil_rig.curtailment.greedy import greedy
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.phasors import direction_of, magnitude
from hil_rig.curtailment.relaxation import best_behind, narrowing
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.sorting import RATIO

# The blends near the circle from outside, so they are aimed at one that is smaller by this share.
MARGIN = 1e-9


@critical_first
def elastic(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    # Where everyone fits, or all have one power factor, this is the answer, and it needs no margin.
    everyone = base + complex(*bids.columns[:2].sum(axis=1).tolist())
    _, shares, power, _ = best_behind(bids.columns, capacity_kva, base, direction_of(everyone))
    if magnitude(power) > capacity_kva:
        margin_kva = min(MARGIN * capacity_kva, (capacity_kva - magnitude(base)) / 2)
        brackets = narrowing(bids.columns, capacity_kva - margin_kva, base)
        for bracket in brackets:
            if magnitude(bracket.power) <= capacity_kva:
                shares, power = bracket.shares, bracket.power
                break
    p_kw, q_kvar, utility = np.einsum("ck,k", bids.columns, shares).tolist()
    # Where demands that dwarf the capacity cancel each other, rounding hides whether they fit.
    drawn = base + complex(p_kw, q_kvar)
    if magnitude(power) > capacity_kva or magnitude(drawn) > capacity_kva * (1 + MARGIN):
        result = greedy(bids, capacity_kva, base, RATIO)
        result.served = result.served.astype(np.float64)
        return result
    return Result(bids, capacity_kva, shares, "optimal", totals=(power.real, power.imag, utility))
