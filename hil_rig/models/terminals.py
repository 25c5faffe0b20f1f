"""The units' currents and voltages at one instant, from their states and the network's Jacobian.

In the network each unit is a source behind its fixed impedance. `sources` holds those voltages, as the network
was last solved for them, and `readings` what it answered: for each unit its positive-sequence current, then for
each its three phase currents, all as real and imaginary parts, and then the sites' voltages. `jacobian` has the
change of each reading with each part of each source.

Turning every source by one angle only turns the answer. So the sources are turned back, to lie as near as can be
to those that were solved, and an island that runs off its nominal frequency stays close to them.
"""

import cmath
import math

from hil_rig.arrays import Floats, compiled
from hil_rig.models.table import ANGLE, OUTPUTS, POWER_SET, VOLTAGE_SET, Phasors, Rows, run

# How far the sources may go from where they were solved, while a current limit is sought.
REACH_PU = 0.03
_LIMIT_TOLERANCE = 1e-7
_LIMIT_STRIDE = 1.05
_LIMIT_ROUNDS = 5000
_LARGEST_FACTOR = 1e3
_THIRD_TURN = cmath.rect(1.0, 2 * math.pi / 3)


@compiled
def emfs(units: Rows, states: Floats, reference: Phasors) -> complex:
    """Work out each unit's outputs and its EMF, `e`. Returns the turn that brought those nearest to `reference`."""
    turn, speed_kva, total_kva = 0j, 0.0, 0.0
    for k in range(len(units)):
        unit = units[k]
        unit.e = 0j
        if not unit.on:
            continue
        unit.power_set = states[k, POWER_SET] + unit.speed_bias / unit.droop
        unit.voltage_set = states[k, VOLTAGE_SET]
        if unit.is_load:  # Loads come last.
            unit.speed = speed_kva / total_kva
        run(OUTPUTS, units, k, states, states)
        if not unit.is_load:
            speed_kva, total_kva = speed_kva + unit.speed * unit.kva, total_kva + unit.kva
        unit.rotor = cmath.rect(1.0, states[k, ANGLE])
        unit.e = unit.emf * unit.rotor
        turn += unit.kva * reference[k] * unit.e.conjugate()
    size = math.sqrt(turn.real**2 + turn.imag**2)
    turn = turn * (1 / size) if size > 0 else 1 + 0j
    for k in range(len(units)):
        units[k].e *= turn
        units[k].rotor *= turn
    return turn


@compiled
def read(row: int, readings: Floats, jacobian: Floats, move: Floats) -> float:
    """One reading, once the sources have moved by `move`."""
    value = readings[row]
    for column in range(len(move)):
        value += jacobian[row, column] * move[column]
    return float(value)


@compiled
def solve(
    units: Rows, sources: Phasors, readings: Floats, jacobian: Floats, system: Floats, move: Floats
) -> bool:
    """After `emfs`: fill `move`, and each unit's `v` and `i`. False if the answer lies beyond reach.

    A unit's `factor` starts from where it was, since a network of constant-power loads can have a collapsed solution
    beside its healthy one.
    """
    count, found = len(units), False
    for _ in range(_LIMIT_ROUNDS):
        # Each source is its unit's EMF less the drop in whatever impedance the network does not hold.
        for k in range(count):
            unit = units[k]
            extra = unit.extra_z + (unit.factor - 1) * unit.z if unit.on else 0j
            for column in range(2 * count):
                term = extra * complex(jacobian[2 * k, column], jacobian[2 * k + 1, column])
                system[2 * k, column], system[2 * k + 1, column] = term.real, term.imag
            system[2 * k, 2 * k] += 1
            system[2 * k + 1, 2 * k + 1] += 1
            gap = unit.e - extra * complex(readings[2 * k], readings[2 * k + 1]) - sources[k]
            move[2 * k], move[2 * k + 1] = gap.real, gap.imag
        if not _eliminate(system, move) > 0:
            # Past the nose of the voltage curve the solution repels, and the voltage falls away from it.
            back, found = -REACH_PU / max(span(move), 1e-12), False
            for column in range(2 * count):
                move[column] *= back
            break

        found = True
        for k in range(count):
            unit = units[k]
            if unit.on and unit.current_limit < math.inf:
                ratio = phase_currents(count, k, readings, jacobian, move)[0] / unit.current_limit
                ratio = min(max(ratio, 1 / _LIMIT_STRIDE), _LIMIT_STRIDE)
                factor = min(max(unit.factor * ratio, 1.0), _LARGEST_FACTOR)
                found &= abs(factor / unit.factor - 1) < _LIMIT_TOLERANCE
                unit.factor = factor
        if found or span(move) > REACH_PU:
            break

    for k in range(count):
        unit = units[k]
        unit.i = complex(read(2 * k, readings, jacobian, move), read(2 * k + 1, readings, jacobian, move))
        unit.v = sources[k] + complex(move[2 * k], move[2 * k + 1]) - unit.z * unit.i
    return found


@compiled
def phase_currents(
    count: int, k: int, readings: Floats, jacobian: Floats, move: Floats
) -> tuple[float, float]:
    """A unit's current in its worst phase, and in the negative sequence."""
    worst, negative = 0.0, 0j
    for row in range(2 * count + 6 * k, 2 * count + 6 * k + 6, 2):
        current = complex(read(row, readings, jacobian, move), read(row + 1, readings, jacobian, move))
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
