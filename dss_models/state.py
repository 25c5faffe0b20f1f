"""One solution of the plant, and its applicable voltages."""

import copy
import math
from collections.abc import Collection, Sequence

import numpy as np

from dss_models.engine import Floats, Phasors
from dss_models.topology.network import LiveBus


class Gauge:
    """Turns node voltages into the applicable voltages of `buses`. The first `sites` of them are sites."""

    # Which of the buses are dead.
    dead: Sequence[int] = ()

    def __init__(self, buses: Sequence[LiveBus], node_names: list[str], sites: int) -> None:
        self.sites, self.node_count = sites, len(node_names)
        self._indices = {name: index for index, name in enumerate(node_names)}
        starts, ends = [], []
        per_volt: list[float] = []
        for bus in buses:
            starts.append(len(per_volt))
            for pair in bus.applicable():
                ends.append([self.index(bus.name, node) for node in pair])
                per_volt.append(1 / bus.nominal_v(*pair))
        self.starts = np.array(starts, np.intp)
        # Where each site's lie among them all.
        self.site_bounds = list(zip(starts, [*starts[1:], len(per_volt)], strict=True))[:sites]
        # The two nodes of each applicable voltage.
        self.ends = np.array(ends, np.intp).T.copy()
        self._one, self._other = self.ends
        self.per_volt = np.array(per_volt)

    def without(self, nodes: Collection[str]) -> "Gauge":
        """A gauge that reads a live voltage in place of each at these nodes: of the same bus, if it has one."""
        indices = [self._indices[node] for node in nodes if node in self._indices]
        dead = np.isin(self._one, indices) | np.isin(self._other, indices)
        if dead.all() or not dead.any():
            return self
        gauge, read = copy.copy(self), np.arange(len(dead))
        bus = np.searchsorted(self.starts, read, side="right") - 1
        own = np.full(len(self.starts), -1)
        own[bus[~dead]] = read[~dead]
        read[dead] = np.where(own < 0, dead.argmin(), own)[bus[dead]]
        gauge.ends, gauge.per_volt = self.ends[:, read].copy(), self.per_volt[read]
        gauge._one, gauge._other = gauge.ends
        gauge.dead = np.flatnonzero(own < 0).tolist()
        return gauge

    def index(self, bus: str, node: int) -> int:
        """Where a node lies among the engine's voltages."""
        return self._indices[f"{bus}.{node}"] if node else 0

    def applicable_pu(self, volts: Phasors) -> Floats:
        values: Floats = np.abs(volts[self._one] - volts[self._other])
        values *= self.per_volt
        return values


class State:
    """Voltages are in per unit, on the applicable voltages. Where `solved` is false, every number is NaN."""

    __slots__ = (
        "_amps", "_applicable", "_gauge", "_sites", "_volts",
        "cause", "share", "solved", "source_kvar", "source_kw", "storage_kw",
    )  # fmt: skip

    def __init__(
        self,
        gauge: Gauge,
        volts: bytes,
        source_kw: float,
        source_kvar: float,
        amps: list[float],
        cause: str = "",
    ) -> None:
        self._gauge, self._volts, self._amps = gauge, volts, amps
        self._applicable: Floats | None = None
        self._sites: tuple[list[float], list[float]] | None = None
        self.source_kw, self.source_kvar = source_kw, source_kvar
        self.solved, self.cause = not cause, cause
        # The source's own voltage as a share of nominal, and what each battery gives.
        self.share = 1.0
        self.storage_kw: Sequence[float] = ()

    @classmethod
    def unsolved(cls, gauge: Gauge, cause: str) -> "State":
        volts = np.full(gauge.node_count, math.nan, np.complex128).tobytes()
        return cls(gauge, volts, math.nan, math.nan, [math.nan, math.nan], cause)

    @classmethod
    def dark(cls, gauge: Gauge) -> "State":
        state = cls(gauge, bytes(16 * gauge.node_count), 0.0, 0.0, [0.0, 0.0])
        state.share = 0.0
        return state

    @property
    def gauge(self) -> Gauge:
        return self._gauge

    @property
    def limited(self) -> bool:
        """Whether the source's current limit holds the voltage down."""
        return self.solved and self.share < 1

    @property
    def phase_overload(self) -> bool:
        """Never, since the limit holds in each phase. Programs written for 0.1.0 read it."""
        return False

    def copy(self) -> "State":
        return copy.copy(self)

    def scaled(self, ratio: float) -> "State":
        """The state of a linear network when its source's voltage is multiplied by `ratio`."""
        volts, amps = (self.node_volts * ratio).tobytes(), [part * ratio for part in self._amps]
        return State(self._gauge, volts, self.source_kw * ratio**2, self.source_kvar * ratio**2, amps)

    @property
    def node_volts(self) -> Phasors:
        """Every node's phasor to ground, in the engine's order."""
        return np.frombuffer(self._volts, np.complex128)

    @property
    def source_amps(self) -> list[float]:
        """The current in each phase of the source."""
        return list(map(math.hypot, self._amps[::2], self._amps[1::2]))

    @property
    def mean_amps(self) -> float:
        amps = self.source_amps
        return sum(amps) / len(amps)

    @property
    def worst_amps(self) -> float:
        """Infinite where there is no solution."""
        return max(self.source_amps) if self.solved else math.inf

    def _pu(self) -> Floats:
        if self._applicable is None:
            self._applicable = self._gauge.applicable_pu(self.node_volts)
        return self._applicable

    @property
    def v_min_pu(self) -> float:
        values = self._pu()
        return values.item(values.argmin())

    @property
    def v_max_pu(self) -> float:
        values = self._pu()
        return values.item(values.argmax())

    @property
    def bus_v_min_pu(self) -> Floats:
        """NaN at a dead bus."""
        return self._by_bus(np.minimum)

    @property
    def bus_v_max_pu(self) -> Floats:
        return self._by_bus(np.maximum)

    def _by_bus(self, extreme: np.ufunc) -> Floats:
        values: Floats = extreme.reduceat(self._pu(), self._gauge.starts)
        if self._gauge.dead:
            values[self._gauge.dead] = math.nan
        return values

    @property
    def sites_pu(self) -> tuple[list[float], list[float]]:
        """Each site's lowest voltage, and its highest. A dead site is at 1 pu, where it starts no timer."""
        if self._sites is None:
            by_site = [self._pu()[start:end].tolist() for start, end in self._gauge.site_bounds]
            for site in self._gauge.dead:
                if site < len(by_site):
                    by_site[site] = [1.0]
            self._sites = list(map(min, by_site)), list(map(max, by_site))
        return self._sites

    @property
    def site_v_min_pu(self) -> list[float]:
        return self.sites_pu[0]

    @property
    def site_v_max_pu(self) -> list[float]:
        return self.sites_pu[1]
