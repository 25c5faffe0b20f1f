"""A slow change of load or sun: the units go to the steady state that it leads to, and no time passes."""

import math

import numpy as np
from msgspec.structs import replace

from dss_models import ModelError
from dss_models.elements.der import DerOutput, blended
from hil_rig.arrays import Floats
from hil_rig.models.coupling import Diverged
from hil_rig.scenario.load import Load
from hil_rig.sim.dynamic.machines import Machines

_PARTS = 8
# Units that fall this far from nominal speed, or move for this long, are not on their way to a steady state.
_COLLAPSED_PU, _LONGEST_NS = 0.1, 300 * 10**9


def drift(machines: Machines, load: Load, supply: DerOutput, calm: Floats | None) -> None:
    """In parts, if the units cannot take it in one. What they cannot carry at all is left to come as a real step."""
    first, first_supply = machines.load, machines.supply
    if _settle(machines, load, supply, calm):
        return
    for share in np.linspace(0, 1, _PARTS + 1)[1:].tolist():
        part = replace(
            load,
            p_kw=share * load.p_kw + (1 - share) * first.p_kw,
            q_kvar=share * load.q_kvar + (1 - share) * first.q_kvar,
        )
        if not _settle(machines, part, blended(first_supply, supply, share), calm):
            return


def _settle(machines: Machines, load: Load, supply: DerOutput, calm: Floats | None) -> bool:
    """Whether the units come to rest. If they do not, they are put back."""
    saved, integrator, left_ns = machines.save(), machines.integrator, _LONGEST_NS
    band = np.array([[-math.inf], [math.inf]]).repeat(integrator.width, axis=1)
    speeds = integrator.columns["f_pu"]
    band[:, speeds][:, integrator.online] = [[1 - _COLLAPSED_PU], [1 + _COLLAPSED_PU]]
    try:
        machines.set_load(load)
        machines.place(machines.positions, supply)
        while not integrator.steady and left_ns > 0:
            times_ns, samples = integrator.advance(left_ns, band, 1, calm)
            left_ns -= int(times_ns[-1])
            if integrator.out_of_step() or ((samples[-1] < band[0]) | (samples[-1] > band[1])).any():
                break
        else:
            if integrator.steady:
                return True
    except (Diverged, ModelError):
        pass
    machines.restore(saved)
    return False
