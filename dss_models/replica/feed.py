"""What feeds a controller's copy of the plant."""

import math

import numpy as np

from dss_models.engine import SOURCES, Batch, Element, Phasors
from dss_models.solving.solver import Solver
from dss_models.state import State
from dss_models.topology.connectivity import Outage


class Feed:
    """The model's own sources. A subclass puts generating units in their place.

    Each row of `weights` makes one current of those in the `sources`' conductors. Times its entry of `scales`, that
    is the least capacity which admits it.
    """

    # The unit that stands for all in a single-phase equivalent, where there are units.
    leader: Element | None = None
    # It changes whenever the sources do.
    connection: object = None

    def __init__(self, solver: Solver, overload: float) -> None:
        self.solver, network, phases = solver, solver.feeder.network, solver.source.phases
        self.sources = Batch(solver.engine.elements(*SOURCES))
        kva_per_amp = phases * network.source_v / 1000 / (overload if network.source_count == 1 else math.inf)
        conductors = sum(2 * source.conductors for source in self.sources.elements)
        self.weights: Phasors = np.eye(phases, conductors, dtype=np.complex128)
        # A column for each unit that moves its own voltage: the volts behind each conductor, for one per unit.
        self.unit_volts: Phasors = np.zeros((conductors, 0), np.complex128)
        self.scales = np.full(phases, kva_per_amp)

    def solve(self, p_kw: bytes, q_kvar: bytes, hold: bool = False) -> State:
        return self.solver.solve(p_kw, q_kvar, hold=hold)

    def set_outage(self, outage: Outage) -> None:
        self.solver.set_state(self.solver.positions, outage=outage)

    def strand(self, units: frozenset[int], at_start: bool) -> None:
        """These units are cut off, and so off line whatever the events say."""

    def needed_kva(self) -> Phasors:
        """For each row of `weights`, in the latest solution."""
        needed: Phasors = self.weights @ self.sources.currents() * self.scales
        return needed

    def limit_kva(self) -> float:
        """The least capacity whose current limit admits the latest solution."""
        return float(np.abs(self.needed_kva()).max())

    def sagged_kva(self, p_kw: bytes, q_kvar: bytes, share: float) -> float:
        """The same for this share of the voltage, or 0 if there is no solution."""
        solver = self.solver
        solver.feed(share * solver.nominal_pu)
        kva = self.limit_kva() if solver.solve(p_kw, q_kvar, hold=True).solved else 0.0
        solver.feed(solver.nominal_pu)
        return kva

    def answer(self, changes: Phasors) -> Phasors:
        """How each unit moves its own voltage, when a load changes the rows of `weights` by each column."""
        raise NotImplementedError

    def set_load(self, p_kw: bytes, q_kvar: bytes) -> bool:
        """The plant has this load, on the capacity of its latest event. True if that is where its units start."""
        return False

    def set_capacity(self, capacity_kva: float, time_s: float | None = None) -> None:
        """Have the units on line that give this capacity. An event has a time, and a supposed loss none."""
