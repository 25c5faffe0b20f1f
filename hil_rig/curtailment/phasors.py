"""Powers as complex numbers, kW + j kvar, in arithmetic that rounds alike on every machine.

IEEE 754 fixes the result of a square root. It does not fix hypot (so `abs`), sine or cosine.
"""

import numpy as np

from hil_rig.arrays import compiled

EPSILON = 2.0**-52
# Below this, a square loses digits.
UNDERFLOW_KVA = 1e-150


@compiled
def magnitude(power: complex) -> float:
    return float(np.sqrt(power.real * power.real + power.imag * power.imag))


@compiled
def direction_of(power: complex) -> complex:
    kva = magnitude(power)
    return complex(power.real / kva, power.imag / kva) if kva > UNDERFLOW_KVA else 1 + 0j


@compiled
def squared_limit(capacity_kva: float) -> float:
    """The largest float whose root is within the capacity: a test of fit then needs no root."""
    capacity_kva = min(capacity_kva, 1e150)
    limit = capacity_kva * capacity_kva
    while np.sqrt(limit) <= capacity_kva:
        limit = np.nextafter(limit, np.inf)
    while np.sqrt(limit) > capacity_kva:
        limit = np.nextafter(limit, 0.0)
    return limit
