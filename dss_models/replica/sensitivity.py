"""Everything that the plant judges, as one vector, and how load at each point moves any entry of it.

An entry is a weighted sum of node voltages. The admittance matrix is symmetric, so one solve with those
weights as currents gives the entry's response to a current at every node at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dss_models.engine import Element, Floats, Indices, Phasors
from dss_models.replica.feed import Feed
from dss_models.state import State
from dss_models.topology.points import Point

SOURCE, VOLTAGE, LOADING = range(3)
_POWER, _FIRST_CURRENT = range(2)
_MOST_KEPT = 1024


class MeterReading(NamedTuple):
    """The magnitudes of `values` are what is judged.

    They are the source's kVA, for each of its currents the least capacity that admits it, each applicable
    voltage in per unit, and each rated conductor's share of its rating. `figures` are the worst of them:
    kVA, minus the lowest voltage, the highest voltage, the loading, the kW and minus the kW.
    With no solution those are infinite.
    """

    figures: Floats
    values: Phasors
    volts: Phasors


class Meters:
    def __init__(self, feed: Feed, points: Sequence[Point]) -> None:
        solver = feed.solver
        self._feed, self._engine, gauge = feed, solver.engine, solver.gauge
        self._responses: dict[int, Phasors] = {}
        self._responses_at: object = None
        self._node_count = gauge.node_count

        self._ratings = ratings = solver.ratings
        self._limited = np.flatnonzero(ratings.per_amp)
        # For each rated branch, the reciprocal of each conductor's rating.
        self.per_amp: dict[tuple[str, str], list[float]] = {}
        for (element, _), value in zip(ratings.conductors, ratings.per_amp.tolist(), strict=True):
            self.per_amp.setdefault((element.kind, element.name), []).append(value)
        self._first_voltage = _FIRST_CURRENT + len(feed.weights)
        self.kinds = np.repeat(
            [SOURCE, VOLTAGE, LOADING], [self._first_voltage, len(gauge.per_volt), len(self._limited)]
        ).astype(np.int32)
        self._first_loading = self._first_voltage + len(gauge.per_volt)

        self._source_nodes = np.concatenate([_nodes(source) for source in feed.sources.elements])

        coils = [
            [gauge.index(wired.bus, node) for node in coil] for wired, _ in points for coil in wired.coils()
        ]
        self._coils = np.array(coils, np.intp).reshape(-1, 2).T.copy()
        phases = np.array([wired.phases for wired, _ in points], np.intp)
        self._first_coils = np.cumsum(phases) - phases
        self._va_per_kva = np.repeat(1000 / phases, phases)

    def read(self, state: State) -> MeterReading:
        """`state` is the engine's present solution."""
        volts, values, split = state.node_volts, np.zeros(len(self.kinds), np.complex128), self._first_loading
        if not state.solved:
            return MeterReading(np.full(6, math.inf), values, volts)
        values[_POWER] = complex(state.source_kw, state.source_kvar)
        first = self._first_voltage
        values[_FIRST_CURRENT:first] = self._feed.needed_kva()
        gauge = state.gauge
        values[first:split] = (volts[gauge.ends[0]] - volts[gauge.ends[1]]) * gauge.per_volt
        if len(self._limited):
            values[split:] = self._ratings.loadings()[self._limited]
        sizes = np.abs(values)
        v_pu = sizes[first:split]
        figures = sizes[:first].max(), -v_pu.min(), v_pu.max(), sizes[split:].max(initial=0.0)
        return MeterReading(np.array([*figures, state.source_kw, -state.source_kw]), values, volts)

    def sensitivities(self, reading: MeterReading, watched: Indices) -> tuple[Phasors, Phasors]:
        """To first order, and with every other load's current held. `watched` starts with the source's own."""
        feed, volts, nodes = self._feed, reading.volts, self._source_nodes
        amps = feed.sources.currents()
        network = feed.solver.positions, feed.connection, feed.solver.outage
        if self._responses_at != network or len(self._responses) > _MOST_KEPT:
            self._responses, self._responses_at = {}, network
            self._siemens = _siemens(feed.sources.elements)
            self._driven_a = self._siemens @ feed.unit_volts
        entries = watched[self._first_voltage :].tolist()
        for entry in entries:
            if entry not in self._responses:
                self._responses[entry] = self._response(*self._weights(entry))
        # The sources' currents, and then the part of their power that moves with those.
        rows = np.vstack([feed.weights, volts[nodes].conj() / -1000])
        own = np.array([self._response(nodes, row) for row in np.einsum("ki,ij->kj", rows, self._siemens)])
        coils = len(self._va_per_kva)
        own[:, coils:] -= rows @ self._driven_a
        responses = np.vstack(
            [
                self._response(nodes, amps.conj() / -1000),
                own[:-1],
                *(self._responses[k] for k in entries),
                own[-1],
            ]
        )
        across_v = volts[self._coils[0]] - volts[self._coils[1]]
        drawn_a = -self._va_per_kva / np.where(across_v == 0, 1, across_v).conj()
        per_kw = np.add.reduceat(responses[:, :coils] * drawn_a, self._first_coils, axis=1)
        return self._combined(per_kw, responses[:, coils:]), self._combined(
            -1j * per_kw, responses[:, coils:]
        )

    def _combined(self, parts: Phasors, per_unit_volt: Phasors) -> Phasors:
        currents = slice(_FIRST_CURRENT, self._first_voltage)
        if per_unit_volt.size:
            parts = parts + np.einsum("ku,up", per_unit_volt, self._feed.answer(parts[currents]))
        whole = parts[:-1].T.copy()
        whole[:, currents] *= self._feed.scales
        # d(V I*) has a part in the change of voltage, and one in the conjugate of the change of current.
        whole[:, _POWER] += parts[-1].conj()
        return whole

    def _weights(self, entry: int) -> tuple[Indices, Phasors]:
        if entry < self._first_loading:
            index, gauge = entry - self._first_voltage, self._feed.solver.gauge
            return gauge.ends[:, index], np.array([1, -1], np.complex128) * gauge.per_volt[index]
        index = self._limited[entry - self._first_loading]
        return _nodes(self._ratings.conductors[index][0]), self._ratings.weights(index)

    def _response(self, nodes: Indices, weights: Phasors) -> Phasors:
        """How the weighted sum of these nodes' voltages moves with an ampere across each coil, then with each unit."""
        injected = np.zeros(self._node_count, np.complex128)
        np.add.at(injected, nodes, weights)
        injected[0] = 0
        response = self._engine.response(injected)
        across = response[self._coils[0]] - response[self._coils[1]]
        return np.concatenate([across, response[self._source_nodes] @ self._driven_a])


def _siemens(sources: Sequence[Element]) -> Phasors:
    """Their admittance matrices along one diagonal. A current source has none."""
    ends = np.cumsum([0, *(len(_nodes(source)) for source in sources)])
    siemens = np.zeros((ends[-1], ends[-1]), np.complex128)
    for source, start, end in zip(sources, ends, ends[1:], strict=False):
        if source.kind == "vsource":
            siemens[start:end, start:end] = source.admittance()
    return siemens


def _nodes(element: Element) -> Indices:
    return np.array(element.terminals(), np.intp).ravel()
