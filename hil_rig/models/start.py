"""The steady state in which a run starts."""

from collections.abc import Sequence

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.models import diesel, inverter, terminals
from hil_rig.models.coupling import Coupling, Diverged
from hil_rig.models.table import (
    ANGLE,
    DIESEL,
    INVERTER,
    POWER_SET,
    POWER_TARGET,
    VOLTAGE_SET,
    Phasors,
    Table,
)
from hil_rig.models.units import Diesel, Grid, Inverter, Unit

_ROUNDS = 40
_TOLERANCE_PU = 5e-6
_LONGEST_MOVE_PU = 0.2


def hold(table: Table, states: Floats, k: int, v: complex, i: complex, speed: float = 1.0) -> None:
    """Give unit `k` the states that hold this terminal voltage and current."""
    if table["model"][k] == DIESEL:
        diesel.start(table[k], states[k], v, i, speed)
    elif table["model"][k] == INVERTER:
        inverter.start(table[k], states[k], v, i, speed)
    else:
        states[k, ANGLE], states[k, VOLTAGE_SET] = np.angle(v), abs(v)
    states[k, POWER_TARGET] = states[k, POWER_SET]


def shares_kva(units: Sequence[Unit], table: Table, given_kva: Phasors) -> Phasors:
    """What each unit should give, on line or not, when those on line give this.

    An island's units share kW and kvar in proportion to their kW. Beside the grid they idle.
    """
    on = table["on"] == 1
    limit_kw = table["p_max"] * table["kva"]
    stated = np.array([unit.start_kw is not None for unit in units])
    stated_kw = np.array([unit.start_kw or 0.0 for unit in units])
    if any(isinstance(unit, Grid) and live for unit, live in zip(units, on, strict=True)):
        return stated_kw.astype(np.complex128)
    total_kva = given_kva[on].sum()
    left_kw = total_kva.real - stated_kw[on].sum()
    p_kw = np.where(stated, stated_kw, left_kw * limit_kw / limit_kw[on & ~stated].sum())
    wanted: Phasors = p_kw + 1j * total_kva.imag * limit_kw / limit_kw[on].sum()
    return wanted


def balance(units: Sequence[Unit], table: Table, coupling: Coupling) -> tuple[Phasors, Phasors]:
    """Newton's method on the sources, until the units have their shares. Returns their voltages and currents.

    The grid, or else the first unit on line, holds its `start_pu`.
    """
    count, on = len(units), np.flatnonzero(table["on"]).tolist()
    first = next((k for k in on if isinstance(units[k], Grid)), on[0])
    columns = np.flatnonzero(np.repeat(table["on"], 2))

    def flows(move: Floats) -> tuple[Phasors, Phasors]:
        i = (coupling.readings + coupling.tangent @ move)[: 2 * count].view(np.complex128)
        return coupling.sources + move.view(np.complex128) - table["z"] * i, i

    def mismatch(move: Floats) -> Floats:
        v, i = flows(move)
        given_kva = v * i.conjugate() * table["kva"]
        gap = (given_kva - shares_kva(units, table, given_kva)) / table["kva"]
        gap[first] = v[first] - units[first].start_pu
        return np.array(gap[on]).view(np.float64)

    sources = np.where(coupling.sources == 0, units[first].start_pu, coupling.sources) * table["on"]
    here = np.zeros(2 * count)
    for _ in range(_ROUNDS):
        coupling.survey(table, sources)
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


def overload(unit: Unit, x: Floats, v: complex, i: complex, worst_phase_pu: float) -> tuple[str, str] | None:
    """The parameter that keeps a unit from holding these states, and what it would have to give."""
    power_kva = v * i.conjugate() * unit.kva
    checks = [
        ("kw", power_kva.real, unit.limit_kw, "kW"),
        ("kva", abs(power_kva), unit.kva, "kVA"),
    ]
    if isinstance(unit, Diesel):
        checks.append(("kw", x[diesel.TORQUE] * unit.kva, unit.limit_kw, "kW, with its own losses"))
        checks.append(("field_max_pu", x[diesel.FIELD], unit.field_max_pu, "pu of field voltage"))
        if x[diesel.TORQUE] < -1e-4 or x[diesel.FIELD] < 0:
            taken = f"{-power_kva.real:,.0f} kW" if x[diesel.FIELD] >= 0 else f"{-power_kva.imag:,.0f} kvar"
            return "kva", f"would have to absorb {taken}, which it cannot; start_on has the customers take it"
    elif isinstance(unit, Inverter):
        checks.append(("e_max_pu", x[inverter.EMF], unit.e_max_pu, "pu behind its impedance"))
        checks.append(
            ("current_limit_pu", worst_phase_pu, unit.current_limit_pu, "pu of current in one phase")
        )
    else:
        return None
    for field, needed, limit, what in checks:
        if needed > limit * (1 + 1e-6):
            return field, f"would need {needed:,.5g} {what}, and has {limit:,.5g}"
    return None
