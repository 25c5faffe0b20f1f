"""The paper's GRA_PF to the letter, one OpenDSS solve a customer, on the plant itself."""

import math

import numpy as np

from dss_models import LoadedFeeder

# Solver noise, within which a violation has not grown.
NOISE = 2e-6


class Literal:
    def __init__(self, feeder, points, v_min_pu=0.88, v_max_pu=1.10, controls=True):
        self.plant = LoadedFeeder(feeder, points, controls=controls, own_models=True)
        self.band = -v_min_pu, v_max_pu

    def load(self, bids, served):
        count = len(self.plant.points)
        return [np.bincount(bids.point, column * served, count) + 0.0 for column in (bids.p_kw, bids.q_kvar)]

    def figures(self, p_kw, q_kvar):
        """Source kVA, minus the lowest voltage, the highest voltage, the worst loading."""
        state = self.plant.trial(p_kw, q_kvar)
        if not state.solved:
            return (math.inf,) * 4
        loading = self.plant.loading()
        return self.plant.needed_kva(state), -state.v_min_pu, state.v_max_pu, loading[0] if loading else 0.0

    def passes(self, bids, served, capacity_kva):
        """The plant's verdicts, with none of its allowance on the capacity but that for an empty feeder."""
        limits = max(capacity_kva, 1e-3), *self.band, 1.0
        return all(map(float.__le__, self.figures(*self.load(bids, served)), map(float, limits)))

    def decide(self, bids, capacity_kva):
        # Regulators that take their time can come to rest a step away, and gra-pf leaves room for that.
        room = 0.005 * (self.plant.controls and self.plant.has_controls)
        limits = capacity_kva * (1 - room), self.band[0] * (1 + room), self.band[1], 1.0 - room
        p, q, point = bids.p_kw.tolist(), bids.q_kvar.tolist(), bids.point.tolist()
        served = np.zeros(len(bids), bool)
        p_kw, q_kvar = self.load(bids, served)

        def ceilings(figures):
            return [
                top if now <= top else now + NOISE * abs(now)
                for now, top in zip(figures, limits, strict=True)
            ]

        allowed = ceilings(self.figures(p_kw, q_kvar))
        for row in np.argsort(-bids.utility / np.hypot(p, q), kind="stable").tolist():
            at = point[row]
            before = p_kw[at], q_kvar[at]
            p_kw[at], q_kvar[at] = before[0] + p[row], before[1] + q[row]
            figures = self.figures(p_kw, q_kvar)
            if all(map(float.__le__, figures, map(float, allowed))):
                served[row], allowed = True, ceilings(figures)
            else:
                p_kw[at], q_kvar[at] = before
        rivals = np.flatnonzero(bids.utility > bids.utility[served].sum())
        for row in rivals[np.argsort(-bids.utility[rivals], kind="stable")]:
            if self.passes(bids, alone := np.arange(len(bids)) == row, capacity_kva):
                return alone
        return served
