"""A grid-forming inverter with droop. Past its kW it lowers its frequency, to hand the load to other units.

Its current limit is a larger impedance, which `terminals` finds together with the network's currents.
"""

import cmath

from hil_rig.arrays import Floats, compiled
from hil_rig.models.table import ANGLE, POWER_SET, VOLTAGE_SET, Parameters

P_FILTERED, Q_FILTERED, V_FILTERED, LIMITER, EMF = range(1, 6)


@compiled
def start(unit: Parameters, x: Floats, v: complex, i: complex, speed: float) -> None:
    """The states that hold this terminal voltage and current."""
    power = v * i.conjugate()
    x[EMF], x[ANGLE] = cmath.polar(v + unit.z * i)
    x[P_FILTERED], x[Q_FILTERED], x[V_FILTERED], x[LIMITER] = power.real, power.imag, abs(v), 0.0
    x[POWER_SET] = power.real + (speed - 1) / unit.droop
    x[VOLTAGE_SET] = abs(v) + unit.voltage_droop * power.imag


@compiled
def speed(unit: Parameters, x: Floats) -> float:
    overload_rad_s = min(0.0, x[LIMITER] + unit.limit_kp * (unit.p_max - x[P_FILTERED]))
    return float(1 + unit.droop * (x[POWER_SET] - x[P_FILTERED]) + overload_rad_s / unit.nominal_rad_s)


@compiled
def derive(unit: Parameters, x: Floats, v_pu: float, power: complex, slope: Floats) -> None:
    # The measurements.
    slope[P_FILTERED] = (power.real - x[P_FILTERED]) / unit.filter_s
    slope[Q_FILTERED] = (power.imag - x[Q_FILTERED]) / unit.filter_s
    slope[V_FILTERED] = (v_pu - x[V_FILTERED]) / unit.filter_s

    # Frequency, and the limit on power.
    slope[ANGLE] = unit.nominal_rad_s * (speed(unit, x) - 1)
    slope[LIMITER] = unit.limit_ki * (unit.p_max - x[P_FILTERED])

    # Voltage.
    slope[EMF] = unit.voltage_ki * (x[VOLTAGE_SET] - unit.voltage_droop * x[Q_FILTERED] - x[V_FILTERED])


@compiled
def clip(unit: Parameters, x: Floats) -> None:
    x[LIMITER] = min(x[LIMITER], 0.0)
    x[EMF] = min(max(x[EMF], 0.0), unit.e_max_pu)


def near_a_limit(unit: Parameters, x: Floats) -> bool:
    return bool(x[LIMITER] < 0 or x[P_FILTERED] > 0.99 * unit["p_max"] or x[EMF] > 0.99 * unit["e_max_pu"])
