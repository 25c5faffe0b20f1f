"""What a reader hands over, and what must be true of it before it is judged."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dss_models.diagnostics import Diagnostic
from hil_rig.arrays import Floats
from hil_rig.compliance.waves.detect import LEAST_RMS_PU, first_oscillation
from hil_rig.errors import InputError

_LONGEST_TRACE_S = 4e9  # Nanoseconds must fit 63 bits, with the last sample's step.
NEEDS_BASE = "volts or kV rather than pu? Give --base-kv, and for volts put (V) in the heading"


class Frequency(NamedTuple):
    name: str
    values: Floats
    # Where the file names none, the values' size tells.
    unit: Literal["hz", "pu", "rads", ""] = "hz"
    # False for one of several, where the user chose the voltages: it may be another generator's.
    own: bool = True


@dataclass(frozen=True)
class Trace:
    """A recording of one generator's voltages and frequency."""

    source: str
    time_s: Floats
    names: Sequence[str]
    # One array a name, RMS or instantaneous. NaN where a value is missing.
    v_pu: Sequence[Floats]
    # The file and row of (sample, channel), for messages.
    where: Callable[[int, int], str]
    # How the file was read, and why its values may be unable to show that nothing tripped.
    diagnostics: Sequence[Diagnostic] = ()
    frequencies: Sequence[Frequency] = ()
    # The channels that were divided by an RMS base. What 1 pu means for any other wave is the file's secret.
    based: Collection[int] = ()
    nominal_hz: float | None = None
    # Whether the writer is known to mean that each row holds until the next.
    holds: bool = False

    def refusal(self, sample: int | np.intp, channel: int, cause: str) -> InputError:
        return InputError(f"{self.where(int(sample), channel)}: {self.names[channel]} {cause}")


def first_sample(trace: Trace, from_s: float | None) -> int:
    """The sample that is in force at `from_s`, on a time axis that is sound."""
    time_s = trace.time_s
    if not len(time_s):
        raise InputError(f"{trace.source}: the trace has no samples")
    backwards = ~(time_s[1:] >= time_s[:-1])
    if backwards.any():
        index = int(backwards.argmax()) + 1
        raise InputError(
            f"{trace.where(index, 0)}: time runs backwards, "
            f"from {time_s[index - 1]:.12g} s to {time_s[index]:.12g} s"
        )
    if float(time_s[-1]) - float(time_s[0]) > _LONGEST_TRACE_S:
        raise InputError(f"{trace.source}: the trace lasts over a century; is its time in seconds?")
    if from_s is None:
        return 0
    if not from_s < time_s[-1]:
        raise InputError(
            f"{trace.source}: --from {from_s:g} leaves nothing of a trace to {time_s[-1]:.12g} s"
        )
    return max(0, int(np.searchsorted(time_s, from_s, side="right")) - 1)


def checked_rms(trace: Trace, channel: int, first: int) -> Floats:
    v_pu = trace.v_pu[channel][first:]

    def refusal(index: int | np.intp, cause: str) -> InputError:
        return trace.refusal(first + index, channel, cause)

    least, most = v_pu.min(), v_pu.max()
    if np.isnan(least):
        raise refusal(np.isnan(v_pu).argmax(), "is NaN or empty, so the voltage there is unknown")
    if least < LEAST_RMS_PU:
        index = (v_pu < LEAST_RMS_PU).argmax()
        raise refusal(
            index,
            f"is negative ({v_pu[index]:g}), so it is not RMS; nor is it an instantaneous waveform "
            "of several cycles, with 8 samples or more in each",
        )
    if most > 5 or (most > 2 and np.count_nonzero(v_pu > 2) * 2 > len(v_pu)):
        index = (v_pu > (5 if most > 5 else 2)).argmax()
        raise refusal(index, f"reads {v_pu[index]:g} pu: {NEEDS_BASE}")
    if (oscillation := first_oscillation(trace.time_s[first:], v_pu)) is not None:
        raise refusal(
            oscillation, "swings in every cycle: an instantaneous waveform, but rectified or far off zero"
        )
    return v_pu
