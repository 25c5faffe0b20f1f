"""What the units know of the network: its last solution, and a Jacobian that later solutions check and correct."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats, compiled
from hil_rig.models import heun, terminals
from hil_rig.models.table import Phasors, UnitTable

# Within this of the last solution the Jacobian is as exact as a solve.
NEAR_PU = 2e-4
_NUDGE_PU, _STATE_NUDGE = 2e-3, 1e-7
_LONGEST_MOVE_PU = 0.1
_MOST_MOVES = 300

NOT_FINITE = "the units' states are no longer finite"


class Diverged(Exception):
    """The island cannot be followed further, and why."""


class PhasorNetwork(Protocol):
    """Whoever solves the network. `terminals` says what the readings are.

    `bounds` has where each site's voltages start, and the end.
    """

    bounds: NDArray[np.intp]

    def connect(self, k: int, on: bool, kva: float) -> None: ...

    def solve(self, sources: Phasors) -> Floats: ...

    def terminal_pu(self, k: int) -> complex: ...


class Coupling:
    """The units of a table at their terminals. `terminals` says what the arrays hold."""

    def __init__(self, network: PhasorNetwork, table: UnitTable) -> None:
        self.network, self._units, self._states, count = network, table.rows, table.states, len(table.rows)
        self.sources, self.reference = np.zeros(count, np.complex128), np.zeros(count, np.complex128)
        self.readings = np.zeros(network.bounds[-1])
        self.jacobian = np.zeros((len(self.readings), 2 * count))
        self.system, self.move = np.zeros((2 * count, 2 * count)), np.zeros(2 * count)

    @property
    def memory(self) -> tuple[NDArray[np.generic], ...]:
        return self.sources, self.reference, self.readings, self.jacobian, self.move

    @property
    def moved(self) -> Phasors:
        """The sources, as the terminals were last found."""
        return self.sources + self.move.view(np.complex128)

    def estimate(self) -> bool:
        """Find the terminals for the present states, by the Jacobian alone."""
        terminals.emfs(self._units, self._states, self.reference)
        return terminals.solve(
            self._units, self.sources, self.readings, self.jacobian, self.system, self.move
        )

    def solve(self) -> None:
        """Solve the network until it agrees with the units, as after a switching, and linearise it afresh."""
        sources = self.sources.copy()
        for _ in range(_MOST_MOVES):
            self.linearise(sources)
            found, distance_pu = self.estimate(), terminals.span(self.move)
            if not np.isfinite(self._states).all():
                raise Diverged(NOT_FINITE)
            if not np.isfinite(self.move).all():
                break
            if found and distance_pu < NEAR_PU:
                return
            sources = self.sources + self.move.view(np.complex128) * min(_LONGEST_MOVE_PU / distance_pu, 1.0)
        raise Diverged("no voltage suits both the network and the units' current limits")

    def linearise(self, sources: Phasors) -> None:
        """Solve at these sources, and a little way off in each direction."""
        on, ends = self._units["on"].repeat(2), self.jacobian
        ends[:] = 0.0
        for column in on.nonzero()[0].tolist():
            nudged = sources.copy()
            nudged[column // 2] += _NUDGE_PU * (1j if column % 2 else 1)
            ends[:, column] = self.network.solve(nudged)
        self.sources[:], self.readings[:] = sources, self.network.solve(sources)
        self.jacobian[:] = (ends - self.readings[:, None] * on) / _NUDGE_PU

    def check(self, tolerance_pu: float) -> float:
        """Solve where the sources have moved to, and return the Jacobian's worst error there.

        It is corrected to pass through the solution (Broyden's update). If it was near enough, it moves there.
        """
        sources = self.moved
        readings = self.network.solve(sources)
        error_pu = _broyden(self.jacobian, self.readings, readings, self.move)
        if error_pu <= tolerance_pu:
            self.sources[:], self.readings[:], self.reference[:] = sources, readings, self._units["e"]
            self.move[:] = 0.0
        return error_pu

    def modes(self, *, limits: bool) -> Phasors:
        """The island's eigenvalues, in 1/s. With `limits`, a state that is pressed against its limit has none."""
        units, states = self._units, self._states
        factors, base = units["factor"].copy(), np.empty_like(states)
        self.estimate()
        heun.derivatives(units, states, base)
        free = (units["on"] == 1).repeat(states.shape[1])
        if limits:
            clipped = np.empty_like(states)
            heun.shift(units, states, base, 1e-3, clipped)
            free &= (np.abs(clipped - states - 1e-3 * base) < 1e-9).ravel()
        # A current limit is found only so closely, and a small nudge would be lost in that.
        nudge = _STATE_NUDGE if (factors == 1).all() else 1e3 * _STATE_NUDGE
        nudged = free.nonzero()[0]
        slopes = np.empty((len(nudged), *states.shape))
        heun.nudged_slopes(
            units, states.copy(), self.reference, self.sources, self.readings, self.jacobian, self.system,
            self.move, nudged, nudge, slopes,
        )  # fmt: skip
        units["factor"] = factors
        self.estimate()
        matrix = (slopes - base).reshape(len(nudged), len(free)).T[nudged] / nudge
        if not np.isfinite(matrix).all():
            raise Diverged(NOT_FINITE)
        moving = matrix.any(axis=1)
        return np.linalg.eigvals(matrix[moving][:, moving]).astype(np.complex128)


@compiled
def _broyden(jacobian: Floats, before: Floats, after: Floats, move: Floats) -> float:
    """Returns the worst miss, which is NaN if any is."""
    worst, length = 0.0, 0.0
    for part in move:
        length += part * part
    for row in range(len(after)):
        miss = after[row] - terminals.read(row, before, jacobian, move)
        for column in range(len(move)):
            jacobian[row, column] += miss * (move[column] / length)
        if abs(miss) > worst or miss != miss:
            worst = abs(miss)
    return worst
