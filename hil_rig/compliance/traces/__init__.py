"""The verdict on a recording of one generator's voltages, and of its frequency."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from dss_models.diagnostics import Diagnostic, Severity, inconclusive, untested, warning
from hil_rig.arrays import Floats
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU, NOMINAL_HZ, Rules
from hil_rig.compliance.traces import frequency as frequencies
from hil_rig.compliance.traces.frequency import FrequencyTrace
from hil_rig.compliance.traces.recording import Trace, checked_rms, first_sample
from hil_rig.compliance.traces.rows import clock_of, with_shared_instants
from hil_rig.compliance.traces.timing import COARSE_STEP_NS, Assessment, Envelope, Quantity, Sampling, assess
from hil_rig.compliance.verdict import Verdict, weigh
from hil_rig.compliance.waves.detect import DEAD_PU, alternates
from hil_rig.errors import InputError

CHECKS = ("trip", "frequency")
# 15 digits of a file, or a division by the base, must not put 0.88 a hair under its threshold.
_DIGITS = 12


@dataclass(frozen=True)
class TraceVerdict:
    """The verdict on a trace. Times are on its own axis. docs/traces.md gives each field's meaning."""

    verdict: Verdict
    tripped: bool
    trip_time_s: float | None
    element: str | None
    rules: str
    left_continuous_operation: bool
    left_continuous_at_s: float | None
    # The first release's name for `ride_through_exceeded`.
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
    ride_through_exceeded: bool
    inconclusive: dict[str, str]
    untested: dict[str, str]
    frequency_channels: list[str]
    frequency_hz: dict[str, float] | None
    rocof_hz_s: float | None
    nominal_hz: float
    # The meter's, where waves were measured.
    rms_window_s: float | None
    frequency_window_s: float | None


class _Signals(NamedTuple):
    # The file's own rows.
    clock: Sampling
    # Each with the RMS that is reported.
    voltages: list[tuple[Quantity, Envelope]]
    frequencies: list[FrequencyTrace]
    # Those that may be another generator's.
    unclaimed: list[FrequencyTrace]
    windows_s: tuple[float | None, float | None]
    diagnostics: list[Diagnostic]


def judge_trace(
    trace: Trace,
    rules: Rules,
    from_s: float | None = None,
    hold_gaps: bool = False,
    *,
    require: Collection[str] = (),
    waive: Collection[str] = (),
    nominal_hz: float | None = None,
    crest_pu: float | None = None,
) -> TraceVerdict:
    """The verdict, or InputError if there can be none. With `hold_gaps`, each row holds however long."""
    _check_options(require, waive, nominal_hz, crest_pu)
    stated_hz = nominal_hz or trace.nominal_hz
    nominal_hz = stated_hz or NOMINAL_HZ
    signals = _signals(trace, from_s, hold_gaps or trace.holds, stated_hz, crest_pu)
    clock, found = signals.clock, [*trace.diagnostics, *signals.diagnostics]
    end_s = round(float(clock.time_s[-1]) + (clock.step_ns or 0) / 1e9, 9)

    results = [assess(signal, rules) for signal, _ in signals.voltages]
    judged = []
    for each in signals.frequencies:
        if not stated_hz and frequencies.looks_like_fifty(each.hz):
            text = f"{each.name} starts near 50 Hz; give --nominal-hz 50, or 60 if that is a fault"
            found.append(inconclusive("nominal-unknown", "frequency", text))
        else:
            judged.append(each)
            results.append(assess(each.signal, rules.frequency))
            found += _frequency_diagnostics(each, results[-1], rules, nominal_hz)
    if not judged:
        found += _no_frequency(signals.unclaimed, rules)
    if not any(each.check == "trip" for each in trace.diagnostics):
        found += [inconclusive("hidden-trip", "trip", each.doubt) for each in results if each.doubt][:1]
    trip = min((each.trip for each in results if each.trip), key=lambda t: t.time_s, default=None)
    may_trip = any(each.may_trip for each in results)

    span_s = round(end_s - clock.start_s, 9)
    if span_s < min(element.clearing_s for element in rules.elements + rules.frequency_elements):
        text = f"the trace lasts {span_s:g} s, too short for any trip; is its time in seconds?"
        found += [untested("short-trace", "trip", text), warning("short-trace", text)]
    left_s = _left_continuous_s(signals.voltages, trip is not None, found)
    found += _coarseness(clock, signals.voltages[0][0].clock)
    if may_trip and not trip:
        text = "an excursion outlasted its minimum ride-through time, so a generator may trip"
        found.append(warning("may-trip", text))
    slopes = [slope for each in judged if (slope := frequencies.steepest_hz_s(each)) is not None]
    rocof_hz_s = max(slopes, key=abs, default=None)
    if rocof_hz_s and abs(rocof_hz_s) > rules.rocof_hz_s:
        limit = f"a generator must ride through only up to {rules.rocof_hz_s:g} Hz/s"
        found.append(warning("rocof", f"the frequency changes by {rocof_hz_s:.3g} Hz/s; {limit}"))

    def reasons(severity: Severity) -> dict[str, str]:
        return {each.check: each.text for each in found if each.severity == severity}

    weighed = weigh(["trip"] if trip else [], reasons("inconclusive"), reasons("untested"), require, waive)
    v_min_pu = min(float(rms.low.min()) for _, rms in signals.voltages)
    v_max_pu = max(float(rms.high.max()) for _, rms in signals.voltages)
    hz = np.concatenate([each.hz for each in judged]) if judged else None
    return TraceVerdict(
        verdict=weighed.verdict,
        tripped=trip is not None,
        trip_time_s=trip.time_s if trip else None,
        element=trip.element.name if trip else None,
        rules=rules.name,
        left_continuous_operation=left_s is not None,
        left_continuous_at_s=left_s,
        ride_through_passed=may_trip,
        region=rules.region(v_min_pu, v_max_pu),
        v_min_pu=v_min_pu,
        v_max_pu=v_max_pu,
        channels=list(trace.names),
        samples=len(clock.time_s),
        start_s=clock.start_s,
        end_s=end_s,
        step_s=clock.step_ns / 1e9 if clock.step_ns else None,
        warnings=[each.text for each in found if each.severity == "warning"],
        ride_through_exceeded=may_trip,
        inconclusive=weighed.inconclusive,
        untested=weighed.untested,
        frequency_channels=[each.name for each in trace.frequencies if each.own],
        frequency_hz=None if hz is None else {"min": float(np.nanmin(hz)), "max": float(np.nanmax(hz))},
        rocof_hz_s=rocof_hz_s,
        nominal_hz=nominal_hz,
        rms_window_s=signals.windows_s[0],
        frequency_window_s=signals.windows_s[1],
    )


