"""A slow change of load or sun: the units go to the steady state that it leads to, and no time passes."""

import math

import numpy as np
from msgspec.structs import replace

from bridge import BidSet
from dss_models import ModelError
from dss_models.elements.der import DerOutput, blended
from hil_rig.arrays import Floats, Served
from hil_rig.models.coupling import Diverged
from hil_rig.scenario.load import Load, load_of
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
        if not _settle(
            machines, _between(load, first, 1 - share), blended(first_supply, supply, share), calm
        ):
            return


def shed_slowly(
    machines: Machines, stays: Served, bids: BidSet, excess_kva: float, calm: Floats | None
) -> None:
    """Over a slow rise to `bids`, loads would have been shed one at a time, as each became too much.

    So the excess goes with no transient. The rest of what is shed, and never less than the largest load, is left
    for the breakers.
    """
    before = machines.load
    left = load_of(before.bids, np.minimum(before.served, stays))
    shed_kva = np.hypot(bids.p_kw, bids.q_kvar) * (before.served.astype(float) - left.served)
    if (slow_kva := min(excess_kva, shed_kva.sum() - shed_kva.max())) > 0:
        drift(machines, _between(before, left, slow_kva / shed_kva.sum()), machines.supply, calm)


def _between(first: Load, last: Load, share: float) -> Load:
    """With the first's breakers."""
    return replace(
        first,
        p_kw=first.p_kw + share * (last.p_kw - first.p_kw),
        q_kvar=first.q_kvar + share * (last.q_kvar - first.q_kvar),
    )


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
