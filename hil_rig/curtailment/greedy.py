"""The paper's three greedy algorithms: go down an order, and keep each customer who still fits."""

import numpy as np

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.one_shot import one_shot
from hil_rig.curtailment.options import Options
from hil_rig.curtailment.phasors import magnitude, squared_limit
from hil_rig.curtailment.result import Result
from hil_rig.curtailment.sorting import DEMAND, RATIO, UTILITY
from hil_rig.curtailment.tiers import by_tiers

# More than the order of adding can change a sum of utilities by, as a share of it.
ROUNDING = 1e-6


@by_tiers(RATIO)
def gra(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """By utility per kVA; or the most valuable customer alone, if that is worth more."""
    return greedy(bids, capacity_kva, options.capacity_kw, base, RATIO)


@by_tiers(UTILITY)
def gua(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """The most valuable first."""
    return greedy(bids, capacity_kva, options.capacity_kw, base, UTILITY)


@by_tiers(DEMAND)
def gda(bids: Bids, capacity_kva: float, options: Options, base: complex) -> Result:
    """The smallest first."""
    return greedy(bids, capacity_kva, options.capacity_kw, base, DEMAND)


def none(bids: Bids, capacity_kva: float, options: Options) -> Result:
    """No shedding at all, whatever the capacity, so that relays act alone."""
    return Result(bids, capacity_kva, np.ones(len(bids), np.bool_))


def greedy(bids: Bids, capacity_kva: float, capacity_kw: float, base: complex, rank: int) -> Result:
    columns = bids.columns
    served = np.empty(columns.shape[1], np.bool_)
    if capacity_kw < capacity_kva:  # The buckets of `one_shot` know only the circle.
        bids.sort(rank)
    ranked = bids.ranked.get(rank)
    if ranked is None:
        p_kw, q_kvar, utility, highest = one_shot(columns, rank, capacity_kva, base, served)
    else:
        p_kw, q_kvar, utility, highest = scan(*ranked, capacity_kva, capacity_kw, base, served)
    if rank == RATIO and highest > utility * (1 - ROUNDING):
        row = _most_valuable(columns, capacity_kva, capacity_kw, base)
        p_alone, q_alone, alone = columns[:, row].tolist() if row >= 0 else (0.0, 0.0, -1.0)
        if ranked is None and abs(alone - utility) <= utility * ROUNDING:
            bids.sort(rank)
            return greedy(bids, capacity_kva, capacity_kw, base, rank)
        if alone > utility:
            served.fill(False)
            served[row] = True
            p_kw, q_kvar, utility = base.real + p_alone, base.imag + q_alone, alone
    return Result(bids, capacity_kva, served, "heuristic", None, "", (p_kw, q_kvar, utility))


@compiled
def scan(
    order: Indices, ranked: Floats, capacity_kva: float, capacity_kw: float, base: complex, served: Flags
) -> tuple[float, float, float, float]:
    """One pass over sorted bids. Fills `served`; returns its kW, kvar and utility and the highest bid refused."""
    p, q, u = ranked[0], ranked[1], ranked[2]
    limit = squared_limit(capacity_kva)
    p_kw, q_kvar, utility, highest = base.real, base.imag, 0.0, np.int64(0)
    for k in range(len(served)):
        served[k] = False
    for k in range(len(order)):
        p_next, q_next = p_kw + p[k], q_kvar + q[k]
        if (
            p_next * p_next + q_next * q_next <= limit
            and p[k] * p[k] + q[k] * q[k] <= limit
            and p_next <= capacity_kw
        ):
            p_kw, q_kvar, utility = p_next, q_next, utility + u[k]
            served[np.uint32(order[k])] = True
        else:
            highest = max(highest, np.float64(u[k]).view(np.int64))
    return p_kw, q_kvar, utility, np.int64(highest).view(np.float64)


@compiled
def _most_valuable(columns: Floats, capacity_kva: float, capacity_kw: float, base: complex) -> int:
    """The first row of the highest utility among those that fit alone, or -1."""
    best, highest = -1, -1.0
    for row in range(columns.shape[1]):
        demand = complex(columns[0, row], columns[1, row])
        if (
            columns[2, row] > highest
            and max(magnitude(demand), magnitude(base + demand)) <= capacity_kva
            and base.real + demand.real <= capacity_kw
        ):
            best, highest = row, columns[2, row]
    return best