def _check_options(
    require: Collection[str], waive: Collection[str], nominal_hz: float | None, crest_pu: float | None
) -> None:
    for check in (*require, *waive):
        if check not in CHECKS:
            raise InputError(f'"{check}" is no check of a trace, which has {" and ".join(CHECKS)}')
        if check in require and check in waive:
            raise InputError(f"{check} is both required and waived")
    if nominal_hz not in (None, 50, 60):
        raise InputError(f"--nominal-hz is 50 or 60, not {nominal_hz:g}")
    if crest_pu is not None and not 0 < crest_pu < np.inf:
        raise InputError(f"--crest-pu must be above zero, not {crest_pu:g}")


def _signals(
    trace: Trace, from_s: float | None, hold_gaps: bool, stated_hz: float | None, crest_pu: float | None
) -> _Signals:
    first = first_sample(trace, from_s)
    start_s = float(trace.time_s[first]) if from_s is None else max(from_s, float(trace.time_s[first]))
    waves = [n for n, v in enumerate(trace.v_pu) if alternates(trace.time_s[first:], v[first:])]
    measured = None
    if waves:
        from hil_rig.compliance.traces.measured import measure

        measured = measure(trace, waves, first, stated_hz, crest_pu, from_s is None, hold_gaps)
        start_s = measured.start_s
        first = int(np.searchsorted(trace.time_s, start_s, side="right")) - 1

    rms = [checked_rms(trace, n, first) for n in range(len(trace.names)) if n not in waves]
    band = _band(rms or [np.broadcast_to(1.0, len(trace.time_s) - first)])
    clock, band = clock_of(trace, first, start_s, band, hold_gaps)
    signals = _Signals(clock, [(Quantity(clock, band), band)] if rms else [], [], [], (None, None), [])
    unusable = []
    if measured:
        signals.voltages.insert(0, (measured.voltage, measured.rms))
        if measured.frequency:
            signals.frequencies.append(measured.frequency)
        elif (
            not any(each.own for each in trace.frequencies)
            and trace.time_s[-1] - start_s > 2 * measured.frequency_window_s
        ):
            unusable.append("the waves' frequency")
        signals = signals._replace(
            windows_s=(measured.window_s, measured.frequency_window_s), diagnostics=measured.diagnostics
        )
    elif crest_pu:
        signals.diagnostics.append(
            warning("option-unused", "--crest-pu is not used, since no channel is a wave")
        )

    nominal_hz = stated_hz or NOMINAL_HZ
    for channel in trace.frequencies:
        hz = frequencies.in_hz(channel._replace(values=channel.values[first:]), nominal_hz)
        if hz is None:
            if channel.own:
                unusable.append(channel.name)
            continue
        dead = np.ones(len(hz), np.bool_)
        for signal, level in signals.voltages:
            rows = np.searchsorted(signal.clock.time_s, clock.time_s, side="right") - 1
            dead &= level.high[rows.clip(0)] < DEAD_PU
        each = frequencies.recorded(channel.name, hz, nominal_hz, clock, dead)
        shown = with_shared_instants(trace, first, clock.durations_ns, each.signal.shown)
        (signals.frequencies if channel.own else signals.unclaimed).append(
            each._replace(signal=each.signal._replace(shown=shown))
        )
    for name in unusable:
        text = f"{name} is missing, or never near {nominal_hz:g} Hz"
        signals.diagnostics.append(inconclusive("frequency-unusable", "frequency", text))
    return signals


