"""The verdict on a recorded trace of one generator's voltages.

A sample holds until the next. So a trace may have rows only where the voltage changes, and then its last
row marks its end. A trace that was sampled at an even step is different in two ways: its last sample holds
for one step, and a longer step is a gap, in which the voltage is unknown.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU, Rules
from hil_rig.compliance.timers import Nanoseconds, Trip, TripTimers
from hil_rig.errors import InputError

# Four samples to the shortest clearing time, 0.16 s.
COARSE_STEP_NS = 40_000_000
_LONGEST_TRACE_S = 4e9  # Nanoseconds must fit 63 bits, with the last sample's step.
# So many samples at a time stay in the processor's cache.
_BLOCK = 65_536
# 15 digits of a file, or a division by the base, must not put 0.88 a hair under its threshold.
_DIGITS = 12


@dataclass(frozen=True)
class Trace:
    source: str
    time_s: Floats
    names: Sequence[str]
    # One array a name. NaN where a value is missing.
    v_pu: Sequence[Floats]
    # The file and row of (sample, channel), for messages.
    where: Callable[[int, int], str]
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class TraceVerdict:
    """Times are on the trace's own axis."""

    verdict: str
    tripped: bool
    trip_time_s: float | None
    element: str | None
    rules: str
    left_continuous_operation: bool
    left_continuous_at_s: float | None
    ride_through_passed: bool
    region: str
    v_min_pu: float
    v_max_pu: float
    channels: list[str]
    samples: int
    start_s: float
    end_s: float
    # None unless the trace is evenly sampled.
    step_s: float | None
    warnings: list[str]


def judge_trace(
    trace: Trace, rules: Rules, from_s: float | None = None, hold_gaps: bool = False
) -> TraceVerdict:
    """Raises InputError for a trace that cannot be judged. With `hold_gaps`, no step counts as a gap."""
    first = _first_sample(trace, from_s)
    time_s = trace.time_s[first:]
    voltages = [_checked_rms(trace, channel, first) for channel in range(len(trace.names))]
    low, high = voltages[0], voltages[0]
    for v_pu in voltages[1:]:
        low, high = np.minimum(low, v_pu), np.maximum(high, v_pu)

    durations_ns = _durations_ns(time_s)
    if not (durations_ns[0] or durations_ns.any()):
        raise InputError(f"{trace.source}: the trace lasts no time; it needs rows at two times at least")
    low, high = _with_shared_instants(trace, first, durations_ns, low, high)
    step_ns = _even_step_ns(durations_ns[:-1], low, high)
    if step_ns and not hold_gaps:
        _refuse_gap(trace, first, durations_ns[:-1], step_ns)
    warnings = [*trace.warnings, *_coarseness(durations_ns[:-1], step_ns)]

    start_s = float(time_s[0]) if from_s is None else max(from_s, float(time_s[0]))
    ends_ns = max(0, int(durations_ns[0]) - round((start_s - time_s[0]) * 1e9)), step_ns or 0
    trip, ride_through_passed, outside = _run_timers(rules, durations_ns, ends_ns, low, high)

    left = bool(outside.any())
    v_min_pu, v_max_pu = float(low.min().round(_DIGITS)), float(high.max().round(_DIGITS))
    span_ns = round((time_s[-1] - start_s) * 1e9) + (step_ns or 0)
    if span_ns < min(element.clearing_ns for element in rules.elements):
        warnings.append(
            f"the trace lasts {span_ns / 1e9:g} s, too short for any trip; is its time in seconds?"
        )
    if outside[-1] and not trip:
        warnings.append("the trace ends outside continuous operation; a longer one might trip")
    if outside.all():
        warnings.append("the voltage is never in continuous operation; check the channel and its base")
    elif outside[0] and trip:
        warnings.append("the trace starts outside continuous operation; --from skips a simulation's start-up")
    return TraceVerdict(
        verdict="fail" if trip else "pass",
        tripped=trip is not None,
        trip_time_s=round(start_s + trip.after_ns / 1e9, 9) if trip else None,
        element=trip.element if trip else None,
        rules=rules.name,
        left_continuous_operation=left,
        left_continuous_at_s=max(start_s, float(time_s[outside.argmax()])) if left else None,
        ride_through_passed=ride_through_passed,
        region=rules.region(v_min_pu, v_max_pu),
        v_min_pu=v_min_pu,
        v_max_pu=v_max_pu,
        channels=list(trace.names),
        samples=len(time_s),
        start_s=start_s,
        end_s=round(float(time_s[-1]) + (step_ns or 0) / 1e9, 9),
        step_s=step_ns / 1e9 if step_ns else None,
        warnings=warnings,
    )


