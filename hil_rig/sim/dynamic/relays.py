"""Under-frequency relays. A stage that has opened stays locked out until generation returns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bridge import BidSet
from hil_rig.arrays import Flags, Floats
from hil_rig.errors import InputError
from hil_rig.scenario.relays import Stage
from hil_rig.scenario.service import as_share


class Timer(NamedTuple):
    """Of one stage: when its breakers open if the frequency stays low, and whether they will even if it does not."""

    opens_ns: float = math.inf
    operated: bool = False
    open: bool = False


Timers = tuple[Timer, ...]


class Relays:
    """Facts and arithmetic, with no state. The stages are wired to customers once, from the first bids.

    The highest setting takes the lowest priority first, and within a priority the last rows. Each stage takes
    customers until it has its share. No critical customer is on a relay.
    """

    def __init__(self, stages: Sequence[Stage], bids: BidSet, nominal_hz: float, breaker_ms: float) -> None:
        self._stages, self.start = stages, (Timer(),) * len(stages)
        self._below_pu = [stage.below_hz / nominal_hz for stage in stages]
        # From the end of a stage's delay until its breakers are open.
        self._lag_ns = [
            round(1e6 * (stage.measure_ms + (breaker_ms if stage.breaker_ms is None else stage.breaker_ms)))
            for stage in stages
        ]
        self._total_ns = [
            lag_ns + round(1e9 * stage.delay_s) for stage, lag_ns in zip(stages, self._lag_ns, strict=True)
        ]
        self._stage_of = np.full(len(bids.p_kw), len(stages))
        if not stages:
            return
        rows = np.arange(len(bids.p_kw))[::-1]
        rows = rows[(bids.p_kw[rows] > 0) & (True if bids.critical is None else ~bids.critical[rows])]
        if bids.priority is not None:
            rows = rows[np.argsort(-bids.priority[rows], kind="stable")]
        reached_kw, demand_kw = np.cumsum(bids.p_kw[rows]), float(bids.p_kw.clip(0).sum())
        share, taken = 0.0, 0
        for number in sorted(range(len(stages)), key=lambda at: (-stages[at].below_hz, stages[at].delay_s)):
            stage = stages[number]
            if stage.below_hz >= nominal_hz:
                raise InputError(
                    f"ufls {number + 1}, below_hz: {stage.below_hz:g} is not below the island's {nominal_hz:g} Hz"
                )
            share += as_share(stage.share)
            end = max(int(np.searchsorted(reached_kw, share * demand_kw * (1 - 1e-9))), taken) + 1
            if end > len(rows):
                raise InputError(
                    f"ufls {number + 1}, share: with it the stages take {share:.0%} of the kW, and too few customers "
                    "are left who are not critical"
                )
            self._stage_of[rows[taken:end]], taken = number, end

    def __bool__(self) -> bool:
        return bool(self._stages)

    def locked_out(self, timers: Timers) -> Flags | None:
        opened = [timer.open for timer in timers]
        return np.array([*opened, False])[self._stage_of] if any(opened) else None

    def watch(self, timers: Timers) -> tuple[float, float]:
        """The frequency at which a timer starts, in pu, and the least time from then until a breaker opens."""
        idle = [at for at, timer in enumerate(timers) if timer == Timer()]
        return (
            max((self._below_pu[at] for at in idle), default=-math.inf),
            min((self._total_ns[at] for at in idle), default=math.inf),
        )

    def follow(self, timers: Timers, times_ns: NDArray[np.int64], f_pu: Floats) -> Timers:
        """The timers at the last of these samples, between which the frequency runs straight."""
        return tuple(self._follow(at, timer, times_ns, f_pu) for at, timer in enumerate(timers))

    def _follow(self, at: int, timer: Timer, times_ns: NDArray[np.int64], f_pu: Floats) -> Timer:
        opens_ns, operated, end_ns = timer.opens_ns, timer.operated, int(times_ns[-1])
        low = f_pu < self._below_pu[at]
        if not operated and low[0] != (opens_ns < math.inf):
            opens_ns = int(times_ns[0]) + self._total_ns[at] if low[0] else math.inf
        for k in () if operated else np.flatnonzero(np.diff(low)):
            part = (self._below_pu[at] - f_pu[k]) / (f_pu[k + 1] - f_pu[k])
            crossing_ns = int(times_ns[k]) + round(part * (times_ns[k + 1] - times_ns[k]))
            if crossing_ns >= opens_ns - self._lag_ns[at]:
                break
            opens_ns = crossing_ns + self._total_ns[at] if low[k + 1] else math.inf
        return Timer(opens_ns, end_ns >= opens_ns - self._lag_ns[at], end_ns >= opens_ns)

    def describe(self, before: Timers, after: Timers) -> list[str]:
        return [
            f"the {stage.below_hz:g} Hz relays shed {np.count_nonzero(self._stage_of == at):,} loads"
            for at, stage in enumerate(self._stages)
            if after[at].open > before[at].open
        ]


def due_ns(timers: Timers) -> float:
    return min((timer.opens_ns for timer in timers if not timer.open), default=math.inf)
