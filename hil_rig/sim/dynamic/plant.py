"""The dynamic island as the plant."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np
from msgspec.structs import replace

from bridge.messages import MAX_TABLES
from dss_models.diagnostics import inconclusive, note, untested, warning
from hil_rig.judge.plant import Observation
from hil_rig.protection.battery import Battery
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.scenario.settings import Scenario
from hil_rig.sim.dynamic.announcing import announced
from hil_rig.sim.dynamic.assembly import dynamic_island
from hil_rig.sim.dynamic.capacity import AvailableCapacity
from hil_rig.sim.dynamic.grid_breaker import transition_notes
from hil_rig.sim.dynamic.island import observation
from hil_rig.sim.dynamic.sharing import sharing_advice
from hil_rig.sim.island import SettledStates, Unsolved
from hil_rig.sim.island_plant import IslandPlant, TriedLoad
from hil_rig.sim.site import Site

_NOTICEABLE_HZ = 0.1


class DynamicPlant(IslandPlant):
    """The feeder on generating units."""

    def __init__(self, scenario: Scenario, site: Site | None = None) -> None:
        # Real switches close when they are told, so nothing may be counted on to stage them.
        # A controller that watches is the sequencer itself.
        self.island = island = dynamic_island(
            scenario, staged=not (scenario.modbus or scenario.scan), site=site
        )
        self.scenario = scenario
        super().__init__(island, hardware=site is None)
        self.machines, self.fleet, self.rules = island.machines, island.machines.fleet, island.rules
        self.band_hz = self.rules.band_hz(self.machines.nominal_hz)
        # The units on line as of the latest event.
        self._on = self.machines.on
        self._foreseen: tuple[object, Observation] | None = None
        # The least and the most settled frequency of a day's run, while only droop has held it.
        self._drooped_hz = math.inf, -math.inf

    def begin_offers(self) -> None:
        scenario, fleet = self._scenario, self.fleet
        if scenario.source:
            span_kva = 0.0, fleet.capacity([True] * len(fleet.units))[0]
        else:
            span_kva = 0.0, math.inf if self._metered else self.site.schedule.highest_kva
        self._available = AvailableCapacity(
            scenario,
            self._model,
            self.bidding,
            self.header,
            span_kva,
            self.network_aware,
            self.site.switching,
        )

    def with_units(self, scenario: Scenario) -> "DynamicPlant":
        """A plant for what-ifs on the same site, whose scenario differs only in the figures of its units."""
        plant = DynamicPlant(scenario, self.site)
        plant.network_aware, plant._available = self.network_aware, self._available
        plant.run_up(what_if=True)
        return plant

    def announce(self, event: Event) -> Event:
        island, due = self.island, self.timetable.at(event.time_ns, 0.0)
        stranded = island.feeding.stranded
        running = self.fleet.after(
            [on or k in stranded for k, on in enumerate(island.counted_on)], event.time_ns
        )
        self._announce_feeding(
            event, np.flatnonzero(running if self._scenario.source else event.capacity_kva).tolist()
        )
        self._on, story = announced(island, due, running, self._feeding.stranded)
        return self._rated(replace(event, story=story), self._on)

    def follow_up(self, event: Event) -> Event | None:
        island, now_ns = self.island, self.simulator.now_ns
        if not island.has_news() or (event.until_ns is not None and now_ns >= event.until_ns):
            return None
        self._on = island.counted_on
        return replace(
            self.brought_up_to(event, now_ns),
            story=", ".join(
                island.tripped + island.shut_down + island.shed + island.transferred + island.reviews
            ),
            cascade=bool(island.tripped),
            relayed=bool(island.shed) and not (island.tripped or island.shut_down),
        )

    def brought_up_to(self, event: Event, now_ns: int) -> Event:
        news, on = super().brought_up_to(event, now_ns), self.island.counted_on
        return self._rated(news if any(on) else replace(news, capacity_kva=0.0), on)

    def conditions(self, event: Event) -> Hashable:
        return super().conditions(event), tuple(self._on)

    def offer(self, event: Event, on: list[bool]) -> Event:
        """The event with the capacities and reserves that these units on line would give it."""
        return self._available(self._rated(self.net_of_der(event), on), self._least_der(event))

    def _rated(self, event: Event, on: list[bool]) -> Event:
        if self._scenario.source:
            capacity_kva, capacity_kw = self.fleet.capacity(on)
        elif self._feeding.stranded:
            capacity_kva = capacity_kw = 0.0
        else:
            unit = self.fleet.units[0]
            capacity_kva, capacity_kw = event.capacity_kva, event.capacity_kva * unit.limit_kw / unit.kva
        locked_out = None if self.island.releases(capacity_kva) else self.island.locked_out()
        event = replace(event, capacity_kva=capacity_kva, capacity_kw=capacity_kw, locked_out=locked_out)
        return self.site.switching.told(event, self._feeding)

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

    def with_reserve(self, event: Event) -> Event:
        return self.offer(event, self._on)

    def _watch(self, event: Event, load: Load) -> SettledStates:
        return SettledStates(load.served, Observation(solved=True))

    def _foresee(self, event: Event, load: Load) -> Observation:
        machines = self.machines
        key = (
            event.capacity_kva,
            machines.on,
            machines.supply,
            load.p_kw.tobytes(),
            load.q_kvar.tobytes(),
            machines.feeding,
            self.site.switching.opened(load.served),
        )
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
        seen.advice = sharing_advice(self.fleet.units, seen, self.band_hz)
        if seen.transition:
            self.header.report(*transition_notes(seen.transition, event.time_ns))
        held = any(
            unit.isochronous or unit.is_grid for unit in itertools.compress(self.fleet.units, self._on)
        )
        if self.bidding.shapes and seen.frequency_hz and not held:
            both_hz = zip(self._drooped_hz, seen.frequency_hz, strict=True)
            self._drooped_hz = min(next(both_hz)), max(next(both_hz))
        if seen.black and self.meant_dead(event.time_ns):  # It has no voltage to judge.
            seen.v_min_pu = seen.v_max_pu = math.nan
            seen.bus_v_min_pu = seen.bus_v_max_pu = None
        elif seen.black:
            why = "the island went black before it settled"
            self.header.report(*(untested("black", check, why) for check in ("frequency", "rating")))
        if event.until_ns is None and not (island.has_news() or island.at_rest):
            self.header.report(
                inconclusive("still-moving", "trip", "the island was still moving when the run ended")
            )
        if not scenario.source:
            self._drain(
                feeder.forming_unit, seen.source_kw, seen.source_kvar, self.simulator.now_ns - event.time_ns
            )
        kvar = {output.name: output.kvar for output in seen.outputs}
        for unit in self.fleet.units:
            if unit.element and unit.name in kvar:
                self._drain(self.site.element_of(unit.element), 0.0, kvar[unit.name], 0)
        for relay in island.relays:
            if isinstance(relay, Battery) and relay.overcharged:
                why = f"{island.units[relay.unit]} had to take in power with its battery full"
                self.header.report(inconclusive("battery-full", "capacity", why))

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
        low_hz, high_hz = self._drooped_hz
        if max(self.header.nominal_hz - low_hz, high_hz - self.header.nominal_hz) > _NOTICEABLE_HZ:
            why = (
                f"there is no secondary control, so as the load moved, droop let the settled frequency range from "
                f"{low_hz:.2f} to {high_hz:.2f} Hz; if the site has one, give the units isochronous = true"
            )
            self.header.report(warning("droop-over-the-day", why))
        if self.island.staged:
            how = (
                f"load was restored in stages {self._scenario.pickup_s:g} s apart, as a sequencer would; "
                "pickup_s = 0 closes all at once"
            )
            self.header.report(note("staged-pick-up", how))
        super().close(broken)
