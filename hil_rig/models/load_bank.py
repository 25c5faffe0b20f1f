"""One unit alone on a load bank, near its rating: whether a set of figures makes a machine that works."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from hil_rig.arrays import Floats
from hil_rig.models.block import WrongParameter
from hil_rig.models.coupling import Diverged
from hil_rig.models.integrator import USUAL_STEP_MS, Integrator
from hil_rig.models.table import Phasors
from hil_rig.models.units import Unit

_LOADING = 0.95
# An oscillation that dies away at this rate, in 1/s, is damped well enough.
_DAMPED = 0.5


class LoadTest(NamedTuple):
    """Whether the unit carries the load, and the rate at which its least damped oscillation dies away."""

    carries: bool
    decay_per_s: float

    def is_as_sound_as(self, other: "LoadTest") -> bool:
        return self.carries >= other.carries and self.decay_per_s >= min(other.decay_per_s - 1e-6, _DAMPED)


class _LoadBank:
    """A `PhasorNetwork` of one unit and a balanced load of constant power."""

    bounds = np.array([8], np.intp)

    def __init__(self, z: complex, power: complex) -> None:
        self._z, self._power, self._v = z, power, 1 + 0j

    def connect(self, k: int, on: bool, kva: float) -> None:
        """The unit is always on."""

    def solve(self, sources: Phasors) -> Floats:
        # E·conj(V) = |V|² + drop, which is a quadratic in |V|². Past its nose, the nose will do.
        e, drop = complex(sources[0]), self._z * self._power.conjugate()
        half = abs(e) ** 2 / 2 - drop.real
        self._v = ((half + math.sqrt(max(half**2 - abs(drop) ** 2, 0.0)) + drop) / e).conjugate()
        i = (self._power / self._v).conjugate()
        return np.array([i, *(i * cmath.rect(1, -k * math.tau / 3) for k in range(3))]).view(np.float64)

    def terminal_pu(self, k: int) -> complex:
        return self._v


def load_test(unit: Unit) -> LoadTest:
    factor = unit.limit_kw / unit.kva
    try:
        unit.check()
        bank = _LoadBank(unit.impedance_pu, _LOADING * complex(factor, math.sqrt(1 - factor**2)))
        integrator = Integrator([replace(unit, start_kw=None)], 60.0, bank, USUAL_STEP_MS)
        integrator.start([True])
        carries = integrator.overload(0) is None
        integrator.coupling.solve()
        modes = integrator.coupling.modes(limits=True)
    except (WrongParameter, Diverged):
        return LoadTest(False, -math.inf)
    # A mode that neither swings nor grows may be as slow as it likes.
    telling = modes[(np.abs(modes.imag) > 0.1) | (modes.real > 0.02)]
    return LoadTest(carries, float(-telling.real.max(initial=-math.inf)))
