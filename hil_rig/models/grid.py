"""The feeder's own Vsource: a voltage that nothing moves. Its kVA is only a base for its current."""

import cmath

from hil_rig.models.block import DeviceModel, Fields


class InfiniteBus(DeviceModel):
    role, name = "grid", "infinite-bus"
    is_grid = True

    @staticmethod
    def initialise(unit: Fields, p: Fields, x: Fields) -> None:
        unit.angle = cmath.phase(unit.v)

    @staticmethod
    def outputs(unit: Fields, p: Fields, x: Fields) -> None:
        unit.speed, unit.emf = 1.0, complex(unit.voltage_set)

    @staticmethod
    def near_limit(unit: Fields, p: Fields, x: Fields) -> bool:
        return False
