"""Critical loads first, for any algorithm that knows no network."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import wraps

import numpy as np

from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.registry import Decide
from hil_rig.curtailment.result import Result

# An algorithm that adds its choice to `base`, the kW + j kvar that is already on and that fits.
# Its Result's kW and kvar include the base; its utility is that of its own choice.
DecideOnBase = Callable[[Bids, float, Options, complex], Result]


def critical_first(decide: DecideOnBase) -> Decide:
    """Serve all critical loads if they fit together, else `decide` among them; then `decide` on the rest."""

    @wraps(decide)
    def in_tiers(bids: Bids, capacity_kva: float, options: Options) -> Result:
        if bids.critical is None:
            return decide(bids, capacity_kva, options, 0j)
        critical, others = bids.tiers
        # A running sum adds in row order, so that every machine rounds alike.
        sums = np.cumsum(critical.bids.columns, axis=1)[:, -1].tolist()
        first = Result(
            critical.bids, capacity_kva, np.ones(len(critical.rows), np.bool_), "optimal", 0.0, "", sums
        )
        if first.served_kva > capacity_kva:
            options = replace(options, time_limit_s=options.time_limit_s / 2)
            first = _topped_up(decide(critical.bids, capacity_kva, options, 0j), critical.bids, capacity_kva)
        rest = decide(others.bids, capacity_kva, options, complex(first.p_kw, first.q_kvar))
        served = np.empty(len(bids), rest.served.dtype)
        served[critical.rows], served[others.rows] = first.served, rest.served
        worse = first if first.status == "unproven" else rest
        totals = rest.p_kw, rest.q_kvar, first.utility + rest.utility
        return Result(bids, capacity_kva, served, worse.status, worse.gap, worse.note, totals)

    return in_tiers


def _topped_up(result: Result, bids: Bids, capacity_kva: float) -> Result:
    """Add the critical loads that still fit, which an algorithm may leave out for their low utility."""
    order = bids.order()
    left = order[result.served[order] == 0]
    p_kw, q_kvar = result.p_kw + bids.p_kw[left], result.q_kvar + bids.q_kvar[left]
    for row in left[np.sqrt(p_kw * p_kw + q_kvar * q_kvar) <= capacity_kva]:
        p, q, utility = bids.columns[:, row].tolist()
        p, q = p + result.p_kw, q + result.q_kvar
        if math.sqrt(p * p + q * q) <= capacity_kva:
            result.served[row] = 1
            result.p_kw, result.q_kvar, result.utility = p, q, result.utility + utility
    return result
