"""Reruns under a controller that watches. Its reaction is made longer by holding back every order."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from dss_models.diagnostics import note, untested
from hil_rig.drivers.budget.cautious import weigh_assumptions
from hil_rig.drivers.budget.closed_loop import Judged, JudgedRerun, Nearness
from hil_rig.drivers.budget.rerun import RerunFailure, RerunResult, Steps
from hil_rig.drivers.budget.search import Budgets
from hil_rig.drivers.orders import RecordedOrders
from hil_rig.errors import RigError
from hil_rig.record.reader import Record
from hil_rig.record.schema import CHECKS, Budget, Order
from hil_rig.scenario.events import Event
from hil_rig.sim.attending import Attendant, OrderSource
from hil_rig.sim.dynamic.plant import DynamicPlant
from hil_rig.sim.island import Unsolved
from hil_rig.sim.island_plant import IslandPlant

# Makes the run's controller afresh, for this plant and its attendant.
FreshSource = Callable[[IslandPlant, Attendant], OrderSource]

# Every rerun starts at the beginning, so more events than this share one budget.
_MOST_APART = 8
# The reactions that are tried first.
_LADDER_S = tuple(0.04 * 1.5**rung for rung in range(12))
# How long a rerun watches an island that does not come to rest, after its last breaker has moved.
_HUNTING_NS = 40 * 10**9
_SHIFTED = (
    "the budget is that of the recorded orders, given later; the controller itself was not run again, "
    "and might have done otherwise"
)


def watched_budgets(
    plant: IslandPlant, attendant: Attendant, record: Record, fresh: FreshSource | None, cautious: bool
) -> list[Budget] | None:
    """As `find_budgets`. Without a `fresh` controller, the recorded orders are shifted."""
    if not (isinstance(plant, DynamicPlant) or plant.site.model.can_limit):
        return None
    steps, header = Steps(record, plant.site.start.served), plant.header
    if not steps:
        return None
    if not fresh:
        header.report(note("shifted-orders", _SHIFTED))
    rerun = WatchedRerun(plant, attendant, steps, fresh)
    budgets = list(_budgets(rerun))
    if cautious and header.assumed and isinstance(plant, DynamicPlant):
        if any(math.isnan(each.budget_ms) for each in budgets):
            header.report(
                untested("assumed-figures", "data", "the run failed with no reaction, so it has no budget")
            )
        else:
            least_ms = min((each.budget_ms for each in budgets), default=math.inf)
            weigh_assumptions(
                plant,
                record,
                steps,
                lambda other: WatchedRerun(other, Attendant(other), steps, fresh),
                least_ms,
                math.inf,
            )
    return budgets + [Budget(iteration, iteration, math.nan, "") for iteration in steps.follow_ups]


def _budgets(rerun: "WatchedRerun") -> Iterator[Budget]:
    steps, iterations, whole = rerun.steps, rerun.steps.iterations, range(len(rerun.steps))
    failure = rerun.as_it_ran().failure
    if failure and not rerun.reactions_ns[failure.step]:  # No time would have been enough for no reaction.
        yield Budget(iterations[0], steps.record.iteration_count, math.nan, "")
    elif len(steps) > _MOST_APART:
        if found := Budgets(rerun).scan(rerun.start, whole, rerun.lags_ns(whole, True)):
            budget_ms, element = (found[0] - rerun.fixed_ns) / 1e6, found[1].element
            yield Budget(iterations[0], iterations[-1], budget_ms, element, lower_bound=not element)
    else:
        for edge in Budgets(rerun, traced=True):
            yield Budget(
                iterations[edge.steps[0]], iterations[edge.steps[-1]], (edge.lag_ns - rerun.fixed_ns) / 1e6,
                edge.element, edge.motion, lower_bound=edge.lower_bound,
            )  # fmt: skip


class WatchedRerun(JudgedRerun):
    """Each rerun is from the start, under a fresh controller. The steps before a group go as they did in the run.

    No controller can be made quicker than it is. So a shorter lag is the run as it was; or if that fails, its orders
    given sooner.
    """

    start = None

    def __init__(
        self, plant: IslandPlant, attendant: Attendant, steps: Steps, fresh: FreshSource | None
    ) -> None:
        super().__init__(plant, steps)
        self._attendant, self._fresh, record = attendant, fresh, steps.record
        self._nearness = None
        if isinstance(plant, DynamicPlant):
            self.simulator.restore(plant.at_start)
            self._nearness = Nearness(plant.island.relays)
            plant.island.relays.append(self._nearness)
            plant.at_start = self.simulator.save()
        self._orders = record.orders()
        self._order_steps = [max(bisect_left(steps.times_ns, each.time_ns) - 1, 0) for each in self._orders]
        self._stories = {story for (story,) in record.query("SELECT story FROM iterations WHERE follow_up")}
        sql = "SELECT round_trip_ms FROM iterations WHERE iteration = ?"
        self.reactions_ns = [round(1e6 * record.one(sql, [iteration])[0]) for iteration in steps.iterations]
        # Before this step the controller does nothing, and nothing goes wrong, whatever the lag.
        troubled = record.one(
            "SELECT min(iteration) FROM iterations WHERE stressed OR failed & ?",
            [CHECKS["trip"] | CHECKS["limits"]],
        )[0]
        self._first_active = min(
            [
                *self._order_steps[:1],
                len(steps) if troubled is None else bisect_right(steps.iterations, troubled) - 1,
            ]
        )
        self._known: dict[Hashable, RerunResult] = {}

    def save(self) -> None:
        """Nothing can be saved of somebody else's controller."""

    def lags_ns(self, group: range, whole: bool) -> list[int]:
        horizon_ns, lags_ns = self.simulator.horizon_ns, [round(seconds * 1e9) for seconds in _LADDER_S]
        lags_ns.append(horizon_ns + 1)
        if self._nearness:
            lags_ns.append(self.simulator.island.rules.frequency.longest_clearing_ns + 3 * horizon_ns)
        else:
            lags_ns.append(3 * horizon_ns)
        return [self.fixed_ns + lag_ns for lag_ns in lags_ns]

    def as_it_ran(self) -> RerunResult:
        return self._played(range(self._first_active, len(self.steps)), (0,) * len(self.steps))

    def play(
        self, saved: Any, group: range, lag_ns: int, until_failure: bool = True, traced: int | None = None,
        judged: Judged | None = None,
    ) -> RerunResult:  # fmt: skip
        if not until_failure or (group[-1] < self._first_active and not judged):
            return RerunResult(None, switched=False)
        group = range(max(group[0], min(self._first_active, group[-1])), group.stop)
        least_ns = -math.inf if self.as_it_ran().failure else 0
        shifts_ns = tuple(
            int(max(lag_ns - self.fixed_ns - reaction_ns, least_ns if reaction_ns else 0))
            if step >= group[0]
            else 0
            for step, reaction_ns in enumerate(self.reactions_ns)
        )
        if judged:
            return self._play(range(group.stop), shifts_ns, None, judged)
        return self._played(group, shifts_ns) if traced is None else self._play(group, shifts_ns, traced)

    def _played(self, group: range, shifts_ns: tuple[int, ...]) -> RerunResult:
        if (key := (group, shifts_ns)) not in self._known:
            self._known[key] = self._play(group, shifts_ns) if group else RerunResult(None, switched=False)
        return self._known[key]

    def _play(
        self,
        group: range,
        shifts_ns: tuple[int, ...],
        traced: int | None = None,
        judged: Judged | None = None,
    ) -> RerunResult:
        plant, attendant, ride, steps = self.plant, self._attendant, self.simulator.ride, self.steps
        scanning = self._fresh is not None and min(shifts_ns) >= 0
        attendant.begin(RecordedOrders(() if scanning else self._shifted(shifts_ns)))
        if scanning and self._fresh:
            attendant.source = self._fresh(plant, attendant)
        delay_ns, failure, switched = attendant.points.delay_ns, None, False
        course, nearness = list[Hashable](), list[float]()
        with closing(attendant.source):
            for step in range(len(steps)):
                if step > group[-1] and self.is_over(group, step):
                    break
                if step <= group[0] or step == traced:
                    self._forget()
                    ride.recording = step == traced or (ride.recording and step > group[0])
                # An order that is sooner than its event is given at it, and the rest is taken off the breakers' time.
                held_ns = shifts_ns[step] if scanning else min(shifts_ns[step] + self.reactions_ns[step], 0)
                attendant.points.delay_ns = delay_ns + held_ns
                knows = self._fresh is not None or shifts_ns[step] <= 0
                try:
                    failure = self._play_step(step, step >= group[0], knows, shifts_ns[step], course, judged)
                except Unsolved:
                    plant.simulator.island.clear_news()
                    failure = RerunFailure(step, steps.times_ns[step], "no solution")
                except RigError:  # The controller has broken down on what it now sees.
                    failure = RerunFailure(step, steps.times_ns[step], "")
                if step >= group[0]:
                    switched = switched or bool(attendant.given)
                    nearness += self._nearness.take() if self._nearness else []
                attendant.given.clear()
                if failure:
                    break
        ridden = ride.finish() if ride.recording else None
        ride.recording = False
        return RerunResult(
            failure, switched, tuple(course), np.array(nearness), ridden.motion if ridden else b""
        )

    def _play_step(
        self,
        step: int,
        counts: bool,
        knows: bool,
        shift_ns: int,
        course: list[Hashable],
        judged: Judged | None,
    ) -> RerunFailure | None:
        """Unless the rerun `knows` what the controller would do, it ends where that would have seen something else."""
        plant, simulator, island = self.plant, self.simulator, self.simulator.island
        event: Event | None = plant.announce(self.steps.event(step))
        assert event is not None
        reaction_ns, until_ns = self.reactions_ns[step], event.until_ns or math.inf
        overtaken = reaction_ns and event.time_ns + reaction_ns + shift_ns > until_ns
        end_ns = simulator.last_until_ns(event.time_ns) + reaction_ns + max(shift_ns, 0)

        def interrupted() -> bool:
            hunts = event is not None and event.until_ns is None and simulator.now_ns > end_ns + _HUNTING_NS
            quiet = hunts and not (self._attendant.busy or simulator.ride.relay.running)
            return island.has_news() or (counts and self.has_failed()) or quiet

        while event:
            course.append((step, event.story))
            if event.follow_up and not knows and event.story not in self._stories:
                return RerunFailure(step, event.time_ns, "")
            if judged:
                if cause := judged(event, plant.observe_watched(event)):
                    return RerunFailure(step, event.time_ns, cause)
            else:
                plant.play(event, interrupted)
                if counts and (failure := self.failure(step)):
                    return failure
            event = plant.follow_up(event)
        return RerunFailure(step, int(until_ns), "") if overtaken and not knows else None

    def _forget(self) -> None:
        """What went wrong before a group of steps is not theirs."""
        self.simulator.ride.discard()
        if self._nearness:
            self._nearness.take()
        if limits := self.simulator.island.limits:
            limits.take()

    def _shifted(self, shifts_ns: tuple[int, ...]) -> list[Order]:
        """None comes before its event, or overtakes another."""
        orders, latest_ns = [], 0
        for order, step in zip(self._orders, self._order_steps, strict=True):
            soonest_ns = min(self.steps.times_ns[step] + 1, order.time_ns)
            latest_ns = max(order.time_ns + shifts_ns[step], soonest_ns, latest_ns)
            orders.append(order._replace(time_ns=latest_ns))
        return orders
