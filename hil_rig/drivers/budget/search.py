"""The search for a budget: the longest lag up to which no rerun trips or breaks a limit.

A longer lag is not always worse. A late shedding can overshoot, where a later one does not. So lags are tried from
the shortest up, and more closely wherever the reruns come near a setting or change their course.
"""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hil_rig.drivers.budget.rerun import Rerun, RerunFailure, RerunResult

# More events than this within the longest clearing time share one budget.
_MOST_APART = 16
# A gap between two safe lags is looked into until it is this share of them, or this short; and at most so often.
_FINE_SHARE, _FINE_NS, _LOOKS_IN_ALL, _MOST_LOOKS = 0.02, 4_000_000, 200, 40
# A peak of nearness can hide a trip, if it would reach this by rising once more as it has. Less is the steps' noise.
_NEAR, _LEAST_PEAK = 0.9, 0.003
_COARSE, _LONG_TAIL = 16, 8


class BudgetEdge(NamedTuple):
    """The longest safe lag of some steps, and what fails beyond it. A `lower_bound` may be short of the true one."""

    steps: range
    lag_ns: float
    element: str
    lower_bound: bool = False
    motion: bytes = b""


class Budgets:
    """Finds the edge of each event, with those close behind it, and then that of the whole run.

    If it is `traced`, the tightest comes with its motion. A `coarse` search is only for ranking.
    """

    def __init__(self, rerun: Rerun, traced: bool = False, coarse: bool = False) -> None:
        self._rerun, self._steps, self._coarse = rerun, rerun.steps, coarse
        self._traced = traced and rerun.plant.kept and bool(rerun.plant.header.units)

    def __iter__(self) -> Iterator[BudgetEdge]:
        """Those that are finite. A later one for the same steps replaces the earlier."""
        rerun, times_ns = self._rerun, self._steps.times_ns
        saved, first, tightest = rerun.start, 0, None
        while first < len(times_ns):
            end = bisect_left(times_ns, times_ns[first] + rerun.simulator.horizon_ns, first + 1)
            group = range(first, end if end - first > _MOST_APART else first + 1)
            if found := self.scan(saved, group, rerun.lags_ns(group, False)):
                edge = BudgetEdge(group, found[0], found[1].element, not found[1].element)
                if not tightest or edge.lag_ns < tightest[0].lag_ns:
                    tightest = edge, saved, group
                yield edge
            if (first := group.stop) == len(times_ns):
                break
            # Each search starts from a run with an instant controller, so that none depends on the measured delays.
            failure = rerun.play(saved, group, rerun.fixed_ns, until_failure=False).failure
            if failure and not failure.element:
                yield BudgetEdge(range(first, len(times_ns)), rerun.fixed_ns, "", True)
                break
            saved = rerun.save()

        if len(times_ns) > 1 and (not tightest or tightest[0].lag_ns > rerun.fixed_ns):
            tightest = self._of_whole_run(tightest)
        if tightest:
            edge, saved, group = tightest
            if self._traced and edge.lag_ns >= 0:
                edge = edge._replace(
                    motion=rerun.play(saved, group, int(edge.lag_ns), traced=edge.steps[0]).motion
                )
            yield edge

    def _of_whole_run(
        self, tightest: tuple[BudgetEdge, Any, range] | None
    ) -> tuple[BudgetEdge, Any, range] | None:
        """With every decision late, relays, regulators and batteries can be elsewhere by the time of an event."""
        rerun, whole = self._rerun, range(len(self._steps))
        lags_ns = rerun.lags_ns(whole, True)
        closed_loop = bool(lags_ns)
        if tightest:
            lags_ns = [*(ns for ns in lags_ns if ns < tightest[0].lag_ns), int(tightest[0].lag_ns)]
        if lags_ns and (found := self.scan(rerun.start, whole, lags_ns)):
            step = found[1].step
            return (
                BudgetEdge(range(step, step + 1), found[0], found[1].element, not found[1].element),
                rerun.start,
                range(step + 1),
            )
        if tightest and closed_loop:  # The delays before an event can also leave it less to do.
            beyond_ns = lags_ns[-1] + 2 * rerun.simulator.island.resolution_ns(lags_ns[-1])
            if not rerun.play(rerun.start, whole, beyond_ns).failure:
                return tightest[0]._replace(lower_bound=True), *tightest[1:]
        return tightest

    def scan(self, saved: Any, group: range, lags_ns: Iterable[int]) -> tuple[float, RerunFailure] | None:
        """The longest lag up to which none fails, and the failure just beyond it. None if none up to `lags_ns` does."""
        rerun, fixed_ns = self._rerun, self._rerun.fixed_ns
        tried: dict[int, RerunResult] = {}
        for lag_ns in sorted({fixed_ns, *(ns for ns in lags_ns if ns > fixed_ns)}):
            tried[lag_ns] = result = rerun.play(saved, group, lag_ns)
            if result.failure or not result.switched:
                break
        if failure := tried[fixed_ns].failure:
            if not failure.element:
                return fixed_ns, failure
            tried[0] = rerun.play(saved, group, 0)
            if tried[0].failure:
                return -math.inf, tried[0].failure if tried[0].failure.element else failure

        found = self._close_in(saved, group, tried)
        # The run's own delay comes last, so that it moves the edge only if it fails.
        own_ns = fixed_ns + self._steps.longest_delay_ns
        if rerun.plant.header.units and fixed_ns < own_ns < (found[0] if found else max(tried)):
            tried[own_ns] = rerun.play(saved, group, own_ns)
            if tried[own_ns].failure:
                return self._close_in(saved, group, tried)
        return found

    def _close_in(
        self, saved: Any, group: range, tried: dict[int, RerunResult]
    ) -> tuple[int, RerunFailure] | None:
        """In a long group, the bisection runs only as far as the step that failed. Its result is then tried on all."""
        looks = 0 if self._coarse else min(_LOOKS_IN_ALL // len(self._steps), _MOST_LOOKS)
        in_part: set[int] = set()
        while True:
            safe = list(itertools.takewhile(lambda ns: not tried[ns].failure, in_order := sorted(tried)))
            steps = group
            if looks and not in_part and (lag_ns := _doubtful(safe, tried)):
                looks -= 1
            elif safe == in_order:
                return None
            else:
                safe_ns, unsafe_ns = safe[-1], in_order[len(safe)]
                failure = tried[unsafe_ns].failure
                assert failure is not None
                resolution_ns = self._rerun.simulator.island.resolution_ns(safe_ns)
                if unsafe_ns - safe_ns > (_COARSE * resolution_ns if self._coarse else resolution_ns):
                    guesses = (
                        ns for ns in self._landing_at(failure, safe_ns, unsafe_ns) if safe_ns < ns < unsafe_ns
                    )
                    lag_ns = next(guesses, (safe_ns + unsafe_ns) // 2)
                    if group[-1] - failure.step > _LONG_TAIL:
                        steps = range(group[0], failure.step + 1)
                        in_part.add(lag_ns)
                elif safe_ns in in_part:
                    in_part.remove(lag_ns := safe_ns)
                else:
                    return safe_ns, failure
            tried[lag_ns] = self._rerun.play(saved, steps, lag_ns)

    def _landing_at(self, failure: RerunFailure, safe_ns: int, unsafe_ns: int) -> list[int]:
        """Without motion, the edge is often where one of the late decisions lands just as the timer expires."""
        steps = self._steps
        if self._rerun.plant.header.units:
            return []
        first, end = (bisect_right(steps.times_ns, failure.time_ns - ns) for ns in (unsafe_ns + 1, safe_ns))
        lags_ns = [
            failure.time_ns - steps.times_ns[step] - steps.switch_ns[step] for step in range(first, end)[:2]
        ]
        return [ns - less for ns in lags_ns for less in (1, 0)]


def _doubtful(safe: list[int], tried: dict[int, RerunResult]) -> int:
    """The middle of the widest gap between safe lags that could hide a failure, or 0."""
    gaps = [pair for pair in itertools.pairwise(safe) if tried[pair[0]].course != tried[pair[1]].course]
    for before, lag_ns, after in zip(safe, safe[1:], safe[2:], strict=False):
        near = [tried[ns].nearness for ns in (before, lag_ns, after)]
        if len(near[0]) == len(near[1]) == len(near[2]):
            rise = near[1] - np.minimum(near[0], near[2])
            peak = (near[1] > near[0] + _LEAST_PEAK) & (near[1] >= near[2]) | (near[1] >= near[0]) & (
                near[1] > near[2] + _LEAST_PEAK
            )
            if (peak & (near[1] + rise >= _NEAR)).any():
                gaps += [(before, lag_ns), (lag_ns, after)]
    wide = [(low, high) for low, high in gaps if high - low > max(_FINE_SHARE * low, _FINE_NS)]
    return sum(max(wide, key=lambda gap: gap[1] / (gap[0] + _FINE_NS))) // 2 if wide else 0
