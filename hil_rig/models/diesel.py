"""A salient-pole machine with a field and two dampers, a droop governor (TGOV1) and a regulator (SEXS).

The speed stays in the stator's equation, and the engine's limit is a torque. So both the voltage and the power
that the set can give fall with the frequency, as a real one's do.
"""

import cmath

from hil_rig.arrays import Floats, compiled
from hil_rig.models.table import ANGLE, POWER_SET, VOLTAGE_SET, Parameters

SPEED, FIELD_FLUX, D_DAMPER, Q_DAMPER, ACTUATOR, TORQUE, REGULATOR, FIELD = range(1, 9)


@compiled
def start(unit: Parameters, x: Floats, v: complex, i: complex, speed: float) -> None:
    """The states that hold this terminal voltage and current."""
    flux = (v + unit.ra * i) / speed + 1j * unit.x_subtransient * i
    x[ANGLE] = cmath.phase(flux + 1j * (unit.xq - unit.x_subtransient) * i)
    to_rotor = 1j * cmath.rect(1.0, -x[ANGLE])
    e, i_dq = flux * to_rotor, i * to_rotor
    x[SPEED] = speed
    x[Q_DAMPER] = e.real
    x[FIELD_FLUX] = e.imag + (unit.xd_transient - unit.x_subtransient) * i_dq.real
    x[D_DAMPER] = x[FIELD_FLUX] - (unit.xd_transient - unit.x_leakage) * i_dq.real
    x[FIELD] = x[FIELD_FLUX] + (unit.xd - unit.xd_transient) * i_dq.real
    x[ACTUATOR] = x[TORQUE] = e.real * i_dq.real + e.imag * i_dq.imag
    x[REGULATOR] = x[FIELD] / unit.avr_gain
    x[POWER_SET] = x[TORQUE] + (speed - 1) / unit.droop
    x[VOLTAGE_SET] = abs(v) + unit.voltage_droop * (v * i.conjugate()).imag + x[REGULATOR]


@compiled
def _q_flux(unit: Parameters, x: Floats) -> float:
    share = (unit.x_subtransient - unit.x_leakage) / (unit.xd_transient - unit.x_leakage)
    return float(share * x[FIELD_FLUX] + (1 - share) * x[D_DAMPER])


@compiled
def emf(unit: Parameters, x: Floats) -> complex:
    """The voltage behind the subtransient reactance, with the rotor at angle 0."""
    return complex(x[SPEED] * _q_flux(unit, x), -x[SPEED] * x[Q_DAMPER])


@compiled
def demand(unit: Parameters, x: Floats) -> float:
    """The torque that the governor asks for."""
    return float(x[POWER_SET] + (1 - x[SPEED]) / unit.droop)


@compiled
def derive(unit: Parameters, x: Floats, v_pu: float, power: complex, i: complex, slope: Floats) -> None:
    """`i` is the current with the rotor at angle 0."""
    i_d, i_q = -i.imag, i.real
    leakage_gap = unit.xd_transient - unit.x_leakage

    # The rotor.
    electrical_torque = x[Q_DAMPER] * i_d + _q_flux(unit, x) * i_q
    slope[ANGLE] = unit.nominal_rad_s * (x[SPEED] - 1)
    slope[SPEED] = (x[TORQUE] - electrical_torque) / (2 * unit.inertia_s)

    # The field and the dampers.
    damper = x[FIELD_FLUX] - x[D_DAMPER] - leakage_gap * i_d
    reaction = i_d + damper * (unit.xd_transient - unit.x_subtransient) / leakage_gap**2
    slope[FIELD_FLUX] = (
        x[FIELD] - x[FIELD_FLUX] - (unit.xd - unit.xd_transient) * reaction
    ) / unit.td_transient_s
    slope[D_DAMPER] = damper / unit.td_subtransient_s
    slope[Q_DAMPER] = ((unit.xq - unit.x_subtransient) * i_q - x[Q_DAMPER]) / unit.tq_subtransient_s

    # The governor and the engine.
    slope[ACTUATOR] = (demand(unit, x) - x[ACTUATOR]) / unit.actuator_s
    slope[TORQUE] = (x[ACTUATOR] - x[TORQUE]) / unit.engine_s

    # The voltage regulator's lead and lag, and the exciter.
    error = x[VOLTAGE_SET] - unit.voltage_droop * power.imag - v_pu - x[REGULATOR]
    slope[REGULATOR] = error / unit.avr_lag_s
    asked = unit.avr_gain * (x[REGULATOR] + unit.avr_lead_s / unit.avr_lag_s * error)
    slope[FIELD] = (asked - x[FIELD]) / unit.exciter_s


@compiled
def clip(unit: Parameters, x: Floats) -> None:
    x[ACTUATOR] = min(max(x[ACTUATOR], 0.0), unit.p_max)
    x[FIELD] = min(max(x[FIELD], 0.0), unit.field_max_pu)


def near_a_limit(unit: Parameters, x: Floats) -> bool:
    return not (0.01 < x[ACTUATOR] / unit["p_max"] < 0.99 and 0.01 < x[FIELD] / unit["field_max_pu"] < 0.99)
