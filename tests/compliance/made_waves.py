"""Instantaneous voltages made from a known RMS and frequency."""

import numpy as np

DIRT = {"harmonics": {2: 0.01, 3: 0.03, 5: 0.05, 7: 0.03}, "offset": 0.05, "noise": 0.003}
DIRTY_RMS = np.sqrt(1 + sum(share**2 for share in DIRT["harmonics"].values()))


def between(time_s, start_s, end_s, inside, outside):
    return np.where((time_s >= start_s) & (time_s < end_s), inside, outside)


def wave(time_s, rms=1.0, hz=60.0, phases=3, harmonics=None, offset=0.0, noise=0.0, shift=0.0):
    """[samples, phases]. `rms`, `hz` and `shift` are numbers, or arrays like `time_s`."""
    hz = np.broadcast_to(hz, time_s.shape)
    turns = np.append(0, np.cumsum(np.diff(time_s) * (hz[1:] + hz[:-1]) / 2))
    angle = (2 * np.pi * turns + shift)[:, None] - 2 * np.pi / 3 * np.arange(phases)
    shape = np.sin(angle) + sum(share * np.sin(n * angle + n) for n, share in (harmonics or {}).items())
    return np.sqrt(2) * np.reshape(rms, (-1, 1)) * shape + np.random.default_rng(0).normal(
        offset, noise, angle.shape
    )
