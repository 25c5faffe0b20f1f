"""TGOV1: a droop governor, with a lag for the actuator and one for the engine.

The engine's limit is a torque, so the power that it can give falls with the frequency.
"""

from collections.abc import Iterable

from hil_rig.models.block import SECONDS, Cautious, Fields, Governor, Need, Parameter


class Tgov1(Governor):
    name = "tgov1"
    parameters = {
        "actuator_s": Parameter(0.05, "s", SECONDS, (0.02, 0.1), Cautious.HIGH),
        "engine_s": Parameter(0.1, "s", SECONDS, (0.05, 0.3), Cautious.HIGH, leading=True),
    }
    states = ("actuator", "torque")

    @staticmethod
    def initialise(unit: Fields, p: Fields, x: Fields) -> None:
        x.actuator = x.torque = unit.torque

    @staticmethod
    def derivatives(unit: Fields, p: Fields, x: Fields, dx: Fields) -> None:
        dx.actuator = (unit.demand - x.actuator) / p.actuator_s
        dx.torque = (x.actuator - x.torque) / p.engine_s

    @staticmethod
    def limit(unit: Fields, p: Fields, x: Fields) -> None:
        x.actuator = min(max(x.actuator, 0.0), unit.p_max)

    @staticmethod
    def near_limit(unit: Fields, p: Fields, x: Fields) -> bool:
        return not 0.01 < x.actuator / unit.p_max < 0.99

    @staticmethod
    def needs(unit: Fields, p: Fields, x: Fields) -> Iterable[Need]:
        yield Need("kw", x.torque * unit.kva, unit.p_max * unit.kva, "kW, with its own losses")
