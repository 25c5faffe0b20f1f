"""A scenario's generating units in the controller's copy of the network, each in its steady state."""

import itertools
import math
from contextlib import suppress

import numpy as np

from dss_models import Feeder, ModelError, State
from dss_models.replica.feed import Feed
from dss_models.solving.solver import Solver
from dss_models.topology.connectivity import Outage
from dss_models.topology.network import LiveBus
from hil_rig.arrays import Floats
from hil_rig.controller.settings import ControllerSettings
from hil_rig.models.coupling import Diverged
from hil_rig.models.integrator import USUAL_STEP_MS
from hil_rig.models.steady_state import gaps
from hil_rig.models.table import Phasors
from hil_rig.scenario.bidding import seconds_after_midnight
from hil_rig.scenario.fleet import Fleet, settle_controls, stated_fleet, typical_fleet
from hil_rig.scenario.sources import starts_on, typical_unit

_TOLERANCE_PU = 1e-5
# A shorter move shows more of the solver's noise than of the Jacobian.
_LEAST_MOVE_PU, _LONGEST_MOVE_PU = 1e-4, 0.2
# Newton's steps, those after which the Jacobian is taken afresh, and the turns that regulators get.
_STEPS, _STALE_STEPS, _CONTROL_ROUNDS = 24, 8, 40
# Sets of units that are looked at for one capacity, and how many of those that give it are solved.
_MOST_SETS, _MOST_RIVALS = 4096, 6
_NEGATIVE_SEQUENCE = np.exp(-2j * np.pi / 3 * np.arange(3)) / 3

On = tuple[bool, ...]


def _fleet(feeder: Feeder, settings: ControllerSettings, idle: State | None = None) -> Fleet:
    """A steady state hardly depends on the models, so the usual ones stand in for any that this process lacks."""
    if settings.source:
        units = [unit.with_known_models() for unit in settings.source]
        return stated_fleet(feeder, units, settings.event, sum(unit.kva for unit in units))
    kva = max(math.hypot(feeder.base_case.source_kw, feeder.base_case.source_kvar), 1.0)
    return typical_fleet(feeder, typical_unit(str(settings.source_kind), settings.source_figures), kva, idle)


def unit_buses(feeder: Feeder, settings: ControllerSettings) -> list[LiveBus]:
    """Empty where the plant has no units."""
    return _fleet(feeder, settings).own_buses if settings.source or settings.source_kind else []


