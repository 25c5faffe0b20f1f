"""Diesel sets, grid-forming inverters and the grid on one balanced bus, by Heun's method at a fixed step.

Each unit is in per unit of its own kVA. The bus is one equation, solved at every step: there is no OpenDSS.
"""

import cmath
import math

import numpy as np
from numba import njit

from tests.opponent.dynamic.site import PV_RANGE_PU

STEP_S = 0.002
KNEE_PU, CEILING_PU = 0.85, 1.2
DIESEL, INVERTER, GRID = range(3)
DEFAULTS = {
    "diesel": {
        "model": DIESEL, "inertia_s": 1.07, "xd": 1.56, "xq": 1.06, "xd_transient": 0.296, "x_subtransient": 0.177,
        "x_leakage": 0.052, "ra": 0.0036, "td_transient_s": 3.7, "td_subtransient_s": 0.05,
        "tq_subtransient_s": 0.05, "droop": 0.05, "actuator_s": 0.05, "engine_s": 0.1, "avr_gain": 200,
        "avr_lead_s": 0.5, "avr_lag_s": 2, "exciter_s": 0.05, "field_max_pu": 5, "reset_s": 1, "loading_s": 10,
    },
    "inverter": {
        "model": INVERTER, "droop": 0.01, "voltage_droop": 0.05, "limit_kp": 3, "limit_ki": 30, "voltage_ki": 5.86,
        "filter_s": 0.01, "r_pu": 0.01, "x_pu": 0.15, "e_max_pu": 1.25, "current_limit_pu": 2, "reset_s": 1,
        "loading_s": 10,
    },
    "grid": {"model": GRID},
}  # fmt: skip
# `p_target` is where the set point returns to, and `v_ref` is the regulator's.
_OTHERS = "kva", "kw", "isochronous", "on", "p_target", "v_ref"
UNIT = np.dtype([(name, float) for name in (*(DEFAULTS["diesel"] | DEFAULTS["inverter"]), *_OTHERS)])

# A row of states. The last places are a diesel's or an inverter's.
ANGLE, P_SET = 0, 1
SPEED, E_TRANSIENT, PSI, ED, ACTUATOR, TORQUE, LEAD_LAG, FIELD = range(2, 10)
P_SEEN, Q_SEEN, V_SEEN, LIMITER, EMF = range(2, 7)
# By how much the current limit has raised the impedance. It is kept, since the bus can have two solutions.
FACTOR, STATES = 10, 11
_RAMP_END_S = 0.2


def steady(unit, v, i, speed):
    """The states and the voltage reference that hold this terminal voltage and current."""
    x, power = np.zeros(STATES), v * i.conjugate()
    x[FACTOR], v_ref = 1, abs(v) + unit["voltage_droop"] * power.imag
    if unit["model"] == GRID:
        x[ANGLE] = cmath.phase(v + complex(unit["r_pu"], unit["x_pu"]) * i)
        return x, 1.0
    if unit["model"] == INVERTER:
        x[EMF], x[ANGLE] = cmath.polar(v + complex(unit["r_pu"], unit["x_pu"]) * i)
        x[P_SEEN], x[Q_SEEN], x[V_SEEN] = power.real, power.imag, abs(v)
        x[P_SET] = power.real + (speed - 1) / unit["droop"]
        return x, v_ref
    x[ANGLE] = cmath.phase(v + complex(unit["ra"], speed * unit["xq"]) * i)
    to_rotor = 1j * cmath.exp(-1j * x[ANGLE])
    e, i_dq = to_rotor * (v + complex(unit["ra"], speed * unit["x_subtransient"]) * i) / speed, to_rotor * i
    x[SPEED], x[ED] = speed, e.real
    x[E_TRANSIENT] = e.imag + (unit["xd_transient"] - unit["x_subtransient"]) * i_dq.real
    x[PSI] = x[E_TRANSIENT] - (unit["xd_transient"] - unit["x_leakage"]) * i_dq.real
    x[FIELD] = x[E_TRANSIENT] + (unit["xd"] - unit["xd_transient"]) * i_dq.real
    x[ACTUATOR] = x[TORQUE] = (e * i_dq.conjugate()).real
    x[LEAD_LAG] = x[FIELD] / unit["avr_gain"]
    x[P_SET] = x[TORQUE] + (speed - 1) / unit["droop"]
    return x, v_ref + x[LEAD_LAG]


