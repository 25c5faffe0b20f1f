"""A grid-forming inverter with droop. Past its kW it lowers its frequency, to hand the load to other units."""

import cmath
from collections.abc import Iterable

from hil_rig.models.block import (
    DROOP,
    GAIN,
    REACTANCE,
    RESISTANCE,
    SECONDS,
    Cautious,
    DeviceModel,
    Fields,
    Need,
    Parameter,
)


class DroopInverter(DeviceModel):
    role, name = "inverter", "droop"
    parameters = {
        "limit_kp": Parameter(3.0, "rad/s", (0.0, 1e4), (1.0, 8.0), Cautious.HIGH),
        "limit_ki": Parameter(30.0, "rad/s²", GAIN, (10.0, 80.0), Cautious.HIGH, leading=True),
        "voltage_ki": Parameter(5.86, "1/s", GAIN, (2.0, 20.0)),
        "filter_s": Parameter(0.01, "s", SECONDS, (0.005, 0.05)),
        "r_pu": Parameter(0.01, "pu", RESISTANCE, (0.002, 0.03)),
        "x_pu": Parameter(0.15, "pu", REACTANCE, (0.05, 0.25), Cautious.HIGH),
        "e_max_pu": Parameter(1.25, "pu", (1.0, 10.0), (1.15, 1.4), Cautious.HIGH_IS_STIFF),
        "current_limit_pu": Parameter(
            2.0, "pu", (0.05, 100.0), (1.1, 2.0), Cautious.HIGH_IS_STIFF, leading=True
        ),
    }
    settings = {
        "droop": Parameter(0.01, "pu", DROOP, (0.005, 0.05), Cautious.HIGH, leading=True),
        "voltage_droop": Parameter(0.05, "pu", (0.0, 1.0), (0.02, 0.1)),
    }
    states = ("p_filtered", "q_filtered", "v_filtered", "limiter", "emf")
    stores_energy = True

    @staticmethod
    def initialise(unit: Fields, p: Fields, x: Fields) -> None:
        x.emf, unit.angle = cmath.polar(unit.v + unit.z * unit.i)
        x.p_filtered, x.q_filtered, x.v_filtered, x.limiter = unit.p_pu, unit.q_pu, unit.v_pu, 0.0

    @staticmethod
    def outputs(unit: Fields, p: Fields, x: Fields) -> None:
        overload_rad_s = min(0.0, x.limiter + p.limit_kp * (unit.p_max - x.p_filtered))
        unit.speed = 1 + unit.droop * (unit.power_set - x.p_filtered) + overload_rad_s / unit.nominal_rad_s
        unit.emf = complex(x.emf)

    @staticmethod
    def derivatives(unit: Fields, p: Fields, x: Fields, dx: Fields) -> None:
        dx.p_filtered = (unit.p_pu - x.p_filtered) / p.filter_s
        dx.q_filtered = (unit.q_pu - x.q_filtered) / p.filter_s
        dx.v_filtered = (unit.v_pu - x.v_filtered) / p.filter_s
        dx.limiter = p.limit_ki * (unit.p_max - x.p_filtered)
        dx.emf = p.voltage_ki * (unit.voltage_set - unit.voltage_droop * x.q_filtered - x.v_filtered)
        # Its speed follows from its power, and not the other way about.
        unit.demand = x.p_filtered

    @staticmethod
    def limit(unit: Fields, p: Fields, x: Fields) -> None:
        x.limiter = min(x.limiter, 0.0)
        x.emf = min(max(x.emf, 0.0), p.e_max_pu)

    @staticmethod
    def near_limit(unit: Fields, p: Fields, x: Fields) -> bool:
        return bool(x.limiter < 0 or x.p_filtered > 0.99 * unit.p_max or x.emf > 0.99 * p.e_max_pu)

    @staticmethod
    def needs(unit: Fields, p: Fields, x: Fields) -> Iterable[Need]:
        yield Need("e_max_pu", x.emf, p.e_max_pu, "pu behind its impedance")

    @staticmethod
    def impedance(p: Fields) -> complex:
        return complex(p.r_pu, p.x_pu)

    @staticmethod
    def current_limit(p: Fields) -> float:
        return float(p.current_limit_pu)
