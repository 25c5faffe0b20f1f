"""The dynamic island: generating units stepped in time over the network, under their relays."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bridge import BidSet
from dss_models import ModelError
from dss_models.elements.controls import Move, Positions
from dss_models.engine import ROOT_3
from hil_rig.arrays import Flags, Floats
from hil_rig.compliance import Rules
from hil_rig.errors import InputError
from hil_rig.judge.plant import GridTransition, Observation
from hil_rig.judge.ride_through import RideThrough
from hil_rig.models.coupling import Diverged
from hil_rig.protection.relay import (
    Measurements,
    Range,
    Relay,
    ShedLoads,
    ShutDown,
    Supervision,
    TripGenerator,
)
from hil_rig.record.schema import Bus
from hil_rig.scenario.element_events import Feeding
from hil_rig.scenario.load import Load, load_of
from hil_rig.scenario.sources import GRID
from hil_rig.sim.control_timers import ControlTimers
from hil_rig.sim.der import Der, DerState
from hil_rig.sim.dynamic.drift import drift, shed_slowly
from hil_rig.sim.dynamic.grid_breaker import GridBreaker, Task
from hil_rig.sim.dynamic.machines import Machines, Snapshot
from hil_rig.sim.dynamic.pick_up import PickUp
from hil_rig.sim.island import Disturbance, Island, Metering, Unsolved
from hil_rig.sim.site import Site

# While the units move, the regulators are looked at this often, and in a sag the DER.
_CONTROLS_EVERY_NS, _CEASING_EVERY_NS = 500_000_000, 10_000_000
# Looking ahead for a settled state ends after this much motion or this much time, or in a collapse.
_FORESEEN_MOTION_NS, _FORESEEN_NS, _COLLAPSED_PU = 300 * 10**9, 1200 * 10**9, 0.1
# Of a rating: how far from its steady state an island that has come to rest may still be.
_TOLERANCE = 1e-4
# Of a unit's rating: the least step of load that puts its ride-through to the test.
_STRAINING_STEP_PU = 0.05
# An isochronous unit has its share after this many of its time constants.
_RESETS_TO_SHARE = 3
# Set points that put the speed this high have room for a block of load. Pick-up that waits looks this often.
_ROOM_PU, _PICK_UP_EVERY_NS = 1.005, 250_000_000


class _Memory(NamedTuple):
    pick_up: PickUp
    load: Load
    controls: ControlTimers
    der: DerState
    # The loads that relays hold off.
    locked_out: Flags | None = None
    # When the regulators are next looked at, if anything is moving.
    look_ns: int = 0
    # When the units that have returned will have taken their load.
    loaded_ns: int = 0


class Dynamic(Island):
    """The dynamic island. A unit that trips leaves the network.

    `hurried` is for a what-if that only asks whether anything trips: once the units are calm and far from every
    limit, it takes them to be at rest.
    """

    def __init__(
        self, site: Site, rules: Rules, machines: Machines, der: Der, relays: Sequence[Relay], pickup_s: float,
        grid: GridBreaker | None = None, meant_outages_ns: Sequence[range] = (),
    ) -> None:  # fmt: skip
        self.grid, self._meant_outages_ns, self._now_ns = grid, meant_outages_ns, 0
        self.machines, self._integrator, self.der = machines, machines.integrator, der
        self.units = machines.fleet.names
        self.sites = [*self.units, *machines.local_buses]
        super().__init__(
            site,
            rules,
            RideThrough(rules, self.sites, machines.nominal_hz, len(self.units)),
            machines.nominal_hz,
        )
        self.relays += relays
        if self.limits:
            self.limits.meant_outages_ns = meant_outages_ns
        self.buses = [
            Bus(bus.name, bus.base_v * ROOT_3 / 1000, bus.distance_km, *(bus.xy or ()))
            for bus in machines.buses
        ]
        # A last site, if there is one, spans all the judged buses.
        self._columns = dict(self._integrator.columns)
        for name in ("v_min_pu", "v_max_pu"):
            start, stop = self._columns[name].start, self._columns[name].stop
            self._columns[name] = slice(start, start + len(self.sites))
            self._columns[f"bus_{name}"] = slice(start + len(self.sites), stop)
        self._interval_ns = round(pickup_s * 1e9)
        self.hurried = False
        # Whether any load has had to wait for its stage.
        self.staged = False
        start = machines.load
        self._memory = _Memory(
            PickUp(start.served, start.served), start, ControlTimers(machines.positions), der.start
        )
        # Worked out once for each state of rest.
        self._resting: Floats | None = None
        self._rest: Observation | None = None
        # Each unit's power just before a loss, until the next sample shows its step.
        self._before_loss_pu: Floats | None = None

    @property
    def at_rest(self) -> bool:
        return self._settled and not any(relay.timing for relay in self.relays)

    @property
    def only_hunts(self) -> bool:
        return self.hurried and not (
            self._waiting or self.ride.relay.running or any(relay.timing for relay in self.relays)
        )

    @property
    def _settled(self) -> bool:
        return self._still and not self._waiting

    @property
    def _waiting(self) -> bool:
        memory = self._memory
        return bool(memory.pick_up.waiting or memory.controls.waiting or (self.grid and self.grid.busy))

    @property
    def counted_on(self) -> list[bool]:
        """The units on line, less a grid that is being unloaded."""
        on = self.machines.on
        if self.grid and self.grid.task is Task.UNLOAD:
            on[self.grid.unit] = False
        return on

    @property
    def _still(self) -> bool:
        return self._integrator.steady or self._black

    @property
    def _black(self) -> bool:
        return not len(self._integrator.on)

    @property
    def _kva(self) -> Floats:
        """Each unit's rating, or 0 off line."""
        return self._integrator.kva * self._integrator.online

    @property
    def picking_up(self) -> bool:
        return self._memory.pick_up.waiting

    @property
    def der_state(self) -> DerState:
        return self._memory.der

    @property
    def feeding(self) -> Feeding:
        return self.machines.feeding

    def resolution_ns(self, delay_ns: int) -> int:
        return max(delay_ns // 500, 250_000)

    def save(self) -> Any:
        return self._memory, self.machines.save(), self.grid and self.grid.state

    def restore(self, saved: Any) -> None:
        self._memory, self._resting, self._before_loss_pu = saved[0], None, None
        self.machines.restore(saved[1])
        if self.grid:
            self.grid.state = saved[2]

    def locked_out(self) -> Flags | None:
        return self._memory.locked_out

    def releases(self, capacity_kva: float) -> bool:
        """Whether units of this rating would release the loads that relays hold off."""
        return capacity_kva > math.fsum(self._kva)

    def disturb(self, disturbances: Sequence[Disturbance], now_ns: int) -> None:
        before_kva, before_der, self._now_ns = self._kva, self._der_off(), now_ns
        with self._solving(now_ns):
            before_pu = None if self.hurried else self.present()["p_pu"][0]
            super().disturb(disturbances, now_ns)
            if self.site.switching.events.names:
                self._follow_feeding()
        lost = (self._kva < before_kva).any() or self._der_off() - before_der
        self._before_loss_pu = before_pu if lost else None
        if self._black and self._meant_dead(now_ns):
            # Nothing rides through it, and no DER comes back by itself.
            off = frozenset(range(len(self.site.model.der.names)))
            self._before_loss_pu = None
            self._remember(der=self.der_state._replace(tripped=off))
        self._admit(before_kva, now_ns)

    def _meant_dead(self, now_ns: int) -> bool:
        return any(now_ns in outage for outage in self._meant_outages_ns)

    def _admit(self, before_kva: Floats, now_ns: int) -> None:
        """Allow for the sources that have come on line since the units had these ratings."""
        memory, integrator = self._memory, self._integrator
        if math.fsum(self._kva) > math.fsum(before_kva):
            self._remember(locked_out=None)
            for relay in self.relays:
                relay.reset()
        returned = np.flatnonzero(integrator.online & (before_kva == 0)).tolist()
        if returned and not before_kva.any():
            # The sequencer has opened every load of the dead bus.
            pick_up = PickUp(np.zeros_like(memory.pick_up.wanted), memory.pick_up.wanted)
            self._remember(pick_up=pick_up, loaded_ns=0)
        elif returned:
            units, ramping_s = self.machines.fleet.units, integrator.ramping_s()
            loading_s = max(
                _RESETS_TO_SHARE * units[k].reset_s if units[k].isochronous else ramping_s[k]
                for k in returned
            )
            self._remember(loaded_ns=max(memory.loaded_ns, now_ns + round(loading_s * 1e9)))

    def set_capacity(self, kva: float) -> None:
        if 0 < kva != self._integrator.kva[0]:
            self._integrator.resize(0, kva)
        self.switch(self.units[0], kva > 0)

    def switch(self, name: str, closed: bool) -> None:
        if self.der.number(name) is not None:
            return self._remember(der=self.der.switched(self.der_state, name, closed))
        if self.site.switching.events.names and self._noted(name, closed):
            return None
        unit = self._unit(name)
        if self.grid and unit == self.grid.unit:
            if closed:
                self.grid.begin(Task.AWAIT_SYNCHRONISM, self._now_ns)
            else:
                self.grid.open(self._now_ns)
        elif closed != self._integrator.online[unit]:
            (self._integrator.connect if closed else self._integrator.disconnect)(unit)
        elif self.grid and closed:
            self.grid.hand_over(unit, leaves=False)
        self._resting = None

    def synchronise(self, leaving: Sequence[str]) -> None:
        assert self.grid
        if self.site.switching.events.names and self._noted(GRID, closed=True):
            return
        self.grid.begin(Task.SYNCHRONISE, self._now_ns)
        for name in leaving:
            if self.grid.closed:
                self.switch(name, closed=False)
            else:
                self.grid.hand_over(self._unit(name), leaves=True)
        self._resting = None

    def unload_grid(self) -> None:
        assert self.grid
        if not (self.site.switching.events.names and self._noted(GRID, closed=False)):
            self.grid.begin(Task.UNLOAD, self._now_ns)

    def take_transition(self) -> GridTransition | None:
        return self.grid.take() if self.grid else None

    def _noted(self, name: str, closed: bool) -> bool:
        """Whether this is an element, or a unit with no way to the island. They wait for `_follow_feeding`."""
        events, feeding = self.site.switching.events, self.feeding
        if name in events.names:
            self.machines.feeding = feeding._replace(switched=events.switch(feeding.switched, name, closed))
        elif events.source_buses[unit := self._unit(name)] not in feeding.origins:
            stranded = feeding.stranded | {unit} if closed else feeding.stranded - {unit}
            self.machines.feeding = feeding._replace(stranded=stranded)
        else:
            return False
        return True

    def _follow_feeding(self) -> None:
        """A unit that is cut off from the island leaves it and keeps running, and returns when it has a way again."""
        waiting, online = self.feeding.stranded, self._integrator.on.tolist()
        grid = self.grid
        if grid and grid.task and not grid.closed:
            online.append(grid.unit)
        feeding = self.site.switching.after(self.feeding, (), [*online, *waiting])
        for unit in sorted(feeding.stranded.intersection(online), reverse=True):
            if grid and unit == grid.unit:
                grid.open(self._now_ns)
            else:
                self._integrator.disconnect(unit)
        self.machines.feed(feeding)
        self.set_load(self._memory.load)
        self._resting = None
        returning = waiting - feeding.stranded
        if grid and grid.unit in returning:
            self.synchronise(())
        for unit in sorted(returning):
            self.switch(self.units[unit], closed=True)

    def _der_off(self) -> frozenset[int]:
        """Those that have tripped, or have no supply."""
        if not (out := self.machines.outage.out):
            return self.der_state.tripped
        return self.der_state.tripped | {n for n, name in enumerate(self.site.model.der.names) if name in out}

    def set_power(self, name: str, kw: float) -> None:
        self._integrator.set_point(self._unit(name), kw)
        if self.grid:
            self.grid.set_points_moved()

    def name_of(self, name: str) -> str:
        """A unit's or an element's, as it was given."""
        if name in self.site.switching.events.names:
            return name
        der = self.der.number(name)
        return self.units[self._unit(name)] if der is None else self.site.model.der.names[der]

    def _unit(self, name: str) -> int:
        for unit, known in enumerate(self.units):
            if known.casefold() == name.casefold():
                return unit
        raise InputError(f'"{name}" is not one of {", ".join(self.units)}')

    def set_load(self, load: Load) -> None:
        memory, load = self._memory, self.site.switching.supplied(self.feeding, load)
        if (off := memory.locked_out) is not None and load.served[off].any():
            load = load_of(load.bids, load.served * ~off)
        self._remember(pick_up=memory.pick_up._replace(wanted=load.served), load=load)

    def drift(self, load: Load, now_ns: int, controls: bool) -> None:
        self.set_load(load)
        if self._black or not self._still:
            return
        machines, memory, self._resting = self.machines, self._memory, None
        closed, supply = load_of(load.bids, memory.pick_up.closed), self.der.output(self.der_state, now_ns)

        def moves_at(positions: Positions) -> dict[int, Move]:
            machines.place(positions, machines.supply)
            drift(machines, closed, supply, self._calm(now_ns))
            return machines.moves() if controls and machines.has_controls else {}

        with self._solving(now_ns):
            self._remember(controls=memory.controls.kept_up(moves_at, now_ns))

    def spread_shedding(self, bids: BidSet, excess_kva: float, now_ns: int) -> None:
        if self._still and not self._black:
            self._resting = None
            shed_slowly(self.machines, self._memory.load.served, bids, excess_kva, self._calm(now_ns))

    def _calm(self, now_ns: int) -> Floats | None:
        return (
            self._band([relay.supervision(now_ns).normal for relay in self.relays]) if self.hurried else None
        )

    def advance(self, now_ns: int, until_ns: int, protected: bool = True) -> int:
        """Unless it is `protected`, nothing trips."""
        with self._solving(now_ns):
            times_ns, samples = self._move(now_ns, self._prepare(now_ns, until_ns) - now_ns, protected)
            passed_ns = int(times_ns[-1])
            if self.der:
                storage_kw = () if self._black else self.machines.storage_kw
                self._remember(der=self.der.after(self.der_state, now_ns, storage_kw, passed_ns))
            if protected and self.meter and passed_ns:
                kw = (
                    np.trapezoid(samples[:, self._integrator.columns["p_pu"]] @ self._kva, times_ns)
                    / passed_ns
                )
                self.meter.add(now_ns, passed_ns, self.machines.load, float(kw), self._black)
            if protected:
                self._protect(self._measured(now_ns + times_ns, samples))
            if self.grid and self.grid.task:
                before_kva = self._kva
                if news := self.grid.scan(now_ns + passed_ns, bool(self._memory.controls.waiting)):
                    self.transferred, self._resting = [*self.transferred, news], None
                    self._admit(before_kva, now_ns + passed_ns)
        return now_ns + passed_ns

    def foresee(self, load: Load, now_ns: int) -> tuple[Snapshot, bool]:
        """Where the island would settle from here with this load if nothing tripped, and whether it does."""
        saved, settled, self.settled = self.save(), self.settled, None
        end_ns, moving_ns, transferred = now_ns + _FORESEEN_NS, 0, self.transferred
        try:
            self.set_load(load)
            while now_ns < end_ns and moving_ns < _FORESEEN_MOTION_NS:
                with self._solving(now_ns):
                    self._prepare(now_ns, end_ns)
                    if self._settled or self._collapsed():
                        return self.machines.snapshot(self._sample()), True
                if self._still:
                    now_ns = self.advance(now_ns, end_ns, protected=False)
                else:
                    before_ns = now_ns
                    now_ns = self.advance(now_ns, min(now_ns + 10**9 // 2, end_ns), protected=False)
                    moving_ns += now_ns - before_ns
            with self._solving(now_ns):
                return self.machines.snapshot(self._sample()), False
        finally:
            self.restore(saved)
            self.settled, self.transferred = settled, transferred

    def present(self, now_ns: int = 0) -> Measurements:
        """The one sample of this instant."""
        return self._measured(np.array([now_ns]), self._sample()[None])

    def state_of_rest(self, now_ns: int) -> tuple[object, ...] | None:
        if self._resting is None or not self._still:
            return None
        return self._resting.tobytes(), self.machines.load

    def metering(self, now_ns: int) -> Metering:
        with self._solving(now_ns):
            state, outputs, *_ = self.machines.snapshot(self._sample(), rated=False)
        load = self.machines.load
        point_kva = (
            np.zeros(len(load.p_kw), np.complex128)
            if self._black
            else self.machines.network.solver.point_kva()
        )
        return Metering(state, outputs, load, point_kva)

    def _collapsed(self) -> bool:
        return bool(np.abs(self.present()["f_pu"][0, self._integrator.on] - 1).max(initial=0) > _COLLAPSED_PU)

    def _sample(self) -> Floats:
        return np.zeros(self._integrator.width) if self._black else self._integrator.now()

    def _measured(self, times_ns: NDArray[np.int64], samples: Floats) -> Measurements:
        return Measurements(times_ns, samples, self._columns, self._kva, self._connected())

    def _connected(self) -> Flags:
        connected = np.zeros(len(self.sites), np.bool_)
        connected[: len(self.units)] = self._integrator.online & ~self._integrator.is_grid
        if self.der and not self._black:
            connected[list(self.der.sites(self.der_state._replace(tripped=self._der_off())).values())] = True
        return connected

    def _remember(self, **changes: Any) -> None:
        self._memory = self._memory._replace(**changes)

    def _prepare(self, now_ns: int, until_ns: int) -> int:
        """Make every switching that is due. Returns how far the island can go before the next."""
        machines, memory = self.machines, self._memory
        pick_up, load, black = memory.pick_up, memory.load, self._black
        if pick_up.waiting:
            if (
                pick_up.ready_ns <= now_ns < memory.loaded_ns
                and not black
                and self._integrator.speed_pu() < _ROOM_PU
            ):
                pick_up = pick_up._replace(ready_ns=min(now_ns + _PICK_UP_EVERY_NS, memory.loaded_ns))
            pick_up = pick_up.staged(
                load.bids, now_ns, math.inf if black else machines.block_kw, self._interval_ns
            )
        self.staged |= pick_up.waiting
        machines.set_load(load_of(load.bids, pick_up.closed) if pick_up.waiting else load)
        controls, look_ns = memory.controls.at(now_ns), memory.look_ns
        machines.place(controls.positions, machines.supply)
        limit_ns = min(until_ns, pick_up.ready_ns if pick_up.waiting else math.inf)
        if self.der and not black:

            def solve(der_state: DerState) -> Sequence[float]:
                machines.place(machines.positions, self.der.output(der_state, now_ns))
                return list(self._sample()[self._integrator.columns["v_min_pu"]])

            self._remember(der=self.der.cease_and_return(self.der_state, solve))
            limit_ns = min(limit_ns, now_ns + self.der.steady_ns(self.der_state, now_ns, machines.storage_kw))
        if self.grid:
            self.grid.trim(now_ns)
            limit_ns = min(limit_ns, max(self.grid.due_ns, now_ns + 1))
        if not self._still:
            self._resting = None
        if black:
            controls = controls.wanting({}, now_ns)
        elif machines.has_controls:
            if self._resting is None and (
                self._still or now_ns >= look_ns or controls is not memory.controls
            ):
                self._integrator.now()
                controls, look_ns = controls.wanting(machines.moves(), now_ns), now_ns + _CONTROLS_EVERY_NS
            limit_ns = min(limit_ns, controls.due_ns, math.inf if self._still else look_ns)
        self._remember(pick_up=pick_up, controls=controls, look_ns=look_ns)
        return int(limit_ns)

    def _move(self, now_ns: int, duration_ns: int, protected: bool) -> tuple[NDArray[np.int64], Floats]:
        """For no longer than it would take any relay to act."""
        if self._still:
            return self._stay(now_ns, duration_ns, protected)
        if not protected:
            return self._integrator.advance(duration_ns, self._band([]), duration_ns)
        watching = [relay.supervision(now_ns) for relay in self.relays]
        if self.der:  # They cease as soon as a sag is deep enough, and come back as soon.
            ceasing = {"v_min_pu": (self.der.ceases_below_pu, math.inf)}
            watching.append(Supervision(ranges=ceasing, reaction_ns=_CEASING_EVERY_NS))
        return self._integrator.advance(
            max(int(min(duration_ns, *(each.within_ns for each in watching))), 1),
            self._band([each.ranges for each in watching]),
            max(int(min(each.reaction_ns for each in watching)), 1),
            self._band([each.normal for each in watching]) if self.hurried else None,
        )

    def _stay(self, now_ns: int, duration_ns: int, protected: bool) -> tuple[NDArray[np.int64], Floats]:
        if self._resting is None:
            self._resting, self._rest = self._sample(), None
        if protected:
            present = self._measured(np.array([now_ns]), self._resting[None])
            duration_ns = int(min(duration_ns, *(max(relay.holds_ns(present), 1) for relay in self.relays)))
        if self.settled and self._settled and self.settled.served is self._memory.load.served:
            self._rest = self._rest or observation(self.machines.snapshot(self._resting))
            self.settled.seen.keep_worst(self._rest)
            self.settled.reached = True
        if self.grid and not (self.grid.closed or self._black):
            self._integrator.skip(
                duration_ns, float(np.average(self._resting[: len(self.units)], weights=self._kva))
            )
        return np.array([0, duration_ns]), np.array([self._resting, self._resting])

    def _band(self, ranges: Sequence[Mapping[str, Range]]) -> Floats:
        """The least and the most of each column of a sample. Units off line, and sites with none, have no limits."""
        integrator = self._integrator
        band = np.array([[-math.inf], [math.inf]]).repeat(integrator.width, axis=1)
        connected, tightest = self._connected(), dict[str, Range]()
        for each in ranges:
            for name, (low, high) in each.items():
                least, most = tightest.get(name, (low, high))
                tightest[name] = max(low, least), min(high, most)
        for name, (low, high) in tightest.items():
            part = band[:, self._columns[name]]
            if name.startswith("bus_"):
                part[:] = [[low], [high]]
            else:
                part[:, connected if name.startswith("v_") else integrator.online] = [[low], [high]]
        return band

    def _protect(self, measured: Measurements) -> None:
        self.ride.follow(measured)
        if self._before_loss_pu is not None:
            self.strained |= self._is_strained(self._before_loss_pu, measured["p_pu"][0])
            self._before_loss_pu = None
        commands = [command for relay in self.relays for command in relay.update(measured)]
        trips = sorted(
            (each for each in commands if isinstance(each, TripGenerator)), key=lambda each: each.time_ns
        )
        for command in commands:
            if isinstance(command, ShedLoads):
                before = self._memory.locked_out
                self._remember(locked_out=command.loads if before is None else before | command.loads)
                self.shed.append(command.description)
                self.set_load(self._memory.load)
            elif isinstance(command, ShutDown):
                self._before_loss_pu = measured["p_pu"][-1].copy()
                self.switch(self.units[command.unit], closed=False)
                self.shut_down.append(f"{self.units[command.unit]} {command.reason}")
        connected = measured.connected.copy()
        for site, element, time_ns in trips:
            if not connected[site]:
                continue
            connected[site] = False
            self.ride.trip(element, site, int(measured.times_ns[-1]) - time_ns)
            self._resting = None
            if site < len(self.units):
                self._integrator.disconnect(site)
                self.tripped.append(f"{self.sites[site]} trips ({element})")
            else:
                there = {unit for unit, at in self.der.sites(self.der_state).items() if at == site}
                self._remember(der=self.der_state._replace(tripped=self.der_state.tripped | there))
                self.tripped.append(f"the generation at {self.sites[site]} trips ({element})")

    def _is_strained(self, before_pu: Floats, after_pu: Floats) -> bool:
        """By a loss, from the units' powers on either side of it. Beside the grid they feel none."""
        integrator, on = self._integrator, self._integrator.online
        if self._black:
            return bool(self._memory.pick_up.closed.any())
        if (integrator.is_grid & on).any():
            return False
        overloaded = (after_pu * integrator.kva > integrator.limit_kw)[on].any()
        return bool(overloaded or np.abs(after_pu - before_pu)[on].max() >= _STRAINING_STEP_PU)

    @contextmanager
    def _solving(self, now_ns: int) -> Iterator[None]:
        """After a state with no solution nothing can be said, so the island is taken to be black."""
        try:
            yield
        except (Diverged, ModelError) as error:
            for unit in self._integrator.on.tolist():
                self._integrator.disconnect(unit)
            self._resting = None
            raise Unsolved(f"after {now_ns / 1e9:g} s, {error}") from None


def observation(snapshot: Snapshot) -> Observation:
    """What the judge is told of one state of rest."""
    state, outputs, frequency_hz, loading, absorbed_kw = snapshot
    return Observation(
        solved=True,
        source_kw=math.fsum(output.kw for output in outputs),
        source_kvar=math.fsum(output.kvar for output in outputs),
        tolerance_kva=_TOLERANCE * math.fsum(output.limit_kva for output in outputs),
        absorbed_kw=absorbed_kw,
        outputs=outputs,
        black=not outputs,
        v_min_pu=state.v_min_pu,
        v_max_pu=state.v_max_pu,
        bus_v_min_pu=state.bus_v_min_pu,
        bus_v_max_pu=state.bus_v_max_pu,
        frequency_hz=frequency_hz,
        loading=loading,
    )