@njit(cache=True)
def _eq(unit, x):
    g = (unit.x_subtransient - unit.x_leakage) / (unit.xd_transient - unit.x_leakage)
    return g * x[E_TRANSIENT] + (1 - g) * x[PSI]


@njit(cache=True)
def _solve_bus(units, load_kva, pv_kw, v_pu, factors, emf, admittance):
    """The bus voltage, by iteration from `v_pu`. Fills in each unit's source, with its current limit."""
    v = 0j
    for _ in range(3000):
        total = load_kva.conjugate() / min(max(v_pu, KNEE_PU), CEILING_PU) ** 2
        total -= pv_kw / min(max(v_pu, PV_RANGE_PU[0]), PV_RANGE_PU[1]) ** 2
        injected = 0j
        for k in range(len(units)):
            total += units[k].on * units[k].kva * admittance[k] / factors[k]
            injected += units[k].on * units[k].kva * admittance[k] / factors[k] * emf[k]
        v, before_pu = injected / total, v_pu
        v_pu = math.sqrt(v.real**2 + v.imag**2)
        error = abs(v_pu - before_pu)
        for k in range(len(units)):
            if units[k].on and units[k].model == INVERTER:
                i = (emf[k] - v) * admittance[k]
                factor = max(1.0, math.sqrt(i.real**2 + i.imag**2) / units[k].current_limit_pu)
                error, factors[k] = max(error, abs(factor - factors[k])), factor
        if error < 1e-8:
            break
    return v


@njit(cache=True)
def _derivatives(units, states, v, factors, emf, admittance, nominal_rad_s, slopes, powers):
    v_pu, islanded, carried_kw, rated_kw = abs(v), True, 0.0, 0.0
    for k in range(len(units)):
        u, x, d = units[k], states[k], slopes[k]
        i = u.on * (emf[k] - v) * admittance[k] / factors[k]
        powers[k] = power = v * i.conjugate()
        if not u.on:
            continue
        p_max, asked = u.kw / u.kva, 0.0
        if u.model == DIESEL:
            i_dq = 1j * i * cmath.rect(1.0, -x[ANGLE])
            gap, asked = u.xd_transient - u.x_leakage, x[P_SET] + (1 - x[SPEED]) / u.droop
            damper = x[E_TRANSIENT] - x[PSI] - gap * i_dq.real
            reaction = i_dq.real + damper * (u.xd_transient - u.x_subtransient) / (gap * gap)
            error = u.v_ref - u.voltage_droop * power.imag - v_pu - x[LEAD_LAG]
            d[ANGLE] = nominal_rad_s * (x[SPEED] - 1)
            d[SPEED] = (x[TORQUE] - x[ED] * i_dq.real - _eq(u, x) * i_dq.imag) / (2 * u.inertia_s)
            d[E_TRANSIENT] = (
                x[FIELD] - x[E_TRANSIENT] - (u.xd - u.xd_transient) * reaction
            ) / u.td_transient_s
            d[PSI] = damper / u.td_subtransient_s
            d[ED] = ((u.xq - u.x_subtransient) * i_dq.imag - x[ED]) / u.tq_subtransient_s
            d[ACTUATOR] = (asked - x[ACTUATOR]) / u.actuator_s
            d[TORQUE] = (x[ACTUATOR] - x[TORQUE]) / u.engine_s
            d[LEAD_LAG] = error / u.avr_lag_s
            d[FIELD] = (
                u.avr_gain * (x[LEAD_LAG] + u.avr_lead_s / u.avr_lag_s * error) - x[FIELD]
            ) / u.exciter_s
            asked = max(asked, 0.0)
        elif u.model == INVERTER:
            asked = x[P_SEEN]
            overload = min(0.0, x[LIMITER] + u.limit_kp * (p_max - x[P_SEEN]))
            d[ANGLE] = nominal_rad_s * u.droop * (x[P_SET] - x[P_SEEN]) + overload
            d[P_SEEN] = (power.real - x[P_SEEN]) / u.filter_s
            d[Q_SEEN] = (power.imag - x[Q_SEEN]) / u.filter_s
            d[V_SEEN] = (v_pu - x[V_SEEN]) / u.filter_s
            d[LIMITER] = u.limit_ki * (p_max - x[P_SEEN])
            d[EMF] = u.voltage_ki * (u.v_ref - u.voltage_droop * x[Q_SEEN] - x[V_SEEN])
        else:
            islanded = False
        if u.isochronous:
            carried_kw, rated_kw = carried_kw + u.kva * min(asked, p_max), rated_kw + u.kw
    for k in range(len(units)):
        u = units[k]
        if u.on and u.isochronous and islanded:
            slopes[k, P_SET] = (carried_kw / rated_kw * u.kw / u.kva - states[k, P_SET]) / u.reset_s
        elif u.on and u.model != GRID:
            rate = u.kw / u.kva / u.loading_s
            slopes[k, P_SET] = min(max((u.p_target - states[k, P_SET]) / _RAMP_END_S, -rate), rate)


