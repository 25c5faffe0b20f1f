"""The island's natural modes, which say how long a step may be and whether a steady state can last."""

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.dynamics import heun
from hil_rig.dynamics.coupling import Coupling
from hil_rig.dynamics.table import Phasors, Table

_NUDGE = 1e-7


def modes(units: Table, states: Floats, coupling: Coupling, *, limits: bool) -> Phasors:
    """The eigenvalues, in 1/s. With `limits`, a state that is pressed against its limit has none."""
    factors = coupling.factors.copy()

    def slopes_at(x: Floats) -> Floats:
        slopes = np.empty_like(x)
        coupling.find(units, x)
        heun.derive(units, x, coupling.work, slopes)
        return slopes

    base = slopes_at(states)
    free = np.repeat(units["on"] == 1, states.shape[1])
    if limits:
        clipped = np.empty_like(states)
        heun.shift(units, states, base, 1e-3, clipped)
        free &= (np.abs(clipped - states - 1e-3 * base) < 1e-9).ravel()
    # A current limit is found only so closely, and a small nudge would be lost in that.
    nudge = _NUDGE if (factors == 1).all() else 1e3 * _NUDGE
    columns = []
    for place in np.flatnonzero(free):
        nudged = states.copy()
        nudged.flat[place] += nudge
        columns.append((slopes_at(nudged) - base).ravel()[free] / nudge)
    coupling.factors[:] = factors
    coupling.find(units, states)
    matrix = np.array(columns).T
    moving = matrix.any(axis=1)
    return np.linalg.eigvals(matrix[moving][:, moving]).astype(np.complex128)
