"""An upper bound on the utility of every choice that fits."""

import math

import numpy as np

from hil_rig.arrays import Served
from hil_rig.curtailment.bids import Bids


def upper_bound(bids: Bids, capacity_kva: float, served: Served | None = None) -> float:
    p_kw, q_kvar = bids.columns[:2].sum(axis=1) if served is None else bids.columns[:2] @ served
    angle = math.atan2(q_kvar, p_kw)
    weight = bids.p_kw * math.cos(angle) + bids.q_kvar * math.sin(angle)
    free = weight <= 0
    room = capacity_kva - weight[free].sum()
    weight, utility = weight[~free], bids.utility[~free]
    order = np.argsort(-utility / weight)
    taken = np.interp(room, np.cumsum([0, *weight[order]]), np.cumsum([0, *utility[order]]))
    return float(bids.utility[free].sum() + taken) * (1 + 1e-12)