class UnitFeed(Feed):
    """The units as a replica's source. Which are on line is worked out from the capacity that the plant sends.

    The rows of `weights` are the units' currents in per unit: positive sequence, phases, and negative sequence.
    """

    def __init__(self, solver: Solver, settings: ControllerSettings) -> None:
        self.solver, self._resizes = solver, not settings.source
        self._load = solver.nothing, solver.nothing
        # The plant's regulators start from where the Vsource leaves them.
        self._loaded, idle = solver.positions, solver.solve(*self._load)
        self._idle = solver.positions
        fleet = _fleet(solver.feeder, settings, idle)
        self._units = units = fleet.units
        self._network, self._integrator = fleet.connect(solver, fleet.own_buses, USUAL_STEP_MS)
        self.sources, self._table = self._network.batch, self._integrator.table.rows
        self._control_rounds = _CONTROL_ROUNDS if settings.controls and solver.has_controls else 0
        self._rated = np.array([not unit.is_grid for unit in units], float)
        self._per_limit = np.repeat([1 / unit.current_limit for unit in units], 3)
        self._per_i2_limit = np.array([1 / unit.i2_limit for unit in units])
        self._start_on = self._standing = self._on = tuple(fleet.balanced_on)
        self._events = sorted(settings.event, key=lambda event: event.time_s)
        self._start_s = seconds_after_midnight(settings.start_time)
        self._stranded: frozenset[int] = frozenset()
        self._guesses: dict[float, On] = {}
        self._standing_kva, self._capacity_kva = 0.0, sum(unit.kva for unit in units)
        self._started, self._stale = False, True
        try:
            self._start(self._load)
        except Diverged as error:
            raise ModelError(f"the units cannot start on {solver.feeder.name}: {error}") from None

    def _start(self, load: tuple[bytes, ...]) -> None:
        """The set points are those that share this load."""
        p_kw, q_kvar = map(np.frombuffer, load)
        self._network.set_load(p_kw, q_kvar)
        self.solver.set_state(self._loaded if p_kw.any() else self._idle)

        def start() -> Phasors:
            self._integrator.start(self._start_on)
            self._sources = self._integrator.coupling.sources.copy()
            return self._sources

        settle_controls(self._network, start, self._control_rounds)
        self._connect(self._start_on, again=True)

    def _restart(self) -> None:
        try:
            self._start(self._load)
        except (Diverged, ModelError):  # No run starts so: the controller came in the middle of one.
            self._start((self.solver.nothing,) * 2)

    def set_outage(self, outage: Outage) -> None:
        self._network.set_outage(outage)

    def strand(self, units: frozenset[int], at_start: bool) -> None:
        self._stranded, self._guesses, self._stale = units, {}, True
        if at_start:
            self._start_on = self._standing = self._joined(self._start_on)
            self._restart()

    def _joined(self, on: On) -> On:
        return tuple(live and k not in self._stranded for k, live in enumerate(on))

    def set_load(self, p_kw: bytes, q_kvar: bytes) -> bool:
        starts, self._started = not self._started, True
        self._load, self._guesses = (p_kw, q_kvar), {}
        if starts:
            self._restart()
        elif self._resizes:
            self.set_capacity(self._standing_kva)
        else:
            self._connect(self._standing)
        return starts

    def set_capacity(self, capacity_kva: float, time_s: float | None = None) -> None:
        if not capacity_kva:
            return
        self._capacity_kva, table = capacity_kva, self._table
        if not self._resizes:
            self._connect(self._giving(capacity_kva, time_s))
        else:
            if time_s is not None and not self._standing_kva:
                load_kva = math.hypot(*(np.frombuffer(part).sum() for part in self._load))
                table["kva"] = max(capacity_kva, load_kva / table["p_max"][0])
                self._restart()
            resized, table["kva"] = capacity_kva != table["kva"][0], capacity_kva
            self._connect(self._on, again=resized)
        if time_s is not None:
            self._standing_kva, self._standing = capacity_kva, self._on

    def _giving(self, capacity_kva: float, time_s: float | None) -> On:
        """The set that the events so far leave on line, if it has this capacity; or else the weakest that has."""
        known = self._standing
        if time_s is not None:
            past = [event for event in self._events if event.time_s <= time_s - self._start_s + 1e-6]
            closed = {event.name: event.trip is None for event in past if not event.set}
            set_kw = {event.name: event.kw for event in past if event.set}
            names = [unit.name.casefold() for unit in self._units]
            known = tuple(closed.get(name, starts_on(name, self._events)) for name in names)
            for k, name in enumerate(names):
                if (kw := set_kw.get(name)) is not None:
                    self._integrator.set_point(k, kw)
        if self._has(known := self._joined(known), capacity_kva):
            return known
        if capacity_kva not in self._guesses:
            places = range(len(known))
            switchings = (each for count in places for each in itertools.combinations(places, count + 1))
            rivals: dict[tuple[tuple[str, str, float], ...], On] = {}
            for switched in itertools.islice(switchings, _MOST_SETS):
                on = tuple(live != (k in switched) for k, live in enumerate(known))
                if self._has(on, capacity_kva) and on == self._joined(on):
                    units = itertools.compress(self._units, on)
                    rivals.setdefault(tuple(sorted((unit.bus, unit.kind, unit.kva) for unit in units)), on)
            sets = list(rivals.values())[:_MOST_RIVALS] or [known]
            self._guesses[capacity_kva] = min(sets, key=self._lowest_pu) if sets[1:] else sets[0]
        return self._guesses[capacity_kva]

    def _has(self, on: On, capacity_kva: float) -> bool:
        if self._has_grid(on):  # The grid's capacity is several times the units'.
            return capacity_kva > 2 * self._units[-1].kva
        return math.isclose(sum(unit.kva for unit in itertools.compress(self._units, on)), capacity_kva)

    def _has_grid(self, on: On) -> bool:
        return on[-1] and self._units[-1].is_grid

    def _lowest_pu(self, on: On) -> float:
        """With as much of the present load as these units have kW for."""
        self._connect(on)
        positions, (p_kw, q_kvar) = self.solver.positions, map(np.frombuffer, self._load)
        able_kw = sum(unit.limit_kw for unit in itertools.compress(self._units, on))
        share = able_kw / max(p_kw.sum(), able_kw)
        state = self.solve((share * p_kw).tobytes(), (share * q_kvar).tobytes())
        self.solver.set_state(positions)
        return state.v_min_pu if state.solved else 0.0

    def _connect(self, on: On, again: bool = False) -> None:
        if on == self._on and not again:
            return
        table, network = self._table, self._network
        table["on"] = self._on = on
        for k, live in enumerate(on):
            network.connect(k, live, float(table["kva"][k]))
        self.connection, self._phases = (on, table["kva"].tobytes()), network.to_pu[len(on) :]
        self.weights = np.vstack([network.to_pu, _NEGATIVE_SEQUENCE @ self._phases.reshape(len(on), 3, -1)])
        self.unit_volts = -1000 * table["kva"] * self.weights[: len(on)].conj().T
        self.leader = self.sources.elements[-1 if self._has_grid(on) else (table["kva"] * on).argmax()]
        self._sources = np.where(self._sources == 0, 1, self._sources) * table["on"]
        self._stale = True
        self.scales = np.zeros(len(self.weights))

    def solve(self, p_kw: bytes, q_kvar: bytes, hold: bool = False) -> State:
        self._network.set_load(np.frombuffer(p_kw), np.frombuffer(q_kvar))
        try:
            settle_controls(self._network, self._steady_state, 0 if hold else self._control_rounds)
        except (Diverged, ModelError, np.linalg.LinAlgError) as error:
            self._sources, self._stale = self._table["on"].astype(np.complex128), True
            return State.unsolved(self.solver.gauge, str(error))
        return self._state

    def _steady_state(self) -> Phasors:
        """Newton's method on the units' sources, with Broyden's update of the network's Jacobian."""
        table, count, coupling = self._table, len(self._units), self._integrator.coupling
        move: Floats = np.zeros(2 * count)
        expected = move
        for step in range(1, _STEPS + 1):
            if self._stale or not step % _STALE_STEPS:
                coupling.linearise(self._sources)
                self._jacobian, self._stale, move = coupling.jacobian[: 2 * count].copy(), False, 0 * move
            self._state = self._network.state(self._sources)
            i = self.weights[:count] @ self.sources.currents()
            if (squared := move @ move) > _LEAST_MOVE_PU**2:
                self._jacobian += np.outer(i.view(np.float64) - expected, move / squared)
            gap, slopes = gaps(
                table, self._integrator.table.states, np.append(self._sources, i).view(np.float64)
            )
            self._by_current = slopes[:, 2 * count :]
            self._by_source = slopes[:, : 2 * count] + self._by_current @ self._jacobian
            if np.abs(gap).max() < _TOLERANCE_PU:
                break
            move = np.linalg.solve(self._by_source, -gap).astype(np.float64)
            move *= min(1.0, _LONGEST_MOVE_PU / np.abs(move).max())
            self._sources = self._sources + move.view(np.complex128)
            expected = i.view(np.float64) + self._jacobian @ move
        else:
            raise Diverged("the units find no steady state")
        v = self._sources - table["z"] * i
        given_kva = complex((v * i.conjugate()) @ table["kva"])
        self._state.source_kw, self._state.source_kvar = given_kva.real, given_kva.imag
        # A phase must keep within both its third of the rating and the current limit.
        per_rating = self._rated * np.abs(v)
        per_phase = np.maximum(per_rating.repeat(3), self._per_limit)
        self.scales = self._capacity_kva * np.concatenate([per_rating, per_phase, self._per_i2_limit])
        return self._sources

    def answer(self, changes: Phasors) -> Phasors:
        count = len(self._units)
        moves = np.linalg.solve(self._by_source, -self._by_current)
        answered: Phasors = (changes[:count].T.copy().view(np.float64) @ moves.T).view(np.complex128).T
        return answered

    def limit_kva(self) -> float:
        return self._capacity_kva * float(
            np.abs(self._phases @ self.sources.currents() * self._per_limit).max()
        )

    def sagged_kva(self, p_kw: bytes, q_kvar: bytes, share: float) -> float:
        self._network.set_load(np.frombuffer(p_kw), np.frombuffer(q_kvar))
        with suppress(ModelError):
            self._network.state(share * self._sources)
            return self.limit_kva()
        return 0.0
