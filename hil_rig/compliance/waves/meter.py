"""The one stage that turns instantaneous voltages into RMS, frequency and its rate of change.

RMS is taken over the last cycle of the measured frequency, with harmonics and without the mean: trapped charge
on a dead line is no voltage to ride on. Frequency comes from the last nine periods between zero crossings of
each filtered channel. Its rate of change is taken over 0.1 s.

A window smooths the edges of an excursion, so a sag of 0.17 s can read as one of 0.155 s. Trip timers must
therefore be given the `low` and `high` values, which keep each extreme for as long as that uncertainty lasts. In
those, an excursion is never shorter than it was. Noise can still lift one that is barely past its threshold, and
so reset its timer: nothing may pass that would trip with those values worse by `RMS_ERROR_PU` and
`FREQUENCY_ERROR_HZ`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hil_rig.arrays import Floats
from hil_rig.compliance.waves import kernel
from hil_rig.compliance.waves.kernel import F_HIGH, F_LOW, FREQUENCY, ROCOF, TIME, VOLTAGES

# On waves with harmonics, an offset and noise.
RMS_ERROR_PU, FREQUENCY_ERROR_HZ = 0.005, 0.05


class MeterReadings(NamedTuple):
    """The meter's output: [readings], and [readings, channels] for the voltages. `time_s` ends the windows.

    The frequency is the mean of the channels over 0.1 pu. It is NaN while there is none, and for five cycles
    after that, after the start and after a gap. `f_low_hz` and `f_high_hz` then keep their last values, and so
    are NaN only at the start.
    """

    time_s: Floats
    frequency_hz: Floats
    f_low_hz: Floats
    f_high_hz: Floats
    rocof_hz_s: Floats
    rms_pu: Floats
    low_pu: Floats
    high_pu: Floats


class Meter:
    """A meter of RMS, frequency and its rate of change.

    It takes samples in pu of the RMS base, so that 1 pu has a crest of 1.414, at any even or uneven step.
    It gives a reading about every millisecond, from the end of the first cycle. A sample with a NaN, or no later
    than the one before, is skipped. After a step over `longest_step_s` there is no reading until a whole cycle
    has been seen again: the caller must treat time without readings as unknown.
    """

    def __init__(
        self, channels: int, nominal_hz: float = 60.0, start_hz: float | None = None, derived: int = 0
    ) -> None:
        """`start_hz` sets the RMS window until a frequency has been measured.

        The last `derived` channels are differences of the others, so their frequency is not measured again.
        """
        self.channels, self._timed = channels, channels - derived
        # At the nominal frequency. It is also the longest that a change takes to show in full.
        self.window_s = 1 / nominal_hz
        self.frequency_window_s = (2 + (kernel.PERIODS - 1) / 2) / nominal_hz
        # How far the frequency lags on a ramp: half its window, and half the wait for the next crossing.
        self.frequency_delay_s = self.frequency_window_s / 2 + 0.25 / nominal_hz
        self.longest_step_s = kernel.LONGEST_STEP_CYCLES / nominal_hz
        self._memory = kernel.new_memory(channels, start_hz or nominal_hz)
        # Compiles or loads the kernel now, and not while a simulator waits.
        self.feed(np.empty(0), np.empty((0, channels)))

    @property
    def longest_gap_s(self) -> tuple[float, float] | None:
        """From and to, of the longest step so far that was too long to measure across."""
        from_s, to_s = self._memory.clock[[kernel.GAP_FROM_S, kernel.GAP_TO_S]].tolist()
        return (from_s, to_s) if to_s > from_s else None

    def feed(self, time_s: ArrayLike, v_pu: ArrayLike) -> MeterReadings:
        """A block of samples, v_pu[samples, channels]. How a stream is cut into blocks changes nothing."""
        # Another layout, or a read-only array, would compile the kernel anew.
        times, values = (np.require(each, np.float64, ("C", "W", "A")) for each in (time_s, v_pu))
        count = self.channels
        if values.shape != (len(times), count):
            raise ValueError(f"voltages of shape {values.shape} for {len(times)} times and {count} channels")
        out = np.empty((len(times), VOLTAGES + 3 * count))
        out = out[: kernel.measure(times, values, self.window_s, self._timed, out, *self._memory)]
        low, high = VOLTAGES + count, VOLTAGES + 2 * count
        return MeterReadings(
            out[:, TIME],
            out[:, FREQUENCY],
            out[:, F_LOW],
            out[:, F_HIGH],
            out[:, ROCOF],
            out[:, VOLTAGES:low],
            out[:, low:high],
            out[:, high:],
        )
