"""The dynamic island on the timeline."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dss_models import ModelError
from hil_rig.arrays import Flags, Floats
from hil_rig.judge.ride_through import RideThrough
from hil_rig.models.coupling import Diverged
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load, load_of
from hil_rig.sim.control_timers import ControlTimers
from hil_rig.sim.der import LocalGeneration, Units
from hil_rig.sim.dynamic.machines import Machines, Snapshot
from hil_rig.sim.dynamic.pick_up import PickUp
from hil_rig.sim.dynamic.relays import Relays, Timers, due_ns
from hil_rig.sim.simulator import Unsolved

OUT_OF_STEP = "out of step"
_ANY_PU = -math.inf, math.inf
# While the units move, the regulators are looked at this often, and in a sag the model's own generators.
_CONTROLS_EVERY_NS, _CEASING_EVERY_NS = 500_000_000, 10_000_000
# Looking ahead for a settled state ends after this much motion or this much time, or in a collapse.
_FORESEEN_MOTION_NS, _FORESEEN_NS, _COLLAPSED_PU = 300 * 10**9, 1200 * 10**9, 0.1


class _Memory(NamedTuple):
    pick_up: PickUp
    load: Load
    controls: ControlTimers
    units: Units
    relays: Timers
    # When the regulators are next looked at, if anything is moving.
    look_ns: int = 0
    # Whether a frequency timer is running.
    counting: bool = False
    capacity_kva: float = math.inf


class Dynamic:
    """The timeline's `Physics`. A unit that trips leaves the network, and `left` then names it.

    With `resizes`, the one unit takes each event's capacity as its rating. `hurried` is for a what-if that only
    asks whether anything trips: once the units are calm and far from every limit, it takes them to be at rest.
    """

    def __init__(
        self, machines: Machines, local: LocalGeneration, relays: Relays, pickup_s: float, resizes: bool
    ) -> None:
        self._machines, self._motion, self._local = machines, machines.integrator, local
        self._interval_ns, self._resizes = round(pickup_s * 1e9), resizes
        self._count = len(machines.fleet.units)
        self.sites = [*machines.fleet.names, *machines.local_buses]
        self.left: list[str] = []
        # Like `left`, for stages of relays that have just opened.
        self._relays, self.opened = relays, list[str]()
        # Whether the latest event took generation from an island with load on.
        self.lost = self.hurried = False
        # Whether any load has had to wait for its stage.
        self.staged = False
        # Shown each state of rest, with who is on.
        self.watcher: Callable[[Load, Snapshot], None] | None = None
        start = machines.load
        self._memory = _Memory(
            PickUp(start.served, start.served),
            start,
            ControlTimers(machines.positions),
            local.start,
            relays.start,
        )
        # Worked out once for each state of rest.
        self._resting: Floats | None = None
        self._snapshot: Snapshot | None = None

    @property
    def at_rest(self) -> bool:
        return self._settled and not self._memory.counting and due_ns(self._memory.relays) == math.inf

    @property
    def _settled(self) -> bool:
        memory = self._memory
        return self._still and not (memory.pick_up.waiting or memory.controls.waiting)

    @property
    def _still(self) -> bool:
        return self._motion.at_rest or not len(self._motion.on)

    @property
    def picking_up(self) -> bool:
        """Whether load is waiting for its stage."""
        return self._memory.pick_up.waiting

    @property
    def news(self) -> list[str]:
        """What has happened that the controller has not been told."""
        return self.left + self.opened

    @property
    def units(self) -> Units:
        return self._memory.units

    def resolution_ns(self, delay_ns: int) -> int:
        return max(delay_ns // 500, 250_000)

    def save(self) -> Any:
        return self._memory, self._machines.save()

    def restore(self, saved: Any) -> None:
        self._memory, self._resting = saved[0], None
        self._machines.restore(saved[1])

    def _relays_at(self, event: Event) -> Timers:
        timers = self._memory.relays
        if event.capacity_kva <= self._memory.capacity_kva:
            return timers
        return tuple(
            new if timer.open else timer for timer, new in zip(timers, self._relays.start, strict=True)
        )

    def locked_out(self, event: Event) -> Flags | None:
        """The customers whom relays hold off once this event has come."""
        return self._relays.locked_out(self._relays_at(event))

    def meet(self, event: Event) -> None:
        if self._relays:
            self.opened = []
            self._remember(relays=self._relays_at(event), capacity_kva=event.capacity_kva)
        motion, self.left = self._motion, []
        changes = self._machines.fleet.switchings.get(event.time_ns, [])
        before_kva = motion.kva * motion.online
        try:
            if self._resizes:
                changes = [(0, event.capacity_kva > 0)]
                if 0 < event.capacity_kva != motion.kva[0]:
                    motion.resize(0, event.capacity_kva)
            for k, on in changes:
                if on != motion.online[k]:
                    (motion.connect if on else motion.disconnect)(k)
                    self._resting = None
        except (Diverged, ModelError) as error:
            raise self._given_up(event.time_ns, error) from None
        fewer = motion.kva * motion.online < before_kva
        self.lost = bool(fewer.any() and self._memory.pick_up.closed.any())

    def carry(self, load: Load) -> None:
        memory = self._memory
        if (off := self._relays.locked_out(memory.relays)) is not None and load.served[off].any():
            load = load_of(load.bids, load.served * ~off)
        pick_up = memory.pick_up._replace(wanted=load.served)
        self._memory = memory._replace(pick_up=pick_up, load=load)

    def advance(self, now_ns: int, until_ns: int, ride: RideThrough | None) -> int:
        """Without `ride` nothing trips."""
        try:
            until_ns = self._prepare(now_ns, until_ns)
            if ride and self._relays:
                until_ns = int(min(until_ns, due_ns(self._memory.relays)))
            times_ns, samples = self._move(until_ns - now_ns, ride)
            passed_ns = int(times_ns[-1])
            if self._local:
                storage_kw = self._machines.storage_kw if len(self._motion.on) else ()
                self._remember(units=self._local.after(self.units, storage_kw, passed_ns))
            if ride and self._relays:
                self._relay(now_ns + times_ns, samples)
            if ride:
                self._judge(times_ns, samples, ride)
        except (Diverged, ModelError) as error:
            raise self._given_up(now_ns, error) from None
        return now_ns + passed_ns

    def foresee(self, load: Load, now_ns: int) -> tuple[Snapshot, bool]:
        """Where the island would settle from here with this load if nothing tripped, and whether it does."""
        saved, watcher, self.watcher = self.save(), self.watcher, None
        end_ns, moving_ns = now_ns + _FORESEEN_NS, 0
        try:
            self.carry(load)
            while now_ns < end_ns and moving_ns < _FORESEEN_MOTION_NS:
                self._prepare(now_ns, end_ns)
                if self._settled or np.abs(self.sample()[self._motion.on] - 1).max(initial=0) > _COLLAPSED_PU:
                    return self._machines.snapshot(self.sample()), True
                moves, before_ns = not self._still, now_ns
                now_ns = self.advance(now_ns, min(now_ns + 10**9 // 2, end_ns) if moves else end_ns, None)
                moving_ns += moves * (now_ns - before_ns)
            return self._machines.snapshot(self.sample()), False
        except (Diverged, ModelError) as error:
            raise self._given_up(now_ns, error) from None
        finally:
            self.restore(saved)
            self.watcher = watcher

    def sample(self) -> Floats:
        """The present one, as `Integrator` lays it out."""
        if not len(self._motion.on):
            return np.zeros(self._motion.width)
        return self._motion.now()

    def parts(self, samples: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Frequency in pu, the lowest and the highest voltage, as [samples, sites]; and kW as [samples, units]."""
        count, sites, motion = self._count, len(self.sites), self._motion
        f_pu = samples[:, motion.columns["f_pu"]] * motion.online
        if sites > count:  # The model's own units see the island's frequency.
            weights = motion.kva * motion.online
            f_pu = np.column_stack((f_pu, *[f_pu @ weights / (weights.sum() or 1.0)] * (sites - count)))
        low, high, p_pu = (samples[:, motion.columns[name]] for name in ("v_min_pu", "v_max_pu", "p_pu"))
        return f_pu, low, high, p_pu * motion.kva

    def watched(self) -> Flags:
        """The sites with a generator that is still connected."""
        watched = np.zeros(len(self.sites), np.bool_)
        watched[: self._count] = self._motion.online & ~self._motion.is_grid
        if self._local and len(self._motion.on):
            watched[list(self._local.sites(self.units).values())] = True
        return watched

    def _remember(self, **changes: Any) -> None:
        self._memory = self._memory._replace(**changes)

    def _prepare(self, now_ns: int, until_ns: int) -> int:
        """Make every switching that is due. Returns how far the island can go before the next."""
        machines, memory = self._machines, self._memory
        pick_up, load, black = memory.pick_up, memory.load, not len(self._motion.on)
        if pick_up.waiting:
            pick_up = pick_up.staged(
                load.bids, now_ns, math.inf if black else machines.block_kw, self._interval_ns
            )
        self.staged |= pick_up.waiting
        machines.set_load(load_of(load.bids, pick_up.closed) if pick_up.waiting else load)
        controls, look_ns = memory.controls.at(now_ns), memory.look_ns
        machines.place(controls.positions, machines.supply)
        limit_ns = min(until_ns, pick_up.ready_ns if pick_up.waiting else math.inf)
        if self._local and not black:
            self._follow_sun(now_ns)
            limit_ns = min(limit_ns, now_ns + self._local.steady_ns(self.units, now_ns, machines.storage_kw))
        if not self._still:
            self._resting = None
        if black:
            controls = controls.wanting({}, now_ns)
        elif machines.has_controls:
            if self._resting is None and (
                self._still or now_ns >= look_ns or controls is not memory.controls
            ):
                self._motion.now()
                controls, look_ns = controls.wanting(machines.moves(), now_ns), now_ns + _CONTROLS_EVERY_NS
            limit_ns = min(limit_ns, controls.due_ns, math.inf if self._still else look_ns)
        self._remember(pick_up=pick_up, controls=controls, look_ns=look_ns)
        return int(limit_ns)

    def _follow_sun(self, now_ns: int) -> None:
        """A unit that ceases deepens the sag. One that comes back, and would only cease again, stays off."""
        machines, local, units = self._machines, self._local, self.units
        returned: frozenset[int] = frozenset()
        while True:
            machines.place(machines.positions, local.supply(units, now_ns))
            lowest_pu = self.parts(self._motion.now()[None])[1][0]
            ceased = local.ceasing(lowest_pu.tolist()) | (units.ceased & returned)
            if ceased == units.ceased:
                return self._remember(units=units)
            returned |= units.ceased - ceased
            units = units._replace(ceased=ceased)

    def _move(self, duration_ns: int, ride: RideThrough | None) -> tuple[NDArray[np.int64], Floats]:
        """For no longer than it would take anything to trip."""
        watched, motion = self.watched(), self._motion
        if self._still:
            if self._resting is None:
                self._resting, self._snapshot = self.sample(), None
            samples = np.array([self._resting, self._resting])
            if ride:
                f_pu, low, high, _ = (part[0] for part in self.parts(samples))
                duration_ns = int(min(duration_ns, max(ride.left_ns(low, high, f_pu, watched), 1)))
            if self.watcher and self._settled:
                self._snapshot = self._snapshot or self._machines.snapshot(self._resting)
                self.watcher(self._memory.load, self._snapshot)
            return np.array([0, duration_ns]), samples

        if ride is None:
            return motion.advance(duration_ns, self._band(_ANY_PU, _ANY_PU, watched), duration_ns)
        patience_ns, v_pu = max(ride.soonest_trip_ns(), 1), ride.slow_v_pu
        if self._local:  # Its units cease as soon as a sag is deep enough, and come back as soon.
            v_pu = max(v_pu[0], ride.timers.rules.ceases_below_pu), v_pu[1]
            patience_ns = min(patience_ns, _CEASING_EVERY_NS)
        slow_f_pu, quiet_f_pu = ride.slow_f_pu, ride.quiet_f_pu
        if self._relays:
            below_pu, soonest_ns = self._relays.watch(self._memory.relays)
            slow_f_pu, quiet_f_pu = ((max(low, below_pu), high) for low, high in (slow_f_pu, quiet_f_pu))
            patience_ns = max(int(min(patience_ns, soonest_ns)), 1)
        calm = self._band(quiet_f_pu, ride.quiet_v_pu, watched) if self.hurried else None
        duration_ns = min(duration_ns, max(ride.slow_trip_ns(), 1))
        return motion.advance(duration_ns, self._band(slow_f_pu, v_pu, watched), patience_ns, calm)

    def _band(self, f_pu: tuple[float, float], v_pu: tuple[float, float], watched: Flags) -> Floats:
        """The least and the most of each column of a sample."""
        columns = self._motion.columns
        band = np.array(_ANY_PU)[:, None].repeat(self._motion.width, axis=1)
        band[:, self._motion.on] = np.array(f_pu)[:, None]
        band[0, columns["v_min_pu"]][watched], band[1, columns["v_max_pu"]][watched] = v_pu
        return band

    def _relay(self, times_ns: NDArray[np.int64], samples: Floats) -> None:
        """Relays see the island's frequency: that of the units on line, by their ratings. A dead island has none."""
        weights, before = self._motion.kva * self._motion.online, self._memory.relays
        f_pu = (
            samples[:, : self._count] @ weights / weights.sum() if weights.any() else np.ones(len(times_ns))
        )
        self._remember(relays=self._relays.follow(before, times_ns, f_pu))
        if opened := self._relays.describe(before, self._memory.relays):
            self.opened += opened
            self.carry(self._memory.load)

    def _judge(self, times_ns: NDArray[np.int64], samples: Floats, ride: RideThrough) -> None:
        f_pu, low, high, kw = self.parts(samples)
        tripped = ride.follow(times_ns, low, high, f_pu, kw, self.watched())
        for k in self._motion.out_of_step():
            ride.trip(OUT_OF_STEP, k)
            tripped.setdefault(k, OUT_OF_STEP)
        for site, element in tripped.items():
            self._resting = None
            if site < self._count:
                self._motion.disconnect(site)
                self.left.append(f"{self.sites[site]} trips ({element})")
            else:
                there = {unit for unit, at in self._local.sites(self.units).items() if at == site}
                self._remember(units=self.units._replace(tripped=self.units.tripped | there))
                self.left.append(f"the generation at {self.sites[site]} trips ({element})")
        if self._memory.counting != ride.counting:
            self._remember(counting=ride.counting)

    def _given_up(self, now_ns: int, error: Exception) -> Unsolved:
        """Nothing can be said of what follows, so the island is taken to be black."""
        for k in self._motion.on.tolist():
            self._motion.disconnect(k)
        self._resting = None
        return Unsolved(f"after {now_ns / 1e9:g} s, {error}")
