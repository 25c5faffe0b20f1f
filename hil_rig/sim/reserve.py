"""`reserve_kva = "auto"`: what to withhold from any controller that knows no network."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from bridge import BidSet
from dss_models import LoadedFeeder
from dss_models.elements.der import DerOutput
from dss_models.solving.isolation import is_cut_off
from hil_rig.arrays import Floats, Indices

Reserve = Callable[[float], float]

_LEVELS = 24
# On what the network adds to the load, for regulator steps between two levels.
_MARGIN = 0.02
# Bids that are drawn again can put more at the weak end than the first ones did.
_REDRAWN_SIZE = 1.5


class AutoReserve:
    """Solves stress sets of the customers at evenly spaced amounts, and interpolates between the amounts.

    The source's kVA is convex in the amount, so a straight line errs on the safe side.
    """

    def __init__(
        self, plant: LoadedFeeder, bids: BidSet, lowest_kva: float, highest_kva: float, redrawn: bool, *,
        sags: bool = False, any_phase: bool = False, supply: DerOutput | None = None, surplus_kw: float = 0.0,
    ) -> None:  # fmt: skip
        """Where the island `sags`, it must also climb back. With `any_phase`, one set crowds onto each phase.

        `surplus_kw` flow back into the source with nobody on.
        """
        own_kw = max(plant.der.most_kw, surplus_kw)
        size = _REDRAWN_SIZE if redrawn else 1.0
        # Any choice of breakers is a choice of their loads.
        rows = bids.parts or bids
        point = rows.point
        assert point is not None
        p_kw, q_kvar = rows.p_kw * size, rows.q_kvar * size
        if outage := plant.outage():
            supplied = np.array([not is_cut_off(each, outage) for each in plant.points])[point]
            p_kw, q_kvar = p_kw * supplied, q_kvar * supplied
        angle = np.arctan2(q_kvar, p_kw)
        by_angle = np.argsort(angle)
        orders = (
            np.argsort(-plant.point_weakness[point], kind="stable"),
            by_angle[::-1],
            by_angle,
            np.random.default_rng(0).permutation(len(angle)),
            *(
                np.argsort(-shares[point], kind="stable")
                for shares in (plant.phase_shares if any_phase else ())
            ),
        )
        # With leading and lagging loads, some of the customers can draw more than all of them.
        self._total_kva = max(float(_reach_kva(p_kw[order], q_kvar[order])[-1]) for order in orders)
        amounts_kva = np.linspace(0.0, min(self._total_kva, highest_kva + 2 * own_kw), _LEVELS + 1)
        sets = [
            _fill(p_kw[order], q_kvar[order], point[order], len(bids.points), amounts_kva) for order in orders
        ]

        # From the largest amount down, and only as far as the lowest capacity calls for.
        self._amounts_kva: list[float] = []
        self._source_kva: list[float] = []
        for level in range(_LEVELS, -1, -1):
            states = [plant.trial(*loads[level], supply=supply) for loads in sets]
            worst_kva = max(map(plant.needed_kva, states))
            if sags and worst_kva < math.inf:
                state, loads = max(zip(states, sets, strict=True), key=lambda pair: pair[0].worst_amps)
                amps = plant.climbing_amps(loads[level, 0], loads[level, 1], supply)
                worst_kva = max(worst_kva, plant.needed_kva(state, amps))
            amount_kva = float(amounts_kva[level])
            if amount_kva < self._total_kva:
                worst_kva += _MARGIN * abs(worst_kva - amount_kva)
            self._amounts_kva.append(amount_kva)
            self._source_kva.append(worst_kva)
            if worst_kva <= lowest_kva:
                break
        self._tolerance_kva = plant.tolerance_kva
        self._least_kva = -math.inf if plant.der or own_kw else 0.0
        self._least_so_far = (-np.minimum.accumulate(self._source_kva)).tolist()
        self._least_source_kva: float = -self._least_so_far[-1]

    def __call__(self, capacity_kva: float) -> float:
        amounts, source = self._amounts_kva, self._source_kva
        fitting_kva = capacity_kva + self._tolerance_kva(capacity_kva) / 2
        level = bisect_left(self._least_so_far, -fitting_kva)
        if level == len(amounts):  # Nothing fits: come as near as can be.
            amount_kva = amounts[source.index(self._least_source_kva)]
        elif level == 0:  # The largest amount fits. The last factor keeps rounding from shedding anyone.
            amount_kva = max(amounts[0] * (1 + 1e-9), capacity_kva - (source[0] - amounts[0]))
        else:
            share = max(capacity_kva - source[level], 0.0) / (source[level - 1] - source[level])
            amount_kva = amounts[level] + share * (amounts[level - 1] - amounts[level])
        return max(capacity_kva - amount_kva, self._least_kva)


def _reach_kva(p_kw: Floats, q_kvar: Floats) -> Floats:
    """For k = 0, 1, ...: the most that any prefix of up to k customers draws."""
    reach: Floats = np.maximum.accumulate(np.append(0.0, np.hypot(np.cumsum(p_kw), np.cumsum(q_kvar))))
    return reach


def _fill(p_kw: Floats, q_kvar: Floats, point: Indices, points: int, amounts_kva: Floats) -> Floats:
    """[amount, P or Q, point]: the customers in the order given, the last in part, up to each rising amount."""
    reach = _reach_kva(p_kw, q_kvar)
    loads = np.zeros((len(amounts_kva), 2, points))
    whole, taken = np.zeros((2, points)), 0
    for level, amount_kva in enumerate(amounts_kva):
        count = int(np.searchsorted(reach, amount_kva, side="right")) - 1
        whole += [np.bincount(point[taken:count], column[taken:count], points) for column in (p_kw, q_kvar)]
        loads[level], taken = whole, count
        if count < len(point):
            part = (amount_kva - reach[count]) / (reach[count + 1] - reach[count])
            loads[level, :, point[count]] += part * p_kw[count], part * q_kvar[count]
    return loads
