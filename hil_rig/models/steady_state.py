"""Steady states: the one in which a run starts, and the one that another load would bring with the same set points."""

import cmath
from collections.abc import Callable

import numpy as np

from hil_rig.arrays import Floats, compiled
from hil_rig.models import terminals
from hil_rig.models.coupling import Coupling, Diverged
from hil_rig.models.table import POWER_TARGET, VOLTAGE_SET, Phasors, Rows, UnitTable, initialise

_ROUNDS, _HALVINGS = 40, 80
_TOLERANCE_PU, _LONGEST_MOVE_PU, _NUDGE_PU = 5e-6, 0.2, 1e-6
# An isochronous unit is taken to have this droop, on its kW.
_NO_DROOP = 1e-7


def shares_kva(table: UnitTable, v: Phasors, i: Phasors) -> Phasors:
    """What each unit should give, on line or not, when those on line give this.

    An island's units share kW and kvar in proportion to their kW. Beside the grid they idle. A load takes its own.
    """
    units, rows = table.units, table.rows
    on = (rows["on"] == 1) & (rows["is_load"] == 0)
    limit_kw = rows["p_max"] * rows["kva"]
    stated = np.array([unit.start_kw is not None for unit in units])
    stated_kw = np.array([unit.start_kw or 0.0 for unit in units])
    wanted: Phasors = stated_kw.astype(np.complex128)
    if not rows["is_grid"][on].any():
        total_kva = (v * i.conjugate() * rows["kva"])[on].sum()
        left_kw = total_kva.real - stated_kw[on].sum()
        p_kw = np.where(stated, stated_kw, left_kw * limit_kw / limit_kw[on & ~stated].sum())
        wanted = p_kw + 1j * total_kva.imag * limit_kw / limit_kw[on].sum()
    for k, unit in enumerate(units):
        if unit.is_load:
            wanted[k] = -unit.kva * unit.device.drawn(unit.blocks[0].p, abs(v[k])) if rows["on"][k] else 0
    return wanted


def balance(
    table: UnitTable,
    coupling: Coupling,
    shares_kva: Callable[[UnitTable, Phasors, Phasors], Phasors] = shares_kva,
) -> tuple[Phasors, Phasors]:
    """Newton's method on the sources, until the units have their shares. Returns their voltages and currents.

    The grid, or else the first unit on line, holds its `start_pu`.
    """
    units, rows = table.units, table.rows
    count, on = len(units), np.flatnonzero(rows["on"]).tolist()
    first = next((k for k in on if units[k].is_grid), on[0])
    columns = np.flatnonzero(np.repeat(rows["on"], 2))

    def flows(move: Floats) -> tuple[Phasors, Phasors]:
        i = (coupling.readings + coupling.jacobian @ move)[: 2 * count].view(np.complex128)
        return coupling.sources + move.view(np.complex128) - rows["z"] * i, i

    def mismatch(move: Floats) -> Floats:
        v, i = flows(move)
        gap = (v * i.conjugate() * rows["kva"] - shares_kva(table, v, i)) / rows["kva"]
        gap[first] = v[first] - units[first].start_pu
        return np.array(gap[on]).view(np.float64)

    sources = np.where(coupling.sources == 0, units[first].start_pu, coupling.sources) * rows["on"]
    here = np.zeros(2 * count)
    for _ in range(_ROUNDS):
        coupling.linearise(sources)
        gap = mismatch(here)
        if np.abs(gap).max() < _TOLERANCE_PU:
            return flows(here)
        slopes = np.array([(mismatch(1e-6 * np.eye(2 * count)[column]) - gap) / 1e-6 for column in columns])
        move = here.copy()
        move[columns] = np.linalg.lstsq(slopes.T, -gap)[0]
        sources = sources + move.view(np.complex128) * min(
            1.0, _LONGEST_MOVE_PU / max(terminals.span(move), 1e-12)
        )
    raise Diverged("no steady state shares the load between the units")


@compiled
def gaps(units: Rows, states: Floats, at: Floats) -> tuple[Floats, Floats]:
    """How far each unit is from its share of the kW and from its voltage, and how `at` moves those.

    `at` holds each unit's source and then each unit's current, as real and imaginary parts. None is a load.
    """
    held = np.empty_like(states)
    here, slopes = _gaps(units, states, at, held), np.empty((len(at) // 2, len(at)))
    for column in range(len(at)):
        nudged = at.copy()
        nudged[column] += _NUDGE_PU
        there = _gaps(units, states, nudged, held)
        for row in range(len(here)):
            slopes[row, column] = (there[row] - here[row]) / _NUDGE_PU
    return here, slopes


@compiled
def _gaps(units: Rows, states: Floats, at: Floats, held: Floats) -> Floats:
    count, leader = len(units), -1
    found, total_kw, able_kw = at[: 2 * count].copy(), 0.0, 0.0
    for k in range(count):
        unit = units[k]
        if not unit.on:
            continue
        i = complex(at[2 * (count + k)], at[2 * (count + k) + 1])
        initialise(units, held, k, complex(at[2 * k], at[2 * k + 1]) - unit.z * i, i, 1.0)
        found[2 * k], found[2 * k + 1] = unit.p_pu, held[k, VOLTAGE_SET] - states[k, VOLTAGE_SET]
        total_kw, able_kw = total_kw + found[2 * k] * unit.kva, able_kw + unit.p_max * unit.kva
        if leader < 0 or unit.is_grid:
            leader = k
    if units[leader].is_grid:
        for k in range(count):
            if units[k].on:
                found[2 * k] -= states[k, POWER_TARGET]
            if units[k].on and not units[k].is_grid:  # Beside the grid it gives no kvar.
                found[2 * k + 1] = units[k].q_pu
    else:
        low, high, given_kw = -1.0, 1.0, total_kw
        for _ in range(_HALVINGS):
            slowing, given_kw = (low + high) / 2, 0.0
            for k in range(count):
                if units[k].on:
                    given_kw += units[k].kva * _share(units, states, k, slowing)
            low, high = (slowing, high) if given_kw < total_kw else (low, slowing)
        for k in range(count):
            if units[k].on:  # What is past every unit's limit is shared too, so that it can be judged.
                found[2 * k] -= (
                    _share(units, states, k, low) + (total_kw - given_kw) / able_kw * units[k].p_max
                )
    # The others' shares settle the leader's, and something must hold the angle.
    found[2 * leader] = cmath.phase(complex(at[2 * leader], at[2 * leader + 1]))
    return found


@compiled
def _share(units: Rows, states: Floats, k: int, slowing: float) -> float:
    """The power that a unit gives when the speed is this far under nominal."""
    unit = units[k]
    power = (
        slowing / (_NO_DROOP / unit.p_max)
        if unit.isochronous
        else states[k, POWER_TARGET] + slowing / unit.droop
    )
    return float(min(max(power, -unit.p_max if unit.stores_energy else 0.0), unit.p_max))
