"""Telling an instantaneous wave from RMS. Judged as RMS, a wave resets the timers in every cycle."""

from collections.abc import Sequence

import numpy as np

from hil_rig.arrays import Floats

# A meter's filter may undershoot zero a little.
LEAST_RMS_PU = -0.05
# Under this RMS a channel has no frequency.
DEAD_PU = 0.1
_SWINGS = 5
_SLOWEST_HZ = 40.0
_WATCH_S = _SWINGS / _SLOWEST_HZ + 2 / _SLOWEST_HZ
_WATCH_SAMPLES = 4096


def alternates(time_s: Floats, v_pu: Floats) -> bool:
    """Whether one channel swings about zero at line frequency, so that it can be measured as a wave."""
    below = v_pu < LEAST_RMS_PU
    if not below.any():
        return False
    extreme = np.flatnonzero(below | (v_pu > -LEAST_RMS_PU))
    below = below[extreme]
    rises_s = time_s[extreme[1:][below[:-1] & ~below[1:]]]
    balanced = 0.2 < np.count_nonzero(below) / len(below) < 0.8
    return bool(balanced and len(rises_s) > 1 and np.median(np.diff(rises_s)) < 1 / _SLOWEST_HZ)


def first_oscillation(time_s: Floats, v_pu: Floats) -> int | None:
    """The sample from which one channel swings deeply at line frequency, as even a rectified wave does."""
    least, most = v_pu.min(), v_pu.max()
    if not (most > 0.5 and least < 0.35 * most):
        return None
    crest = v_pu > 0.7 * most
    extreme = np.flatnonzero(crest | (v_pu < 0.35 * most))
    crest = crest[extreme]
    rises = extreme[1:][crest[1:] & ~crest[:-1]]
    rises_s = time_s[rises]
    at_line_frequency = rises_s[_SWINGS:] - rises_s[:-_SWINGS] < _SWINGS / _SLOWEST_HZ
    return int(rises[at_line_frequency.argmax()]) if at_line_frequency.any() else None


class WaveWatch:
    """Watches a stream that ought to be RMS, in pu.

    A negative value shows at once. A rectified or offset wave shows within 0.35 s, or at `finish`.
    """

    def __init__(self) -> None:
        self._rows: list[tuple[float, ...]] = []

    def step(self, time_s: float, v_pu: Sequence[float]) -> int | None:
        """The channel that is a wave, if one has shown itself."""
        for channel, value in enumerate(v_pu):
            if value < LEAST_RMS_PU:
                return channel
        rows = self._rows
        if rows and time_s - rows[-1][0] < _WATCH_S / _WATCH_SAMPLES:
            return None
        rows.append((time_s, *v_pu))
        if time_s - rows[0][0] < 2 * _WATCH_S:
            return None
        wave = self.finish()
        del rows[: len(rows) // 2]
        return wave

    def finish(self) -> int | None:
        """The same, for the samples that have not been looked at yet."""
        if not self._rows:
            return None
        time_s, *channels = np.array(self._rows).T
        return next(
            (n for n, v_pu in enumerate(channels) if first_oscillation(time_s, v_pu) is not None), None
        )