def _band(voltages: Sequence[Floats]) -> Envelope:
    low = reduce(np.minimum, voltages).round(_DIGITS)
    return Envelope(low, reduce(np.maximum, voltages).round(_DIGITS) if len(voltages) > 1 else low)


def _frequency_diagnostics(
    each: FrequencyTrace, result: Assessment, rules: Rules, nominal_hz: float
) -> Iterator[Diagnostic]:
    least_hz, most_hz = rules.band_hz(nominal_hz)
    last_hz = each.hz[~np.isnan(each.hz)][-1]
    if result.blindness:
        yield inconclusive("frequency-gap", "frequency", f"{each.name} {result.blindness}")
    elif not result.trip and not least_hz <= round(last_hz, 9) <= most_hz:
        text = f"{each.name} ends at {last_hz:.4g} Hz, outside continuous operation ({least_hz:g} to {most_hz:g} Hz)"
        yield inconclusive("frequency-unsettled", "frequency", text)


def _no_frequency(unclaimed: Sequence[FrequencyTrace], rules: Rules) -> Iterator[Diagnostic]:
    advice = "choose with --frequency"
    lack = (
        f"several frequencies; {advice}"
        if unclaimed
        else "neither a frequency channel nor five cycles of a wave"
    )
    yield untested("no-frequency", "frequency", f"the trace has {lack}")
    for each in unclaimed:
        if trip := assess(each.signal, rules.frequency).trip:
            text = f"{each.name} trips {trip.element.name}, but may be another generator's; {advice}"
            yield inconclusive("unclaimed-trip", "frequency", text)


def _left_continuous_s(
    voltages: list[tuple[Quantity, Envelope]], tripped: bool, found: list[Diagnostic]
) -> float | None:
    times_s = []
    for signal, rms in voltages:
        outside = (rms.low < CONTINUOUS_MIN_PU) | (rms.high > CONTINUOUS_MAX_PU)
        if not outside.any():
            continue
        shown = signal.shown
        if shown is not rms:
            sharp = (shown.low < CONTINUOUS_MIN_PU) | (shown.high > CONTINUOUS_MAX_PU)
            outside = sharp if sharp.any() else outside
        times_s.append(max(signal.clock.start_s, round(float(signal.clock.time_s[outside.argmax()]), 9)))
        if outside[-1] and not tripped:
            text = "the trace ends outside continuous operation; a longer one might trip"
            found.append(warning("ends-abnormal", text))
        if outside.all():
            text = "the voltage is never in continuous operation; check the channel and its base"
            found.append(warning("never-normal", text))
        elif outside[0] and tripped:
            text = "the trace starts outside continuous operation; --from skips a simulation's start-up"
            found.append(warning("starts-abnormal", text))
    return min(times_s, default=None)


def _coarseness(rows: Sampling, judged: Sampling) -> Iterator[Diagnostic]:
    if len(judged.unknown):
        row = int(judged.unknown[judged.durations_ns[judged.unknown].argmax()])
        if judged.durations_ns[row] > COARSE_STEP_NS // 4:
            yield warning("gap", f"the trace has {judged.describe(row)}")
    elif (longest_ns := rows.durations_ns[:-1].max()) > COARSE_STEP_NS:
        yield warning(
            "rows-held",
            f"the rows are taken as the voltage's changes, each holding for up to {longest_ns / 1e9:g} s; if they are "
            "samples, the step is too coarse for the 0.16 s elements: a trip between two samples would be missed",
        )
