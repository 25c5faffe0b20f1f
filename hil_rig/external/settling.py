"""Which of a simulator's samples count as settled, and the worst of those."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.judge.plant import Observation
from hil_rig.scenario.events import Event

# A frequency that has come this much nearer to its band within this time is still on its way.
_RECOVERY_HZ, _RECOVERY_NS = 0.02, 1_000_000_000


class Readings(NamedTuple):
    """A row a sample. Voltages are in pu, a column a bus; the source's power is NaN if unknown."""

    low: Floats
    high: Floats
    source_kw: Floats
    source_kvar: Floats
    allowed_kva: Floats

    def only(self, rows: Flags | slice) -> "Readings":
        return Readings(*(column[rows] for column in self))


class _Excursion:
    """Each event starts the settling time anew, so a stream of them would excuse any overload. A sample
    therefore also counts once the plant has been outside its limits, across events, for that long."""

    def __init__(self) -> None:
        self.lasted_ns = 0

    def counting(self, outside: Flags, edges_ns: NDArray[np.int64], event_ns: int, settled_ns: int) -> Flags:
        ends_ns = edges_ns[1:] - edges_ns[0]
        lasted_ns = ends_ns - np.maximum.accumulate(np.where(outside, -self.lasted_ns, ends_ns))
        self.lasted_ns = 0 if edges_ns[-2] >= settled_ns else int(lasted_ns[-1])
        overdue = outside & (lasted_ns - np.diff(edges_ns) > settled_ns - event_ns)
        counts: Flags = overdue | (edges_ns[:-1] >= settled_ns)
        return counts


class Settling:
    def __init__(self, v_min_pu: float, v_max_pu: float) -> None:
        self._v_min_pu, self._v_max_pu = v_min_pu, v_max_pu
        self._excursion = _Excursion()

    def take(
        self,
        seen: Observation,
        event: Event,
        readings: Readings,
        edges_ns: NDArray[np.int64],
        settled_ns: int,
    ) -> bool:
        """Judge the samples that count, each lasting from one edge to the next. True if any was settled."""
        if edges_ns[0] >= settled_ns:
            self._excursion.lasted_ns = 0
        else:
            outside = np.hypot(readings.source_kw, readings.source_kvar) > readings.allowed_kva
            outside |= ((readings.low < self._v_min_pu) | (readings.high > self._v_max_pu)).any(axis=1)
            readings = readings.only(self._excursion.counting(outside, edges_ns, event.time_ns, settled_ns))
        if len(readings.low):
            keep_worst(seen, event, readings)
        return bool(edges_ns[-2] >= settled_ns)


class FrequencySettling:
    """A governor takes seconds, so frequency has a settling time of its own. It comes as in `Sites`."""

    def __init__(self, band_hz: tuple[float, float], nominal_hz: float, settle_s: float) -> None:
        self._band_hz, self._nominal_hz, self._settle_ns = band_hz, nominal_hz, round(settle_s * 1e9)
        self._excursion = _Excursion()
        # The latest samples' times, and how far each was outside the band.
        self._past_ns, self._past_hz = np.empty(0, np.int64), np.empty(0)

    def take(
        self, seen: Observation, event: Event, f_pu: Floats, edges_ns: NDArray[np.int64], switched_ns: int
    ) -> None:
        hz, times_ns = self._as_hz(f_pu), edges_ns[:-1]
        excess_hz = self._excess_hz(hz)
        counts = self._excursion.counting(
            excess_hz > 0, edges_ns, event.time_ns, switched_ns + self._settle_ns
        )
        recent = slice(max(int(np.searchsorted(self._past_ns, times_ns[0] - _RECOVERY_NS)) - 1, 0), None)
        self._past_ns = np.append(self._past_ns[recent], times_ns)
        self._past_hz = np.append(self._past_hz[recent], excess_hz)
        gain_hz = np.interp(times_ns - _RECOVERY_NS, self._past_ns, self._past_hz) - excess_hz
        self._keep(seen, hz[counts & ((excess_hz <= 0) | (gain_hz < _RECOVERY_HZ))])

    def conclude(self, seen: Observation, f_pu: Floats, final: bool) -> None:
        """An iteration's last sample counts if it is back in the band, or the run ends with it."""
        hz = self._as_hz(f_pu[-1:])
        if final or self._excess_hz(hz)[0] <= 0:
            self._keep(seen, hz)

    def _as_hz(self, f_pu: Floats) -> Floats:
        return (f_pu * self._nominal_hz).round(4)

    def _excess_hz(self, hz: Floats) -> Floats:
        return np.maximum(self._band_hz[0] - hz[:, 0], hz[:, 1] - self._band_hz[1])

    @staticmethod
    def _keep(seen: Observation, hz: Floats) -> None:
        if len(hz):
            low_hz, high_hz = seen.frequency_hz or (math.inf, -math.inf)
            seen.frequency_hz = min(low_hz, float(hz.min())), max(high_hz, float(hz.max()))


def keep_worst(seen: Observation, event: Event, readings: Readings) -> None:
    if readings.low.size:
        low, high = readings.low.min(axis=0), readings.high.max(axis=0)
        seen.keep_voltages(low, high, float(low.min()), float(high.max()))
    excess_kva = np.fmax(np.hypot(readings.source_kw, readings.source_kvar) - readings.allowed_kva, -np.inf)
    at = excess_kva.argmax()
    known_kva = math.hypot(seen.source_kw, seen.source_kvar) - seen.tolerance_kva - event.capacity_kva
    if not excess_kva[at] <= known_kva:
        seen.source_kw, seen.source_kvar = readings.source_kw.item(at), readings.source_kvar.item(at)
        seen.tolerance_kva = readings.allowed_kva.item(at) - event.capacity_kva
