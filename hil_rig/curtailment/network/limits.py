"""A feeder as `gra-pf` and `opf` see it, and the limits that a set of customers must keep.

A state is summed up in six figures, each the worse the higher it is: the source's kVA, minus the lowest
voltage, the highest voltage, the highest loading, the source's kW, and minus those: what flows back into it.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats, Indices, Served, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.errors import InputError

Phasors = NDArray[np.complex128]

FIGURES = 6
KVA, LOW, HIGH, LOADING, KW, BACK = range(FIGURES)
# The plant solves the same state from another start, to 1e-6 pu, and judges the band and ratings strictly.
MARGIN = 2e-6
# Solver noise on an empty feeder. Half of what the plant allows at zero capacity.
LEAST_KVA = 5e-4
# A sag that lasts longer has tripped under any category. Local generation is counted on for at least as long.
LONGEST_SAG_S = 21.0


class FlowSolution(Protocol):
    @property
    def figures(self) -> Floats:
        """Infinite where there is no solution."""

    @property
    def values(self) -> Phasors:
        """Every quantity whose magnitude is judged."""


class RadialTree(Protocol):
    @property
    def buses(self) -> NDArray[Any]:
        """Records of `dss_models.replica.radial.BUS`."""

    @property
    def bus_of_point(self) -> Indices: ...


class PowerFlow(Protocol):
    """`dss_models.replica.replica.Replica` is one. Loads are given as a value a connection point."""

    # For each of a reading's values: 0 for the source (its power, then its currents),
    # 1 for a voltage, 2 for a loading.
    kinds: Indices
    knee_pu: float
    remembers: bool
    # Whether it has generation of its own, and whether moving its regulators costs tens of power flows.
    generates: bool
    slow_controls: bool
    climbs_freely: bool
    # Whether generating units stand in its Vsource's place.
    on_units: bool

    def solve(self, p_kw: Floats, q_kvar: Floats) -> FlowSolution: ...
    def sensitivities(self, reading: Any, watched: NDArray[np.intp]) -> tuple[Phasors, Phasors]: ...
    def held(self, where_they_are: bool) -> AbstractContextManager[None]: ...
    def present_kva(self, p_kw: Floats, q_kvar: Floats, cease_pu: float) -> tuple[float, float]: ...
    def climbing_kva(self, p_kw: Floats, q_kvar: Floats, cease_pu: float) -> float: ...
    def reach(self, time_s: float, ahead_s: float) -> bool: ...
    def set_load(self, p_kw: Floats, q_kvar: Floats) -> None: ...
    def set_capacity(self, capacity_kva: float, time_s: float | None = None) -> None: ...
    def keep(self) -> None: ...
    def settle(self, p_kw: Floats, q_kvar: Floats) -> None: ...
    def suppose(self, loads: Sequence[Floats]) -> None: ...
    def tree(self) -> RadialTree: ...


class FeederCopy:
    """One client's copy of the feeder. `swept` is its tree, if OpenDSS has borne that out and it cannot change."""

    def __init__(
        self, flow: PowerFlow, point_count: int, v_min_pu: float, v_max_pu: float, absorb_kw: float = 0.0
    ) -> None:
        self.flow, self.point_count, self.absorb_kw = flow, point_count, absorb_kw
        self.v_min_pu, self.v_max_pu = v_min_pu, v_max_pu
        self.swept: RadialTree | None = None
        # Why `flow` has no tree, if it has none.
        self.not_radial = ""
        self._last_bids: tuple[Floats, Floats, Indices] | None = None
        # Local units give nothing below this voltage.
        self.cease_pu = 0.0
        # The capacities below which the load that is on sags, and makes them cease; and when an earlier sag is over.
        self._sags_below_kva = self._ceases_below_kva = 0.0
        self._sagging, self._sag_ends_s = False, -math.inf
        self._time_s: float | None = None
        self._unserved = True

    def limits(self, capacity_kva: float, capacity_kw: float = math.inf) -> Floats:
        back_kw = self.absorb_kw if self.flow.generates else math.inf
        kva, kw, back_kw = (
            max(limit * (1 - MARGIN), LEAST_KVA) for limit in (capacity_kva, capacity_kw, back_kw)
        )
        return np.array([kva, -self.v_min_pu - MARGIN, self.v_max_pu - MARGIN, 1 - MARGIN, kw, back_kw])

    def points_of(self, bids: Bids) -> Indices:
        """Checked, since a compiled kernel would write wherever they point."""
        assert bids.point is not None
        if len(bids) and (highest := bids.point.max()) >= self.point_count:
            raise InputError(f"a bid is at point {highest}, and the network has {self.point_count} points")
        return bids.point

    def load(self, bids: Bids, served: Flags) -> Floats:
        """The kW and the kvar at each point."""
        assert bids.point is not None
        return _by_point(bids.p_kw, bids.q_kvar, bids.point, served, self.point_count)

    def solve(self, bids: Bids, served: Flags) -> FlowSolution:
        p_kw, q_kvar = self.load(bids, served)
        return self.flow.solve(p_kw, q_kvar)

    def sags(self, capacity_kva: float) -> bool:
        """Whether a decision for this capacity must lift the voltage out of a sag."""
        return self._sagging or capacity_kva < self._sags_below_kva

    def climbing_kva(self, bids: Bids, served: Flags, capacity_kva: float) -> float:
        """What this set needs, to come out of the sag that this capacity brings."""
        p_kw, q_kvar = self.load(bids, served)
        cease_pu = self.cease_pu if capacity_kva < self._ceases_below_kva else 0.0
        return self.flow.climbing_kva(p_kw, q_kvar, cease_pu)

    def advance(
        self, time_s: float, interval_s: float, load: Floats | None, capacity_kva: float = math.inf
    ) -> None:
        """After `follow`: it is `time_s` after midnight, and `load` is on. Events are `interval_s` apart, if known."""
        if capacity_kva < math.inf:
            self.flow.set_capacity(capacity_kva, time_s)
        if time_s != self._time_s:
            ahead_s = max(
                interval_s or (0.0 if self._time_s is None else time_s - self._time_s), LONGEST_SAG_S
            )
            self._time_s = time_s
            if self.flow.reach(time_s, ahead_s) and self.swept is not None:
                self.swept = self.flow.tree()
        # The plant lets local generation feed an island that has not served anyone yet, and so does not sag.
        self._unserved &= load is None or not load.any()
        if self._unserved and self.flow.generates:
            return
        if load is None or (self.swept is not None and self.flow.climbs_freely):
            return
        self._sags_below_kva, self._ceases_below_kva = self.flow.present_kva(load[0], load[1], self.cease_pu)
        if capacity_kva < self._sags_below_kva:
            self._sag_ends_s = time_s + LONGEST_SAG_S
        self._sagging = time_s < self._sag_ends_s

    def follow(self, p_kw: Floats, q_kvar: Floats, point: Indices, present: Served | None) -> None:
        """Before each decision: move regulators and capacitors as the plant's moved. `present` is who is on."""
        if self.flow.on_units and present is not None:
            self.flow.set_load(*_by_point(p_kw, q_kvar, point, np.asarray(present) != 0, self.point_count))
        if not self.flow.remembers or present is None:
            return
        last, on = self._last_bids, np.asarray(present) != 0
        self._last_bids = p_kw, q_kvar, point
        if last is None and on.any() and not on.all():
            # No run starts so: the controller was restarted. The taps came from below or from above.
            extremes = (np.full(len(on), everyone) for everyone in (False, True))
            self.flow.suppose([_by_point(p_kw, q_kvar, point, each, self.point_count) for each in extremes])
        # The plant settled before this event's bids were made.
        if last is not None and len(last[0]) == len(on):
            p_kw, q_kvar, point = last
        self.flow.settle(*_by_point(p_kw, q_kvar, point, on, self.point_count))

    def violations(self, figures: Floats, capacity_kva: float, capacity_kw: float = math.inf) -> str:
        if not np.isfinite(figures).all():
            return "the power flow has no solution"
        wording = (
            f"the source needs {figures[KVA]:,.6g} kVA of {capacity_kva:,.6g}",
            f"a voltage of {-figures[LOW]:.4f} pu is below {self.v_min_pu:g}",
            f"a voltage of {figures[HIGH]:.4f} pu is above {self.v_max_pu:g}",
            f"a branch carries {figures[LOADING]:.1%} of its rating",
            f"the source gives {figures[KW]:,.6g} kW of {capacity_kw:,.6g}",
            f"generation exceeds the load by {figures[BACK]:,.6g} kW",
        )
        past = np.flatnonzero(figures > self.limits(capacity_kva, capacity_kw))
        return "; ".join(wording[figure] for figure in past)


@compiled
def ceilings_at(figures: Floats, limits: Floats, ceilings: Floats) -> bool:
    """Lower what the next set may reach to its limit, or to a violation as it stands. True if there is none.

    A violation gets a margin for solver noise, but its ceiling never rises, so that margins do not add up.
    """
    feasible = True
    for figure in range(FIGURES):
        if figures[figure] <= limits[figure]:
            ceilings[figure] = limits[figure]
        else:
            ceilings[figure] = min(ceilings[figure], figures[figure] + MARGIN * abs(figures[figure]))
            feasible = False
    return feasible


@compiled
def _by_point(p_kw: Floats, q_kvar: Floats, point: Indices, served: Flags, count: int) -> Floats:
    load = np.zeros((2, count))
    for row in range(len(served)):
        load[0, point[row]] += served[row] * p_kw[row]
        load[1, point[row]] += served[row] * q_kvar[row]
    return load
