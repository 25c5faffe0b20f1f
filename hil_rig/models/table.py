"""The units as compiled code reads them: a record of parameters for each, and a row of states."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_rig.models.units import Diesel, Grid, Inverter, Unit

Table = NDArray[np.void]
Phasors = NDArray[np.complex128]
# One record of a Table.
Parameters = Any

DIESEL, INVERTER, GRID = range(3)
_KINDS = {Diesel: DIESEL, Inverter: INVERTER, Grid: GRID}

# Every kind keeps these four states in the same places.
STATES = 12
ANGLE, POWER_SET, POWER_TARGET, VOLTAGE_SET = 0, 9, 10, 11

_NUMBERS = [
    name
    for name in dict.fromkeys(Diesel.__struct_fields__ + Inverter.__struct_fields__)
    if name not in Unit.__struct_fields__
    or name in ("kva", "droop", "voltage_droop", "isochronous", "reset_s", "loading_s")
]
_FIELDS = np.dtype(
    [("model", np.int64), ("on", np.int64), ("z", np.complex128), ("p_max", float), ("nominal_rad_s", float)]
    + [(name, float) for name in _NUMBERS]
)


def tabulate(units: Sequence[Unit], nominal_hz: float) -> Table:
    """All off line."""
    rows = [
        (
            *(_KINDS[type(unit)], 0, unit.impedance_pu, unit.limit_kw / unit.kva, 2 * math.pi * nominal_hz),
            *(getattr(unit, name, 0.0) for name in _NUMBERS),
        )
        for unit in units
    ]
    return np.array(rows, _FIELDS)
