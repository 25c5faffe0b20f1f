"""GRA_PF on a balanced radial feeder: a compiled backward/forward sweep for every candidate."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats, Indices, compiled
from hil_rig.curtailment.bids import Bids
from hil_rig.curtailment.network.limits import (
    BACK,
    FIGURES,
    HIGH,
    KVA,
    KW,
    LOADING,
    LOW,
    FeederCopy,
    Phasors,
    RadialTree,
    ceilings_at,
)

# Above this, as below the knee, the plant's customers are constant impedances.
CONSTANT_POWER_TO_PU = 1.2
SETTLED = 1e-10
MOST_SWEEPS = 200
# The sweeps still to come move a figure by less than this many times the last one's step.
TAIL = 10.0


class RadialSweep:
    """The search on a radial feeder. It answers the same three questions as `screen.Screen`."""

    def __init__(self, network: FeederCopy, tree: RadialTree, bids: Bids, limits: Floats) -> None:
        self._buses, self._knee_pu, self._limits = tree.buses, network.flow.knee_pu, limits
        self._columns, self._bus = bids.columns, tree.bus_of_point[network.points_of(bids)]

    def figures(self, served: Flags) -> Floats:
        return self.fill(np.empty(0, np.int32), served)

    def fill(self, order: Indices, served: Flags) -> Floats:
        return _fill(self._buses, self._knee_pu, self._columns, self._bus, order, self._limits, False, served)

    def add_first(self, order: Indices, served: Flags) -> Floats:
        return _fill(self._buses, self._knee_pu, self._columns, self._bus, order, self._limits, True, served)


@compiled
def _fill(
    buses: NDArray[Any], knee_pu: float, columns: Floats, bus: Indices, order: Indices, limits: Floats,
    only_one: bool, served: Flags,
) -> Floats:  # fmt: skip
    load = np.zeros(len(buses), np.complex128)
    for row in range(len(served)):
        load[bus[row]] += served[row] * complex(columns[0, row], columns[1, row])
    volts, amps = np.ones_like(load), np.empty_like(load)
    figures, ceilings = np.empty(FIGURES), np.full(FIGURES, np.inf)
    _solve(buses, knee_pu, load, volts, amps, ceilings, False, figures)
    if figures[KVA] == np.inf:
        volts[:] = 1
    feasible = ceilings_at(limits if only_one else figures, limits, ceilings)
    trial = volts.copy()
    position = 0
    while position < len(order):
        row = order[position]
        position += 1
        if served[row]:
            continue
        before = load[bus[row]]
        load[bus[row]] += complex(columns[0, row], columns[1, row])
        for k in range(len(volts)):
            trial[k] = volts[k]
        if not _solve(buses, knee_pu, load, trial, amps, ceilings, feasible, figures):
            load[bus[row]] = before
            continue
        served[row] = True
        volts, trial = trial, volts
        if only_one:
            break
        if not feasible and ceilings_at(figures, limits, ceilings):
            feasible, position = True, 0
    _solve(buses, knee_pu, load, volts, amps, ceilings, False, figures)
    return figures


@compiled
def _solve(
    buses: NDArray[Any], knee_pu: float, load: Phasors, volts: Phasors, amps: Phasors, ceilings: Floats,
    verdict_only: bool, figures: Floats,
) -> bool:  # fmt: skip
    """Sweep on from `volts`. True if the figures are within the ceilings; `verdict_only` stops once that is sure."""
    for _ in range(MOST_SWEEPS):
        gross_kva = 0.0
        for k in range(len(buses)):
            bus, v = buses[k], volts[k]
            squared = _squared(v)
            pu_squared = bus.pu * bus.pu
            held = min(max(squared * pu_squared, knee_pu * knee_pu), CONSTANT_POWER_TO_PU**2)
            drawn = load[k] * (pu_squared / held)
            if bus.other_kva != 0:
                drawn += bus.other_kva * (1 / squared)
            amps[k] = (drawn.conjugate() + bus.y) * v
            gross_kva += abs(amps[k].real) + abs(amps[k].imag)
        for k in range(len(buses) - 1, 0, -1):
            amps[buses[k].parent] += amps[k]

        step, lowest, highest, loading = 0.0, np.inf, 0.0, 0.0
        for k in range(len(buses)):
            bus = buses[k]
            up = volts[bus.parent] if k else 1 + 0j
            v = up - bus.z * amps[k]
            step += _squared(v - volts[k])
            volts[k] = v
            if bus.judged:
                pu_squared = _squared(v) * bus.pu * bus.pu
                lowest, highest = min(lowest, pu_squared), max(highest, pu_squared)
            loading = max(
                loading,
                _squared(amps[k] + bus.y_up * up) * bus.loading_up * bus.loading_up,
                _squared(amps[k] - bus.y_down * v) * bus.loading_down * bus.loading_down,
            )
        step = np.sqrt(step)
        if not step < 1e3:
            break
        figures[KVA] = np.sqrt(_squared(volts[0]) * _squared(amps[0]))
        figures[LOW], figures[HIGH], figures[LOADING] = -np.sqrt(lowest), np.sqrt(highest), np.sqrt(loading)
        figures[KW] = (volts[0] * amps[0].conjugate()).real
        figures[BACK] = -figures[KW]
        excess = max(
            max(figures[KVA] - ceilings[KVA], figures[KW] - ceilings[KW], figures[BACK] - ceilings[BACK])
            / (gross_kva + 1e-300),
            figures[LOW] - ceilings[LOW],
            figures[HIGH] - ceilings[HIGH],
            (figures[LOADING] - ceilings[LOADING]) / max(figures[LOADING], 1.0),
        )
        if step < SETTLED or (verdict_only and min(abs(excess), 1.0) > TAIL * step):
            return bool(excess <= 0)
    figures[:] = np.inf
    return False


@compiled
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
