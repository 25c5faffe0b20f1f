"""The units' currents and voltages at one instant, from their states and a tangent to the network.

In the network each unit is a source behind its fixed impedance. `sources` holds those voltages, as the network
was last solved for them, and `readings` what it answered: for each unit its positive-sequence current, then for
each its three phase currents, all as real and imaginary parts, and then the sites' voltages. `tangent` has the
change of each reading with each part of each source.

Turning every source by one angle only turns the answer. So the sources are turned back, to lie as near as can be
to those that were solved, and an island that runs off its nominal frequency stays close to them.
"""

import cmath
import math

import numpy as np

from hil_rig.arrays import Floats, compiled
from hil_rig.models import diesel, inverter
from hil_rig.models.table import ANGLE, DIESEL, INVERTER, VOLTAGE_SET, Phasors, Table

# Rows of `work`, a phasor for each unit. ROTOR turns the unit's own frame into that of the network.
EMF, ROTOR, VOLTAGE, CURRENT = range(4)

# How far the sources may go from where they were solved, while a current limit is sought.
REACH_PU = 0.03
_LIMIT_TOLERANCE = 1e-7
_LIMIT_STRIDE = 1.05
_LIMIT_ROUNDS = 5000
_LARGEST_FACTOR = 1e3
_THIRD_TURN = cmath.rect(1.0, 2 * math.pi / 3)


@compiled
def place(units: Table, states: Floats, reference: Phasors, work: Phasors) -> complex:
    """Fill the rows EMF and ROTOR. Returns the turn that brought the EMFs nearest to `reference`."""
    turn = 0j
    for k in range(len(units)):
        unit = units[k]
        work[ROTOR, k] = cmath.rect(1.0, states[k, ANGLE])
        if not unit.on:
            emf = 0j
        elif unit.model == DIESEL:
            emf = diesel.emf(unit, states[k])
        else:
            emf = complex(states[k, inverter.EMF if unit.model == INVERTER else VOLTAGE_SET])
        work[EMF, k] = emf * work[ROTOR, k]
        turn += unit.kva * reference[k] * work[EMF, k].conjugate()
    size = math.sqrt(turn.real**2 + turn.imag**2)
    turn = turn * (1 / size) if size > 0 else 1 + 0j
    for k in range(len(units)):
        work[EMF, k] *= turn
        work[ROTOR, k] *= turn
    return turn


@compiled
def read(row: int, readings: Floats, tangent: Floats, move: Floats) -> float:
    """One reading, once the sources have moved by `move`."""
    value = readings[row]
    for column in range(len(move)):
        value += tangent[row, column] * move[column]
    return float(value)


@compiled
def solve(
    units: Table, states: Floats, factors: Floats, sources: Phasors, readings: Floats, tangent: Floats,
    work: Phasors, system: Floats, move: Floats,
) -> bool:  # fmt: skip
    """After `place`: fill `move` and the rows VOLTAGE and CURRENT. False if the answer lies beyond reach.

    `factors` scale the inverters' impedances. They start from where they were, since a network of constant-power
    loads can have a collapsed solution beside its healthy one.
    """
    count, found = len(units), False
    for _ in range(_LIMIT_ROUNDS):
        # Each source is its unit's EMF less the drop in whatever impedance the network does not hold.
        for k in range(count):
            unit, extra = units[k], 0j
            if unit.on and unit.model == DIESEL:
                extra = 1j * (states[k, diesel.SPEED] - 1) * unit.x_subtransient
            elif unit.on:
                extra = (factors[k] - 1) * unit.z
            for column in range(2 * count):
                term = extra * complex(tangent[2 * k, column], tangent[2 * k + 1, column])
                system[2 * k, column], system[2 * k + 1, column] = term.real, term.imag
            system[2 * k, 2 * k] += 1
            system[2 * k + 1, 2 * k + 1] += 1
            gap = work[EMF, k] - extra * complex(readings[2 * k], readings[2 * k + 1]) - sources[k]
            move[2 * k], move[2 * k + 1] = gap.real, gap.imag
        if not _eliminate(system, move) > 0:
            # Past the nose of the voltage curve the solution repels, and the voltage falls away from it.
            back, found = -REACH_PU / max(span(move), 1e-12), False
            for column in range(2 * count):
                move[column] *= back
            break

        found = True
        for k in range(count):
            if units[k].on and units[k].model == INVERTER:
                ratio = phase_currents(count, k, readings, tangent, move)[0] / units[k].current_limit_pu
                ratio = min(max(ratio, 1 / _LIMIT_STRIDE), _LIMIT_STRIDE)
                factor = min(max(factors[k] * ratio, 1.0), _LARGEST_FACTOR)
                found &= abs(factor / factors[k] - 1) < _LIMIT_TOLERANCE
                factors[k] = factor
        if found or span(move) > REACH_PU:
            break

    for k in range(count):
        current = complex(read(2 * k, readings, tangent, move), read(2 * k + 1, readings, tangent, move))
        work[CURRENT, k] = current
        work[VOLTAGE, k] = sources[k] + complex(move[2 * k], move[2 * k + 1]) - units[k].z * current
    return found


@compiled
def phase_currents(
    count: int, k: int, readings: Floats, tangent: Floats, move: Floats
) -> tuple[float, float]:
    """A unit's current in its worst phase, and in the negative sequence."""
    worst, negative = 0.0, 0j
    for row in range(2 * count + 6 * k, 2 * count + 6 * k + 6, 2):
        current = complex(read(row, readings, tangent, move), read(row + 1, readings, tangent, move))
        worst, negative = max(worst, current.real**2 + current.imag**2), negative * _THIRD_TURN + current
    return math.sqrt(worst), math.sqrt(negative.real**2 + negative.imag**2) / 3


@compiled
def span(move: Floats) -> float:
    longest = 0.0
    for part in move:
        longest = max(longest, abs(part))
    return longest


@compiled
def _eliminate(system: Floats, right: Floats) -> float:
    """Solve in place, and return the determinant. numba's own solver needs SciPy, and allocates."""
    size, determinant = len(right), 1.0
    for column in range(size):
        pivot = column
        for row in range(column + 1, size):
            if abs(system[row, column]) > abs(system[pivot, column]):
                pivot = row
        if pivot != column:
            determinant = -determinant
            right[pivot], right[column] = right[column], right[pivot]
            for k in range(size):
                system[pivot, k], system[column, k] = system[column, k], system[pivot, k]
        determinant *= system[column, column]
        for row in range(column + 1, size):
            share = system[row, column] / system[column, column]
            right[row] -= share * right[column]
            for k in range(column, size):
                system[row, k] -= share * system[column, k]
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            right[row] -= system[row, k] * right[k]
        right[row] /= system[row, row]
    return determinant


def scratch(count: int) -> tuple[Phasors, Floats, Floats]:
    """`work`, `system` and `move` for this many units."""
    return np.zeros((4, count), np.complex128), np.zeros((2 * count, 2 * count)), np.zeros(2 * count)
