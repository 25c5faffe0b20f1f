"""Models of generating units and loads, stepped in time against a network that someone else solves. No I/O.

All is in per unit of each unit's own kVA. Currents flow out of the unit, and phasors are of the positive sequence.
A model is one file, and one line below. Importing them does not load numba.
"""

from typing import TYPE_CHECKING, Union

from hil_rig.models.block import Cautious, DeviceModel, DynamicModel, Exciter, Governor, Parameter, register
from hil_rig.models.grid import InfiniteBus
from hil_rig.models.inverter import DroopInverter
from hil_rig.models.salient_pole import SalientPole
from hil_rig.models.sexs import Sexs
from hil_rig.models.tgov1 import Tgov1
from hil_rig.models.units import Unit, unit_type

__all__ = ["Cautious", "DeviceModel", "DynamicModel", "Exciter", "Governor", "Parameter", "register"]

register(SalientPole)
register(Tgov1)
register(Sexs)
register(DroopInverter)

# The kinds of unit, each with the blocks that it has unless its table names others.
DieselUnit = unit_type("diesel", SalientPole, Tgov1, Sexs)
InverterUnit = unit_type("inverter", DroopInverter)
GridUnit = unit_type("grid", InfiniteBus)

# Those that a `[[source]]` may be.
KINDS = {"diesel": DieselUnit, "inverter": InverterUnit}
if TYPE_CHECKING:
    AnyKind = Unit
else:
    AnyKind = Union[*KINDS.values()]
