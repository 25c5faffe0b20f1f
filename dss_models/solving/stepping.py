"""The user's network with generating units in it, each a three-phase source behind its impedance.

A source is given as a phasor in per unit, from the angle that its bus has when nothing is connected.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dss_models.engine import ROOT_3, TURN, Batch, Element, Floats, Phasors
from dss_models.errors import ModelError, listed
from dss_models.reading.files import fold
from dss_models.solving.solver import Solver
from dss_models.state import Gauge, State
from dss_models.topology.connectivity import Outage
from dss_models.topology.network import LiveBus

_POSITIVE_SEQUENCE = np.array([1, TURN, TURN**2]) / 3
# A unit on a three-wire bus must not earth it.
_UNEARTHED = 1e5


class Port(NamedTuple):
    """Where a unit is connected. With no `bus` it is the model's own Vsource, whose impedance stays."""

    bus: LiveBus | None
    kva: float
    impedance_pu: complex


def three_phase_bus(buses: dict[str, LiveBus], feeder: str, text: str) -> LiveBus:
    name = fold(text.strip()).removeprefix("bus.").removesuffix(".1.2.3")
    if (bus := buses.get(name)) is None:
        fit = [name for name, bus in buses.items() if _in_sequence(bus)]
        shown = " ".join(text.split())
        raise ModelError(f'"{shown}" is not a live bus of {feeder} (its three-phase buses: {listed(fit)})')
    if not _in_sequence(bus):
        raise ModelError(f'"{name}" does not have three balanced phases, which a unit needs')
    return bus


def _in_sequence(bus: LiveBus) -> list[int]:
    """The bus's first phase and those that lag it by a third and two thirds of a turn; or none."""
    first = next(iter(bus.phases.values()))
    wanted = [first / abs(first) * TURN**-lag for lag in range(3)]
    nodes = [min(bus.phases, key=lambda node: abs(bus.phases[node] - phasor)) for phasor in wanted]
    balanced = all(abs(bus.phases[node] - phasor) < 0.2 for node, phasor in zip(nodes, wanted, strict=True))
    return nodes if balanced else []


