"""The OpenDSS feeder on generating units, as the plant."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from bridge.messages import MAX_TABLES
from dss_models.engine import ROOT_3
from hil_rig.judge.plant import Observation
from hil_rig.judge.ride_through import RideThrough
from hil_rig.record.reader import Record
from hil_rig.record.schema import Budget, Bus
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.events import Event
from hil_rig.scenario.fleet import Fleet, stated_fleet, typical_fleet
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.base import IslandPlant, Trial
from hil_rig.sim.budget import Budgets, Steps
from hil_rig.sim.der import LocalGeneration
from hil_rig.sim.dynamic.caveats import caveats, rules_of
from hil_rig.sim.dynamic.machines import Machines, Snapshot, local_buses
from hil_rig.sim.dynamic.offer import Offer
from hil_rig.sim.dynamic.physics import Dynamic
from hil_rig.sim.dynamic.relays import Relays
from hil_rig.sim.dynamic.settled import judged
from hil_rig.sim.simulator import Timeline, Unsolved

# The grid's capacity, as a multiple of all the load that there is.
_AMPLE = 4.0
# For the reserve: the current in a diesel's worst phase has no limit of its own.
_DIESEL_OVERLOAD = 3.0


class DynamicPlant(IslandPlant):
    def __init__(self, scenario: Scenario) -> None:
        limits = [unit.current_limit for unit in scenario.units]
        super().__init__(replace(scenario, overload=min([_DIESEL_OVERLOAD, *limits])))
        island, header = self._island, self.header
        self.fleet = fleet = self._fleet()
        self.rules = rules = rules_of(scenario, fleet, self._model)
        first_ns = next(iter(self._events_in_time()))[0]

        sites = [""] * len(fleet.units) + local_buses(self._model)
        self._local = LocalGeneration(
            self._model.der, sites, rules, seconds_after_midnight(scenario.start_time)
        )
        supply = self._local.supply(self._local.start, first_ns)
        self.machines = machines = Machines(self._model, fleet, island.start, supply, scenario.step_ms)
        relays = Relays(scenario.ufls, self.bidding.first, machines.nominal_hz, scenario.breaker_ms)
        # Real switches close when they are told, so nothing may be counted on to stage them.
        pickup_s = 0.0 if scenario.modbus else scenario.pickup_s
        self._dynamic = Dynamic(machines, self._local, relays, pickup_s, resizes=not scenario.source)
        self._dynamic_start = self._dynamic.save()
        self._timeline = self._dynamic_timeline()
        self._reached_ns = 0
        # The units on line as of the latest event.
        self._on = machines.on
        self._foreseen: tuple[object, Snapshot] | None = None

        self.buses = [
            Bus(bus.name, bus.base_v * ROOT_3 / 1000, bus.distance_km, *(bus.xy or ()))
            for bus in machines.buses
        ]
        self.band_hz = rules.band_hz(machines.nominal_hz)
        header.plant, header.plant_kind = "OpenDSS, dynamic", "dynamic"
        header.units, header.nominal_hz = fleet.names, machines.nominal_hz
        f_pu, *others = (
            part[0, : len(fleet.units)] for part in self._dynamic.parts(self._dynamic.sample()[None])
        )
        header.start_motion = np.concatenate([f_pu * machines.nominal_hz, *others]).tolist()
        if scenario.event:
            header.planned_iterations = sum(1 for _ in self._events_in_time())
        caveats(header, scenario, machines, self._dynamic, rules, first_ns)

    def _fleet(self) -> Fleet:
        scenario, model, start = self._scenario, self._model, self._island.start
        if scenario.source:
            bids = self.bidding.first
            load_kva = np.hypot(bids.p_kw, bids.q_kvar).sum() + math.hypot(
                model.other_load_kw, model.other_load_kvar
            )
            grid_kva = _AMPLE * max(float(load_kva), sum(unit.kva for unit in scenario.source))
            return stated_fleet(model.feeder, scenario.source, scenario.event, grid_kva)
        # Before the first event, the island has at least what its load needs.
        state, kva = model.trial(start.p_kw, start.q_kvar), next(iter(self._schedule))[1]
        kw_per_kva = scenario.units[0].limit_kw
        needed_kva = max(math.hypot(state.source_kw, state.source_kvar), state.source_kw / kw_per_kva)
        if not 1.02 * needed_kva < kva:
            kva = max(needed_kva / (1 - max(scenario.headroom, 0.02)), 1.0) if state.solved else max(kva, 1.0)
            if needed_kva > 1:
                self.header.notes.append(
                    f"before the first event the units have {kva:,.0f} kVA, to carry their load"
                )
        idle = model.trial(0 * start.p_kw, 0 * start.q_kvar)
        return typical_fleet(model.feeder, scenario.units[0], kva, idle)

    def _events_in_time(self) -> Iterable[tuple[int, float, int | None]]:
        """As a Schedule gives them. An island that starts with nobody on has a first event that serves them."""
        if not self._scenario.event:
            return self._schedule
        times_ns: list[int | None] = [*sorted({*self.fleet.switchings, *[0] * (not self._scenario.start_on)})]
        return [(time_ns or 0, 0.0, until_ns) for time_ns, until_ns in itertools.pairwise([*times_ns, None])]

    def _dynamic_timeline(self) -> Timeline:
        ride = RideThrough(self.rules, self._dynamic.sites, self.machines.nominal_hz, len(self.fleet.units))
        return self._new_timeline(self._dynamic, self.rules, ride)

    def begin_offers(self) -> None:
        """Once the controller is known."""
        scenario, fleet = self._scenario, self.fleet
        if scenario.source:
            span_kva = 0.0, fleet.capacity([True] * len(fleet.units))[0]
        else:
            span_kva = 0.0, math.inf if self._metered else self._schedule.highest_kva
        self._limits = Offer(scenario, self._model, self.bidding, self.header, span_kva, self.network_aware)

    def events(self) -> Iterator[Event]:
        fleet = self.fleet
        self.begin_offers()
        self._start_switches()
        for time_ns, capacity_kva, until_ns in self._events_in_time():
            event = Event(time_ns, capacity_kva, 0.0, self.bidding.next(time_ns / 1e9), until_ns)
            on = self._on = fleet.after(self.machines.on, time_ns)
            yield self.offer(replace(event, story=fleet.describe(time_ns)), on)
            # A unit that trips, or a relay that opens, is a new event for the controller.
            while (told := self._dynamic.news) and (until_ns is None or self._reached_ns < until_ns):
                on = self._on = self.machines.on
                tripped = bool(self._dynamic.left)
                event = replace(event, time_ns=self._reached_ns, capacity_kva=capacity_kva * any(on))
                yield self.offer(
                    replace(event, story=", ".join(told), cascade=tripped, relayed=not tripped), on
                )

    def offer(self, event: Event, on: list[bool]) -> Event:
        """The event with the capacities and reserves that these units on line would give it."""
        if self._scenario.source:
            capacity_kva, capacity_kw = self.fleet.capacity(on)
        else:
            unit = self.fleet.units[0]
            capacity_kva, capacity_kw = event.capacity_kva, event.capacity_kva * unit.limit_kw / unit.kva
        units = self._dynamic.units._replace(ceased=frozenset())
        supply = self._local.supply(
            units, event.time_ns, event.until_ns or self._timeline.last_until_ns(event.time_ns)
        )
        event = replace(event, capacity_kva=capacity_kva, capacity_kw=capacity_kw)
        return self._limits(replace(event, locked_out=self._dynamic.locked_out(event)), supply)

    def contingencies(self, event: Event, load: Load, at_start: bool) -> Sequence[Event]:
        """The loss of each unit on line. With more unlike units than tables, each shares that of a larger loss."""
        if not self._scenario.source:
            return super().contingencies(event, load, at_start)
        on = self.machines.on if at_start else self._on
        left = [[live and k != lost for k, live in enumerate(on)] for lost in np.flatnonzero(on)]
        unlike = [
            others for _, others in sorted({self.fleet.capacity(others): others for others in left}.items())
        ]
        return [self.offer(event, others) for others in unlike[:: math.ceil(len(unlike) / MAX_TABLES) or 1]]

    def _with_reserve(self, event: Event) -> Event:
        return self.offer(event, self._on)

    def observe(self, event: Event, load: Load, delay_ns: int | None, switch_ns: int) -> Observation:
        dynamic, timeline, rests = self._dynamic, self._timeline, list[Observation]()
        if delay_ns is not None:
            timeline.order(event.time_ns + delay_ns, load)
        if dynamic.picking_up and event.time_ns == self.fleet.first_loss_ns:
            self.header.inconclusive.setdefault(
                "trip",
                f"the first unit is lost at {event.time_ns / 1e9:g} s, while the load is still being picked up in "
                "stages; set start_on, or trip it later",
            )

        def watch(carried: Load, snapshot: Snapshot) -> None:
            if carried.served is load.served:
                rests[:] = [judged(snapshot, *rests)]

        dynamic.watcher = watch
        try:
            self._reached_ns = timeline.play(event, interrupted=lambda: bool(dynamic.news))
            if not (rests or dynamic.news):
                rests.append(judged(self._foresee(event, load)))
            seen = rests[0] if rests else Observation(solved=True)
        except Unsolved as error:
            seen, dynamic.left, dynamic.opened = Observation(solved=False, cause=str(error)), [], []
        dynamic.watcher, seen.lost_generation = None, dynamic.lost
        if seen.black:
            for check in ("frequency", "rating"):
                self.header.untested.setdefault(check, "the island went black before it settled")
        ride = timeline.ride.finish()
        if ride and (ride.element or seen.solved):
            seen.ride = ride
        if event.until_ns is None and seen.solved and not (dynamic.news or dynamic.at_rest):
            self.header.inconclusive.setdefault("trip", "the island was still moving when the run ended")
        if seen.solved:
            self._drain_batteries(seen.source_kw, self._reached_ns - event.time_ns)
        return seen

    def _drain_batteries(self, source_kw: float, duration_ns: int) -> None:
        """A `[[source]]` that stands for a battery is taken to give all that it can."""
        scenario, feeder = self._scenario, self._model.feeder
        if not scenario.source:
            self._drain(feeder.forming_unit, source_kw, duration_ns)
        for unit in self.fleet.units:
            if unit.element:
                battery = feeder.units[feeder.taken[scenario.taken.index(unit.element)]]
                self._drain(battery, min(source_kw, unit.limit_kw), duration_ns, rated=True)

    def _foresee(self, event: Event, load: Load) -> Snapshot:
        """The next event came before the island had settled."""
        key = (
            event.capacity_kva,
            self.machines.on,
            self.machines.supply,
            load.p_kw.tobytes(),
            load.q_kvar.tobytes(),
        )
        if self._foreseen is None or self._foreseen[0] != key or event.story:
            snapshot, settles = self._dynamic.foresee(load, self._reached_ns)
            if not settles:
                why = f"the island does not settle after the event at {event.time_ns / 1e9:g} s"
                for check in ("voltage", "frequency"):
                    self.header.inconclusive.setdefault(check, why)
            self._foreseen = key, snapshot
        return self._foreseen[1]

    def carries(self, event: Event, load: Load, without: Load) -> bool | None:
        """Once a unit has tripped, the island for which the decision was made is gone."""
        return super().carries(event, load, without) if self.machines.on == self._on else None

    def _try(self, event: Event, load: Load) -> Trial | None:
        """Units share by their droops, so their sum can fit while one of them does not."""
        try:
            snapshot, settles = self._dynamic.foresee(load, self._reached_ns)
        except Unsolved:
            return None
        seen = judged(snapshot)
        share = max([seen.source_kw / event.capacity_kw, *(unit.share for unit in seen.outputs)])
        return Trial(share, seen.absorbed_kw, snapshot.state, seen.loading) if settles else None

    def close(self, broken: bool) -> None:
        if self._dynamic.staged:
            self.header.notes.append(
                f"load was restored in stages {self._scenario.pickup_s:g} s apart, as a sequencer would; "
                "pickup_s = 0 closes all at once"
            )
        super().close(broken)

    def budgets(self, record: Record) -> Iterator[Budget]:
        self._dynamic.restore(self._dynamic_start)
        self._dynamic.hurried = True
        # A unit that has tripped stays off, so later decisions were made for an island that a what-if does not have.
        steps = Steps(record, until_cascade=bool(self._scenario.source))
        yield from Budgets(self._dynamic_timeline(), steps, alone=True, edge=self.kept)
        for iteration in steps.left_out:
            yield Budget(iteration, iteration, math.nan, "")
