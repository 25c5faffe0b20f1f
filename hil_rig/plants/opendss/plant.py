"""The OpenDSS feeder as the plant, with or without real switches."""

import math
from collections.abc import Iterator

from dss_models import State
from hil_rig.arrays import Served
from hil_rig.loop.load import Load, load_of
from hil_rig.loop.plant import Observation, Plant
from hil_rig.loop.ride_through import RideThrough, Switchings
from hil_rig.plants.opendss.island import Island
from hil_rig.scenario.bidding import Bidding
from hil_rig.scenario.events import Event, Schedule, Timing
from hil_rig.scenario.settings import Scenario


class FeederPlant(Plant):
    """With `bidding`, the customers are those and not the scenario's, and a subclass supplies the events."""

    _state: State

    def __init__(self, scenario: Scenario, bidding: Bidding | None = None) -> None:
        island = Island(scenario, bidding)
        self.bidding, self.header, self.buses = island.bidding, island.header, island.buses
        self._model = model = island.model
        self.lines = model.branch_lines()
        self._controls_act = scenario.controls and model.has_controls
        self._before = island.start
        self._switchings = Switchings(island.start.served, scenario.breaker_ms)
        self._ride = RideThrough(scenario.rules, model.sites)
        self._last_state_ns = scenario.rules.longest_clearing_ns
        self._nominal_pu = [1.0] * len(model.sites)
        self._metered = bool(scenario.modbus and scenario.modbus.capacity)
        self._band_pu = scenario.v_min_pu, scenario.v_max_pu
        # The farthest outside the band that a bus has been which has loads and is not judged.
        self._worst_unjudged = 0.0, ""
        self._switchgear = None
        if bidding is None:
            self._schedule = schedule = Schedule(scenario.part(Timing), island.full_kva)
            self.header.planned_iterations = schedule.count
            if schedule.unplayed:
                self.header.inconclusive["trip"] = (
                    f"the last {schedule.unplayed:,} rows of the capacity profile "
                    "were not played: leave out iterations and duration_s, or shorten the profile"
                )
            span_kva = (0.0, math.inf) if self._metered else (schedule.lowest_kva, schedule.highest_kva)
            self._reserve = island.reserve(*span_kva)
        if scenario.modbus:
            from hil_rig.devices.modbus import Switchgear  # It loads pymodbus.

            self._switchgear = Switchgear(scenario.modbus, self.bidding.customers.ids)
            self.live = True

    def events(self) -> Iterator[Event]:
        if self._switchgear:  # The hardware starts where the model does.
            self._switchgear.switch(self._before.served)
        for time_ns, capacity_kva, until_ns in self._schedule:
            if self._switchgear and self._metered:
                capacity_kva = self._switchgear.read_capacity_kva()
            bids = self.bidding.next(time_ns / 1e9)
            yield Event(time_ns, capacity_kva, self._reserve(capacity_kva), bids, until_ns)

    def switch(self, served: Served) -> Served:
        return self._switchgear.switch(served) if self._switchgear else served

    def settle(self, event: Event, load: Load) -> None:
        self._state = self._model.settle(load.p_kw, load.q_kvar)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        model, state, capacity_kva = self._model, self._state, event.capacity_kva
        before, self._before = self._before, load
        if delay_ns is not None:
            self._switchings.add(event.time_ns + delay_ns, load.served)
        if not state.solved:
            return Observation(solved=False, cause=state.cause)
        # The capacity is judged without the current limit, since a collapsed source delivers little.
        seen = Observation(
            solved=True,
            source_kw=state.source_kw,
            source_kvar=state.source_kvar,
            tolerance_kva=model.tolerance_kva(capacity_kva),
            loading=model.loading(),
        )
        try:
            if model.can_limit:
                state = _solved(
                    model.limited(load.p_kw, load.q_kvar, capacity_kva, before=False), "once settled"
                )
                seen.phase_overload = state.phase_overload
            seen.v_min_pu, seen.v_max_pu = state.v_min_pu, state.v_max_pu
            seen.bus_v_min_pu, seen.bus_v_max_pu = state.bus_v_min_pu, state.bus_v_max_pu
            for v_pu, bus in model.beyond_the_judged(state):
                excess_pu = max(self._band_pu[0] - v_pu, v_pu - self._band_pu[1])
                if excess_pu > self._worst_unjudged[0]:
                    self._worst_unjudged = excess_pu, f'{v_pu:.4f} pu at bus "{bus}"'
            if model.can_limit:
                self._ride_through(event, before, load, state, None if delay_ns is None else switch_ns, seen)
                if self._controls_act:
                    seen.v_frozen_max_pu = model.limited(
                        load.p_kw, load.q_kvar, capacity_kva, before=True
                    ).v_max_pu
        except _Unsolved as error:
            self._ride.finish()
            seen.solved, seen.cause = False, str(error)
        return seen

    def _ride_through(
        self, event: Event, before: Load, load: Load, settled: State, switch_ns: int | None, seen: Observation
    ) -> None:
        """Run the timers from this event to the next, through each state that the switches pass."""
        switchings, ride = self._switchings, self._ride
        settled_pu = settled.site_v_min_pu, settled.site_v_max_pu
        sag_pu = self._sites_pu(
            event, before if before.bids is event.bids else load_of(event.bids, before.served), seen
        )
        now_ns, end_ns = event.time_ns, event.until_ns
        if end_ns is None:
            end_ns = max(now_ns, switchings.last_ns) + self._last_state_ns

        # After a miss, the budget is that which a decision would have had.
        cured_pu = settled_pu if switch_ns is not None else (self._nominal_pu, self._nominal_pu)
        longest_ns = ride.timers.budget_ns(*sag_pu, *cured_pu, end_ns - now_ns)
        budget_ms = (longest_ns - (switch_ns or 0) - switchings.breaker_ns) / 1e6

        while now_ns < end_ns:
            next_ns = switchings.advance(now_ns)
            until_ns = end_ns if next_ns is None else min(next_ns, end_ns)
            if switchings.closed is load.served:
                sites_pu = settled_pu
            elif switchings.closed is before.served:
                sites_pu = sag_pu
            else:  # Events are coming faster than the breakers move.
                sites_pu = self._sites_pu(event, load_of(event.bids, switchings.closed), seen)
            ride.hold(until_ns - now_ns, *sites_pu)
            now_ns = until_ns
        seen.ride = ride.finish(budget_ms)

    def _sites_pu(self, event: Event, load: Load, seen: Observation) -> tuple[list[float], list[float]]:
        state = self._model.limited(load.p_kw, load.q_kvar, event.capacity_kva, before=True)
        _solved(state, "before the switches moved")
        seen.phase_overload |= state.phase_overload and not state.limited
        return state.site_v_min_pu, state.site_v_max_pu

    def close(self, broken: bool) -> None:
        if where := self._worst_unjudged[1]:
            self.header.warnings.append(
                f"loads that are not customers were outside the band, which no check covers: {where}; "
                "to have a bus judged, put a customer on it"
            )
        if self._switchgear:
            self._switchgear.close(broken)


class _Unsolved(Exception):
    pass


def _solved(state: State, when: str) -> State:
    if not state.solved:
        raise _Unsolved(f"on the current-limited source, {when}: {state.cause}")
    return state
