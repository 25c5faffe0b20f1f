"""What DPsim lacks, worked out between its steps: loads of constant power, and our governors and regulators."""

import math

import numpy as np
from numpy.typing import NDArray

from dss_models.solving import balanced
from hil_rig.arrays import Floats, compiled
from hil_rig.models import heun
from hil_rig.models.table import OUTPUTS, POWER_SET, Rows, run

# Columns of the table of loads. The last is the voltage that the load has adapted to.
KW, KVAR, RATED_V, EXPONENT, V_LOW, V_MIN, V_MAX, SEEN_V = range(8)
# Columns of the table of machines.
BASE_V, INERTIA_S, START_TORQUE, ROTOR_SPEED, AIR_GAP, GIVEN_KW, GIVEN_KVAR = range(7)

EXCHANGE_NS = 1_000_000
# Power that is constant from instant to instant is unstable behind any inductance, so a load follows with a lag.
LOAD_LAG_S = 0.003
_LEAST_SIEMENS = 1e-9
# Far past any trip. The equations have no meaning for a machine that stalls.
_LEAST_SPEED = 0.6
_ROOT_3 = math.sqrt(3)

_share_drawn = compiled(balanced.share_drawn)


@compiled
def resistances(loads: Floats, ohm: Floats) -> None:
    """Each load's 3 x 3 matrix. The voltage between two phases lags the third's by 90 degrees, and draws the kvar."""
    for k in range(len(loads)):
        load = loads[k]
        share = _share_drawn(
            load[SEEN_V] / load[RATED_V], load[EXPONENT], load[V_LOW], load[V_MIN], load[V_MAX]
        )
        scale = 1000 * share / load[RATED_V] ** 2
        g, b = scale * load[KW] + _LEAST_SIEMENS, scale * load[KVAR]
        r, x, zero_sequence = g / (g * g + b * b), b / (g * g + b * b), 1 / math.hypot(g, b)
        for row in range(3):
            for column in range(3):
                ohm[k, row, column] = (zero_sequence - r) / 3
            ohm[k, row, row] += r
            ohm[k, row, (row + 1) % 3] -= x / _ROOT_3
            ohm[k, row, (row + 2) % 3] += x / _ROOT_3


@compiled
def follow(loads: Floats, at: NDArray[np.intp], volts: Floats, step_s: float, ohm: Floats) -> None:
    """`volts` has three phases a bus, and `at` is each load's bus."""
    for k in range(len(loads)):
        a, b, c = volts[at[k]]
        loads[k, SEEN_V] += (math.sqrt(a * a + b * b + c * c) - loads[k, SEEN_V]) * -math.expm1(
            -step_s / LOAD_LAG_S
        )
    resistances(loads, ohm)


@compiled
def govern(
    units: Rows, states: Floats, machines: Floats, at: NDArray[np.intp], volts: Floats, amps: Floats,
    slopes: Floats, step_s: float, parts: int,
) -> None:  # fmt: skip
    """Step the governors and regulators of our own model, in `parts`, and give each rotor what DPsim leaves out.

    DPsim keeps the engine's torque at its first value, and takes the air-gap power for a torque.
    """
    for k in range(len(units)):
        (a, b, c), (i_a, i_b, i_c), machine, unit = volts[at[k]], amps[k], machines[k], units[k]
        if not unit.on:
            machine[GIVEN_KW], machine[GIVEN_KVAR], machine[ROTOR_SPEED] = 0.0, 0.0, 1.0
            continue
        machine[GIVEN_KW] = (a * i_a + b * i_b + c * i_c) / 1000
        machine[GIVEN_KVAR] = ((b - c) * i_a + (c - a) * i_b + (a - b) * i_c) / _ROOT_3 / 1000
        v_pu = max(math.sqrt(a * a + b * b + c * c) / machine[BASE_V], 1e-6)
        unit.v, unit.rotor = v_pu, 1.0
        unit.i = complex(machine[GIVEN_KW], -machine[GIVEN_KVAR]) / unit.kva / v_pu
        speed = machine[ROTOR_SPEED]
        missing = unit.torque - machine[START_TORQUE] - machine[AIR_GAP] * (1 / speed - 1)
        unit.speed = machine[ROTOR_SPEED] = max(
            speed + step_s * missing / (2 * machine[INERTIA_S]), _LEAST_SPEED
        )
    for _ in range(parts):
        heun.derivatives(units, states, slopes)
        for k in range(len(units)):
            # Our own machine stands still, since DPsim's has taken its place.
            for column in range(units[k].first_state[0], units[k].first_state[1]):
                slopes[k, column] = 0.0
        heun.shift(units, states, slopes, step_s / parts, states)
        for k in range(len(units)):
            units[k].power_set = states[k, POWER_SET]
            run(OUTPUTS, units, k, states, states)
            units[k].speed = machines[k, ROTOR_SPEED]
