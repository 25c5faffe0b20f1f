"""The island on a current-limited source, as a chain of steady states, each reached from the one before."""

from collections.abc import Callable
from typing import NamedTuple

from dss_models import LoadedFeeder, State
from dss_models.elements.controls import Positions
from dss_models.loaded_feeder import Case
from hil_rig.judge.ride_through import RideThrough
from hil_rig.scenario.events import Event
from hil_rig.scenario.load import Load
from hil_rig.sim.control_timers import ControlTimers
from hil_rig.sim.der import LocalGeneration, Units
from hil_rig.sim.simulator import Unsolved

# Shown each state that lasts, with its load, and whether the controls have come to rest in it.
Watcher = Callable[[Load, Case, State, bool], None]


class _Memory(NamedTuple):
    # The source's own voltage, as a share of nominal.
    share: float
    controls: ControlTimers
    units: Units
    # Whether any customer has been on yet.
    started: bool = False


class QuasiStatic:
    """The timeline's `Physics`. The source stays on after its own timers expire; the model's units do not."""

    def __init__(self, model: LoadedFeeder, local: LocalGeneration, start: Load) -> None:
        self._model, self._local = model, local
        self.sites = model.sites
        self.watcher: Watcher | None = None
        self._memory = _Memory(1.0, ControlTimers(model.positions), local.start)
        self._capacity_kva = 0.0
        self.carry(start)

    @property
    def at_rest(self) -> bool:
        return not self._memory.controls.waiting

    @property
    def units(self) -> Units:
        return self._memory.units

    def resolution_ns(self, delay_ns: int) -> int:
        return 1

    def save(self) -> _Memory:
        return self._memory

    def restore(self, saved: _Memory) -> None:
        self._memory = saved

    def meet(self, event: Event) -> None:
        self._capacity_kva = event.capacity_kva

    def carry(self, load: Load) -> None:
        self._load, self._powers = load, (load.p_kw.tobytes(), load.q_kvar.tobytes())
        if not self._memory.started and load.served.any():
            self._memory = self._memory._replace(started=True)

    def advance(self, now_ns: int, until_ns: int, ride: RideThrough) -> int:
        local, controls = self._local, self._memory.controls
        case, state, units = self._reach(self._load, controls.positions, now_ns)
        controls = controls.wanting(self._model.moves(case, state.share), now_ns)
        lasts_ns = min(until_ns, controls.due_ns) - now_ns
        if local:
            trips_ns = local.trips_in_ns(units, ride.timers, *state.sites_pu)
            lasts_ns = min(lasts_ns, local.steady_ns(units, now_ns, state.storage_kw), *trips_ns.values())
            tripped = {unit for unit, left_ns in trips_ns.items() if left_ns <= lasts_ns}
            units = local.after(units, state.storage_kw, int(lasts_ns))._replace(
                tripped=units.tripped | tripped
            )
        ride.hold(int(lasts_ns), *state.sites_pu)
        if self.watcher:
            self.watcher(self._load, case, state, not controls.waiting)
        now_ns += int(lasts_ns)
        self._memory = _Memory(state.share, controls.at(now_ns), units, self._memory.started)
        return now_ns

    def foresee(self, load: Load, positions: Positions, now_ns: int) -> State:
        """Where the voltage would go from here, with this load and these positions."""
        return self._reach(load, positions, now_ns)[1]

    def recovery(self, event: Event, before: Load, after: Load) -> State | None:
        """Where the voltage would end up if the event met one load, and then the other. None with no solution."""
        kept = self._memory, self._capacity_kva
        self.meet(event)
        try:
            for load in before, after:
                _, state, units = self._reach(load, self._memory.controls.positions, event.time_ns)
                self._memory = self._memory._replace(share=state.share, units=units)
        except Unsolved:
            return None
        finally:
            self._memory, self._capacity_kva = kept
        return state

    def standing(self, now_ns: int) -> Case:
        """What the next settled state starts from: the controls' own positions once they rest, and nobody ceased."""
        positions = self._memory.controls.positions if self.at_rest else self._model.positions
        return Case(
            *self._powers, positions, self._local.supply(self.units._replace(ceased=frozenset()), now_ns)
        )

    def _reach(self, load: Load, positions: Positions, now_ns: int) -> tuple[Case, State, Units]:
        """A unit that ceases deepens the sag. One that comes back, and would only cease again, stays off,
        and holds the voltage where it comes back."""
        share, _, units, started = self._memory
        powers = self._powers if load is self._load else (load.p_kw.tobytes(), load.q_kvar.tobytes())
        returned: frozenset[int] = frozenset()
        highest = 1.0
        while True:
            case = Case(*powers, positions, self._local.supply(units, now_ns) if self._local else ())
            # A run that starts with everyone off has no island yet, into whose source the units could pour their power.
            if not (started or load.served.any()) and (idle := self._model.curve(case).nominal).source_kw < 0:
                return case, idle, units
            state = self._model.reach(case, self._capacity_kva, share)
            if not state.solved:
                raise Unsolved(f"on the current-limited source, at {now_ns / 1e9:g} s: {state.cause}")
            ceased = self._local.ceasing(state.sites_pu[0]) | (units.ceased & returned)
            if ceased == units.ceased:
                return case, self._model.curve(case).at(highest) if highest < state.share else state, units
            # A unit changes on the way, not at the end of it: a charging battery that returns can stop the climb.
            unit, share = self._local.first_to_cross(ceased ^ units.ceased, share, state)
            if unit in returned:
                highest = min(highest, share)
            returned |= units.ceased & {unit}
            units = units._replace(ceased=units.ceased ^ {unit})
