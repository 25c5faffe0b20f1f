"""What the judge is told of the states in which the dynamic island rests with one decision."""

import math

from hil_rig.judge.plant import Observation
from hil_rig.sim.dynamic.machines import Snapshot

# Of a rating: how far from its steady state an island that has come to rest may still be.
_TOLERANCE = 1e-4


def judged(snapshot: Snapshot, before: Observation | None = None) -> Observation:
    """The worse of this state and those `before`, figure by figure. Sun and batteries can bring several."""
    state, outputs, frequency_hz, loading, absorbed_kw = snapshot
    seen = Observation(
        solved=True,
        source_kw=math.fsum(output.kw for output in outputs),
        source_kvar=math.fsum(output.kvar for output in outputs),
        tolerance_kva=_TOLERANCE * math.fsum(output.limit_kva for output in outputs),
        absorbed_kw=absorbed_kw,
        outputs=outputs,
        black=not outputs,
        v_min_pu=state.v_min_pu,
        v_max_pu=state.v_max_pu,
        bus_v_min_pu=state.bus_v_min_pu,
        bus_v_max_pu=state.bus_v_max_pu,
        frequency_hz=frequency_hz,
        loading=loading,
    )
    if before is None:
        return seen
    if math.hypot(before.source_kw, before.source_kvar) > math.hypot(seen.source_kw, seen.source_kvar):
        seen.source_kw, seen.source_kvar = before.source_kw, before.source_kvar
    seen.absorbed_kw = max(seen.absorbed_kw, before.absorbed_kw)
    seen.outputs = [
        max(pair, key=lambda output: output.share) for pair in zip(outputs, before.outputs, strict=True)
    ]
    assert before.bus_v_min_pu is not None and before.bus_v_max_pu is not None
    seen.keep_voltages(before.bus_v_min_pu, before.bus_v_max_pu, before.v_min_pu, before.v_max_pu)
    if frequency_hz and before.frequency_hz:
        seen.frequency_hz = (
            min(frequency_hz[0], before.frequency_hz[0]),
            max(frequency_hz[1], before.frequency_hz[1]),
        )
    seen.loading = max(filter(None, [loading, before.loading]), default=None)
    return seen
