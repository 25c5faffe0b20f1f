"""Reruns of the dynamic island. A later decision meets another island, so the controller is asked again."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from hil_rig.drivers.arming import ArmedTables
from hil_rig.drivers.budget.recalled import RecalledController, Response
from hil_rig.drivers.budget.rerun import Rerun, RerunFailure, RerunResult, Steps
from hil_rig.judge.plant import Observation
from hil_rig.protection.definite_time import LoadSheddingStage
from hil_rig.protection.relay import Command, Measurements, Relay
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import load_of
from hil_rig.sim.dynamic.plant import DynamicPlant
from hil_rig.sim.island import Unsolved

# Why an iteration fails, or "".
Judged = Callable[[Event, Observation], str]

# The delays that are tried rise by a ratio while the units still swing, and then in a few long strides.
_SHORTEST_S, _SWINGING_S, _LONG_S = 0.04, 4.0, (7.0, 30.0)
# By the number of steps, up to which each holds: that ratio for the whole run, and for one step on its own.
_RATIOS = ((8, 1.35, 1.8), (50, 1.6, 4.0), (math.inf, 2.5, math.inf))
# Around the delay at which one event's decision lands on a later event.
_BESIDE_S = (-1.0, -0.1, 0.1, 1.0)
_NOMINAL_AT_ONE = "f_pu", "v_min_pu", "v_max_pu", "bus_v_min_pu", "bus_v_max_pu"


class Nearness(Relay):
    """How near the island has come to the quick settings of the relays that trip, and to its limits."""

    def __init__(self, relays: Sequence[Relay]) -> None:
        watching = [relay.supervision(0) for relay in relays if not isinstance(relay, LoadSheddingStage)]
        ranges = [each for watch in watching for each in (watch.ranges or watch.normal).items()]
        # Each quantity, and the way from nominal to its nearest setting on one side.
        self._margins = [
            (name, min(ends, key=abs))
            for name, sign in itertools.product(_NOMINAL_AT_ONE, (-1, 1))
            if (
                ends := [
                    end - 1 for at, both in ranges if at == name for end in both if 0 < sign * (end - 1) < 9
                ]
            )
        ]
        self.nearest = [0.0] * len(self._margins)

    def update(self, measured: Measurements) -> Sequence[Command]:
        if measured.connected.any():
            for place, (name, margin) in enumerate(self._margins):
                values = measured[name][:, measured.kva > 0] if name == "f_pu" else measured[name]
                extreme = values.max() if margin > 0 else values.min()
                self.nearest[place] = max(self.nearest[place], float(extreme - 1) / margin)
        return ()

    def take(self) -> list[float]:
        nearest, self.nearest = self.nearest, [0.0] * len(self.nearest)
        return nearest


class JudgedRerun(Rerun):
    """One that can judge its settled states too."""

    @abstractmethod
    def play(
        self, saved: Any, group: range, lag_ns: int, until_failure: bool = True, traced: int | None = None,
        judged: Judged | None = None,
    ) -> RerunResult: ...  # fmt: skip


class ClosedLoopRerun(JudgedRerun):
    """The decisions before a group of steps have landed, since putting an older one back would itself be a jolt."""

    plant: DynamicPlant

    def __init__(self, plant: DynamicPlant, steps: Steps, controller: RecalledController) -> None:
        super().__init__(plant, steps)
        self._controller = controller
        self.simulator.restore(plant.at_start)
        self._nearness = Nearness(plant.island.relays)
        plant.island.relays.append(self._nearness)
        self._present, self._armed = steps.start, ArmedTables(controller.first_tables)
        self.start = self.save()

    def save(self) -> Any:
        return self.simulator.save(), self._present, self._armed

    def lags_ns(self, group: range, whole: bool) -> list[int]:
        times_ns, horizon_ns = self.steps.times_ns, self.simulator.horizon_ns
        _, ratio, alone = next(each for each in _RATIOS if len(times_ns) <= each[0])
        if not (whole or len(times_ns) == 1):
            ratio = alone
        count = math.floor(math.log(_SWINGING_S / _SHORTEST_S, ratio)) + 1 if ratio < math.inf else 0
        delays_s = [_SWINGING_S / ratio**rung for rung in range(count)]
        outlasting_ns = self.simulator.island.rules.frequency.longest_clearing_ns + 3 * horizon_ns
        lags_ns = {self.fixed_ns + horizon_ns, self.fixed_ns + outlasting_ns}
        if whole:
            lags_ns.add(times_ns[-1] - times_ns[0] + outlasting_ns)
        if len(times_ns) <= _RATIOS[0][0] and (whole or len(times_ns) == 1):
            delays_s += _LONG_S
            for (earlier_ns, later_ns), beside_s in itertools.product(
                itertools.pairwise(times_ns), _BESIDE_S
            ):
                lags_ns.add(later_ns - earlier_ns + round(beside_s * 1e9))
        return sorted(lags_ns | {self.fixed_ns + round(delay_s * 1e9) for delay_s in delays_s})

    def play(
        self, saved: Any, group: range, lag_ns: int, until_failure: bool = True, traced: int | None = None,
        judged: Judged | None = None,
    ) -> RerunResult:  # fmt: skip
        """With `judged`, the settled states count too, and each of them is run to its end."""
        plant, ride, steps = self.plant, self.simulator.ride, self.steps
        self.simulator.restore(saved[0])
        _, self._present, self._armed = saved
        failure, switched = None, False
        course, nearness = list[Hashable](), [0 * each for each in self._nearness.take()]
        for step in range(group[0], len(steps)):
            if step > group[-1] and (not until_failure or self.is_over(group, step)):
                break
            # A calm is no rest, so no later event of the group may start from one.
            plant.island.hurried = until_failure and judged is None and step >= group[-1]
            if step == traced:
                ride.discard()
                ride.recording = True
            event: Event | None = plant.announce(steps.event(step))
            while event and not (failure and until_failure):
                present = self._present * event.may_be_on
                if not (response := self._controller.respond(plant, step, event, present)):
                    return RerunResult(RerunFailure(step, event.time_ns, ""))
                armed, told_ns = self._arm(step, event, response, present, lag_ns)
                switched = switched or armed or not np.array_equal(present, response.served)
                course.append((step, event.story, armed))
                self._present = response.served
                failure = self._exchange(step, event, response, told_ns, until_failure, judged) or failure
                event = plant.follow_up(event)
            nearness += self._nearness.take()
            if failure and until_failure:
                break
        ridden = ride.finish() if ride.recording else None
        ride.recording = False
        return RerunResult(
            failure, switched, tuple(course), np.array(nearness), ridden.motion if ridden else b""
        )

    def _arm(
        self, step: int, event: Event, response: Response, present: Any, lag_ns: int
    ) -> tuple[bool, int]:
        """Set off the table that is due. Returns whether one was, and how long the decision takes to be told."""
        switch_ns, stays = self.steps.switch_ns[step], None
        if self.steps.pre_armed:
            self._armed = self._armed.at(event.time_ns)
            if self._armed.called_for(response.event, load_of(response.event.bids, present)):
                stays = self._armed.pick(response.event)
        round_trip_ns, table_ns, decision_ns = self.delays_ns(lag_ns, stays is not None)
        if stays is not None:
            self.simulator.breakers.shed(
                event.time_ns + table_ns + (0 if self.clearing else switch_ns), stays
            )
        if self.steps.pre_armed:
            arrives_ns = event.time_ns + 2 * round_trip_ns + switch_ns + self._controller.build_ns
            self._armed = self._armed.after(response.event, response.tables, arrives_ns)
        return stays is not None, switch_ns + decision_ns

    def _exchange(
        self,
        step: int,
        event: Event,
        response: Response,
        told_ns: int,
        until_failure: bool,
        judged: Judged | None,
    ) -> RerunFailure | None:
        plant, island = self.plant, self.plant.island
        if judged:
            cause = judged(event, plant.observe(event, load_of(event.bids, response.served), told_ns, 0))
            return RerunFailure(step, event.time_ns, cause) if cause else None
        self.simulator.breakers.add(event.time_ns + told_ns, response.served)
        try:
            plant.play(event, lambda: island.has_news() or (until_failure and self.has_failed()))
        except Unsolved:
            island.clear_news()
            return RerunFailure(step, event.time_ns, "no solution")
        return self.failure(step)
