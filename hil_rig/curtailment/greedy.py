"""The paper's three greedy algorithms: go down an order, and keep each customer who still fits."""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.critical import critical_first
from hil_rig.curtailment.registry import Options
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.sorting import DEMAND, RATIO, UTILITY


@critical_first
def gra(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """By utility per kVA; or the most valuable customer alone, if that is worth more."""
    return greedy(bids, capacity_kva, base, RATIO)


@critical_first
def gua(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """The most valuable first."""
    return greedy(bids, capacity_kva, base, UTILITY)


@critical_first
def gda(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """The smallest first."""
    return greedy(bids, capacity_kva, base, DEMAND)


def greedy(bids: Bids, capacity_kva: float, base: complex, rank: int) -> Result:
    served = np.zeros(len(bids), np.bool_)
    bids.sort(rank)
    order, columns = bids.ranked[rank]
    totals = scan(order, columns, capacity_kva, base, rank == RATIO, served)
    return Result(bids, capacity_kva, served, "heuristic", None, "", totals)


@compiled
def squared_limit(capacity_kva: float) -> float:
    """The largest float whose root is within the capacity: a test of fit then needs no root."""
    capacity_kva = min(capacity_kva, 1e150)
    limit = capacity_kva * capacity_kva
    while np.sqrt(limit) <= capacity_kva:
        limit = np.nextafter(limit, np.inf)
    while np.sqrt(limit) > capacity_kva:
        limit = np.nextafter(limit, 0.0)
    return limit


@compiled
def scan(
    order: Indices, ranked: Floats, capacity_kva: float, base: complex, or_single: bool, served: Flags
) -> tuple[float, float, float]:
    """One pass over sorted bids. Sets `served`, which starts all false; returns its kW, kvar and utility."""
    p, q, u = ranked[0], ranked[1], ranked[2]
    limit = squared_limit(capacity_kva)
    p_kw, q_kvar, utility, most_refused = base.real, base.imag, 0.0, 0.0
    for k in range(len(order)):
        p_next, q_next = p_kw + p[k], q_kvar + q[k]
        if p_next * p_next + q_next * q_next <= limit and p[k] * p[k] + q[k] * q[k] <= limit:
            p_kw, q_kvar, utility = p_next, q_next, utility + u[k]
            served[np.uint32(order[k])] = True
        else:
            most_refused = max(most_refused, u[k])
    if not or_single or most_refused <= utility:
        return p_kw, q_kvar, utility
    single = -1
    for k in range(len(order)):
        if u[k] > utility or (single >= 0 and u[k] == utility and order[k] < order[single]):
            p_next, q_next = base.real + p[k], base.imag + q[k]
            if p_next * p_next + q_next * q_next <= limit and p[k] * p[k] + q[k] * q[k] <= limit:
                single, p_kw, q_kvar, utility = k, p_next, q_next, u[k]
    if single >= 0:
        for k in range(len(served)):
            served[k] = k == order[single]
    return p_kw, q_kvar, utility
