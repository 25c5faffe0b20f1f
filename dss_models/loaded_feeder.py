"""A feeder with customers on it.

Only `settle` uses the engine that holds the plant's own regulators and capacitors. Every other question is
put to a copy, so that no answer depends on what was asked in between.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dss_models import audit
from dss_models.elements.controls import Move, Positions
from dss_models.elements.der import LEAST_VMIN_PU, DerOutput
from dss_models.elements.dispatch import DerSchedule
from dss_models.engine import GENERATORS, ROOT_3, Floats, Phasors
from dss_models.errors import ModelError
from dss_models.feeder import Feeder
from dss_models.solving.sag import Curve
from dss_models.solving.solver import Solver
from dss_models.state import State
from dss_models.topology.connectivity import INTACT, Names, Outage
from dss_models.topology.network import LiveBus
from dss_models.topology.points import Point, resolve

_RELATIVE_TOLERANCE = 1e-5
_LEAST_TOLERANCE_KVA = 1e-3
# The impedance of a source that holds its terminal, in per unit on 1 MVA.
_STIFF_PU = 1e-8
_LEAST_SHARE, _LOWEST_KNEE_PU = 1e-6, 0.3
# Solutions are kept, since a run and its what-ifs come back to them.
_FEWEST_CURVES, _MOST_CURVES, _REMEMBERED_NODES = 8, 1024, 1_500_000


class JudgedBus(NamedTuple):
    name: str
    base_kv: float
    distance_km: float
    x: float | None
    y: float | None


class Case(NamedTuple):
    """All that a solution depends on, but for the source's voltage. The powers are the bytes of float64s."""

    p_kw: bytes
    q_kvar: bytes
    positions: Positions
    der_output: DerOutput
    outage: Outage = INTACT


def judged_buses(feeder: Feeder, points: Sequence[Point], units: Sequence[LiveBus] = ()) -> list[LiveBus]:
    """The generators' sites, then every bus with customers or with another load that is served.

    With `units` in the Vsources' place, a bus that held only a Vsource is no longer anyone's concern.
    """
    network = feeder.network
    sites = [*(bus.name for bus in units), *network.machine_sites] if units else network.sites
    others = [] if feeder.bundled else [network.loads[load.name].bus for load in feeder.loads]
    names = dict.fromkeys([*sites, *(point.connection.bus for point in points), *others])
    return [network.buses[name] for name in names]


def _packed(values: Floats) -> bytes:
    return np.asarray(values, np.float64).tobytes()


def _remember(known: dict[Any, Any], key: object, value: object, most: int) -> None:
    known[key] = value
    if len(known) > most:
        del known[next(iter(known))]


