"""Whether this computer can step a model in real time. The trial also warms up all that a loss will need."""

import math
import time
from contextlib import suppress

from hil_rig.errors import InputError
from hil_rig.sim.island import Unsolved
from hil_rig.sim.stepper import Stepper

# The share of a step that its work may take. The rest is for catching up.
_MOST_BUSY = 0.8
_STEPS, _TRIES = 40, 3
_LONGER_STEPS_MS = (1, 2, 5, 10, 20, 50, 100, 200)


def refuse_too_large(stepper: Stepper, step_ms: float) -> None:
    """Leaves the stepper as it was."""
    start = stepper.save()
    try:
        cost_ms = _cost_ms(stepper, step_ms)
        if cost_ms <= _MOST_BUSY * step_ms:
            return
        advice = f"no step up to {_LONGER_STEPS_MS[-1]} ms would do: use run --scan, in simulated time"
        for longer_ms in _LONGER_STEPS_MS:
            stepper.restore(start)
            # With room to spare, so that the advice holds when it is followed.
            if longer_ms > cost_ms and _cost_ms(stepper, longer_ms) <= 0.7 * _MOST_BUSY * longer_ms:
                advice = f"--step-ms {longer_ms} would do"
                break
        raise InputError(
            f"the model is too large for real time here: a step of {step_ms:g} ms takes {cost_ms:.3g} ms; {advice}"
        )
    finally:
        stepper.restore(start)


def _cost_ms(stepper: Stepper, step_ms: float) -> float:
    """A step's mean work after the first event. It is processor time, which other programs hardly add to."""
    points, least_ms = stepper.points, math.inf
    with suppress(Unsolved):
        if stepper.next_event_ns == 0:
            stepper.advance(1)
        stepper.advance(stepper.next_event_ns or 0)
        before = stepper.save()
        for _ in range(_TRIES):
            stepper.restore(before)
            wall_s, processor_s = time.perf_counter(), time.thread_time()
            for step in range(_STEPS):
                if step == _STEPS // 2:
                    first = points.of_kind("command")[0]
                    points.write(points.info[first].name, 1 - points.values()[first])
                stepper.advance(stepper.now_ns + round(step_ms * 1e6))
                points.values()
            taken_s = min(time.perf_counter() - wall_s, time.thread_time() - processor_s)
            least_ms = min(least_ms, 1e3 * taken_s / _STEPS)
            if least_ms <= _MOST_BUSY * step_ms:
                break
    # A state with no solution is for the judge to report.
    return least_ms if math.isfinite(least_ms) else 0.0