@njit(cache=True)
def integrate(units, history, step_s, load_kva, pv_kw, ceases_pu, nominal_hz, voltages, speeds, powers):
    """Fill in every row of `history` from its first, with the bus voltage and each unit's speed and power.

    `voltages[0]` holds the voltage of a moment ago.
    """
    count, nominal_rad_s, v = len(units), 2 * math.pi * nominal_hz, voltages[0]
    emf, admittance = np.zeros(count, np.complex128), np.zeros(count, np.complex128)
    slopes, unused = np.zeros((2, count, STATES)), np.zeros(count, np.complex128)
    for half in range(2 * len(history) - 1):
        # An even half evaluates a row, and predicts the next. An odd one evaluates the prediction, and corrects it.
        row, corrector = half // 2, half % 2
        states = history[row + corrector]
        for k in range(count):
            u, x = units[k], states[k]
            if u.model == DIESEL:
                emf[k] = x[SPEED] * complex(_eq(u, x), -x[ED]) * cmath.rect(1.0, x[ANGLE])
                admittance[k] = 1 / complex(u.ra, x[SPEED] * u.x_subtransient)
            else:
                emf[k] = cmath.rect(x[EMF] if u.model == INVERTER else u.v_ref, x[ANGLE])
                admittance[k] = 1 / complex(u.r_pu, u.x_pu)
        v_pu, factors = abs(v), states[:, FACTOR]
        v = _solve_bus(units, load_kva, pv_kw if v_pu >= ceases_pu else 0.0, v_pu, factors, emf, admittance)
        given = unused if corrector else powers[row]
        _derivatives(units, states, v, factors, emf, admittance, nominal_rad_s, slopes[corrector], given)
        if not corrector:
            voltages[row] = v
            for k in range(count):
                speeds[row, k] = 1 + slopes[0, k, ANGLE] / nominal_rad_s
        if row + 1 == len(history):
            break
        for k in range(count):
            u, x = units[k], history[row + 1, k]
            for place in range(STATES):
                slope = (slopes[0, k, place] + slopes[corrector, k, place]) / 2
                x[place] = history[row, k, place] + step_s * slope
            if u.model == DIESEL:
                x[ACTUATOR] = min(max(x[ACTUATOR], 0.0), u.kw / u.kva)
                x[FIELD] = min(max(x[FIELD], 0.0), u.field_max_pu)
            elif u.model == INVERTER:
                x[LIMITER] = min(x[LIMITER], 0.0)
                x[EMF] = min(max(x[EMF], 0.0), u.e_max_pu)
