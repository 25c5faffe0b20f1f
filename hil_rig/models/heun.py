"""Heun's method over every unit at once, for as long as the tangent to the network can be trusted."""

import math

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats, compiled
from hil_rig.models import diesel, inverter, terminals
from hil_rig.models.table import (
    ANGLE,
    DIESEL,
    GRID,
    INVERTER,
    POWER_SET,
    POWER_TARGET,
    STATES,
    Phasors,
    Table,
)
from hil_rig.models.terminals import CURRENT, ROTOR, VOLTAGE

# A sample has each of these for every unit, and then each of those for every site.
UNIT_COLUMNS = ("f_pu", "p_pu", "q_pu", "i_pu", "i2_pu", "angle_rad")
SITE_COLUMNS = ("v_min_pu", "v_max_pu")

# The step that crosses a voltage collapse, which is a jump.
_COLLAPSE_STEP_NS = 250_000
# A stride ends where the sources turn back, so that the network checks the farthest point that it used.
_TURNING_PU = 1e-3
# A set point's ramp rounds off over this time.
_RAMP_END_S = 0.2


@compiled
def derive(units: Table, states: Floats, work: Phasors, slopes: Floats) -> None:
    """Each state's rate of change, from the terminals in `work`."""
    asked_kw = able_kw = 0.0
    islanded = True
    for k in range(len(units)):
        unit = units[k]
        for place in range(STATES):
            slopes[k, place] = 0.0
        if not unit.on:
            continue
        v, i = work[VOLTAGE, k], work[CURRENT, k]
        v_pu, power = math.sqrt(v.real**2 + v.imag**2), v * i.conjugate()
        asked = 0.0
        if unit.model == DIESEL:
            diesel.derive(unit, states[k], v_pu, power, i * work[ROTOR, k].conjugate(), slopes[k])
            asked = max(diesel.demand(unit, states[k]), 0.0)
        elif unit.model == INVERTER:
            inverter.derive(unit, states[k], v_pu, power, slopes[k])
            asked = states[k, inverter.P_FILTERED]
        islanded &= unit.model != GRID
        asked_kw += unit.isochronous * unit.kva * min(asked, unit.p_max)
        able_kw += unit.isochronous * unit.kva * unit.p_max

    # Isochronous units move their set points to an equal share of what they carry, and so leave no droop.
    for k in range(len(units)):
        unit = units[k]
        if islanded and unit.on and unit.isochronous:
            slopes[k, POWER_SET] = (asked_kw / able_kw * unit.p_max - states[k, POWER_SET]) / unit.reset_s
        elif unit.on and unit.model != GRID:
            rate, gap = unit.p_max / unit.loading_s, states[k, POWER_TARGET] - states[k, POWER_SET]
            slopes[k, POWER_SET] = min(max(gap / _RAMP_END_S, -rate), rate)


@compiled
def shift(units: Table, states: Floats, slopes: Floats, step_s: float, shifted: Floats) -> None:
    """A limited state stops at its limit in the predictor too, or it would leak into the next lag."""
    for k in range(len(units)):
        for place in range(STATES):
            shifted[k, place] = states[k, place] + step_s * slopes[k, place]
        if units[k].model == DIESEL:
            diesel.clip(units[k], shifted[k])
        elif units[k].model == INVERTER:
            inverter.clip(units[k], shifted[k])


@compiled
def sample(
    units: Table, states: Floats, readings: Floats, tangent: Floats, bounds: NDArray[np.intp], work: Phasors,
    move: Floats, slopes: Floats, row: Floats,
) -> None:  # fmt: skip
    """Fill `row` with UNIT_COLUMNS and SITE_COLUMNS."""
    count, sites = len(units), len(bounds) - 1
    first, mean_rad, total_kva = len(UNIT_COLUMNS) * count, 0.0, 0.0
    for k in range(count):
        if units[k].on:
            mean_rad, total_kva = mean_rad + units[k].kva * states[k, ANGLE], total_kva + units[k].kva
    for k in range(count):
        power = work[VOLTAGE, k] * work[CURRENT, k].conjugate()
        row[k] = 1 + slopes[k, ANGLE] / units[k].nominal_rad_s
        row[count + k], row[2 * count + k] = power.real, power.imag
        row[3 * count + k], row[4 * count + k] = terminals.phase_currents(count, k, readings, tangent, move)
        row[5 * count + k] = states[k, ANGLE] - mean_rad / total_kva if units[k].on else 0.0
    for site in range(sites):
        low, high = math.inf, 0.0
        for reading in range(bounds[site], bounds[site + 1]):
            v_pu = terminals.read(reading, readings, tangent, move)
            low, high = min(low, v_pu), max(high, v_pu)
        row[first + site], row[first + sites + site] = low, high


