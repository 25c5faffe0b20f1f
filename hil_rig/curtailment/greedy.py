"""The paper's three greedy algorithms: go down an order, and keep each customer who still fits."""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.critical import critical_first
from hil_rig.curtailment.one_shot import one_shot
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.phasors import magnitude
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.sorting import DEMAND, RATIO, UTILITY

# More than the order of adding can change a sum of utilities by, as a share of it.
ROUNDING = 1e-6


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
    columns = bids.columns
    served = np.empty(columns.shape[1], np.bool_)
    ranked = bids.ranked.get(rank)
    if ranked is None:
        p_kw, q_kvar, utility, highest = one_shot(columns, rank, capacity_kva, base, served)
    else:
        p_kw, q_kvar, utility, highest = _scan(*ranked, capacity_kva, base, served)
    if rank == RATIO and highest > utility * (1 - ROUNDING):
        row = _most_valuable(columns, capacity_kva, base)
        p_alone, q_alone, alone = columns[:, row].tolist() if row >= 0 else (0.0, 0.0, -1.0)
        if ranked is None and abs(alone - utility) <= utility * ROUNDING:
            bids.sort(rank)
            return greedy(bids, capacity_kva, base, rank)
        if alone > utility:
            served.fill(False)
            served[row] = True
            p_kw, q_kvar, utility = base.real + p_alone, base.imag + q_alone, alone
    return Result(bids, capacity_kva, served, "heuristic", None, "", (p_kw, q_kvar, utility))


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
def _scan(
    order: Indices, ranked: Floats, capacity_kva: float, base: complex, served: Flags
) -> tuple[float, float, float, float]:
    """One pass over sorted bids. Fills `served`; returns its kW, kvar and utility and the highest bid refused."""
    p, q, u = ranked[0], ranked[1], ranked[2]
    limit = squared_limit(capacity_kva)
    p_kw, q_kvar, utility, highest = base.real, base.imag, 0.0, np.int64(0)
    for k in range(len(served)):
        served[k] = False
    for k in range(len(order)):
        p_next, q_next = p_kw + p[k], q_kvar + q[k]
        if p_next * p_next + q_next * q_next <= limit and p[k] * p[k] + q[k] * q[k] <= limit:
            p_kw, q_kvar, utility = p_next, q_next, utility + u[k]
            served[np.uint32(order[k])] = True
        else:
            highest = max(highest, np.float64(u[k]).view(np.int64))
    return p_kw, q_kvar, utility, np.int64(highest).view(np.float64)


@compiled
def _most_valuable(columns: Floats, capacity_kva: float, base: complex) -> int:
    """The first row of the highest utility among those that fit alone, or -1."""
    best, highest = -1, -1.0
    for row in range(columns.shape[1]):
        demand = complex(columns[0, row], columns[1, row])
        if columns[2, row] > highest and max(magnitude(demand), magnitude(base + demand)) <= capacity_kva:
            best, highest = row, columns[2, row]
    return best
