"""The island on a current-limited source, as a chain of steady states, each reached from the one before."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dss_models import State
from dss_models.elements.controls import Move, Positions
from dss_models.loaded_feeder import Case
from hil_rig.errors import InputError
from hil_rig.judge.plant import Observation, Output
from hil_rig.judge.ride_through import RideThrough
from hil_rig.scenario.element_events import Feeding
from hil_rig.scenario.load import Load
from hil_rig.sim.control_timers import ControlTimers
from hil_rig.sim.der import DerState, Numbers
from hil_rig.sim.island import Disturbance, Island, Metering, SettledStates, Unsolved
from hil_rig.sim.site import Site

# Less than this can be the solver's noise.
_LEAST_LOSS_KW = 0.1


class _Memory(NamedTuple):
    # The source's own voltage, as a share of nominal.
    share: float
    controls: ControlTimers
    der: DerState
    feeding: Feeding
    # Whether any customer has been on yet.
    started: bool = False


class QuasiStatic(Island):
    """The quasi-static island. Its source stays on after its own timers expire, and the DER do not."""

    units = ("source",)

    def __init__(self, site: Site) -> None:
        rules = site.scenario.rules
        super().__init__(site, rules, RideThrough(rules, site.model.sites), site.model.nominal_hz)
        self._model, self.der, self.buses = site.model, site.der, site.buses
        self._memory = _Memory(1.0, ControlTimers(site.model.positions), site.der.start, site.switching.start)
        self._capacity_kva = 0.0
        # Of the settled states: the last whose voltages were kept, and the case whose power was.
        self._kept_state: State | None = None
        self._kept_case: tuple[object, ...] | None = None
        self.set_load(site.start)

    @property
    def at_rest(self) -> bool:
        return not self._memory.controls.waiting

    @property
    def der_state(self) -> DerState:
        return self._memory.der

    @property
    def feeding(self) -> Feeding:
        return self._memory.feeding

    def resolution_ns(self, delay_ns: int) -> int:
        return 1

    def save(self) -> tuple[_Memory, float, Load]:
        return self._memory, self._capacity_kva, self._load

    def restore(self, saved: tuple[_Memory, float, Load]) -> None:
        self._memory = saved[0]
        self.set_load(saved[2])
        self._memory, self._capacity_kva, _ = saved

    def set_capacity(self, kva: float) -> None:
        self._capacity_kva = kva

    def switch(self, name: str, closed: bool) -> None:
        switching, memory = self.site.switching, self._memory
        if name in switching.events.names:
            self._memory = memory._replace(feeding=switching.after(memory.feeding, [(name, closed)]))
        elif self.der.number(name) is not None:
            self._memory = memory._replace(der=self.der.switched(memory.der, name, closed))
        else:
            raise InputError(f'"{name}" cannot be switched: give the scenario [[source]] tables')

    def disturb(self, disturbances: Sequence[Disturbance], now_ns: int) -> None:
        before = self._memory
        super().disturb(disturbances, now_ns)
        if self._memory is not before:
            if self.settled and self.der and self._load.served.any():
                self.strained |= self._lost_kw(before, now_ns) > _LEAST_LOSS_KW
            self.set_load(self._load)

    def _lost_kw(self, before: _Memory, now_ns: int) -> float:
        """What the DER gave that have left since then."""
        switching, served = self.site.switching, self._load.served
        output, outage = self.der.output(before.der, now_ns), switching.outage(before.feeding, served)
        left = switching.without(
            self.der.output(self.der_state, now_ns), switching.outage(self.feeding, served)
        )
        with_all, with_left = (
            self._model.curve(Case(*self._powers, before.controls.positions, each, outage)).nominal.source_kw
            for each in (output, left)
        )
        return with_left - with_all

    def set_load(self, load: Load) -> None:
        load = self.site.switching.supplied(self.feeding, load)
        self._load, self._powers = load, (load.p_kw.tobytes(), load.q_kvar.tobytes())
        if not self._memory.started and load.served.any():
            self._memory = self._memory._replace(started=True)

    def drift(self, load: Load, now_ns: int, controls: bool) -> None:
        def moves_at(positions: Positions) -> dict[int, Move]:
            case, state, _ = self._reach(load, positions, now_ns)
            return self._model.moves(case, state.share)

        self.set_load(load)
        if controls and self._model.has_controls:
            self._memory = self._memory._replace(controls=self._memory.controls.kept_up(moves_at, now_ns))

    def advance(self, now_ns: int, until_ns: int) -> int:
        der, controls = self.der, self._memory.controls
        case, state, der_state = self._reach(self._load, controls.positions, now_ns)
        controls = controls.wanting(self._model.moves(case, state.share), now_ns)
        lasts_ns = min(until_ns, controls.due_ns) - now_ns
        if der:
            trips_ns = der.trips_in_ns(der_state, self.ride.timers, *state.sites_pu)
            lasts_ns = min(lasts_ns, der.steady_ns(der_state, now_ns, state.storage_kw), *trips_ns.values())
            tripped = der_state.tripped | {unit for unit, left_ns in trips_ns.items() if left_ns <= lasts_ns}
            der_state = der.after(der_state, now_ns, state.storage_kw, int(lasts_ns))._replace(
                tripped=tripped
            )
        self.ride.hold(int(lasts_ns), *state.sites_pu)
        if self.meter:
            self.meter.add(now_ns, int(lasts_ns), self._load, state.source_kw, black=not state.share)
        if self.limits:
            self.limits.see(np.array([now_ns]), np.array([state.v_min_pu]), np.array([state.v_max_pu]), None)
        if self.settled and not self.strained and self._memory.started:
            self.strained = (
                state.share < 1 or math.hypot(state.source_kw, state.source_kvar) > self._capacity_kva
            )
        if self.settled and self.settled.served is self._load.served:
            self._keep(self.settled, case, state, not controls.waiting)
        now_ns += int(lasts_ns)
        self._memory = _Memory(
            state.share, controls.at(now_ns), der_state, self.feeding, self._memory.started
        )
        return now_ns

    def state_of_rest(self, now_ns: int) -> tuple[object, ...]:
        share, controls, der, feeding, _ = self._memory
        return (
            share,
            controls.positions,
            self.der.output(der, now_ns),
            self._capacity_kva,
            self._load,
            feeding,
        )

    def metering(self, now_ns: int) -> Metering:
        case, state, _ = self._reach(self._load, self._memory.controls.positions, now_ns)
        kva = self._capacity_kva
        outputs = [Output("source", "", state.source_kw, state.source_kvar, kva, kva)] if kva else []
        return Metering(state, outputs, self._load, self._model.point_kva(case, state.share))

    def watch(self, load: Load, nominal: State, capacity_kva: float) -> SettledStates:
        """Begin with `nominal`, which the model has just settled in."""
        model, powers = self._model, (load.p_kw.tobytes(), load.q_kvar.tobytes())
        self._kept_state, self._kept_case = None, (model.positions, model.der_output, *powers)
        return SettledStates(load.served, self._power(nominal, model.loading(), capacity_kva))

    def foresee(self, load: Load, now_ns: int) -> Observation:
        """Where the voltage would go from here with this load, and the controls where the model has settled them."""
        return _voltages(self._reach(load, self._model.positions, now_ns)[1])

    def recovery(self, capacity_kva: float, before: Load, after: Load, now_ns: int) -> State | None:
        """Where the voltage would end up if this capacity met one load, and then the other. None with no solution."""
        kept, self._capacity_kva = (self._memory, self._capacity_kva), capacity_kva
        try:
            for load in before, after:
                _, state, der = self._reach(load, self._memory.controls.positions, now_ns)
                self._memory = self._memory._replace(share=state.share, der=der)
        except Unsolved:
            return None
        finally:
            self._memory, self._capacity_kva = kept
        return state

    def standing(self, now_ns: int) -> Case:
        """What the next settled state starts from: the controls' own positions once they rest, and nobody ceased."""
        positions = self._memory.controls.positions if self.at_rest else self._model.positions
        return Case(
            *self._powers, positions, self.der.output(self.der_state._replace(ceased=frozenset()), now_ns)
        )

    def _keep(self, settled: SettledStates, case: Case, state: State, at_rest: bool) -> None:
        if not at_rest:
            return settled.seen.keep_worst(Observation(v_frozen_max_pu=state.v_max_pu))
        if state is not self._kept_state:
            self._kept_state, settled.reached = state, True
            settled.seen.keep_worst(_voltages(state))
        if (kept := (case.positions, case.der_output, case.p_kw, case.q_kvar)) != self._kept_case:
            self._kept_case, model = kept, self._model
            settled.seen.keep_worst(
                self._power(model.curve(case).nominal, model.loading(case), self._capacity_kva)
            )

    def _power(self, nominal: State, loading: tuple[float, str] | None, capacity_kva: float) -> Observation:
        """Power and ratings are judged without the current limit, since a collapsed source delivers little."""
        if not nominal.solved:
            return Observation(solved=False, cause=nominal.cause)
        given_kva = [complex(nominal.source_kw, nominal.source_kvar)]
        if (
            not self._model.can_limit
        ):  # In their sum, one source would hide another's overload or reverse power.
            given_kva += self._model.each_source_kva()
        most_kva = max(given_kva, key=abs)
        return Observation(
            solved=True, source_kw=most_kva.real, source_kvar=most_kva.imag, loading=loading,
            absorbed_kw=max(0.0, *(-kva.real for kva in given_kva)),
            tolerance_kva=self._model.tolerance_kva(capacity_kva),
        )  # fmt: skip

    def _reach(self, load: Load, positions: Positions, now_ns: int) -> tuple[Case, State, DerState]:
        """DER that come back, and would only cease again, hold the voltage where they come back."""
        share, _, der_state, feeding, started = self._memory
        model, der, highest = self._model, self.der, 1.0
        powers = self._powers if load is self._load else (load.p_kw.tobytes(), load.q_kvar.tobytes())
        outage = self.site.switching.outage(feeding, load.served)
        case = Case(*powers, positions, der.output(der_state, now_ns) if der else (), outage)
        # A run that starts with everyone off has no island yet, into whose source the DER could pour their power.
        if not (started or load.served.any()) and (idle := model.curve(case).nominal).source_kw < 0:
            return case, idle, der_state
        state = self._solve(case, share, now_ns)
        if not der:
            return case, state, der_state

        def solve(trial: DerState) -> list[float]:
            nonlocal case, state
            if trial is not der_state:
                case = case._replace(der_output=der.output(trial, now_ns))
                state = self._solve(case, share, now_ns)
            return state.sites_pu[0]

        def first(changing: Numbers, returned: Numbers) -> Numbers:
            """They change on the way, not at the end of it: a charging battery that returns can stop the climb."""
            nonlocal share, highest
            unit, share = der.first_to_cross(changing, share, state)
            if unit in returned:
                highest = min(highest, share)
            return frozenset([unit])

        reached = der.cease_and_return(der_state, solve, first)
        return case, model.curve(case).at(highest) if highest < state.share else state, reached

    def _solve(self, case: Case, share: float, now_ns: int) -> State:
        state = self._model.reach(case, self._capacity_kva, share)
        if not state.solved:
            raise Unsolved(f"on the current-limited source, at {now_ns / 1e9:g} s: {state.cause}")
        return state


def _voltages(state: State) -> Observation:
    return Observation(
        v_min_pu=state.v_min_pu, v_max_pu=state.v_max_pu, bus_v_min_pu=state.bus_v_min_pu,
        bus_v_max_pu=state.bus_v_max_pu,
    )  # fmt: skip
