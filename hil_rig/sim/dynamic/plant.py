"""The dynamic island as the plant."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from bridge.messages import MAX_TABLES
from dss_models.diagnostics import inconclusive, note, untested
from hil_rig.judge.plant import Observation
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic.assembly import dynamic_island
from hil_rig.sim.dynamic.capacity import AvailableCapacity
from hil_rig.sim.dynamic.island import observation
from hil_rig.sim.island import SettledStates, Unsolved
from hil_rig.sim.island_plant import IslandPlant, TriedLoad


class DynamicPlant(IslandPlant):
    """The feeder on generating units."""

    def __init__(self, scenario: Scenario) -> None:
        # Real switches close when they are told, so nothing may be counted on to stage them.
        self.island = island = dynamic_island(scenario, staged=not scenario.modbus)
        super().__init__(island)
        self.machines, self.fleet, self.rules = island.machines, island.machines.fleet, island.rules
        self.band_hz = self.rules.band_hz(self.machines.nominal_hz)
        # The units on line as of the latest event.
        self._on = self.machines.on
        self._foreseen: tuple[object, Observation] | None = None

    def begin_offers(self) -> None:
        scenario, fleet = self._scenario, self.fleet
        if scenario.source:
            span_kva = 0.0, fleet.capacity([True] * len(fleet.units))[0]
        else:
            span_kva = 0.0, math.inf if self._metered else self.site.schedule.highest_kva
        self._available = AvailableCapacity(
            scenario, self._model, self.bidding, self.header, span_kva, self.network_aware
        )

    def announce(self, event: Event) -> Event:
        self._on = self.fleet.after(self.machines.on, event.time_ns)
        return self._with_reserve(replace(event, story=self.fleet.describe(event.time_ns)))

    def follow_up(self, event: Event) -> Event | None:
        island, now_ns = self.island, self.simulator.now_ns
        if not island.has_news() or (event.until_ns is not None and now_ns >= event.until_ns):
            return None
        self._on = self.machines.on
        return self._with_reserve(
            Event(
                now_ns, event.capacity_kva if any(self._on) else 0.0, 0.0, event.bids, event.until_ns,
                story=", ".join(island.tripped + island.shed), cascade=bool(island.tripped), relayed=not island.tripped,
            )
        )  # fmt: skip

    def offer(self, event: Event, on: list[bool]) -> Event:
        """The event with the capacities and reserves that these units on line would give it."""
        if self._scenario.source:
            capacity_kva, capacity_kw = self.fleet.capacity(on)
        else:
            unit = self.fleet.units[0]
            capacity_kva, capacity_kw = event.capacity_kva, event.capacity_kva * unit.limit_kw / unit.kva
        locked_out = self.island.locked_out(capacity_kva)
        event = replace(event, capacity_kva=capacity_kva, capacity_kw=capacity_kw, locked_out=locked_out)
        return self._available(event, self._least_der(event))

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

    def _watch(self, event: Event, load: Load) -> SettledStates:
        if self.island.picking_up and event.time_ns == self.fleet.first_loss_ns:
            why = (
                f"the first unit is lost at {event.time_ns / 1e9:g} s, while the load is still being picked up in "
                "stages; set start_on, or trip it later"
            )
            self.header.report(inconclusive("loss-during-pick-up", "trip", why))
        return SettledStates(load.served, Observation(solved=True))

    def _foresee(self, event: Event, load: Load) -> Observation:
        machines = self.machines
        key = event.capacity_kva, machines.on, machines.supply, load.p_kw.tobytes(), load.q_kvar.tobytes()
        if self._foreseen is None or self._foreseen[0] != key or event.story:
            snapshot, settles = self.island.foresee(load, self.simulator.now_ns)
            if not settles:
                why = f"the island does not settle after the event at {event.time_ns / 1e9:g} s"
                self.header.report(
                    *(inconclusive("never-settles", check, why) for check in ("voltage", "frequency"))
                )
            self._foreseen = key, observation(snapshot)
        return self._foreseen[1]

    def _conclude(self, event: Event, seen: Observation) -> None:
        island, scenario, feeder = self.island, self._scenario, self._model.feeder
        if not seen.solved:
            return
        if seen.black:
            why = "the island went black before it settled"
            self.header.report(*(untested("black", check, why) for check in ("frequency", "rating")))
        if event.until_ns is None and not (island.has_news() or island.at_rest):
            self.header.report(
                inconclusive("still-moving", "trip", "the island was still moving when the run ended")
            )
        # A `[[source]]` that stands for a battery is taken to give all that it can.
        duration_ns = self.simulator.now_ns - event.time_ns
        if not scenario.source:
            self._drain(feeder.forming_unit, seen.source_kw, seen.source_kvar, duration_ns)
        for unit in self.fleet.units:
            if unit.element:
                battery = feeder.units[feeder.taken[scenario.taken.index(unit.element)]]
                kvar = sum(output.kvar for output in seen.outputs if output.name == unit.name)
                self._drain(battery, min(seen.source_kw, unit.limit_kw), kvar, duration_ns, rated=True)

    def carries(self, event: Event, load: Load, without: Load) -> bool | None:
        """Once a unit has tripped, the island for which the decision was made is gone."""
        return super().carries(event, load, without) if self.machines.on == self._on else None

    def _try(self, event: Event, load: Load) -> TriedLoad | None:
        """Units share by their droops, so their sum can fit while one of them does not."""
        try:
            snapshot, settles = self.island.foresee(load, self.simulator.now_ns)
        except Unsolved:
            return None
        seen = observation(snapshot)
        share = max([seen.source_kw / event.capacity_kw, *(unit.share for unit in seen.outputs)])
        return TriedLoad(share, seen) if settles else None

    def close(self, broken: bool) -> None:
        if self.island.staged:
            how = (
                f"load was restored in stages {self._scenario.pickup_s:g} s apart, as a sequencer would; "
                "pickup_s = 0 closes all at once"
            )
            self.header.report(note("staged-pick-up", how))
        super().close(broken)
