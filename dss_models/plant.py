"""A feeder with customers on it.

Only `settle` uses the engine that holds the plant's own regulators and capacitors. Every other question is
put to a copy, so that no answer depends on what was asked in between.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dss_models import sag
from dss_models.engine import Floats
from dss_models.errors import ModelError
from dss_models.feeder import Feeder
from dss_models.network import ROOT_3
from dss_models.points import resolve
from dss_models.solver import Positions, Solver
from dss_models.state import Gauge, State
from dss_models.wiring import GENERATORS

_RELATIVE_TOLERANCE = 1e-5
_LEAST_TOLERANCE_KVA = 1e-3
# The impedance of a source that holds its terminal, in per unit on 1 MVA.
_STIFF_PU = 1e-8


class JudgedBus(NamedTuple):
    name: str
    base_kv: float
    distance_km: float
    x: float | None
    y: float | None


class _Known(NamedTuple):
    p_kw: bytes
    q_kvar: bytes
    positions: Positions
    state: State


def _packed(values: Floats) -> bytes:
    return np.asarray(values, np.float64).tobytes()


class Plant:
    """`points` name where customers connect. Each `p_kw` and `q_kvar` holds one value a point."""

    def __init__(
        self, feeder: Feeder, points: Sequence[str], *, controls: bool = True, overload: float = 1.2,
        knee_pu: float = 0.85,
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
        names = dict.fromkeys([*self.sites, *(point.connection.bus for point in self.points)])
        self._buses = [network.buses[name] for name in names]
        self.buses = tuple(
            JudgedBus(bus.name, bus.base_v * ROOT_3 / 1000, bus.distance_km, *(bus.xy or (None, None)))
            for bus in self._buses
        )
        replaced = {point.replaces for point in self.points}
        others = [] if feeder.bundled else [load for load in feeder.loads if load.name not in replaced]
        self.other_load_kw = math.fsum(load.p_kw for load in others)
        self.other_load_kvar = math.fsum(load.q_kvar for load in others)
        self.can_limit = network.source_count == 1
        self.warnings = list(feeder.base_case.warnings)

        self._live, self._frozen = self._solver(switching=controls), self._solver(switching=False)
        self.has_controls = self._live.has_controls
        # The source's rated current for each kVA of capacity.
        self._amps_per_kva = 1000 / (self._live.source.phases * network.source_v)
        self._before = self._live.positions
        self._known: tuple[_Known, ...] = ()
        self._latest: Solver | None = None
        nothing = bytes(8 * len(self.points))
        self._idle_amps = self._frozen.solve(nothing, nothing).mean_amps
        unjudged = dict.fromkeys(network.loads[load.name].bus for load in others).keys() - names.keys()
        self._other_buses = sorted(unjudged)
        if unjudged:
            buses = [network.buses[name] for name in self._other_buses]
            self._other_gauge = Gauge(buses, self._live.engine.node_names(), 0)
        self._live.ratings  # noqa: B018 (built now, rather than in the first iteration)

    def _solver(self, *, switching: bool) -> Solver:
        return Solver(self.feeder, self.points, self._buses, self.knee_pu, switching=switching)

    @functools.cached_property
    def _rehearsal(self) -> Solver:
        return self._solver(switching=True)

    @functools.cached_property
    def _stiff(self) -> Solver:
        solver = self._solver(switching=False)
        ohm = _STIFF_PU * self.buses[0].base_kv ** 2
        solver.source.edit(model="thevenin", z1=[0, ohm], z2=[0, ohm], z0=[0, ohm])
        return solver

    def settle(self, p_kw: Floats, q_kvar: Floats) -> State:
        """The state with no current limit. Regulators and capacitors act, and keep their new positions."""
        live, p, q = self._live, _packed(p_kw), _packed(q_kvar)
        self._before = live.positions
        state = live.solve(p, q)
        self._known = (*self._known[-1:], _Known(p, q, live.positions, state))
        self._latest = live if state.solved else None
        return state

    def trial(self, p_kw: Floats, q_kvar: Floats, *, controls: bool | None = None) -> State:
        """What `settle` would give, with nothing disturbed."""
        acting = self.has_controls and (self.controls if controls is None else controls)
        solver = self._rehearsal if acting else self._frozen
        solver.place(self._live.positions)
        solver.feed(solver.nominal_pu)
        state = solver.solve(_packed(p_kw), _packed(q_kvar))
        self._latest = solver if state.solved else None
        return state

    def loading(self) -> tuple[float, str] | None:
        """Straight after `settle` or `trial`: the worst share of a stated rating, and its branch."""
        return self._latest.ratings.worst() if self._latest else None

    def beyond_the_judged(self, state: State) -> list[tuple[float, str]]:
        """The lowest and the highest voltage, each with its bus, where there are loads and no customers."""
        if not self._other_buses:
            return []
        gauge = self._other_gauge
        v_pu = gauge.applicable_pu(state.node_volts)
        return [
            (v_pu.item(at), self._other_buses[gauge.starts.searchsorted(at, side="right") - 1])
            for at in (v_pu.argmin(), v_pu.argmax())
        ]

    def needed_kva(self, state: State) -> float:
        """The least capacity that gives both this state's power and its current."""
        if not state.solved:
            return math.inf
        for_current = state.mean_amps / (self.overload * self._amps_per_kva) if self.can_limit else 0.0
        return max(math.hypot(state.source_kw, state.source_kvar), for_current)

    def tolerance_kva(self, capacity_kva: float) -> float:
        """How far the solved source kVA may lie from the exact one."""
        return _RELATIVE_TOLERANCE * capacity_kva + _LEAST_TOLERANCE_KVA

    def _limit_a(self, capacity_kva: float) -> float:
        return self.overload * self._amps_per_kva * (capacity_kva + self.tolerance_kva(capacity_kva))

    def limited(self, p_kw: Floats, q_kvar: Floats, capacity_kva: float, *, before: bool) -> State:
        """The island on its current-limited source, with regulators and capacitors frozen.

        They are where they stood `before` the latest settle, or else after it.
        """
        if not self.can_limit:
            raise ModelError(f"{self.feeder.name} has several sources, so no one current limit applies")
        p, q, limit_a = _packed(p_kw), _packed(q_kvar), self._limit_a(capacity_kva)
        positions = self._before if before else self._live.positions
        state = next((known.state for known in self._known if known[:3] == (p, q, positions)), None)
        solver = self._frozen
        if state is None or not state.mean_amps <= limit_a:
            if self._latest is solver:
                self._latest = None
            solver.place(positions)
            # Inverters' own controls find their steady state at nominal voltage, and hold it in the sag.
            if state is None or not state.solved or solver.holds_over:
                solver.feed(solver.nominal_pu)
                state = solver.solve(p, q)
        if state.mean_amps <= limit_a:
            state = state.copy()
        else:
            state = self._sag(p, q, state, limit_a) if capacity_kva > 0 else State.dark(solver.gauge)
            state.limited = state.solved
        state.phase_overload = max(state.source_amps) > limit_a * (1 + _RELATIVE_TOLERANCE)
        return state

    def _sag(self, p: bytes, q: bytes, nominal: State, limit_a: float) -> State:
        solver = self._frozen
        linear: list[tuple[float, State]] = []

        def solve(share: float) -> State:
            # Once every load is under its knee the network is linear, and lower voltages need no solve.
            for known, state in linear:
                if state.v_max_pu * share / known < self.knee_pu:
                    return state.scaled(share / known)
            solver.feed(share * solver.nominal_pu)
            state = solver.solve(p, q, hold=True)
            if solver.only_customers and state.v_max_pu < self.knee_pu:
                linear.append((share, state))
            return state

        if not nominal.solved:
            return sag.highest_fitting(solve, nominal, limit_a, self.knee_pu, 0.0)
        knee = min(self.knee_pu / nominal.v_max_pu, 1.0)
        if solver.only_customers and self._idle_amps < 1e-3 * limit_a and np.frombuffer(p).min() >= 0:
            return sag.highest_fitting(solve, nominal, limit_a, knee, 0.0)
        gross_a = self._amps_per_kva * (np.hypot(np.frombuffer(p), np.frombuffer(q)).sum() + self._other_kva)
        return sag.highest_fitting(solve, nominal, limit_a, min(knee, 0.8), 2 * (gross_a + self._idle_amps))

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
        solver.place(self._live.positions)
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
        if self._latest is solver:
            self._latest = None
        solver.solve(nothing, nothing)
        gauge, weakness = solver.gauge, np.zeros(len(self.points))
        for index, (wired, _) in enumerate(self.points):
            bus = self.feeder.network.buses[wired.bus]
            injected_a = np.zeros(gauge.node_count, np.complex128)
            for one, other in wired.coils():
                across_v = bus.base_v * (bus.phases.get(one, 0) - bus.phases.get(other, 0))
                amps = (1e6 / wired.phases / across_v).conjugate()
                injected_a[gauge.place(bus.name, one)] += amps
                injected_a[gauge.place(bus.name, other)] -= amps
            injected_a[0] = 0
            weakness[index] = abs(np.vdot(injected_a, solver.engine.response(injected_a))) / 1e6
        return weakness
