"""From who is on to what each connection point draws."""

import math

import numpy as np
from msgspec import Struct

from bridge import BidSet
from bridge.messages import Parts
from hil_rig.arrays import Floats, Indices, Served, compiled
from hil_rig.curtailment.tree import fed


class Load(Struct, frozen=True, eq=False):
    """`p_kw` and `q_kvar` have a value for each of the bids' points, or one in all if they name none.

    The totals are those of the bids, and so net of any generation behind their breakers.
    """

    bids: BidSet
    served: Served
    p_kw: Floats
    q_kvar: Floats
    total_kw: float
    total_kvar: float
    utility: float

    @property
    def total_kva(self) -> float:
        return math.hypot(self.total_kw, self.total_kvar)

    @property
    def drawn_kw(self) -> float:
        """What the loads that are on draw, whoever supplies it."""
        return self.total_kw if self.bids.parts is None else float(self.p_kw.sum())


def demand_kw(bids: BidSet) -> float:
    """What all the loads would draw."""
    return float((bids.parts or bids).p_kw.sum())


def load_of(bids: BidSet, served: Served) -> Load:
    if bids.parts is not None:
        return _load_on_breakers(bids, bids.parts, served)
    point = np.zeros(len(served), np.int32) if bids.point is None else bids.point
    points = 1 if bids.point is None else len(bids.points)
    p_kw, q_kvar = np.zeros(points), np.zeros(points)
    totals = _sum_by_point(served, bids.p_kw, bids.q_kvar, bids.utility, point, p_kw, q_kvar)
    return Load(bids, served, p_kw, q_kvar, *totals)


def _load_on_breakers(bids: BidSet, parts: Parts, served: Served) -> Load:
    served = fed(bids.parent, served)
    on, points = served[parts.bid], 1 if bids.point is None else len(bids.points)
    p_kw, q_kvar = (
        np.bincount(parts.point, column * on, points).astype(np.float64)
        for column in (parts.p_kw, parts.q_kvar)
    )
    totals = (float(column[served].sum()) for column in (bids.p_kw, bids.q_kvar, bids.utility))
    return Load(bids, served, p_kw, q_kvar, *totals)


@compiled
def _sum_by_point(
    served: Served,
    p_kw: Floats,
    q_kvar: Floats,
    utility: Floats,
    point: Indices,
    sum_kw: Floats,
    sum_kvar: Floats,
) -> tuple[float, float, float]:
    total_utility = 0.0
    for row in range(len(served)):
        # Multiplying is quicker than a branch that the processor cannot predict.
        share = np.float64(served[row])
        sum_kw[point[row]] += share * p_kw[row]
        sum_kvar[point[row]] += share * q_kvar[row]
        total_utility += share * utility[row]
    total_kw = total_kvar = 0.0
    for place in range(len(sum_kw)):
        total_kw += sum_kw[place]
        total_kvar += sum_kvar[place]
    return total_kw, total_kvar, total_utility
