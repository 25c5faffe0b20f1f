"""A salient-pole synchronous machine with a field winding and two dampers.

The speed stays in the stator's equation, so the voltage falls with the frequency, as a real one's does.
"""

import cmath
import itertools

from hil_rig.models.block import (
    DROOP,
    REACTANCE,
    RESISTANCE,
    SECONDS,
    Cautious,
    DeviceModel,
    Fields,
    Parameter,
    WrongParameter,
)

# The dip in speed that a block of load may cause, which sizes the default block.
_PICK_UP_DIP_PU = 0.025
RISING = (("x_leakage", "x_subtransient", "xd_transient", "xd"), ("x_subtransient", "xq"))


def _q_flux(p: Fields, x: Fields) -> float:
    share = (p.x_subtransient - p.x_leakage) / (p.xd_transient - p.x_leakage)
    return float(share * x.field_flux + (1 - share) * x.d_damper)


class SalientPole(DeviceModel):
    role, name = "machine", "salient-pole"
    parameters = {
        "inertia_s": Parameter(1.07, "s", (0.01, 1e3), (0.5, 3.0), Cautious.LOW, leading=True),
        "xd": Parameter(1.56, "pu", REACTANCE, (1.2, 3.0), Cautious.LOW_IS_STIFF),
        "xq": Parameter(1.06, "pu", REACTANCE, (0.7, 2.0)),
        "xd_transient": Parameter(0.296, "pu", REACTANCE, (0.19, 0.45), Cautious.LOW_IS_STIFF, leading=True),
        "x_subtransient": Parameter(0.177, "pu", REACTANCE, (0.1, 0.25), Cautious.LOW_IS_STIFF),
        "x_leakage": Parameter(0.052, "pu", RESISTANCE, (0.03, 0.1)),
        "ra": Parameter(0.0036, "pu", RESISTANCE, (0.002, 0.03)),
        "td_transient_s": Parameter(3.7, "s", SECONDS, (1.5, 6.0), Cautious.LOW_IS_STIFF),
        "td_subtransient_s": Parameter(0.05, "s", SECONDS, (0.015, 0.08), Cautious.HIGH),
        "tq_subtransient_s": Parameter(0.05, "s", SECONDS, (0.015, 0.15)),
        "i2_limit_pu": Parameter(0.1, "pu", (0.01, 1.0), (0.08, 0.15)),
    }
    settings = {"droop": Parameter(0.05, "pu", DROOP, (0.03, 0.05), Cautious.HIGH)}
    states = ("speed", "field_flux", "d_damper", "q_damper")
    # A set is sold by its kVA at this power factor, which is thus the engine's limit.
    power_factor = 0.8

    @staticmethod
    def initialise(unit: Fields, p: Fields, x: Fields) -> None:
        flux = (unit.v + p.ra * unit.i) / unit.speed + 1j * p.x_subtransient * unit.i
        unit.angle = cmath.phase(flux + 1j * (p.xq - p.x_subtransient) * unit.i)
        to_rotor = 1j * cmath.rect(1.0, -unit.angle)
        e, i_dq = flux * to_rotor, unit.i * to_rotor
        x.speed = unit.speed
        x.q_damper = e.real
        x.field_flux = e.imag + (p.xd_transient - p.x_subtransient) * i_dq.real
        x.d_damper = x.field_flux - (p.xd_transient - p.x_leakage) * i_dq.real
        unit.field = x.field_flux + (p.xd - p.xd_transient) * i_dq.real
        unit.torque = e.real * i_dq.real + e.imag * i_dq.imag

    @staticmethod
    def outputs(unit: Fields, p: Fields, x: Fields) -> None:
        unit.speed = x.speed
        unit.emf = complex(x.speed * _q_flux(p, x), -x.speed * x.q_damper)
        unit.extra_z = 1j * (x.speed - 1) * p.x_subtransient

    @staticmethod
    def derivatives(unit: Fields, p: Fields, x: Fields, dx: Fields) -> None:
        i_d, i_q = -unit.i_own.imag, unit.i_own.real
        leakage_gap = p.xd_transient - p.x_leakage

        # The rotor.
        electrical_torque = x.q_damper * i_d + _q_flux(p, x) * i_q
        dx.speed = (unit.torque - electrical_torque) / (2 * p.inertia_s)

        # The field and the dampers.
        damper = x.field_flux - x.d_damper - leakage_gap * i_d
        reaction = i_d + damper * (p.xd_transient - p.x_subtransient) / leakage_gap**2
        dx.field_flux = (unit.field - x.field_flux - (p.xd - p.xd_transient) * reaction) / p.td_transient_s
        dx.d_damper = damper / p.td_subtransient_s
        dx.q_damper = ((p.xq - p.x_subtransient) * i_q - x.q_damper) / p.tq_subtransient_s

    @staticmethod
    def near_limit(unit: Fields, p: Fields, x: Fields) -> bool:
        return False

    @staticmethod
    def check(p: Fields) -> None:
        for rising in RISING:
            for less, more in itertools.pairwise(rising):
                if not getattr(p, less) < getattr(p, more):
                    values = f"{getattr(p, less):g} is not below {more}, {getattr(p, more):g}"
                    raise WrongParameter(less, f"{values}: the reactances must rise as {' < '.join(rising)}")

    @staticmethod
    def impedance(p: Fields) -> complex:
        return complex(p.ra, p.x_subtransient)

    @staticmethod
    def i2_limit(p: Fields) -> float:
        return float(p.i2_limit_pu)

    @staticmethod
    def block_kw(p: Fields, kva: float, limit_kw: float, lag_s: float) -> float:
        # Until the engine answers, the rotor's energy alone carries the block.
        return float(min(limit_kw / 4, kva * 2 * p.inertia_s * _PICK_UP_DIP_PU / max(lag_s, 1e-9)))
