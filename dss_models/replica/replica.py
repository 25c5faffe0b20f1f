"""A controller's own copy of the plant: the same loads, judged voltages, ratings and regulator positions."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dss_models.elements.controls import Positions
from dss_models.elements.der import LEAST_VMIN_PU
from dss_models.elements.dispatch import DerSchedule, DispatchState
from dss_models.engine import Floats, Indices, Phasors
from dss_models.feeder import Feeder
from dss_models.loaded_feeder import judged_buses
from dss_models.replica.feed import Feed
from dss_models.replica.radial import RadialEquivalent, extract
from dss_models.replica.sensitivity import MeterReading, Meters
from dss_models.solving.solver import Solver
from dss_models.topology.network import LiveBus
from dss_models.topology.points import resolve

_MOST_CANDIDATES = 4
_FORESEEN_S = 300.0
# Each step of a regulator has the whole matrix factorised again, which past this many nodes outweighs all else.
_MANY_NODES = 2000
# The way out of a sag is solved at so many voltages, and then nearer and nearer to where the current is highest.
_CLIMB_STEPS, _CLIMB_HALVINGS, _CLIMB_ROOM = 6, 3, 1.01
_LOWEST_KNEE_PU = 0.5
# Without the units' support, their voltage is lower than its share of the source's.
_CEASING_ROOM = 1.05


class _Settling(NamedTuple):
    load: bytes
    after: tuple[Positions, ...]


class Replica:
    """A controller's copy of a `LoadedFeeder`, with its settings. Each `p_kw` and `q_kvar` holds one value a point.

    Generating units at the buses `units` can take the Vsources' place, and `feed` then puts them there.
    """

    def __init__(
        self, feeder: Feeder, points: Sequence[str], *, controls: bool = True, overload: float = 1.2,
        knee_pu: float = 0.85, units: Sequence[LiveBus] = (), feed: Callable[[Solver], Feed] | None = None,
    ) -> None:  # fmt: skip
        feeder = feeder.around(points)
        network = feeder.network
        self.feeder, self.knee_pu = feeder, knee_pu
        self.points = resolve(network, feeder.name, points)
        self._judged = judged_buses(feeder, self.points, units)
        self._solver = solver = Solver(feeder, self.points, self._judged, knee_pu, switching=controls)
        self._feed = feed(solver) if feed else Feed(solver, overload)
        self.on_units = feed is not None
        # Whether an answer depends on what the plant has been through.
        self.remembers = controls and solver.has_controls
        # Where the plant's regulators and capacitors may be. There is one, unless part of its past is unknown.
        self.candidates: tuple[Positions, ...] = (solver.positions,)
        self._meters = Meters(self._feed, self.points)
        self.kinds = self._meters.kinds
        self._der = DerSchedule(solver.engine, feeder.script, solver.has_continuous_controls)
        self._der_state: DispatchState | None = None
        self._time_s, self._output = math.inf, self._der.as_modelled
        self.generates = bool(network.source_count > 1 or network.machine_sites) or any(
            load.number("kw") < 0 for load in solver.engine.elements("load")
        )
        # Whether balanced loads that fit the capacity can always climb out of a sag.
        self.climbs_freely = (
            solver.only_customers and overload * knee_pu > 1.01 and not solver.engine.elements("capacitor")
        )
        self.slow_controls = self.remembers and (self.on_units or solver.gauge.node_count > _MANY_NODES)
        # Within `held`: whether the regulators have been to their place yet.
        self._placed: bool | None = None
        self._idle: _Settling | None = None
        self._settled = b""
        self._kept = self._latest = _Settling(b"", self.candidates)
        self._tree: tuple[object, RadialEquivalent] | None = None

    def solve(self, p_kw: Floats, q_kvar: Floats) -> MeterReading:
        """What the plant would settle at. The figures are the worst over `candidates`, which do not move."""
        solver, p, q = self._solver, p_kw.tobytes(), q_kvar.tobytes()
        if self._placed:
            return self._meters.read(self._feed.solve(p, q, hold=not solver.holds_over))
        readings, after = [], []
        for positions in self.candidates:
            solver.set_state(positions, self._output)
            readings.append(self._meters.read(self._feed.solve(p, q)))
            after.append(solver.positions)
        self._latest = _Settling(p + q, _distinct(after))
        if self._placed is not None:
            self._placed = bool(readings[-1].figures[0] < math.inf)
        if len(readings) == 1:
            return readings[0]
        heaviest = max(readings, key=lambda reading: reading.figures[0])
        return heaviest._replace(figures=np.max([reading.figures for reading in readings], axis=0))

    def sensitivities(self, reading: MeterReading, watched: Indices) -> tuple[Phasors, Phasors]:
        """Straight after `solve`: how each watched value moves with a kW and with a kvar, a row a point."""
        return self._meters.sensitivities(reading, watched)

    @contextmanager
    def held(self, where_they_are: bool) -> Iterator[None]:
        """Regulators and capacitors stay where the latest solve left them, or else where the next one does."""
        self._placed = where_they_are
        try:
            yield
        finally:
            self._placed = None

    def warm_up(self) -> None:
        """Before the clock starts: most runs begin with everyone off, which is the costliest state to reach."""
        if self._der_state:  # OpenDSS then has the first steps of the shapes worked out.
            self._der.output(self._time_s, self._der_state, until_s=self._time_s + _FORESEEN_S)
        if self.remembers:
            nothing = np.zeros(len(self.points))
            self.solve(nothing, nothing)
            self._idle = self._latest

    def present_kva(self, p_kw: Floats, q_kvar: Floats, cease_pu: float) -> tuple[float, float]:
        """The capacities below which this load sags, and sags so far that the DER cease. No regulator moves."""
        solver, powers = self._solver, (p_kw.tobytes(), q_kvar.tobytes())
        solver.set_state(self.candidates[0], self._output)
        state = self._feed.solve(*powers, hold=not solver.holds_over)
        if not state.solved:
            return math.inf, math.inf
        limit_kva, share = self._feed.limit_kva(), min(cease_pu / state.v_min_pu, 1.0)
        return limit_kva, self._feed.sagged_kva(*powers, share) if self._der and cease_pu else 0.0

    def climbing_kva(self, p_kw: Floats, q_kvar: Floats, cease_pu: float) -> float:
        """The least capacity whose current limit lets this load out of a sag, with no DER below `cease_pu`."""
        solver, powers = self._solver, (p_kw.tobytes(), q_kvar.tobytes())
        nominal = self._feed.solve(*powers, hold=not solver.holds_over)
        if not nominal.solved:
            return math.inf

        def kva(share: float) -> float:
            return self._feed.sagged_kva(*powers, min(share, 1.0))

        knee_pu = min(solver.lowest_knee_pu, LEAST_VMIN_PU if self._der else 1.0)
        lowest = min(max(knee_pu, _LOWEST_KNEE_PU) / nominal.v_max_pu, 1.0)
        step = (1 - lowest) / _CLIMB_STEPS
        peak = max(
            (self._feed.limit_kva(), 1.0),
            *((kva(at := 1 - k * step), at) for k in range(1, _CLIMB_STEPS + 1)),
        )
        for _ in range(_CLIMB_HALVINGS):
            step /= 2
            peak = max(peak, *((kva(share), share) for share in (peak[1] - step, peak[1] + step)))
        if cease_pu:
            solver.set_state(solver.positions, (None,) * len(self._output))
            peak = max(peak, (kva(_CEASING_ROOM * cease_pu / nominal.v_min_pu), 0.0))
            solver.set_state(solver.positions, self._output)
        return peak[0] * _CLIMB_ROOM

    def set_load(self, p_kw: Floats, q_kvar: Floats) -> None:
        """Before `settle`: the plant has this load."""
        self._solver.set_state(self.candidates[0], self._output)
        if self._feed.set_load(p_kw.tobytes(), q_kvar.tobytes()):
            self.candidates, self._idle = (self._solver.positions,), None
            self._kept = _Settling(p_kw.tobytes() + q_kvar.tobytes(), self.candidates)

    def set_capacity(self, capacity_kva: float, time_s: float | None = None) -> None:
        """Have the units on line that give this capacity. Without a time, it is only supposed."""
        self._feed.set_capacity(capacity_kva, time_s)

    def reach(self, time_s: float, ahead_s: float) -> bool:
        """Bring PV and storage to this time after midnight, at the least that they give for `ahead_s` from then.

        Returns whether that changed their output.
        """
        der, solver, before = self._der, self._solver, self._output
        if not der:
            return False
        state = self._der_state or der.start(time_s)
        while state.kwh and self._time_s < time_s:
            solver.set_state(solver.positions, der.output(self._time_s, state))
            storage_kw = solver.outputs.storage_kw()
            step_s = min(max(der.steady_s(self._time_s, state, storage_kw), 1e-3), time_s - self._time_s)
            state, self._time_s = der.after(self._time_s, state, storage_kw, step_s), self._time_s + step_s
        self._der_state, self._time_s = state, time_s
        self._output = der.output(time_s, state, until_s=time_s + ahead_s)
        solver.set_state(solver.positions, self._output)
        return self._output != before

    def keep(self) -> None:
        """The latest solve is the decision so far. If the plant applies it, `settle` will need no solve."""
        self._kept = self._latest

    def settle(self, p_kw: Floats, q_kvar: Floats) -> None:
        """Move the regulators and capacitors as the plant's moved, which now carries this load."""
        load = p_kw.tobytes() + q_kvar.tobytes()
        if self._idle and load == self._idle.load and not self._settled:
            self.candidates = self._idle.after
        elif load == self._kept.load:
            self.candidates = self._kept.after
        elif load != self._settled:
            # The decision was not applied, or it was and the next request was lost.
            self.candidates = _distinct([*self.candidates, *self._kept.after])
            self.solve(p_kw, q_kvar)
            self.candidates = self._latest.after
        self._settled, self._kept = load, _Settling(load, self.candidates)

    def suppose(self, loads: Sequence[Floats]) -> None:
        """The plant's past is unknown: take it to have come by way of any of these (kW, kvar)."""
        after: list[Positions] = []
        for p_kw, q_kvar in loads:
            self.solve(p_kw, q_kvar)
            after += self._latest.after
        self.candidates, self._idle = _distinct(after), None
        self._settled, self._kept = b"", _Settling(b"", self.candidates)

    def tree(self) -> RadialEquivalent:
        """The single-phase equivalent at the first of `candidates`. Raises NotRadial."""
        solver, positions = self._solver, self.candidates[0]
        key = positions, self._output, self._feed.connection, solver.outage
        if self._tree is None or self._tree[0] != key:
            solver.set_state(positions, self._output)
            idle = self._feed.solve(solver.nothing, solver.nothing, hold=True)
            judged = {bus.name for bus in self._judged}
            self._tree = key, extract(self._feed, idle, self.points, judged, self._meters.per_amp)
        return self._tree[1]


def _distinct(positions: list[Positions]) -> tuple[Positions, ...]:
    return tuple(dict.fromkeys(positions))[:_MOST_CANDIDATES]