class Stepping:
    """Takes over `solver`. Every source starts off line, and those of the model that are no port stay so.

    `sites` are the buses whose applicable voltages `solve` reads.
    """

    def __init__(self, solver: Solver, ports: Sequence[Port], sites: Sequence[LiveBus]) -> None:
        self.solver, self._engine = solver, solver.engine
        self._ports = list(ports)
        network = solver.feeder.network
        self.nominal_hz = float(solver.source.number("frequency"))
        self._buses = [port.bus or network.buses[network.sites[0]] for port in ports]
        self._nodes = [_in_sequence(bus) for bus in self._buses]
        for source in self._engine.elements("vsource"):
            source.switch(closed=False)
        self._sources = [self._create(k) if port.bus else solver.source for k, port in enumerate(ports)]
        self._zero_deg = [source.number("angle") for source in self._sources]
        # The model's own Vsource is at 1 with the voltage that the model gives it.
        self._own_pu = [1.0 if port.bus else solver.nominal_pu for port in ports]
        self._on = [False] * len(ports)
        self.batch = Batch(self._sources)
        self._engine.rebuild()
        self._gauge = self._whole_gauge = Gauge(sites, self._engine.node_names(), len(sites))
        self.bounds = 8 * len(ports) + np.append(self._gauge.starts, len(self._site_pu()))
        self.to_pu = self._scales()
        self._load, self._changed = (b"", b""), True

    def _create(self, k: int) -> Element:
        bus, nodes = self._buses[k], self._nodes[k]
        source = self._engine.create(
            "vsource", f"hil_rig_unit_{k}", phases=3, bus1=".".join([bus.name, *map(str, nodes)]),
            bus2=".".join([bus.name, *[str(bus.reference or 0)] * 3]), basekv=bus.base_v * ROOT_3 / 1000,
            angle=math.degrees(cmath.phase(bus.phases[nodes[0]])), basefreq=self.nominal_hz,
            frequency=self.nominal_hz, **self._impedances(k),
        )  # fmt: skip
        source.switch(closed=False)
        return source

    def _impedances(self, k: int) -> dict[str, list[float]]:
        bus, port = self._buses[k], self._ports[k]
        ohm = port.impedance_pu * 3 * bus.base_v**2 / (1000 * port.kva)
        zero_ohm = ohm * (_UNEARTHED if bus.reference is None else 1)
        return {"z1": [ohm.real, ohm.imag], "z2": [ohm.real, ohm.imag], "z0": [zero_ohm.real, zero_ohm.imag]}

    def _scales(self) -> Phasors:
        """From the amperes into every conductor of every source, to the currents of `solve`."""
        count = len(self._ports)
        matrix = np.zeros((4 * count, 6 * count), np.complex128)
        for k, (port, source) in enumerate(zip(self._ports, self._sources, strict=True)):
            scale = -cmath.rect(
                ROOT_3 * source.number("basekv") * self._own_pu[k] / port.kva,
                -math.radians(self._zero_deg[k]),
            )
            matrix[k, 6 * k : 6 * k + 3] = scale * _POSITIVE_SEQUENCE
            matrix[count + 3 * k : count + 3 * k + 3, 6 * k : 6 * k + 3] = scale * np.eye(3)
        return matrix

    def connect(self, k: int, on: bool, kva: float) -> None:
        if kva != self._ports[k].kva:
            self._ports[k] = self._ports[k]._replace(kva=kva)
            self._sources[k].edit(**self._impedances(k))
            self.to_pu, self._changed = self._scales(), True
        if on != self._on[k]:
            self._sources[k].switch(closed=on)
            self._on[k], self._changed = on, True

    def set_outage(self, outage: Outage) -> bool:
        """Returns whether that is another network. A dead site then reads the voltage of a live one."""
        if outage is self.solver.outage or outage == self.solver.outage:
            return False
        self.solver.set_state(self.solver.positions, outage=outage)
        self._gauge, self._changed = self._whole_gauge.without(outage.dead_nodes - outage.single_phased), True
        return True

    def set_load(self, p_kw: Floats, q_kvar: Floats) -> bool:
        """Returns whether that is another load."""
        before, self._load = self._load, (p_kw.tobytes(), q_kvar.tobytes())
        self._changed |= self._load != before
        return self._load != before

    def solve(self, sources: Phasors) -> Floats:
        """With every control held. Raises ModelError if there is no solution.

        Returns each port's positive-sequence current, then each port's three phase currents, as real and imaginary
        parts in per unit; and then the sites' voltages, each site's between two of `bounds`.
        """
        self._feed(sources)
        if self._changed or self._engine.solve(controls=False):
            self._checked(self.solver.solve(*self._load, hold=True))
        return np.concatenate(((self.to_pu @ self.batch.currents()).view(np.float64), self._site_pu()))

    def state(self, sources: Phasors, *, hold: bool = True) -> State:
        """The whole solution. Without `hold` the model's controls act, against these fixed sources."""
        self._feed(sources)
        state = self._checked(self.solver.solve(*self._load, hold=hold))
        self._changed = not hold
        return state

    def terminal_pu(self, k: int) -> complex:
        """The positive-sequence voltage at a port, on line or not, in the latest solution."""
        bus = self._buses[k]
        if bus.name in self.solver.outage.dead_buses:  # It floats at whatever leaks through the open source.
            return 0j
        volts = self.volts()[[self._gauge.index(bus.name, node) for node in self._nodes[k]]]
        return complex(volts @ _POSITIVE_SEQUENCE) * cmath.rect(
            1 / bus.base_v, -math.radians(self._zero_deg[k])
        )

    def own_source_pu(self, k: int) -> float:
        """The voltage of the model's own Vsource on open circuit, as `terminal_pu` would read it."""
        return self._own_pu[k] * 1000 * self._sources[k].number("basekv") / (ROOT_3 * self._buses[k].base_v)

    def volts(self) -> Phasors:
        """The engine's own node voltages, from which the next solve starts. Good until then."""
        return np.frombuffer(self._engine.voltages(self._gauge.node_count), np.complex128)

    def _site_pu(self) -> Floats:
        return self._gauge.applicable_pu(self.volts())

    def _feed(self, sources: Phasors) -> None:
        for k, phasor in enumerate(sources.tolist()):
            if self._on[k]:
                pu, angle = cmath.polar(phasor)
                self._sources[k].set_phasor(pu * self._own_pu[k], self._zero_deg[k] + math.degrees(angle))

    def _checked(self, state: State) -> State:
        self._changed = not state.solved
        if not state.solved:
            raise ModelError(state.cause)
        return state