def _durations_ns(time_s: Floats) -> Nanoseconds:
    """Until the next sample; the last has no meaning. Where all are alike, it is a view of one number."""
    # A clock that counts from 1970 has no nanoseconds left in a float.
    tick_ns = 1000 if max(abs(time_s[0]), abs(time_s[-1])) > 1e6 else 1

    def blocks() -> Iterator[Floats]:
        for start in range(0, len(time_s) - 1, _BLOCK):
            yield np.diff(np.rint((time_s[start : start + _BLOCK + 1] - time_s[0]) * (1e9 / tick_ns)))

    usual = next(blocks(), np.zeros(1))[0]
    if all((ticks == usual).all() for ticks in blocks()):
        return np.broadcast_to(np.int64(usual) * tick_ns, len(time_s))
    durations_ns = np.zeros(len(time_s), dtype=np.int64)
    for number, ticks in enumerate(blocks()):
        durations_ns[number * _BLOCK :][: len(ticks)] = ticks.astype(np.int64) * tick_ns
    return durations_ns


def _run_timers(
    rules: Rules, durations_ns: Nanoseconds, ends_ns: tuple[int, int], low: Floats, high: Floats
) -> tuple[Trip | None, bool, Flags]:
    """The first trip, whether a minimum ride-through time was passed, and which samples are abnormal.

    `ends_ns` is how long the first and the last sample hold.
    """
    outside = np.empty(len(low), np.bool_)
    timers, first_trip, passed, elapsed_ns = TripTimers(rules, sites=1), None, False, 0
    for start in range(0, len(durations_ns), _BLOCK):
        block = slice(start, start + _BLOCK)
        lows, highs = low[block].round(_DIGITS), high[block].round(_DIGITS)
        outside[block] = (lows < CONTINUOUS_MIN_PU) | (highs > CONTINUOUS_MAX_PU)
        held_ns = durations_ns[block].copy()
        if not start:
            held_ns[0] = ends_ns[0]
        if block.stop >= len(low):
            held_ns[-1] = ends_ns[1]
        trip = timers.hold_samples(held_ns, lows[:, None], highs[:, None])
        if trip and not first_trip:
            first_trip = trip._replace(after_ns=elapsed_ns + trip.after_ns)
        passed |= timers.ride_through_passed
        elapsed_ns += int(held_ns.sum())
    return first_trip, passed, outside


def _first_sample(trace: Trace, from_s: float | None) -> int:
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


def _checked_rms(trace: Trace, channel: int, first: int) -> Floats:
    v_pu, name = trace.v_pu[channel][first:], trace.names[channel]

    def refusal(index: int | np.intp, cause: str) -> InputError:
        return InputError(f"{trace.where(first + int(index), channel)}: {name} {cause}")

    least, most = v_pu.min(), v_pu.max()
    if np.isnan(least):
        raise refusal(np.isnan(v_pu).argmax(), "is NaN or empty, so the voltage there is unknown")
    # A meter's filter may undershoot zero a little.
    if least < -0.05:
        index = (v_pu < -0.05).argmax()
        raise refusal(index, f"is negative ({v_pu[index]:g}): an instantaneous waveform, not RMS pu")
    if most > 5 or (most > 2 and np.count_nonzero(v_pu > 2) * 2 > len(v_pu)):
        index = (v_pu > (5 if most > 5 else 2)).argmax()
        raise refusal(
            index,
            f"reads {v_pu[index]:g} pu: volts or kV rather than RMS pu? "
            "Give --base-kv, and for volts put (V) in the heading",
        )
    # A rectified or offset waveform would reset the timers in every cycle, and so pass any sag.
    if most > 0.5 and least < 0.35 * most:
        crest = v_pu > 0.7 * most
        extreme = np.flatnonzero(crest | (v_pu < 0.35 * most))
        crest = crest[extreme]
        rises = extreme[1:][crest[1:] & ~crest[:-1]]
        times_s = trace.time_s[first:][rises]
        at_line_frequency = times_s[5:] - times_s[:-5] < 5 / 40
        if at_line_frequency.any():
            cause = "swings in every cycle: an instantaneous waveform, not RMS pu"
            raise refusal(rises[at_line_frequency.argmax()], cause)
    return v_pu


