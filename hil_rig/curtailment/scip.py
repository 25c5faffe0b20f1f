"""What `exact` and `opf` ask of SCIP in the same way. Needs the exact extra."""

import time
from typing import Any

import numpy as np
from pyscipopt import Model, quicksum

from hil_rig.arrays import Flags
from hil_rig.curtailment.result import Result

# SCIP's tolerances are absolute near zero, so the capacity and GRA's utility are both scaled to this.
SCALE = 1000.0
# Any tighter, and SCIP's linear solver prints complaints.
TOLERANCE = 1e-7


def new_model() -> Any:
    model = Model()
    model.hideOutput()
    # The cuts need no nonlinear solver, and its threads would take every core.
    model.setParams({"numerics/feastol": TOLERANCE, "misc/catchctrlc": False, "nlp/disable": True})
    model.setMaximize()
    return model


def rule_out(model: Any, switches: list[Any], sets: list[Flags]) -> None:
    for flags in sets:
        changes = (1 - switch if on else switch for switch, on in zip(switches, flags.tolist(), strict=True))
        model.addCons(quicksum(changes) >= 1)


def best_set(model: Any, switches: list[Any], deadline_s: float) -> Flags | None:
    model.setParam("limits/time", min(max(deadline_s - time.monotonic(), 0.0), 1e9))
    # Without the GIL, so that the process's other threads can still end it.
    model.optimizeNogil()
    if not model.getNSols():
        return None
    solution = model.getBestSol()
    return np.array([solution[switch] > 0.5 for switch in switches], np.bool_)


def judged(result: Result, bound: float, cause: str) -> Result:
    if result.utility >= bound * (1 - TOLERANCE):
        result.status, result.gap = "optimal", 0.0
    else:
        result.status, result.gap = "unproven", 1 - result.utility / bound
        result.note = f"not proven optimal: {cause}"
    return result
