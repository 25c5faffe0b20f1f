"""A recorded or measured frequency, made ready for the timers."""

import math
from typing import NamedTuple

import numpy as np

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance.rules import NOMINAL_HZ, ROCOF_WINDOW_S
from hil_rig.compliance.traces.recording import Frequency
from hil_rig.compliance.traces.timing import Envelope, Quantity, Sampling

# The span in which some value must lie, in pu, for a channel to be a system's frequency at all.
_PLAUSIBLE_PU = 0.5, 1.5


class FrequencyTrace(NamedTuple):
    name: str
    signal: Quantity
    # NaN where there is none.
    hz: Floats


def in_hz(channel: Frequency, nominal_hz: float) -> Floats | None:
    """None for a channel that never reads like a frequency, such as a deviation or a dead meter."""
    to_hz = {"hz": 1.0, "pu": nominal_hz, "rads": 1 / (2 * math.pi)}
    for unit in [channel.unit] if channel.unit else ["hz", "pu", "rads"]:
        hz = channel.values * to_hz[unit]
        if ((hz > _PLAUSIBLE_PU[0] * nominal_hz) & (hz < _PLAUSIBLE_PU[1] * nominal_hz)).any():
            return hz
    return None


def in_pu(hz: Floats, nominal_hz: float) -> Floats:
    """By the same division as the rules, so that a frequency on a threshold stays on it. NaN gives 1."""
    f_pu = hz * (NOMINAL_HZ / nominal_hz)
    f_pu.round(9, out=f_pu)
    f_pu /= NOMINAL_HZ
    f_pu[np.isnan(f_pu)] = 1.0
    return f_pu


def recorded(name: str, hz: Floats, nominal_hz: float, clock: Sampling, dead: Flags) -> FrequencyTrace:
    """A meter on a dead line writes 0 or nothing. That is no frequency, and no lack of one."""
    hz = np.where(dead & ~(hz > _PLAUSIBLE_PU[0] * nominal_hz), np.nan, hz)
    missing = np.isnan(hz)
    f_pu = in_pu(hz, nominal_hz)
    if missing.any():
        # A missing value does not end an excursion.
        latest = np.maximum.accumulate(np.where(missing, 0, np.arange(len(hz))))
        f_pu = f_pu[latest]
    return FrequencyTrace(name, Quantity(clock, Envelope(f_pu, f_pu), blind=missing & ~dead), hz)


def looks_like_fifty(hz: Floats) -> bool:
    """Whether the first frequency is a 50 Hz system's. A meter may start from zero."""
    return bool(len(hz) and abs(hz[(hz > 45).argmax()] - 50) < 2.5)


def steepest_hz_s(frequency: FrequencyTrace) -> float | None:
    """The largest change over 0.1 s, with its sign."""
    time_s, hz = frequency.signal.clock.time_s, frequency.hz
    change = hz - np.interp(time_s - ROCOF_WINDOW_S, time_s, hz, left=np.nan)
    return (
        None
        if np.isnan(change).all()
        else round(float(change[np.nanargmax(abs(change))]) / ROCOF_WINDOW_S, 6)
    )