def _with_shared_instants(
    trace: Trace, first: int, durations_ns: Nanoseconds, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """A row that shares its time with the next would last no time, and a sag in it would vanish.

    One that repeats the row before is the foot of a step. Any other comes of a rounded clock or of a row for
    each phase. A short instant then takes the extremes of its rows, and a long one is refused.
    """
    if not durations_ns.strides[0] or durations_ns[1:-1].all():
        return low, high
    change = np.maximum(abs(np.diff(low[:-1])), abs(np.diff(high[:-1])))
    hidden = np.flatnonzero((durations_ns[1:-1] == 0) & (change > 0)) + 1
    lasting = np.append(np.flatnonzero(durations_ns), len(low) - 1)
    instant = np.searchsorted(lasting, hidden)
    holder = lasting[instant]
    short = durations_ns[holder] <= COARSE_STEP_NS // 4
    # The end of a ramp may differ from the row before, but not as a third row, nor at instant after instant.
    jumps = np.unique(instant[change[hidden - 1] > 0.02])
    recurs = np.isin(instant + 1, jumps) & np.isin(instant + 2, jumps) & np.isin(instant, jumps)
    doubtful = ~short & ((durations_ns[hidden - 1] == 0) | (holder - hidden > 1) | recurs)
    if doubtful.any():
        index = first + int(hidden[doubtful.argmax()])
        raise InputError(
            f"{trace.where(index, 0)}: several voltages share the time {trace.time_s[index]:.12g} s; "
            "save time with more digits, and each phase in a column of its own"
        )
    low, high = low.copy(), high.copy()
    np.minimum.at(low, holder[short], low[hidden[short]])
    np.maximum.at(high, holder[short], high[hidden[short]])
    return low, high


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
        quiet = (np.abs(np.diff(low[:stop])) < 0.01) & (np.abs(np.diff(high[:stop])) < 0.01)
        if np.count_nonzero(quiet & regular[: stop - 1]) >= 3:
            return step_ns
    return None


def _refuse_gap(trace: Trace, first: int, steps_ns: Nanoseconds, step_ns: int) -> None:
    gaps = steps_ns > step_ns * 7 // 4
    # Times printed with few digits turn steps of 1.4 ms into many of 1 ms and many of 2 ms.
    if np.count_nonzero(gaps) > max(10, len(steps_ns) // 20) and step_ns <= COARSE_STEP_NS // 4:
        gaps = steps_ns > step_ns * 5 // 2
    if gaps.any():
        index = first + int(gaps.argmax()) + 1
        raise InputError(
            f"{trace.where(index, 0)}: a gap from {trace.time_s[index - 1]:.12g} s to "
            f"{trace.time_s[index]:.12g} s in a trace sampled every {step_ns / 1e9:g} s; "
            "if the voltage is known to have held, give --hold-gaps"
        )


def _coarseness(steps_ns: Nanoseconds, step_ns: int | None) -> list[str]:
    too_coarse = "too coarse for the 0.16 s elements: a trip between two samples would be missed"
    if step_ns:
        return [f"the step of {step_ns / 1e9:g} s is {too_coarse}"] if step_ns > COARSE_STEP_NS else []
    if steps_ns.max() <= COARSE_STEP_NS:
        return []
    return [
        f"the rows are taken as the voltage's changes, each holding for up to {steps_ns.max() / 1e9:g} s; "
        f"if they are samples, the step is {too_coarse}"
    ]
