"""Which of a simulator's samples count as settled, and the worst of those."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.loop.plant import Observation
from hil_rig.scenario.events import Event


class Readings(NamedTuple):
    """A row a sample. Voltages are in pu, a column a bus; the source's power is NaN if unknown."""

    low: Floats
    high: Floats
    source_kw: Floats
    source_kvar: Floats
    allowed_kva: Floats

    def only(self, rows: Flags | slice) -> "Readings":
        return Readings(*(column[rows] for column in self))


class Settling:
    """Each event starts the settling time anew, so a stream of them would excuse any overload. A sample
    therefore also counts once the plant has been outside its limits, across events, for that long."""

    def __init__(self, v_min_pu: float, v_max_pu: float) -> None:
        self._v_min_pu, self._v_max_pu = v_min_pu, v_max_pu
        self._outside_ns = 0

    def take(
        self,
        seen: Observation,
        event: Event,
        readings: Readings,
        edges_ns: NDArray[np.int64],
        settled_ns: int,
    ) -> bool:
        """Judge the samples that count, each lasting from one edge to the next. True if any was settled."""
        counts = edges_ns[:-1] >= settled_ns
        settled = bool(counts[-1])
        if not counts[0]:
            outside = np.hypot(readings.source_kw, readings.source_kvar) > readings.allowed_kva
            outside |= ((readings.low < self._v_min_pu) | (readings.high > self._v_max_pu)).any(axis=1)
            ends_ns = edges_ns[1:] - edges_ns[0]
            lasted_ns = ends_ns - np.maximum.accumulate(np.where(outside, -self._outside_ns, ends_ns))
            self._outside_ns = int(lasted_ns[-1])
            counts |= outside & (lasted_ns - np.diff(edges_ns) > settled_ns - event.time_ns)
            readings = readings.only(counts)
        if settled:
            self._outside_ns = 0
        if counts.any():
            keep_worst(seen, event, readings)
        return settled


def keep_worst(seen: Observation, event: Event, readings: Readings) -> None:
    if readings.low.size:
        low, high = readings.low.min(axis=0), readings.high.max(axis=0)
        if seen.bus_v_min_pu is not None and seen.bus_v_max_pu is not None:
            low, high = np.minimum(low, seen.bus_v_min_pu), np.maximum(high, seen.bus_v_max_pu)
        seen.bus_v_min_pu, seen.bus_v_max_pu = low, high
        seen.v_min_pu, seen.v_max_pu = float(low.min()), float(high.max())
    excess_kva = np.fmax(np.hypot(readings.source_kw, readings.source_kvar) - readings.allowed_kva, -np.inf)
    at = excess_kva.argmax()
    known_kva = math.hypot(seen.source_kw, seen.source_kvar) - seen.tolerance_kva - event.capacity_kva
    if not excess_kva[at] <= known_kva:
        seen.source_kw, seen.source_kvar = readings.source_kw.item(at), readings.source_kvar.item(at)
        seen.tolerance_kva = readings.allowed_kva.item(at) - event.capacity_kva
