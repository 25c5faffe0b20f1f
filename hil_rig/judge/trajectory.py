"""The units' frequencies, voltages and powers over one iteration: their extremes, and a trace of bounded size."""

import math

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats, compiled
from hil_rig.compliance.rules import ROCOF_WINDOW_S
from hil_rig.record.motion import packed

# Straight lines between the rows that are kept pass this near to every sample: Hz, pu, pu, and a share of the kW.
_TOLERANCES = (0.002, 0.0002, 0.0002, 0.002)
_MOST_ROWS, _MOST_WAITING = 1000, 20_000


class Trajectory:
    """The first `units` sites are traced."""

    def __init__(self, units: int, nominal_hz: float) -> None:
        self._units, self._nominal_hz = units, nominal_hz
        self._blocks: list[Floats] = []
        self._waiting = 0
        self._rocof_hz_s: float | None = None
        self.nadir_hz = self.peak_hz = math.nan

    def add(
        self, times_ns: NDArray[np.int64], f_pu: Floats, v_min_pu: Floats, v_max_pu: Floats, kw: Floats
    ) -> None:
        """Times are from the event, and the rest [samples, sites]. A unit that is off line has a frequency of 0."""
        f_hz = f_pu[:, : self._units] * self._nominal_hz
        if len(running_hz := f_hz[f_hz > 0]):
            self.nadir_hz = min(float(running_hz.min()), self.nadir_hz)
            self.peak_hz = max(float(running_hz.max()), self.peak_hz)
        parts = (part[:, : self._units] for part in (v_min_pu, v_max_pu, kw))
        self._blocks.append(np.hstack((times_ns[:, None] / 1e9, f_hz, *parts)))
        self._waiting += len(times_ns)
        if self._waiting > _MOST_WAITING:
            self._thin()

    def finish(self) -> tuple[float, bytes]:
        """The rate of change of frequency after the event, at the first unit that stays; and the trace."""
        if not self._blocks:
            return math.nan, b""
        self._thin()
        assert self._rocof_hz_s is not None
        return self._rocof_hz_s, packed(self._blocks[0])

    def _thin(self) -> None:
        rows = np.vstack(self._blocks)
        if self._rocof_hz_s is None:
            self._rocof_hz_s = self._rocof(rows)
        if len(rows) > 2:
            tolerances = np.append(0.0, np.repeat(_TOLERANCES, self._units))
            tolerances[-self._units :] *= np.abs(rows[:, -self._units :]).max()
            while len(rows := rows[_corners(rows, tolerances)]) > _MOST_ROWS:
                tolerances *= 2
        self._blocks, self._waiting = [rows], 0

    def _rocof(self, rows: Floats) -> float:
        time_s = rows[:, 0]
        window_s = min(ROCOF_WINDOW_S, time_s[-1])
        within = rows[: np.searchsorted(time_s, window_s) + 1]
        staying = [f_hz for f_hz in within[:, 1 : 1 + self._units].T if f_hz.all()]
        if not (staying and window_s):
            return math.nan
        return float(np.interp(window_s, within[:, 0], staying[0]) - staying[0][0]) / window_s


@compiled
def _corners(rows: Floats, tolerances: Floats) -> Flags:
    """The rows to keep, by the swinging door. The first column is time, and a jump is two rows at one time."""
    keep = np.zeros(len(rows), np.bool_)
    keep[0] = keep[-1] = True
    least, most = np.full(len(tolerances), -np.inf), np.full(len(tolerances), np.inf)
    hinge, row = 0, 1
    while row < len(rows):
        span_s, fits = rows[row, 0] - rows[hinge, 0], True
        for column in range(1, len(tolerances)):
            rise = rows[row, column] - rows[hinge, column]
            if span_s > 0:
                fits &= least[column] <= rise / span_s <= most[column]
                least[column] = max(least[column], (rise - tolerances[column]) / span_s)
                most[column] = min(most[column], (rise + tolerances[column]) / span_s)
            else:
                fits &= abs(rise) <= tolerances[column]
        if not fits:
            hinge = max(row - 1, hinge + 1)
            keep[hinge], row = True, hinge
            for column in range(len(tolerances)):
                least[column], most[column] = -np.inf, np.inf
        row += 1
    return keep
