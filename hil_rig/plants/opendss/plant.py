"""The OpenDSS feeder as the plant, with or without real switches."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from time import perf_counter_ns

from msgspec.structs import replace

from bridge.messages import MAX_TABLES
from dss_models import State
from hil_rig.arrays import Served
from hil_rig.loop.budget import Budget, Budgets, Steps
from hil_rig.loop.load import Load
from hil_rig.loop.plant import Observation, Plant
from hil_rig.loop.timeline import Timeline, Unsolved
from hil_rig.plants.opendss.island import Island
from hil_rig.plants.opendss.offer import automatic_reserve
from hil_rig.plants.opendss.quasi_static import QuasiStatic
from hil_rig.plants.opendss.settled import Settled
from hil_rig.record.reader import Record
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event, Schedule, Timing
from hil_rig.scenario.settings import Scenario

_SEVERAL_SOURCES = (
    "the model has several sources, so no one current limit gives its sag; give each a [[source]] table"
)
# As a multiple of the load: where a ladder of tables ends, and what a network must have room for to carry it.
_AMPLE, _ROOM = 1.4, 1.025


class FeederPlant(Plant):
    """With `bidding`, the customers are those and not the scenario's, and a subclass supplies the events."""

    _state: State
    _reserve: Callable[[Event], float]

    def __init__(self, scenario: Scenario, bidding: Bidding | None = None) -> None:
        self._scenario = scenario
        self._island = island = Island(scenario, bidding)
        self.bidding, self.header, self.buses = island.bidding, island.header, island.buses
        self._model = model = island.model
        self.lines = model.branch_lines()
        self._physics = QuasiStatic(model, island.local, island.start)
        self._at_start = self._physics.save()
        self._timeline = self._new_timeline()
        self._before = island.start
        self._sagged = False
        self._metered = bool(scenario.modbus and scenario.modbus.capacity)
        # The meter's latest reading, and when that read began.
        self._reading = -math.inf, 0
        self._drawn_kwh = 0.0
        self._switchgear = None
        if not model.can_limit:
            self.header.untested["trip"] = _SEVERAL_SOURCES
        if bidding is None:
            self._schedule = schedule = Schedule(scenario.part(Timing), island.full_kva)
            self.header.planned_iterations = schedule.count
            if schedule.unplayed:
                self.header.inconclusive["trip"] = (
                    f"iterations or duration_s leave {schedule.unplayed:,} of the capacity profile's rows unplayed; "
                    "leave them out, or shorten the profile"
                )
        if scenario.modbus:
            from hil_rig.devices.modbus import Switchgear  # It loads pymodbus.

            self._switchgear = Switchgear(scenario.modbus, self.bidding.customers.ids, scenario.deadline_ms)
            self.live = True

    def _new_timeline(self) -> Timeline:
        scenario = self._scenario
        end_ns = round((scenario.duration_s or 0.0) * 1e9)
        return Timeline(self._physics, scenario.rules, self._island.start.served, scenario.breaker_ms, end_ns)

    def events(self) -> Iterator[Event]:
        self._reserve = self._choose_reserve()
        if self._switchgear:  # The hardware starts where the model does.
            self._switchgear.switch(self._before.served)
        for time_ns, capacity_kva, until_ns in self._schedule:
            self._prepare(time_ns)
            event = Event(time_ns, capacity_kva, 0.0, self.bidding.next(time_ns / 1e9), until_ns)
            yield self._with_reserve(event)

    def _with_reserve(self, event: Event) -> Event:
        return replace(event, reserve_kva=self._reserve(event))

    def _choose_reserve(self) -> Callable[[Event], float]:
        """Only now is it known what an outside controller calls itself."""
        scenario, schedule, fixed_kva = self._scenario, self._schedule, self._scenario.reserve_kva
        if not isinstance(fixed_kva, str):
            return lambda _: fixed_kva
        lowest_kva, highest_kva = (
            (0.0, math.inf) if self._metered else (schedule.lowest_kva, schedule.highest_kva)
        )
        # A meter's capacity is known only on the clock, where there is no time to rehearse.
        foreseeable = not (scenario.switching_penalty or self._metered)
        offer = automatic_reserve(
            self._model, self.bidding, self.header, (lowest_kva, highest_kva),
            sags=scenario.start_on or lowest_kva < highest_kva,
            algorithm=self.header.controller if foreseeable else None, absorb_kw=scenario.absorb_kw or 0.0,
            ladder=scenario.pre_arm,
        )  # fmt: skip

        def reserve_kva(event: Event) -> float:
            units = self._physics.units._replace(ceased=frozenset())
            until_ns = event.until_ns or self._timeline.last_until_ns(event.time_ns)
            least = self._island.local.supply(units, event.time_ns, until_ns)
            return offer(event.capacity_kva, event.bids, least, functools.partial(self._survives, event))

        return reserve_kva

    def _survives(self, event: Event, load: Load) -> bool:
        """Whether the voltage climbs back from this event's sag, with no more power into the source than it takes."""
        state = self._physics.recovery(event, self._before, load)
        return bool(state and state.share == 1 and -state.source_kw <= (self._scenario.absorb_kw or 0.0))

    def _prepare(self, time_ns: int) -> None:
        if self._model.has_controls or self._model.local:
            self._model.resume(self._physics.standing(time_ns))

    def poll(self, event: Event) -> tuple[Event, int]:
        if not (self._metered and self._switchgear):
            return event, 0
        (before_kva, before_ns), begun_ns = self._reading, perf_counter_ns()
        event = replace(event, capacity_kva=self._switchgear.read_capacity_kva())
        self._reading = event.capacity_kva, begun_ns
        return self._with_reserve(event), before_ns * (event.capacity_kva < before_kva)

    def switch(self, served: Served) -> Served:
        return self._switchgear.switch(served) if self._switchgear else served

    def settle(self, event: Event, load: Load) -> None:
        self._state = self._model.settle(load.p_kw, load.q_kvar)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        model, physics, timeline = self._model, self._physics, self._timeline
        before, self._before = self._before, load
        if delay_ns is not None:
            timeline.order(event.time_ns + delay_ns, load)
        if not self._state.solved:
            return Observation(solved=False, cause=self._state.cause)
        if not model.can_limit and before.total_kva > event.allowed_kva:
            self.header.inconclusive.setdefault("trip", _SEVERAL_SOURCES)
        settled = Settled(model, event, load, self._state)
        physics.watcher = settled.watch
        try:
            timeline.play(event)
            if not settled.reached:  # The next event came first: judge where the voltage was heading.
                settled.hold_voltages(physics.foresee(load, model.positions, event.time_ns))
        except Unsolved as error:
            settled.seen.solved, settled.seen.cause = False, str(error)
        physics.watcher = None
        ride = timeline.ride.finish()
        self._sagged |= bool(ride and ride.sag_ns)
        if ride and (ride.element or (model.can_limit and settled.seen.solved)):
            settled.seen.ride = ride
        self._drain_former(event, settled.seen.source_kw)
        return settled.seen

    def _drain_former(self, event: Event, source_kw: float) -> None:
        """A battery or PV that forms the island is solved as a plain source, which has no end to its kW and kWh."""
        if former := self._model.feeder.former:
            until_ns = event.until_ns or self._timeline.last_until_ns(event.time_ns)
            self._drawn_kwh += max(source_kw, 0.0) * (until_ns - event.time_ns) / 3.6e12
            if reason := former.shortfall(source_kw, self._drawn_kwh):
                self.header.inconclusive.setdefault("capacity", reason)

    def contingencies(self, event: Event, load: Load, at_start: bool) -> Sequence[Event]:
        """A ladder of capacities, from none up to that which there is, or to ample for those who are on."""
        top_kva = _AMPLE * (
            load.total_kva + math.hypot(self._model.other_load_kw, self._model.other_load_kvar)
        )
        top_kva = top_kva if at_start else min(top_kva, event.capacity_kva)
        rungs = MAX_TABLES if top_kva and load.served.any() else 1
        return [
            self._with_reserve(replace(event, capacity_kva=top_kva * rung / rungs)) for rung in range(rungs)
        ]

    def shed(self, event: Event, stays: Served, delay_ns: int) -> None:
        self._timeline.switchings.shed(event.time_ns + delay_ns, stays)

    def carries(self, event: Event, load: Load) -> bool:
        model, scenario = self._model, self._scenario
        state = model.trial(load.p_kw, load.q_kvar)
        if not state.solved:
            return False
        loading = model.loading()
        # A controller that has seen the voltage sag leaves room to climb out of it.
        amps = model.climbing_amps(load.p_kw, load.q_kvar) if self._sagged else None
        return (
            model.needed_kva(state, amps) * _ROOM <= event.capacity_kva
            and -(scenario.absorb_kw or 0.0) <= state.source_kw <= event.capacity_kw / _ROOM
            and scenario.v_min_pu * math.sqrt(_ROOM) <= state.v_min_pu <= state.v_max_pu <= scenario.v_max_pu
            and (loading is None or loading[0] * _ROOM <= 1)
        )

    def budgets(self, record: Record) -> Iterable[Budget] | None:
        if not self._model.can_limit:
            return None
        self._physics.restore(self._at_start)
        drifts = bool(self._model.local) or self._model.has_controls
        return Budgets(self._new_timeline(), Steps(record), drifts=drifts)

    def close(self, broken: bool) -> None:
        if self._switchgear:
            self._switchgear.close(broken)
