"""Heun's method over every unit at once, for as long as the network's Jacobian can be trusted."""

import math

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats, compiled
from hil_rig.models import terminals
from hil_rig.models.table import ANGLE, DERIVATIVES, LIMIT, POWER_SET, POWER_TARGET, Phasors, Rows, run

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
def derivatives(units: Rows, states: Floats, slopes: Floats) -> None:
    """Each state's rate of change, once the units' outputs and terminals are known."""
    asked_kw = able_kw = 0.0
    islanded = True
    for k in range(len(units)):
        unit = units[k]
        for column in range(states.shape[1]):
            slopes[k, column] = 0.0
        if not unit.on:
            continue
        power = unit.v * unit.i.conjugate()
        unit.v_pu, unit.p_pu, unit.q_pu = math.sqrt(unit.v.real**2 + unit.v.imag**2), power.real, power.imag
        unit.i_own = unit.i * unit.rotor.conjugate()
        unit.demand = unit.power_set + (1 - unit.speed) / unit.droop
        run(DERIVATIVES, units, k, states, slopes)
        slopes[k, ANGLE] = unit.nominal_rad_s * (unit.speed - 1)
        if unit.is_grid:
            islanded = False
        if unit.isochronous:
            asked = unit.demand if unit.stores_energy else max(unit.demand, 0.0)
            asked_kw, able_kw = asked_kw + unit.kva * min(asked, unit.p_max), able_kw + unit.kva * unit.p_max

    # Isochronous units move their set points to an equal share of what they carry, and so leave no droop.
    for k in range(len(units)):
        unit = units[k]
        if islanded and unit.on and unit.isochronous:
            slopes[k, POWER_SET] = (asked_kw / able_kw * unit.p_max - states[k, POWER_SET]) / unit.reset_s
        elif unit.on and not unit.is_grid:
            rate, gap = unit.p_max / unit.loading_s, states[k, POWER_TARGET] - states[k, POWER_SET]
            slopes[k, POWER_SET] = min(max(gap / _RAMP_END_S, -rate), rate)


@compiled
def shift(units: Rows, states: Floats, slopes: Floats, step_s: float, shifted: Floats) -> None:
    """A limited state stops at its limit in the predictor too, or it would leak into the next lag."""
    for k in range(len(units)):
        for column in range(states.shape[1]):
            shifted[k, column] = states[k, column] + step_s * slopes[k, column]
        if units[k].on:
            run(LIMIT, units, k, shifted, shifted)


@compiled
def sample(
    units: Rows, states: Floats, readings: Floats, jacobian: Floats, bounds: NDArray[np.intp], move: Floats,
    slopes: Floats, row: Floats,
) -> None:  # fmt: skip
    """Fill `row` with UNIT_COLUMNS and SITE_COLUMNS."""
    count, sites = len(units), len(bounds) - 1
    first, mean_rad, total_kva = len(UNIT_COLUMNS) * count, 0.0, 0.0
    for k in range(count):
        if units[k].on and not units[k].is_load:
            mean_rad, total_kva = mean_rad + units[k].kva * states[k, ANGLE], total_kva + units[k].kva
    for k in range(count):
        power = units[k].v * units[k].i.conjugate()
        row[k] = 1 + slopes[k, ANGLE] / units[k].nominal_rad_s
        row[count + k], row[2 * count + k] = power.real, power.imag
        row[3 * count + k], row[4 * count + k] = terminals.phase_currents(count, k, readings, jacobian, move)
        row[5 * count + k] = states[k, ANGLE] - mean_rad / total_kva if units[k].on else 0.0
    for site in range(sites):
        low, high = math.inf, 0.0
        for reading in range(bounds[site], bounds[site + 1]):
            v_pu = terminals.read(reading, readings, jacobian, move)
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
    units: Rows, states: Floats, reference: Phasors, sources: Phasors, readings: Floats, jacobian: Floats,
    bounds: NDArray[np.intp], system: Floats, move: Floats, slopes: Floats, step_ns: int, now_ns: int,
    until_ns: int, radius_pu: float, band: Floats, times_ns: NDArray[np.int64], rows: Floats,
) -> tuple[int, bool, float]:  # fmt: skip
    """Step until `until_ns`, the end of `rows`, a sample outside `band`, or a move of `radius_pu`.

    Writes a sample after each step. Returns their number, whether the last terminals were found, and how far the
    sources have moved, which is not finite if anything else is not.
    """
    guess, second, kept = np.empty_like(states), np.empty_like(states), np.empty(len(units))
    terminals.emfs(units, states, reference)
    found = terminals.solve(units, sources, readings, jacobian, system, move)
    derivatives(units, states, slopes)
    steps, farthest_pu = 0, 0.0
    while now_ns < until_ns and steps < len(rows):
        length_ns = min(step_ns, until_ns - now_ns)
        for k in range(len(units)):
            kept[k] = units[k].factor
        while True:
            shift(units, states, slopes, length_ns * 1e-9, guess)
            terminals.emfs(units, guess, reference)
            found = terminals.solve(units, sources, readings, jacobian, system, move)
            if found or length_ns <= _COLLAPSE_STEP_NS:
                break
            length_ns //= 2
            for k in range(len(units)):
                units[k].factor = kept[k]
        derivatives(units, guess, second)
        for k in range(len(units)):
            for column in range(states.shape[1]):
                second[k, column] = (slopes[k, column] + second[k, column]) / 2
        shift(units, states, second, length_ns * 1e-9, states)

        terminals.emfs(units, states, reference)
        found = terminals.solve(units, sources, readings, jacobian, system, move)
        derivatives(units, states, slopes)
        now_ns += length_ns
        times_ns[steps] = now_ns
        sample(units, states, readings, jacobian, bounds, move, slopes, rows[steps])
        steps += 1
        if outside(rows[steps - 1], band):
            break
        distance_pu = terminals.span(move)
        if not (found and distance_pu < radius_pu) or _TURNING_PU < distance_pu < farthest_pu:
            break
        farthest_pu = max(farthest_pu, distance_pu)
    return steps, found, terminals.span(move) + 0 * (states.sum() + move.sum())


@compiled
def nudged_slopes(
    units: Rows, states: Floats, reference: Phasors, sources: Phasors, readings: Floats, jacobian: Floats,
    system: Floats, move: Floats, nudged: NDArray[np.intp], nudge: float, slopes: Floats,
) -> None:  # fmt: skip
    """Every slope, with the state at each of the flat indices in `nudged` moved in turn."""
    for turn in range(len(nudged)):
        k, column = divmod(nudged[turn], states.shape[1])
        kept = states[k, column]
        states[k, column] += nudge
        terminals.emfs(units, states, reference)
        terminals.solve(units, sources, readings, jacobian, system, move)
        derivatives(units, states, slopes[turn])
        states[k, column] = kept


@compiled
def farthest(units: Rows, states: Floats, before: Floats, weights: Floats) -> float:
    """The most that a state has moved. Angles count from the first unit's."""
    most, turned = 0.0, math.nan
    for k in range(len(units)):
        if units[k].on:
            if math.isnan(turned):
                turned = states[k, ANGLE] - before[k, ANGLE]
            for column in range(states.shape[1]):
                moved = states[k, column] - before[k, column] - (turned if column == ANGLE else 0.0)
                most = max(most, abs(moved) * weights[k, column])
    return most
