"""One tier after another, for any algorithm that knows no network.

Critical loads come first, and within them and the others, priority 1. A tier is served whole if it fits whole.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import wraps

import numpy as np

from hil_rig.arrays import Floats, Served, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.phasors import direction_of, magnitude
from hil_rig.curtailment.registry import Decide
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.stack import scan_tiers

# An algorithm that adds its choice to `base`, the kW + j kvar that is already on and that fits.
# Its Result's kW and kvar include the base; its utility is that of its own choice.
DecideOnBase = Callable[[Bids, float, Options, complex], Result]

# A solver gets half of the time that is left for each tier, and never less than this share of the whole.
_LEAST_TIME = 1 / 64


def by_tiers(greedy_rank: int | None = None, divisible: bool = False) -> Callable[[DecideOnBase], Decide]:
    """A greedy algorithm gives its rank, and then takes any number of priorities in one compiled pass."""

    def decorate(decide: DecideOnBase) -> Decide:
        @wraps(decide)
        def in_tiers(bids: Bids, capacity_kva: float, options: Options) -> Result:
            if not bids.tiered:
                return decide(bids, capacity_kva, options, 0j)
            if greedy_rank is None or bids.level is None:
                return _in_turn(decide, bids, capacity_kva, options, divisible)
            served = np.zeros(len(bids), np.bool_)
            totals = scan_tiers(
                *bids.stack(greedy_rank), greedy_rank, capacity_kva, options.capacity_kw, served
            )
            return Result(bids, capacity_kva, served, "heuristic", None, "", totals)

        return in_tiers

    return decorate


def _in_turn(
    decide: DecideOnBase, bids: Bids, capacity_kva: float, options: Options, divisible: bool
) -> Result:
    served: Served = np.zeros(len(bids), np.float64 if divisible else np.bool_)
    base, utility, time_left = 0j, 0.0, 1.0
    capacity_kw, prioritised, worst = options.capacity_kw, bids.level is not None, None
    for tier in bids.tiers:
        last, whole = tier is bids.tiers[-1], base + tier.power
        if not last and magnitude(whole) <= capacity_kva and whole.real <= capacity_kw:
            served[tier.rows] = 1
            base, utility = whole, utility + tier.utility
            continue
        if worst and not divisible and _none_can_fit(tier.bids.columns, capacity_kva, capacity_kw, base):
            continue
        if not last:
            time_left = max(time_left / 2, _LEAST_TIME)
            tier.bids.order()  # Sorted, so that its sum rounds alike for fresh and for standing bids.
        timed = options if time_left == 1 else replace(options, time_limit_s=options.time_limit_s * time_left)
        result = decide(tier.bids, capacity_kva, timed, base)
        # Where demands cancel, one that is added can make room for another.
        while not last and _top_up(result, tier.bids, capacity_kva, capacity_kw) and prioritised:
            pass
        served[tier.rows] = result.served
        base, utility = complex(result.p_kw, result.q_kvar), utility + result.utility
        worst = worst if worst and worst.status == "unproven" else result
    assert worst is not None
    return Result(
        bids, capacity_kva, served, worst.status, worst.gap, worst.note, (base.real, base.imag, utility)
    )


def _top_up(result: Result, bids: Bids, capacity_kva: float, capacity_kw: float) -> bool:
    """Add those who still fit, whom an algorithm may leave out for their low utility. True if there were any."""
    order = bids.order()
    left = order[result.served[order] == 0]
    p_kw, q_kvar = result.p_kw + bids.p_kw[left], result.q_kvar + bids.q_kvar[left]
    added = False
    for row in left[np.sqrt(p_kw * p_kw + q_kvar * q_kvar) <= capacity_kva]:
        p, q, utility = bids.columns[:, row].tolist()
        p, q = p + result.p_kw, q + result.q_kvar
        if math.sqrt(p * p + q * q) <= capacity_kva and p <= capacity_kw:
            result.served[row], added = 1, True
            result.p_kw, result.q_kvar, result.utility = p, q, result.utility + utility
    return added


@compiled
def _none_can_fit(columns: Floats, capacity_kva: float, capacity_kw: float, base: complex) -> bool:
    """True if each is too large alone and none relieves another, so that no set of them fits."""
    along = direction_of(base)
    room_kva, room_kw = capacity_kva * (1 + 1e-12) - magnitude(base), capacity_kw * (1 + 1e-12) - base.real
    for row in range(columns.shape[1]):
        p_kw = columns[0, row]
        weight = p_kw * along.real + columns[1, row] * along.imag
        if weight < 0 or p_kw < 0 or (weight <= room_kva and p_kw <= room_kw):
            return False
    return True