class LoadedFeeder:
    """A feeder with customers at the connection `points`. Each `p_kw` and `q_kvar` holds one value a point.

    Customers draw constant power, or with `own_models` keep the load model that is stated for the load they replace.
    `opened` names elements that are open for one solution, beside those that are `switched`.
    """

    def __init__(
        self, feeder: Feeder, points: Sequence[str], *, controls: bool = True, overload: float = 1.2,
        knee_pu: float = 0.85, own_models: bool = False,
    ) -> None:  # fmt: skip
        if not 0 < overload < math.inf:
            raise ModelError(f"overload must be a positive number, not {overload}")
        if not 0 < knee_pu <= 1:
            raise ModelError(f"knee_pu must be above 0 and at most 1, not {knee_pu}")
        feeder = feeder.around(points)
        network = feeder.network
        self.feeder, self.controls, self.overload, self.knee_pu = feeder, controls, overload, knee_pu
        self.points = resolve(network, feeder.name, points)
        self.sites = network.sites
        self._buses = judged_buses(feeder, self.points)
        self.buses = tuple(
            JudgedBus(bus.name, bus.base_v * ROOT_3 / 1000, bus.distance_km, *(bus.xy or (None, None)))
            for bus in self._buses
        )
        replaced = {point.replaces for point in self.points}
        others = [] if feeder.bundled else [load for load in feeder.loads if load.name not in replaced]
        self.other_load_kw = math.fsum(load.p_kw for load in others) + feeder.motors_kva.real
        self.other_load_kvar = math.fsum(load.q_kvar for load in others) + feeder.motors_kva.imag
        self.diagnostics = [
            *feeder.diagnostics,
            *audit.of_kept_misrated(network, feeder.units, others, feeder.loads),
        ]
        self.can_limit = network.source_count == 1
        self.warnings = list(feeder.base_case.warnings)

        self._solver = functools.partial(
            Solver, feeder, self.points, self._buses, knee_pu, own_models=own_models
        )
        self._live, self._frozen = self._solver(switching=controls), self._solver(switching=False)
        self.has_controls = self._live.has_controls
        # The source's rated current for each kVA of capacity.
        self._amps_per_kva = 1000 / (self._live.source.phases * network.source_v)
        self.der = DerSchedule(self._frozen.engine, feeder.script, self._frozen.has_continuous_controls)
        # What the model's own units give in `settle` and `trial`.
        self.der_output = self.der.as_modelled
        # The elements that stand otherwise than in the base case, likewise.
        self.switched: Names = frozenset()
        self._before = self._live.positions
        self._known: tuple[tuple[Case, State], ...] = ()
        self._curves: dict[Case, Curve] = {}
        self._moves: dict[tuple[Case, float], dict[int, Move]] = {}
        self._latest: Solver | None = None
        # The case whose steady state the frozen copy's inverter controls hold.
        self._held: Case | None = None
        nothing = bytes(8 * len(self.points))
        self._idle_amps = self._frozen.solve(nothing, nothing).worst_amps
        self._live.ratings  # noqa: B018 (built now, rather than in the first iteration)

    @functools.cached_property
    def _switching(self) -> Solver:
        return self._solver(switching=True)

    @functools.cached_property
    def _stiff(self) -> Solver:
        solver = self._solver(switching=False)
        ohm = _STIFF_PU * self.buses[0].base_kv ** 2
        solver.source.edit(model="thevenin", z1=[0, ohm], z2=[0, ohm], z0=[0, ohm])
        return solver

    @property
    def nominal_hz(self) -> float:
        return float(self._live.source.number("frequency"))

    @property
    def positions(self) -> Positions:
        """Where the latest `settle` left the regulators and capacitors."""
        return self._live.positions

    def outage(self, opened: Names = frozenset(), switched: Names | None = None) -> Outage:
        switched = self.switched if switched is None else switched
        if not (opened or switched):
            return INTACT
        connectivity = self.feeder.connectivity
        return connectivity.outage(connectivity.opening(opened, switched), connectivity.source_buses)

    def settle(self, p_kw: Floats, q_kvar: Floats, opened: Names = frozenset()) -> State:
        """The state with no current limit. Regulators and capacitors act, and keep their new positions."""
        live, p, q = self._live, _packed(p_kw), _packed(q_kvar)
        self._before = live.positions
        if (outage := self.outage(opened)) is not live.outage:
            live.set_state(live.positions, outage=outage)
        state = live.solve(p, q)
        self._known = (*self._known[-1:], (Case(p, q, live.positions, self.der_output, outage), state))
        self._latest = live if state.solved else None
        return state

    def resume(self, case: Case) -> None:
        """Have the next `settle` start from these positions, with this supply, and with its matrix built."""
        if (case.positions, case.der_output) != (self._live.positions, self.der_output):
            self.der_output, self._latest = case.der_output, None
            self._live.set_state(case.positions, case.der_output)
            self._live.solve(case.p_kw, case.q_kvar, hold=True)

    def trial(
        self, p_kw: Floats, q_kvar: Floats, *, controls: bool | None = None, supply: DerOutput | None = None,
        opened: Names = frozenset(),
    ) -> State:  # fmt: skip
        """What `settle` would give, with nothing disturbed."""
        acting = self.has_controls and (self.controls if controls is None else controls)
        return self._solve(
            self._switching if acting else self._frozen, self._case(p_kw, q_kvar, supply, opened)
        )

    def _case(self, p_kw: Floats, q_kvar: Floats, output: DerOutput | None, opened: Names) -> Case:
        return Case(
            _packed(p_kw), _packed(q_kvar), self.positions, output or self.der_output, self.outage(opened)
        )

    def loading(self, case: Case | None = None) -> tuple[float, str] | None:
        """Of `case`, or straight after `settle` or `trial`: the worst share of a stated rating, and its branch."""
        if case:
            self._solve(self._frozen, case)
        return self._latest.ratings.worst() if self._latest else None

    def each_source_kva(self) -> list[complex]:
        """Straight after `loading`: what each Vsource gives."""
        sources = self._latest.engine.elements("vsource") if self._latest else []
        return [-source.drawn_kva() for source in sources]

    def beyond_the_judged(self, state: State) -> list[tuple[float, str]]:
        """Nothing, since every bus with a load is judged. Programs written for 0.1.0 call it."""
        return []

    def _solve(self, solver: Solver, case: Case) -> State:
        """At nominal voltage."""
        solver.set_state(case.positions, case.der_output, case.outage)
        solver.feed(solver.nominal_pu)
        state = solver.solve(case.p_kw, case.q_kvar)
        self._latest = solver if state.solved else None
        if solver is self._frozen:
            self._held = case
        return state

    def needed_kva(self, state: State, amps: float | None = None) -> float:
        """The least capacity that gives both this state's power and its worst phase's current, or `amps`."""
        if not state.solved:
            return math.inf
        kva, amps = math.hypot(state.source_kw, state.source_kvar), amps or state.worst_amps
        return max(kva, amps / (self.overload * self._amps_per_kva)) if self.can_limit else kva

    def climbing_amps(
        self, p_kw: Floats, q_kvar: Floats, supply: DerOutput | None = None, opened: Names = frozenset()
    ) -> float:
        """The most current that this load draws on its way out of a sag."""
        return self.curve(self._case(p_kw, q_kvar, supply, opened)).peak_a

    def tolerance_kva(self, capacity_kva: float) -> float:
        """How far the solved source kVA may lie from the exact one."""
        return _RELATIVE_TOLERANCE * capacity_kva + _LEAST_TOLERANCE_KVA

    def limited(self, p_kw: Floats, q_kvar: Floats, capacity_kva: float, *, before: bool) -> State:
        """The island on its current-limited source, coming from nominal voltage, with its controls frozen.

        Regulators and capacitors are where they stood `before` the latest settle, or else after it.
        """
        if not self.can_limit:
            raise ModelError(f"{self.feeder.name} has several sources, so no one current limit applies")
        case = Case(
            _packed(p_kw),
            _packed(q_kvar),
            self._before if before else self.positions,
            self.der_output,
            self.outage(),
        )
        return self.reach(case, capacity_kva)

    def reach(self, case: Case, capacity_kva: float, share: float = 1.0) -> State:
        """The state that the source's voltage falls or climbs to from `share` of nominal. No phase passes its limit."""
        curve = self.curve(case)
        if not self.can_limit:
            return curve.nominal
        limit_a = self.overload * self._amps_per_kva * (capacity_kva + self.tolerance_kva(capacity_kva))
        if capacity_kva == 0 and curve.nominal.worst_amps > limit_a:
            return State.dark(curve.nominal.gauge)
        return curve.reach(limit_a, share)

    def moves(self, case: Case, share: float) -> dict[int, Move]:
        """What the regulators and capacitors want to do in this state, by their indices in the positions."""
        if not (self.controls and self.has_controls) or (share == 1 and self._was_settled(case)):
            return {}
        if (case, share) not in self._moves:
            self._sense(case, share)
        return self._moves[case, share]

    def _sense(self, case: Case, share: float) -> State:
        """Solve on the copy whose controls are on, and note what they want without letting them."""
        solver = self._switching
        if solver.holds_over:
            self._solve(solver, case)
        solver.set_state(case.positions, case.der_output, case.outage)
        solver.feed(max(share, _LEAST_SHARE) * solver.nominal_pu)
        state, self._latest = solver.solve(case.p_kw, case.q_kvar, hold=True), None
        _remember(self._moves, (case, share), solver.controls.wanted() if state.solved else {}, _MOST_CURVES)
        return state

    def point_kva(self, case: Case, share: float) -> Phasors:
        """What each connection point draws, with the source's voltage at this share of nominal."""
        solver = self._frozen
        self._solve(solver, case)
        solver.feed(max(share, _LEAST_SHARE) * solver.nominal_pu)
        solver.solve(case.p_kw, case.q_kvar, hold=True)
        self._latest = None
        return solver.point_kva()

    def _was_settled(self, case: Case) -> State | None:
        return next((state for known, state in self._known if known == case and state.solved), None)

    def curve(self, case: Case) -> Curve:
        if (curve := self._curves.get(case)) is None:
            curves, most_states = self._curves, _REMEMBERED_NODES // self._frozen.gauge.node_count
            _remember(curves, case, curve := self._new_curve(case), _MOST_CURVES)
            # A search for the budget passes through every step of every regulator again and again.
            if most_states < 16 * _MOST_CURVES:
                while len(curves) > _FEWEST_CURVES and sum(map(Curve.held, curves.values())) > most_states:
                    del curves[next(iter(curves))]
        return curve

    def _new_curve(self, case: Case) -> Curve:
        solver = self._frozen
        nominal = self._was_settled(case)
        if not nominal and self.controls and self.has_controls and not solver.holds_over:
            nominal = self._sense(case, 1.0)  # One solve serves both questions.
        if not (nominal and nominal.solved):
            nominal = self._solve(solver, case)
        linear: list[tuple[float, State]] = []

        def solve(share: float) -> State:
            # Once every load is under its knee the network is linear, and lower voltages need no solve.
            for known, state in linear:
                if state.v_max_pu * share / known < self.knee_pu:
                    return state.scaled(share / known)
            # Inverters' own controls find their steady state at nominal voltage, and hold it in the sag.
            if solver.holds_over and self._held != case:
                self._solve(solver, case)
            if self._latest is solver:
                self._latest = None
            solver.set_state(case.positions, case.der_output, case.outage)
            solver.feed(share * solver.nominal_pu)
            state = solver.solve(case.p_kw, case.q_kvar, hold=True)
            if solver.only_customers and state.v_max_pu < self.knee_pu and not linear:
                linear.append((share, state))
            return state

        if not nominal.solved:
            return Curve(solve, nominal, self.knee_pu, 0.0, plain=True)
        p_kw, amps = np.frombuffer(case.p_kw), nominal.worst_amps
        knee = min(max(solver.lowest_knee_pu, _LOWEST_KNEE_PU) / nominal.v_max_pu, 1.0)
        plain = solver.only_customers and self._idle_amps < 1e-3 * amps and p_kw.min() >= 0
        if not plain:  # What cancels at nominal voltage need not lower down.
            gross_kva = np.hypot(p_kw, np.frombuffer(case.q_kvar)).sum() + self._other_kva
            amps, knee = max(amps, self._amps_per_kva * gross_kva + self._idle_amps), min(knee, LEAST_VMIN_PU)
        return Curve(solve, nominal, knee, 1.3 * amps / knee**2, plain)

    @functools.cached_property
    def _other_kva(self) -> float:
        """The size of all else that draws or gives current, with nothing cancelled."""
        engine = self._frozen.engine
        kva = math.hypot(self.other_load_kw, self.other_load_kvar)
        kva += sum(generator.number("kva") for generator in engine.elements(*GENERATORS))
        return kva + sum(sum(bank.numbers("kvar")) for bank in engine.elements("capacitor"))

    def fed_at(self, p_kw: Floats, q_kvar: Floats, source_pu: float) -> State:
        """The state with the source's terminal held at `source_pu`, and regulators and capacitors frozen."""
        solver, p, q = self._stiff, _packed(p_kw), _packed(q_kvar)
        if not 0 <= source_pu < math.inf:
            return State.unsolved(solver.gauge, f"the source voltage is {source_pu} pu")
        if source_pu == 0 and self.can_limit:
            return State.dark(solver.gauge)
        solver.set_state(self.positions, self.der_output, self.outage())
        # The source's own per unit need not be its bus's.
        rated_v = 1000 * solver.source.number("basekv")
        if (phases := solver.source.phases) > 1:
            rated_v /= 2 * math.sin(math.pi / phases)
        if solver.holds_over:
            solver.feed(solver.nominal_pu)
            solver.solve(p, q)
        solver.feed(max(source_pu, 1e-9) * self.feeder.network.source_v / rated_v)
        return solver.solve(p, q, hold=True)

    def branch_lines(self) -> list[tuple[float, float, float, float]]:
        """(x1, y1, x2, y2) for each closed branch whose two ends have coordinates."""
        at = self.feeder.network.coordinates
        ends = dict.fromkeys((one, other) for one, other, _ in self.feeder.network.branches)
        return [(*at[one], *at[other]) for one, other in ends if one in at and other in at]

    @functools.cached_property
    def point_weakness(self) -> Floats:
        """For each point, how far 1 MVA there moves its own voltage, in per unit: higher is weaker."""
        solver, nothing = self._frozen, bytes(8 * len(self.points))
        self._solve(solver, Case(nothing, nothing, self.positions, self.der_output))
        self._latest = None
        gauge, weakness = solver.gauge, np.zeros(len(self.points))
        for index, (wired, _) in enumerate(self.points):
            bus = self.feeder.network.buses[wired.bus]
            injected_a = np.zeros(gauge.node_count, np.complex128)
            for one, other in wired.coils():
                across_v = bus.base_v * (bus.phases.get(one, 0) - bus.phases.get(other, 0))
                amps = (1e6 / wired.phases / across_v).conjugate()
                injected_a[gauge.index(bus.name, one)] += amps
                injected_a[gauge.index(bus.name, other)] -= amps
            injected_a[0] = 0
            weakness[index] = abs(np.vdot(injected_a, solver.engine.response(injected_a))) / 1e6
        return weakness

    @functools.cached_property
    def phase_shares(self) -> Floats:
        """[phase of the source, point]: roughly how much of a point's load that phase carries, from 0 to 1."""
        buses = self.feeder.network.buses
        coils = []
        for wired, _ in self.points:
            unit_pu = buses[wired.bus].phases
            coils.append(
                np.angle([unit_pu.get(one, 0) - unit_pu.get(other, 0) for one, other in wired.coils()])
            )
        phases = np.angle(list(self._buses[0].phases.values()))
        shares: Floats = np.array([[np.mean(np.cos(own - phase) ** 2) for own in coils] for phase in phases])
        return shares

    @property
    def balanced(self) -> bool:
        """Whether every customer loads the source's phases alike."""
        return self._live.source.phases == 1 or all(wired.phases == 3 for wired, _ in self.points)

    # The names that earlier releases gave these.
    local = property(lambda self: self.der)
    supply = property(lambda self: self.der_output, lambda self, output: setattr(self, "der_output", output))


Plant = LoadedFeeder
