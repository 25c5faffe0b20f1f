"""How the units moved in an iteration, as the record keeps it, and over a whole run."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.errors import InputError
from hil_rig.record.reader import Record

# The rows of `sampled` are this far apart while anything moves, and at rest.
_MOVING_S, _RESTING_S = 0.01, 0.04
_PIECE_S = 1000.0
_JUMP_S = 1e-6


class Motion(NamedTuple):
    """Straight lines join the rows, and a jump is two rows at one time. All but the time are [rows, units].

    A unit that is off line has a frequency of 0, and the voltages of its bus.
    """

    time_s: Floats
    f_hz: Floats
    v_min_pu: Floats
    v_max_pu: Floats
    kw: Floats

    @classmethod
    def steady(cls, row: list[float], from_s: float, to_s: float) -> "Motion":
        return cls(np.array([from_s, to_s]), *np.array([row, row]).reshape(2, 4, -1).transpose(1, 0, 2))

    @property
    def frequency_hz(self) -> Floats:
        """That of the first unit on line, or 0 in a blackout."""
        first: Floats = self.f_hz[np.arange(len(self.time_s)), (self.f_hz > 0).argmax(axis=1)]
        return first

    @property
    def v_pu(self) -> Floats:
        """For each unit, whichever of its voltages is farther from nominal."""
        return np.where(1 - self.v_min_pu >= self.v_max_pu - 1, self.v_min_pu, self.v_max_pu)


def packed(rows: Floats) -> bytes:
    """Little-endian: a double for each row's time, then the rest of each row as floats of half that size."""
    return rows[:, 0].astype("<f8").tobytes() + rows[:, 1:].astype("<f4").tobytes()


def unpacked(blob: bytes, units: int) -> Motion:
    """With times from the event."""
    count = len(blob) // (8 + 16 * units)
    rest = np.frombuffer(blob, "<f4", offset=8 * count).astype(float).reshape(count, 4, units)
    return Motion(np.frombuffer(blob, "<f8", count), *rest.transpose(1, 0, 2))


def motions(record: Record) -> Iterator[Motion]:
    """Each iteration's, with times from the start of the run; and first the steady state before its first event."""
    if not record.header.units:
        raise InputError(f"{record.folder}: the run has no frequency over time; run it with --source diesel")
    steady = record.header.start_motion
    for time_s, blob in record.query(
        "SELECT time_s, motion FROM iterations WHERE motion != x'' ORDER BY iteration"
    ):
        if steady and time_s:
            yield Motion.steady(steady, 0.0, time_s)
        steady = []
        motion = unpacked(blob, len(record.header.units))
        yield motion._replace(time_s=motion.time_s + time_s)


def sampled(record: Record) -> Iterator[Floats]:
    """The run in pieces of rows: the time, the frequency, and a voltage for each unit.

    A row at a switching holds the values before it, and the next comes a microsecond later.
    """
    latest_s = -math.inf
    for motion in motions(record):
        time_s, columns = motion.time_s.copy(), np.column_stack((motion.frequency_hz, motion.v_pu))
        time_s[0] = max(time_s[0], latest_s + _JUMP_S)
        steps_s = np.arange(len(time_s)) * _JUMP_S
        time_s = np.maximum.accumulate(time_s - steps_s) + steps_s
        moves = np.abs(np.diff(columns, axis=0)).max(axis=1) > 1e-3 * np.diff(time_s)
        for start_s in np.arange(time_s[0], time_s[-1], _PIECE_S):
            end_s = min(start_s + _PIECE_S, time_s[-1])
            ticks = np.arange(math.ceil(start_s / _MOVING_S), math.ceil(end_s / _MOVING_S))
            within = np.searchsorted(time_s, ticks * _MOVING_S, side="right").clip(1, len(moves)) - 1
            grid_s = ticks[moves[within] | (ticks % round(_RESTING_S / _MOVING_S) == 0)] * _MOVING_S
            at_s = np.unique(np.round(np.append(grid_s, time_s[(start_s <= time_s) & (time_s <= end_s)]), 6))
            if len(at_s := at_s[at_s > latest_s]):
                latest_s = at_s[-1]
                yield np.column_stack([at_s, *(np.interp(at_s, time_s, column) for column in columns.T)])