@compiled
def outside(row: Floats, band: Floats) -> bool:
    """`band` has the least of each column of a sample, and beneath it the most."""
    inside = True
    for column in range(len(row)):
        inside &= band[0, column] <= row[column] <= band[1, column]
    return not inside


@compiled
def stride(
    units: Table, states: Floats, factors: Floats, reference: Phasors, sources: Phasors, readings: Floats,
    tangent: Floats, bounds: NDArray[np.intp], work: Phasors, system: Floats, move: Floats, slopes: Floats,
    step_ns: int, now_ns: int, until_ns: int, radius_pu: float, band: Floats, times_ns: NDArray[np.int64],
    rows: Floats,
) -> tuple[int, bool, float]:  # fmt: skip
    """Step until `until_ns`, the end of `rows`, a sample outside `band`, or a move of `radius_pu`.

    Writes a sample after each step. Returns their number, whether the last terminals were found, and how far the
    sources have moved, which is not finite if anything else is not.
    """
    guess, second, kept = np.empty_like(states), np.empty_like(states), factors.copy()
    terminals.place(units, states, reference, work)
    found = terminals.solve(units, states, factors, sources, readings, tangent, work, system, move)
    derive(units, states, work, slopes)
    steps, farthest_pu = 0, 0.0
    while now_ns < until_ns and steps < len(rows):
        length_ns = min(step_ns, until_ns - now_ns)
        for k in range(len(units)):
            kept[k] = factors[k]
        while True:
            shift(units, states, slopes, length_ns * 1e-9, guess)
            terminals.place(units, guess, reference, work)
            found = terminals.solve(units, guess, factors, sources, readings, tangent, work, system, move)
            if found or length_ns <= _COLLAPSE_STEP_NS:
                break
            length_ns //= 2
            for k in range(len(units)):
                factors[k] = kept[k]
        derive(units, guess, work, second)
        for k in range(len(units)):
            for place in range(STATES):
                second[k, place] = (slopes[k, place] + second[k, place]) / 2
        shift(units, states, second, length_ns * 1e-9, states)

        terminals.place(units, states, reference, work)
        found = terminals.solve(units, states, factors, sources, readings, tangent, work, system, move)
        derive(units, states, work, slopes)
        now_ns += length_ns
        times_ns[steps] = now_ns
        sample(units, states, readings, tangent, bounds, work, move, slopes, rows[steps])
        steps += 1
        if outside(rows[steps - 1], band):
            break
        distance_pu = terminals.span(move)
        if not (found and distance_pu < radius_pu) or _TURNING_PU < distance_pu < farthest_pu:
            break
        farthest_pu = max(farthest_pu, distance_pu)
    return steps, found, terminals.span(move) + 0 * (states.sum() + move.sum())


@compiled
def farthest(units: Table, states: Floats, before: Floats) -> float:
    """The most that a state has moved. Angles count from the first unit's, and a field voltage for a tenth."""
    most, turned = 0.0, math.nan
    for k in range(len(units)):
        if units[k].on:
            if math.isnan(turned):
                turned = states[k, ANGLE] - before[k, ANGLE]
            for place in range(STATES):
                moved = states[k, place] - before[k, place] - (turned if place == ANGLE else 0.0)
                most = max(
                    most, abs(moved) * (0.1 if units[k].model == DIESEL and place == diesel.FIELD else 1.0)
                )
    return most
