"""A controller's own copy of the plant: the same loads, judged voltages, ratings and regulator positions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dss_models.engine import Floats, Indices, Phasors
from dss_models.feeder import Feeder
from dss_models.points import resolve
from dss_models.radial import Tree, extract
from dss_models.sensitivity import Meters, Reading
from dss_models.solver import Positions, Solver


class _Outcome(NamedTuple):
    before: Positions
    load: bytes
    after: Positions


class Replica:
    """The settings are those of `Plant`. Each `p_kw` and `q_kvar` holds one value a point."""

    def __init__(
        self, feeder: Feeder, points: Sequence[str], *, controls: bool = True, overload: float = 1.2,
        knee_pu: float = 0.85,
    ) -> None:  # fmt: skip
        network = feeder.network
        self.feeder, self.knee_pu = feeder, knee_pu
        self.points = resolve(network, feeder.name, points)
        names = dict.fromkeys([*network.sites, *(point.connection.bus for point in self.points)])
        self._judged = [network.buses[name] for name in names]
        self._solver = solver = Solver(feeder, self.points, self._judged, knee_pu, switching=controls)
        # Whether an answer depends on what the plant has been through.
        self.remembers = controls and solver.has_controls
        self.positions = solver.positions
        self._meters = Meters(
            solver, self.points, self._judged, overload if network.source_count == 1 else math.inf
        )
        self.kinds = self._meters.kinds
        self._kept: _Outcome | None = None
        self._latest: _Outcome | None = None
        self._tree: tuple[Positions, Tree] | None = None

    def solve(self, p_kw: Floats, q_kvar: Floats) -> Reading:
        """What the plant would settle at from `positions`, which stay as they are."""
        solver, p, q = self._solver, p_kw.tobytes(), q_kvar.tobytes()
        solver.place(self.positions)
        state = solver.solve(p, q)
        self._latest = _Outcome(self.positions, p + q, solver.positions)
        return self._meters.read(state)

    def sensitivities(self, reading: Reading, watched: Indices) -> tuple[Phasors, Phasors]:
        """Straight after `solve`: how each watched value moves with a kW and with a kvar, a row a point."""
        return self._meters.sensitivities(reading, watched)

    def keep(self) -> None:
        """The latest solve may be the plant's next state. If it is, `settle` will need no solve."""
        self._kept = self._latest

    def settle(self, p_kw: Floats, q_kvar: Floats) -> None:
        """Move `positions` as the plant's move under this load."""
        outcome, load = self._kept, p_kw.tobytes() + q_kvar.tobytes()
        if outcome is None or outcome.load != load or self.positions not in (outcome.before, outcome.after):
            self.solve(p_kw, q_kvar)
            self.keep()
        assert self._kept is not None
        self.positions = self._kept.after

    def tree(self) -> Tree:
        """The single-phase equivalent at `positions`. Raises NotRadial."""
        if self._tree is None or self._tree[0] != self.positions:
            solver, nothing = self._solver, np.zeros(len(self.points)).tobytes()
            solver.place(self.positions)
            state = solver.solve(nothing, nothing, hold=True)
            judged = {bus.name for bus in self._judged}
            self._tree = (
                self.positions,
                extract(self.feeder, solver, state, self.points, judged, self._meters.per_amp),
            )
        return self._tree[1]
