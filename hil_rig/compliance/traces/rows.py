"""How long each row of RMS values holds, and where nothing is known.

A row holds until the next. So a short list may have rows only where the voltage changes, and then its last row
marks its end. Samples are different: between two that are far apart, anything may have happened.
"""

from collections.abc import Iterator

import numpy as np

from hil_rig.arrays import Floats
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU
from hil_rig.compliance.timers import Nanoseconds
from hil_rig.compliance.traces.recording import Trace
from hil_rig.compliance.traces.timing import BLOCK, COARSE_STEP_NS, Envelope, Sampling
from hil_rig.errors import InputError

_LONGEST_LIST = 30
_NOISE_PU, _DRIFT_PU = 0.01, 0.05
# A change this quick was drawn as a step.
_EDGE_NS = 1000


def clock_of(
    trace: Trace, first: int, start_s: float, band: Envelope, hold_gaps: bool
) -> tuple[Sampling, Envelope]:
    """The rows from `first` on, whose voltages are `band`; and those voltages as they hold."""
    time_s = trace.time_s[first:]
    durations_ns = _durations_ns(time_s)
    if not (durations_ns[0] or durations_ns.any()):
        raise InputError(f"{trace.source}: the trace lasts no time; it needs rows at two times at least")
    band = with_shared_instants(trace, first, durations_ns, band)
    steps_ns = durations_ns[:-1]
    step_ns = _even_step_ns(steps_ns, *band)
    ends_ns = max(0, int(durations_ns[0]) - round((start_s - time_s[0]) * 1e9)), step_ns or 0
    clock = Sampling(time_s, start_s, durations_ns, ends_ns, step_ns)
    trusted_ns = min(COARSE_STEP_NS, step_ns * 7 // 4 if step_ns else COARSE_STEP_NS)
    if hold_gaps or steps_ns.max() <= trusted_ns:
        return clock, band
    if not (
        _are_samples(steps_ns, step_ns, band)
        or any(_wanders(each.values[first:]) for each in trace.frequencies if each.own)
    ):
        return clock, band
    unknown = np.flatnonzero(steps_ns > trusted_ns)
    usual_ns = step_ns or int(np.median(steps_ns[steps_ns > 0]))
    gap_ns = max(COARSE_STEP_NS, usual_ns * 7 // 4 if step_ns else usual_ns * 3)
    gaps = unknown[steps_ns[unknown] > gap_ns]
    return clock._replace(unknown=unknown, gaps=gaps, usual_ns=usual_ns), band


def _are_samples(steps_ns: Nanoseconds, step_ns: int | None, band: Envelope) -> bool:
    """A meter also writes rows that bring no news. Someone who lists the changes does not, but to draw a corner."""
    low, high = band
    change = np.maximum(abs(np.diff(low)), abs(np.diff(high)))
    lasting = steps_ns > _EDGE_NS
    steps_ns, change, drawn = steps_ns[lasting], change[lasting], change[~lasting].any()
    if len(steps_ns) < 2:
        return False
    quiet = change < _NOISE_PU
    if np.count_nonzero(quiet & (steps_ns <= COARSE_STEP_NS)) >= 3:
        return True
    if drawn and not change.any():
        return False
    normal = (low >= CONTINUOUS_MIN_PU) & (high <= CONTINUOUS_MAX_PU)
    wandering = (normal[1:] & normal[:-1])[lasting] & (change > 0)
    if np.count_nonzero(wandering & quiet) >= 2:
        return True
    clocked = steps_ns.max() < 1.1 * steps_ns.min()
    if len(steps_ns) >= _LONGEST_LIST:
        return bool(clocked or np.count_nonzero(change < _DRIFT_PU) > len(change) / 10)
    if clocked and np.count_nonzero(wandering & (change < _DRIFT_PU)) >= 3:
        return True
    # Typed rows may be round seconds too, but then a short sag stands out among them.
    return bool(step_ns and steps_ns.min() > step_ns // 2)


def _wanders(frequency: Floats) -> bool:
    """In any unit. Nobody types changes of under 0.06 Hz."""
    change = abs(np.diff(frequency))
    return bool(np.count_nonzero((change > 0) & (change < frequency[1:] / 1000)) >= 2)


def _durations_ns(time_s: Floats) -> Nanoseconds:
    """Until the next sample; the last has no meaning. Where all are alike, it is a view of one number."""
    # A clock that counts from 1970 has no nanoseconds left in a float.
    tick_ns = 1000 if max(abs(time_s[0]), abs(time_s[-1])) > 1e6 else 1

    def blocks() -> Iterator[Floats]:
        for start in range(0, len(time_s) - 1, BLOCK):
            yield np.diff(np.rint((time_s[start : start + BLOCK + 1] - time_s[0]) * (1e9 / tick_ns)))

    usual = next(blocks(), np.zeros(1))[0]
    if all((ticks == usual).all() for ticks in blocks()):
        return np.broadcast_to(np.int64(usual) * tick_ns, len(time_s))
    durations_ns = np.zeros(len(time_s), dtype=np.int64)
    for number, ticks in enumerate(blocks()):
        durations_ns[number * BLOCK :][: len(ticks)] = ticks.astype(np.int64) * tick_ns
    return durations_ns


def with_shared_instants(trace: Trace, first: int, durations_ns: Nanoseconds, band: Envelope) -> Envelope:
    """A row that shares its time with the next would last no time, and a sag in it would vanish.

    One that repeats the row before is the foot of a step. Any other comes of a rounded clock or of a row for
    each phase. A short instant then takes the extremes of its rows, and a long one is refused.
    """
    if not durations_ns.strides[0] or durations_ns[1:-1].all():
        return band
    low, high = band
    change = np.maximum(abs(np.diff(low[:-1])), abs(np.diff(high[:-1])))
    hidden = np.flatnonzero((durations_ns[1:-1] == 0) & (change > 0)) + 1
    lasting = np.append(np.flatnonzero(durations_ns), len(low) - 1)
    instant = np.searchsorted(lasting, hidden)
    holder = lasting[instant]
    short = durations_ns[holder] <= COARSE_STEP_NS // 4
    # The end of a ramp may differ from the row before, but not as a third row, nor at instant after instant.
    jumps = np.unique(instant[change[hidden - 1] > 0.02])
    recurs = np.isin(instant + 1, jumps) & np.isin(instant + 2, jumps) & np.isin(instant, jumps)
    ambiguous = ~short & ((durations_ns[hidden - 1] == 0) | (holder - hidden > 1) | recurs)
    if ambiguous.any():
        index = first + int(hidden[ambiguous.argmax()])
        raise InputError(
            f"{trace.where(index, 0)}: several voltages share the time {trace.time_s[index]:.12g} s; "
            "save time with more digits, and each phase in a column of its own"
        )
    low, high = low.copy(), high.copy()
    np.minimum.at(low, holder[short], low[hidden[short]])
    np.maximum.at(high, holder[short], high[hidden[short]])
    return Envelope(low, high)


def _even_step_ns(steps_ns: Nanoseconds, low: Floats, high: Floats) -> int | None:
    """The step of a trace sampled by a clock: most steps are alike, and some bring no real change."""
    alike = not steps_ns.strides[0]
    lasting = steps_ns[:1] if alike else steps_ns if steps_ns.all() else steps_ns[steps_ns > 0]
    if lasting.max() - lasting.min() <= 2:
        step_ns = round(float(lasting.mean()))
    else:
        step_ns = int(np.quantile(lasting, 0.5, method="lower"))
    if alike:
        regular = np.ones(len(steps_ns), np.bool_)
    else:
        regular = (steps_ns >= step_ns // 2 + 1) & (steps_ns <= step_ns + step_ns // 2)
    if np.count_nonzero(regular) < 0.6 * len(lasting):
        return None
    for stop in (1000, len(low)):  # The first rows nearly always settle it.
        quiet = (np.abs(np.diff(low[:stop])) < _NOISE_PU) & (np.abs(np.diff(high[:stop])) < _NOISE_PU)
        if np.count_nonzero(quiet & regular[: stop - 1]) >= 3:
            return step_ns
    return None
