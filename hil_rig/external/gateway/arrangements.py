"""What a simulator's values say of the plant, and what it is sent in return, in each arrangement."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from dss_models import LoadedFeeder, State
from hil_rig.arrays import Floats
from hil_rig.external.gateway.signal_map import SignalMap
from hil_rig.external.gateway.stream import MeasuredColumns
from hil_rig.external.monitor import GeneratorSamples
from hil_rig.external.sample_judge import BusSamples
from hil_rig.judge.plant import Observation
from hil_rig.scenario.load import Load


class Arrangement(ABC):
    # Where the trip timers run.
    sites: Sequence[str]
    # Whether the outputs depend on the simulator's last values, so that no two steps share them.
    follows: bool

    @abstractmethod
    def outputs(self, load: Load, latest: Floats | None, settled: bool) -> Floats:
        """What to send while `load` is on. `latest` is the simulator's last sample, if there has been one."""

    @abstractmethod
    def read(self, values: Floats, allowed_kva: Floats) -> tuple[GeneratorSamples, BusSamples] | None:
        """The samples that the last `outputs` held for. None if the power flow was not solved."""

    def foresee(self, load: Load) -> None:  # noqa: B027 (only a feeder of ours can be solved ahead)
        """Step 4 of an iteration."""

    def conclude(self, seen: Observation, capacity_kva: float) -> None:  # noqa: B027
        """Add what is known of the iteration apart from the samples."""


class WholePlant(Arrangement):
    """The simulator has the source, the feeder and the loads."""

    follows = False

    def __init__(self, signals: SignalMap, columns: MeasuredColumns) -> None:
        self._signals, self._columns = signals, columns
        names = [slot.bus for slot in columns.slots]
        self.buses = buses = list(dict.fromkeys(names))
        generators = {slot.bus for slot in columns.slots if slot.signal.generator}
        self.sites = [name for name in buses if name in generators]
        self._sites = [buses.index(name) for name in self.sites]
        self._by_bus = np.argsort([buses.index(name) for name in names], kind="stable")
        self._starts = np.cumsum([0, *map(names.count, buses)])[:-1]
        self._sent: tuple[Load, Floats] | None = None

    def outputs(self, load: Load, latest: Floats | None, settled: bool) -> Floats:
        if self._sent is None or self._sent[0] is not load:
            self._sent = load, self._signals.values_for(load)
        return self._sent[1]

    def read(self, values: Floats, allowed_kva: Floats) -> tuple[GeneratorSamples, BusSamples]:
        columns = self._columns
        low, high = self._at_buses(values, columns.rms, columns.rms)
        held = (
            (low, high) if columns.low == columns.rms else self._at_buses(values, columns.low, columns.high)
        )
        sites = GeneratorSamples(
            held[0][:, self._sites], held[1][:, self._sites], columns.frequencies(values)
        )
        source_kw = source_kvar = np.full(len(values), math.nan)
        if self._signals.source:
            source_kw, source_kvar = (values[:, slot.position] * slot.scale for slot in self._signals.source)
        return sites, BusSamples(low, high, source_kw, source_kvar, allowed_kva)

    def _at_buses(self, values: Floats, lows: slice, highs: slice) -> tuple[Floats, Floats]:
        """The lowest and the highest of each bus's phases."""
        low, high = (np.maximum(values[:, phases], 0.0) for phases in (lows, highs))
        if len(self._starts) == len(self._by_bus):
            return low, high
        low, high = low[:, self._by_bus], high[:, self._by_bus]
        return np.minimum.reduceat(low, self._starts, axis=1), np.maximum.reduceat(high, self._starts, axis=1)


class SourceOnly(Arrangement):
    """The simulator is the source, and OpenDSS solves the feeder at each terminal voltage that it sends."""

    follows = True
    _foreseen: State

    def __init__(
        self, signals: SignalMap, columns: MeasuredColumns, model: LoadedFeeder, start: Load
    ) -> None:
        self._signals, self._columns, self._model = signals, columns, model
        self.sites = model.sites
        self._load, self._source_pu = start, 1.0
        self._state = model.fed_at(start.p_kw, start.q_kvar, 1.0)
        self._values = signals.values_for(start)
        self._loading: tuple[float, str] | None = None
        self._regulated = True
        self._unsolved = ""

    def outputs(self, load: Load, latest: Floats | None, settled: bool) -> Floats:
        source_pu = 1.0
        if latest is not None:
            low, high = latest.item(self._columns.low.start), latest.item(self._columns.high.start)
            source_pu = max(low, 0.0) if 1 - low > high - 1 else high
        regulating = settled and not self._regulated
        if regulating:
            self._model.settle(load.p_kw, load.q_kvar)
            self._regulated = True
        if load is not self._load:
            self._values = self._signals.values_for(load)
        if regulating or load is not self._load or source_pu != self._source_pu:
            self._load, self._source_pu = load, source_pu
            self._state = self._model.fed_at(load.p_kw, load.q_kvar, source_pu)
        # With no solution the source goes on with the last load that is known, and the iteration fails.
        if self._state.solved:
            self._signals.set_totals(self._values, self._state.source_kw, self._state.source_kvar)
        return self._values

    def read(self, values: Floats, allowed_kva: Floats) -> tuple[GeneratorSamples, BusSamples] | None:
        state = self._state
        if not state.solved:
            self._unsolved = self._unsolved or f"with the source at {self._source_pu:.3f} pu: {state.cause}"
            return None
        source_kw, source_kvar = np.array([[state.source_kw], [state.source_kvar]])
        buses = BusSamples(
            state.bus_v_min_pu[None], state.bus_v_max_pu[None], source_kw, source_kvar, allowed_kva
        )
        low, high = np.array([[state.site_v_min_pu], [state.site_v_max_pu]])
        return GeneratorSamples(low, high, self._columns.frequencies(values)), buses

    def foresee(self, load: Load) -> None:
        self._foreseen = self._model.trial(load.p_kw, load.q_kvar)
        self._loading = self._model.loading()
        self._regulated = not (self._model.controls and self._model.has_controls)
        self._unsolved = self._foreseen.cause

    def conclude(self, seen: Observation, capacity_kva: float) -> None:
        seen.solved, seen.cause, seen.loading = not self._unsolved, self._unsolved, self._loading
        if self._unsolved:
            seen.v_min_pu = seen.v_max_pu = math.nan
            seen.bus_v_min_pu = seen.bus_v_max_pu = None
        # A collapsed source delivers little, so the load must also fit at nominal voltage.
        nominal, tolerance_kva = self._foreseen, self._model.tolerance_kva(capacity_kva)
        if nominal.solved:
            kw, kvar = nominal.source_kw, nominal.source_kvar
            seen.keep_worst(Observation(source_kw=kw, source_kvar=kvar, tolerance_kva=tolerance_kva))
