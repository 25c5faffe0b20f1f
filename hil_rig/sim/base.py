"""What both OpenDSS plants share: the island, its schedule, and real switches and a meter if there are any."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from time import perf_counter_ns
from typing import NamedTuple

from msgspec.structs import replace

from bridge.messages import MAX_TABLES
from dss_models import State
from dss_models.topology.islands import ModelUnit
from hil_rig.arrays import Served
from hil_rig.compliance import Rules
from hil_rig.judge.plant import Plant
from hil_rig.judge.ride_through import RideThrough
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event, Schedule, Timing
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.simulator import Physics, Timeline
from hil_rig.sim.site import Island

# As a multiple of the load: where a ladder of tables ends, and what a network must have room for to carry it.
_AMPLE, _ROOM = 1.4, 1.025
_NOISE_PU = 1e-4


class Trial(NamedTuple):
    # How much of its rating the hardest worked source gives.
    share: float
    absorbed_kw: float
    state: State
    loading: tuple[float, str] | None


class IslandPlant(Plant):
    _timeline: Timeline
    # Whether the source's current limit has pulled the voltage down yet.
    _sagged = False

    def __init__(self, scenario: Scenario, bidding: Bidding | None = None) -> None:
        self._scenario = scenario
        self._island = island = Island(scenario, bidding)
        self.bidding, self.header, self.buses = island.bidding, island.header, island.buses
        self._model, self.lines = island.model, island.model.branch_lines()
        self._metered = bool(scenario.modbus and scenario.modbus.capacity)
        # The meter's latest reading, and when that read began.
        self._reading = -math.inf, 0
        self._drawn_kwh: defaultdict[str, float] = defaultdict(float)
        self._switchgear = None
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

    @abstractmethod
    def _with_reserve(self, event: Event) -> Event:
        """The event as the controller is told it."""

    def _new_timeline(self, physics: Physics, rules: Rules, ride: RideThrough | None = None) -> Timeline:
        end_ns = round((self._scenario.duration_s or 0.0) * 1e9)
        return Timeline(physics, rules, self._island.start.served, self._scenario.breaker_ms, end_ns, ride)

    def _start_switches(self) -> None:
        """The hardware starts where the model does."""
        self.switch(self._island.start.served)

    def _drain(self, unit: ModelUnit | None, kw: float, duration_ns: int, rated: bool = False) -> None:
        """What stands in for a battery or PV of the model has no end to its kWh, nor to its kW unless it is `rated`."""
        if unit and kw > 0:
            self._drawn_kwh[unit.name] += kw * max(duration_ns, 0) / 3.6e12
            if reason := unit.shortfall(0.0 if rated else kw, self._drawn_kwh[unit.name]):
                self.header.inconclusive.setdefault("capacity", reason)

    def poll(self, event: Event) -> tuple[Event, int]:
        if not (self._metered and self._switchgear):
            return event, 0
        (before_kva, before_ns), begun_ns = self._reading, perf_counter_ns()
        event = replace(event, capacity_kva=self._switchgear.read_capacity_kva())
        self._reading = event.capacity_kva, begun_ns
        return self._with_reserve(event), before_ns * (event.capacity_kva < before_kva)

    def switch(self, served: Served) -> Served:
        return self._switchgear.switch(served) if self._switchgear else served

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

    def carries(self, event: Event, load: Load, without: Load) -> bool | None:
        scenario, voltage_room = self._scenario, math.sqrt(_ROOM)
        if not (event.capacity_kva and event.capacity_kw and (tried := self._try(event, load))):
            return False
        share, absorbed_kw, state, loading = tried
        if not (
            share * _ROOM <= 1
            and absorbed_kw <= (scenario.absorb_kw or 0.0)
            and scenario.v_min_pu * voltage_room <= state.v_min_pu <= state.v_max_pu <= scenario.v_max_pu
            and (loading is None or loading[0] * _ROOM <= 1)
        ):
            return False
        # A feeder may sit close to its upper limit whoever is on. Only a load that raises it needs room there.
        before = state.v_max_pu * voltage_room > scenario.v_max_pu and self._try(event, without)
        return not before or state.v_max_pu <= before.state.v_max_pu + _NOISE_PU

    def _try(self, event: Event, load: Load) -> Trial | None:
        """None if the island finds no rest with this load."""
        model = self._model
        state = model.trial(load.p_kw, load.q_kvar)
        if not state.solved:
            return None
        loading = model.loading()
        # A controller that has seen the voltage sag leaves room to climb out of it.
        amps = model.climbing_amps(load.p_kw, load.q_kvar) if self._sagged else None
        share = max(model.needed_kva(state, amps) / event.capacity_kva, state.source_kw / event.capacity_kw)
        return Trial(share, -state.source_kw, state, loading)

    def close(self, broken: bool) -> None:
        if self._switchgear:
            self._switchgear.close(broken)
