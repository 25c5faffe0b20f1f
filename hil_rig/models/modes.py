"""The island's natural modes, which say how long a step may be and whether a steady state can last."""

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats, compiled
from hil_rig.models import heun, terminals
from hil_rig.models.coupling import Coupling
from hil_rig.models.table import STATES, Phasors, Table

_NUDGE = 1e-7


def modes(units: Table, states: Floats, link: Coupling, *, limits: bool) -> Phasors:
    """The eigenvalues, in 1/s. With `limits`, a state that is pressed against its limit has none."""
    factors, base = link.factors.copy(), np.empty_like(states)
    link.find(units, states)
    heun.derive(units, states, link.work, base)
    free = (units["on"] == 1).repeat(STATES)
    if limits:
        clipped = np.empty_like(states)
        heun.shift(units, states, base, 1e-3, clipped)
        free &= (np.abs(clipped - states - 1e-3 * base) < 1e-9).ravel()
    # A current limit is found only so closely, and a small nudge would be lost in that.
    nudge = _NUDGE if (factors == 1).all() else 1e3 * _NUDGE
    places = free.nonzero()[0]
    nudged = np.empty((len(places), *states.shape))
    _nudged_slopes(
        units, states.copy(), link.factors, link.reference, link.sources, link.readings, link.tangent, link.work,
        link.system, link.move, places, nudge, nudged,
    )  # fmt: skip
    link.factors[:] = factors
    link.find(units, states)
    matrix = (nudged - base).reshape(len(places), len(free)).T[places] / nudge
    moving = matrix.any(axis=1)
    return np.linalg.eigvals(matrix[moving][:, moving]).astype(np.complex128)


@compiled
def _nudged_slopes(
    units: Table, states: Floats, factors: Floats, reference: Phasors, sources: Phasors, readings: Floats,
    tangent: Floats, work: Phasors, system: Floats, move: Floats, places: NDArray[np.intp], nudge: float,
    slopes: Floats,
) -> None:  # fmt: skip
    """Every slope, with the state at each of `places` nudged in turn."""
    for column in range(len(places)):
        k, place = divmod(places[column], STATES)
        kept = states[k, place]
        states[k, place] += nudge
        terminals.place(units, states, reference, work)
        terminals.solve(units, states, factors, sources, readings, tangent, work, system, move)
        heun.derive(units, states, work, slopes[column])
        states[k, place] = kept
