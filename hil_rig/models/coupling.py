"""What the units know of the network: its last solution, and a tangent that later solutions check and correct."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats, compiled
from hil_rig.models import terminals
from hil_rig.models.table import Phasors, Table

# Within this of the last solution the tangent is as exact as a solve.
NEAR_PU = 2e-4
_NUDGE_PU = 2e-3
_LONGEST_MOVE_PU = 0.1
_MOST_MOVES = 300


class Diverged(Exception):
    """The island cannot be followed further, and why."""


class Network(Protocol):
    """`terminals` says what the readings are. `bounds` has where each site's voltages start, and the end."""

    bounds: NDArray[np.intp]

    def connect(self, k: int, on: bool, kva: float) -> None: ...

    def solve(self, sources: Phasors) -> Floats: ...

    def terminal_pu(self, k: int) -> complex: ...


class Coupling:
    def __init__(self, network: Network, count: int) -> None:
        self.network = network
        self.sources, self.reference = np.zeros(count, np.complex128), np.zeros(count, np.complex128)
        self.readings = np.zeros(network.bounds[-1])
        self.tangent = np.zeros((len(self.readings), 2 * count))
        self.factors = np.ones(count)
        self.work, self.system, self.move = terminals.scratch(count)

    @property
    def memory(self) -> tuple[NDArray[np.generic], ...]:
        return self.sources, self.reference, self.readings, self.tangent, self.factors, self.work, self.move

    @property
    def moved(self) -> Phasors:
        """The sources, as the terminals were last found."""
        return self.sources + self.move.view(np.complex128)

    def find(self, units: Table, states: Floats) -> bool:
        """The terminals for these states, by the tangent alone."""
        terminals.place(units, states, self.reference, self.work)
        return terminals.solve(
            units,
            states,
            self.factors,
            self.sources,
            self.readings,
            self.tangent,
            self.work,
            self.system,
            self.move,
        )

    def tie(self, units: Table, states: Floats) -> None:
        """Solve the network until it agrees with the units, as after a switching, and take a fresh tangent."""
        sources = self.sources.copy()
        for _ in range(_MOST_MOVES):
            self.survey(units, sources)
            found, distance_pu = self.find(units, states), terminals.span(self.move)
            if not np.isfinite(self.move).all():
                break
            if found and distance_pu < NEAR_PU:
                return
            sources = self.sources + self.move.view(np.complex128) * min(_LONGEST_MOVE_PU / distance_pu, 1.0)
        raise Diverged("no voltage suits both the network and the units' current limits")

    def survey(self, units: Table, sources: Phasors) -> None:
        """Solve at these sources, and a little way off in each direction."""
        on, ends = units["on"].repeat(2), self.tangent
        ends[:] = 0.0
        for column in on.nonzero()[0].tolist():
            nudged = sources.copy()
            nudged[column // 2] += _NUDGE_PU * (1j if column % 2 else 1)
            ends[:, column] = self.network.solve(nudged)
        self.sources[:], self.readings[:] = sources, self.network.solve(sources)
        self.tangent[:] = (ends - self.readings[:, None] * on) / _NUDGE_PU

    def check(self, tolerance_pu: float) -> float:
        """Solve where the sources have moved to, and return the tangent's worst error there.

        The tangent is bent to pass through the solution (Broyden's update). If it was near enough, it moves there.
        """
        sources = self.moved
        readings = self.network.solve(sources)
        error_pu = _bend(self.tangent, self.readings, readings, self.move)
        if error_pu <= tolerance_pu:
            self.sources[:], self.readings[:], self.reference[:] = sources, readings, self.work[terminals.EMF]
            self.move[:] = 0.0
        return error_pu


@compiled
def _bend(tangent: Floats, before: Floats, after: Floats, move: Floats) -> float:
    """Returns the worst miss, which is NaN if any is."""
    worst, length = 0.0, 0.0
    for part in move:
        length += part * part
    for row in range(len(after)):
        miss = after[row] - terminals.read(row, before, tangent, move)
        for column in range(len(move)):
            tangent[row, column] += miss * (move[column] / length)
        if abs(miss) > worst or miss != miss:
            worst = abs(miss)
    return worst
