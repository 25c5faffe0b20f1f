"""Where an island's units come to rest under another load, with the set points that they have."""

import cmath

import numpy as np

from hil_rig.arrays import Floats, compiled
from hil_rig.models import diesel, inverter
from hil_rig.models.table import DIESEL, GRID, INVERTER, POWER_TARGET, STATES, VOLTAGE_SET, Table

# An isochronous unit is taken to have this droop, on its kW.
_NO_DROOP = 1e-7
_HALVINGS = 80
_NUDGE_PU = 1e-6


@compiled
def gaps(units: Table, states: Floats, at: Floats) -> tuple[Floats, Floats]:
    """How far each unit is from its share of the kW and from its voltage, and how `at` moves those.

    `at` holds each unit's source and then each unit's current, as real and imaginary parts.
    """
    here, slopes = _gaps(units, states, at), np.empty((len(at) // 2, len(at)))
    for column in range(len(at)):
        nudged = at.copy()
        nudged[column] += _NUDGE_PU
        there = _gaps(units, states, nudged)
        for row in range(len(here)):
            slopes[row, column] = (there[row] - here[row]) / _NUDGE_PU
    return here, slopes


@compiled
def _gaps(units: Table, states: Floats, at: Floats) -> Floats:
    count = len(units)
    found, held = at[: 2 * count].copy(), np.zeros(STATES)
    total_kw, able_kw, leader = 0.0, 0.0, -1
    for k in range(count):
        unit = units[k]
        if not unit.on:
            continue
        i = complex(at[2 * (count + k)], at[2 * (count + k) + 1])
        v = complex(at[2 * k], at[2 * k + 1]) - unit.z * i
        held[VOLTAGE_SET] = abs(v)
        if unit.model == DIESEL:
            diesel.start(unit, held, v, i, 1.0)
        elif unit.model == INVERTER:
            inverter.start(unit, held, v, i, 1.0)
        found[2 * k], found[2 * k + 1] = (v * i.conjugate()).real, held[VOLTAGE_SET] - states[k, VOLTAGE_SET]
        total_kw, able_kw = total_kw + found[2 * k] * unit.kva, able_kw + unit.p_max * unit.kva
        if leader < 0 or unit.model == GRID:
            leader = k
    islanded, low, high, given_kw = units[leader].model != GRID, -1.0, 1.0, total_kw
    for _ in range(_HALVINGS * islanded):
        slowing, given_kw = (low + high) / 2, 0.0
        for k in range(count):
            given_kw += units[k].on * units[k].kva * _share(units, states, k, slowing)
        low, high = (slowing, high) if given_kw < total_kw else (low, slowing)
    for k in range(count):
        if (
            units[k].on and islanded
        ):  # What is past every unit's limit is shared too, so that it can be judged.
            found[2 * k] -= _share(units, states, k, low) + (total_kw - given_kw) / able_kw * units[k].p_max
        elif units[k].on:
            found[2 * k] -= states[k, POWER_TARGET]
    # The others' shares settle the leader's, and something must hold the angle.
    found[2 * leader] = cmath.phase(complex(at[2 * leader], at[2 * leader + 1]))
    return found


@compiled
def _share(units: Table, states: Floats, k: int, slowing: float) -> float:
    """The power that a unit gives when the speed is this far under nominal."""
    unit = units[k]
    droop = _NO_DROOP / unit.p_max if unit.isochronous else unit.droop
    power = states[k, POWER_TARGET] * (1 - unit.isochronous) + slowing / droop
    return float(min(max(power, 0.0 if unit.model == DIESEL else -unit.p_max), unit.p_max))
