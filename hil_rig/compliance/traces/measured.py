"""A recording's instantaneous channels, put through the meter."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dss_models.diagnostics import Diagnostic, warning
from hil_rig.arrays import Floats
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU, NOMINAL_HZ
from hil_rig.compliance.traces.frequency import FrequencyTrace, in_pu, looks_like_fifty
from hil_rig.compliance.traces.recording import NEEDS_BASE, Trace
from hil_rig.compliance.traces.timing import COARSE_STEP_NS, Envelope, Quantity, Sampling
from hil_rig.compliance.waves.detect import DEAD_PU
from hil_rig.compliance.waves.kernel import FREQUENCY_HOLD_CYCLES, READING_S
from hil_rig.compliance.waves.meter import FREQUENCY_ERROR_HZ, RMS_ERROR_PU, Meter, MeterReadings
from hil_rig.errors import InputError

_BLOCK = 4096
_LONGEST_RAMP_S = 2.0
_LEAST_RAMP_PU = 0.5
# A ramp gains this much in every three cycles. A fault that clears is flat, and then a step.
_LEAST_GAIN_PU = 0.005
_PHASE_MARKS = ("123", "abc", "rst", "uvw", "ryb")


class Measured(NamedTuple):
    start_s: float
    voltage: Quantity
    # The RMS as it was measured, before any edge was moved.
    rms: Envelope
    frequency: FrequencyTrace | None
    window_s: float
    frequency_window_s: float
    diagnostics: list[Diagnostic]


class _Waves(NamedTuple):
    time_s: Floats
    v: list[Floats]
    to_pu: list[float]
    # The pairs of phases whose difference is also an applicable voltage.
    pairs: list[tuple[int, int]]

    def meter(self, nominal_hz: float, start_hz: float | None = None) -> Meter:
        return Meter(len(self.v) + len(self.pairs), nominal_hz, start_hz, derived=len(self.pairs))

    def read(self, meter: Meter, start: int, stop: int) -> Iterator[MeterReadings]:
        for begin in range(start, stop, _BLOCK):
            block = slice(begin, min(begin + _BLOCK, stop))
            phases = [v[block] * factor for v, factor in zip(self.v, self.to_pu, strict=True)]
            between = [(phases[a] - phases[b]) / math.sqrt(3) for a, b in self.pairs]
            yield meter.feed(self.time_s[block], np.column_stack([*phases, *between]))

    def opening(self, start: int, length_s: float, nominal_hz: float) -> MeterReadings:
        stop = int(np.searchsorted(self.time_s, self.time_s[start] + length_s, side="right"))
        meter = self.meter(nominal_hz)
        return MeterReadings._make(map(np.concatenate, zip(*self.read(meter, start, stop), strict=True)))


def measure(
    trace: Trace,
    channels: Sequence[int],
    first: int,
    nominal_hz: float | None,
    crest_pu: float | None,
    skip_ramp: bool,
    hold_gaps: bool,
) -> Measured:
    """The RMS and frequency of waves. With no `crest_pu`, one that was not divided by a base has a crest of 1."""
    time_s = _unrounded(trace.time_s[first:])
    v = [trace.v_pu[channel][first:] for channel in channels]
    to_pu = [1.0 if channel in trace.based else math.sqrt(2) / (crest_pu or 1) for channel in channels]
    waves = _Waves(time_s, v, to_pu, _phase_pairs([trace.names[channel] for channel in channels], v))
    found = []

    start, line_hz = 0, nominal_hz or NOMINAL_HZ
    if not nominal_hz and looks_like_fifty(waves.opening(0, 0.5, line_hz).frequency_hz):
        line_hz = 50.0
    if skip_ramp and all(abs(each[0]) * factor < DEAD_PU for each, factor in zip(v, to_pu, strict=True)):
        start = int(
            np.searchsorted(time_s, _ramp_end_s(waves.opening(0, _LONGEST_RAMP_S, line_hz), 1 / line_hz))
        )
    if start:
        text = f"the start-up ramp, until {time_s[start]:.4g} s, is left out; --from {time_s[0]:g} judges it"
        found.append(warning("start-up-ramp", text))
    opening = waves.opening(start, 0.2, line_hz)
    found_hz = opening.frequency_hz[~np.isnan(opening.frequency_hz)]
    meter = waves.meter(line_hz, float(found_hz[0]) if len(found_hz) else None)

    read_s, hz, f_low, f_high, low, high, least, most, low_top, high_foot = _read_all(waves, meter, start)
    if len(read_s) < 4:
        raise InputError(
            f"{trace.source}: {trace.names[channels[0]]} is an instantaneous waveform, and too short or too coarse "
            f"to measure: it needs a whole cycle with no step over {meter.longest_step_s * 1e3:.2g} ms"
        )
    if high.max() > 5 or np.count_nonzero(high > 2) * 2 > len(high):
        raise InputError(f"{trace.source}: its waves reach {high.max():.4g} pu RMS: {NEEDS_BASE}")
    if not crest_pu and set(channels) - set(trace.based):
        crest = np.median(high) if start and high[0] < CONTINUOUS_MIN_PU else high[0]
        if CONTINUOUS_MIN_PU < crest / math.sqrt(2) < CONTINUOUS_MAX_PU:
            raise InputError(
                f"{trace.source}: its waves start with a crest of {crest:.3g}; give --crest-pu 1.414 if that "
                "is the normal voltage, or --crest-pu 1 if it is an overvoltage"
            )
        found.append(
            warning(
                "crest-assumed", "a crest of 1 is taken as 1 pu RMS; --crest-pu or --base-kv says otherwise"
            )
        )

    span_s = float(time_s[start]), float(time_s[-1])
    window_s = meter.window_s
    # A held reading covers the windows that contain the instant one window before it.
    middle = np.searchsorted(read_s, read_s - window_s / 2 - 1e-4)
    shown = Envelope(
        _nearer(low[middle], least, low_top, 2 / math.pi**2), _nearer(high[middle], high_foot, most)
    )
    clock = _clock(read_s, window_s, window_s, span_s, hold_gaps)
    voltage = Quantity(clock, shown, Envelope(least, most).widened(RMS_ERROR_PU))

    frequency = None
    if (known := ~np.isnan(hz)).any():
        blind = ~known & (high >= DEAD_PU)
        # The first frequency was measured over the cycles before it.
        since_s = read_s[known.argmax()] - meter.frequency_window_s
        opens = slice(int(np.searchsorted(read_s, since_s)), int(known.argmax()))
        for each in (hz, f_low, f_high):
            each[opens] = each[opens.stop]
        blind[opens] = False
        if blind.any():
            # What could not be seen is held for as long as what could.
            last_blind_s = np.maximum.accumulate(np.where(blind, read_s, -np.inf))
            blind = read_s - last_blind_s <= FREQUENCY_HOLD_CYCLES * window_s
        unit_hz = nominal_hz or NOMINAL_HZ
        f_pu = in_pu(hz, unit_hz)
        signal = Quantity(
            _clock(read_s, meter.frequency_delay_s, window_s, span_s, hold_gaps),
            Envelope(f_pu, f_pu),
            Envelope(in_pu(f_low, unit_hz), in_pu(f_high, unit_hz)).widened(FREQUENCY_ERROR_HZ / unit_hz),
            blind,
        )
        frequency = FrequencyTrace("the waves' frequency", signal, hz)
    return Measured(
        span_s[0], voltage, Envelope(low, high), frequency, window_s, meter.frequency_window_s, found
    )


def _read_all(waves: _Waves, meter: Meter, start: int) -> Floats:
    """A row for each of time, frequency and its held extremes; then across the channels, the lowest and highest
    RMS, the lowest and highest held, and the other end of each of those two holds.

    The first and the last reading are there twice, to stand for the recording's start and end.
    """
    time_s = waves.time_s[start:]
    table, count = np.empty((10, min(len(time_s), int((time_s[-1] - time_s[0]) / READING_S) + 1) + 2)), 1
    for got in waves.read(meter, start, len(waves.time_s)):
        part = table[:, count : count + len(got.time_s)]
        count += len(got.time_s)
        part[0], part[1], part[2], part[3] = got.time_s, got.frequency_hz, got.f_low_hz, got.f_high_hz
        for values, lowest, highest in ((got.rms_pu, 4, 5), (got.low_pu, 6, 9), (got.high_pu, 8, 7)):
            by_channel = values.T.copy()
            by_channel.min(axis=0, out=part[lowest])
            by_channel.max(axis=0, out=part[highest])
    table[:, 0], table[:, count] = table[:, 1], table[:, count - 1]
    return table[:, : count + 1]


def _nearer(rms: Floats, below: Floats, above: Floats, lost: float = 0.0) -> Floats:
    """Puts a step back where it was: at the middle of the window that is half filled by each side.

    That window has a mean, which the meter takes off. It is up to `lost` of the step's square.
    """
    return np.where(rms**2 < (below**2 + above**2) / 2 - lost * (above - below) ** 2, below, above)


def _clock(
    read_s: Floats, delay_s: float, window_s: float, span_s: tuple[float, float], hold_gaps: bool
) -> Sampling:
    """Each reading at the instant that it tells of, between rows for the recording's start and end."""
    start_s, end_s = span_s
    time_s = np.maximum(read_s - delay_s, start_s)
    time_s[0], time_s[-1] = span_s
    durations_ns = np.append(np.diff(np.rint((time_s - start_s) * 1e9)), 0).astype(np.int64)
    clock = Sampling(time_s, start_s, durations_ns, (int(durations_ns[0]), 0))
    if hold_gaps:
        return clock
    unknown = np.flatnonzero(np.diff(read_s[1:-1], prepend=start_s + window_s, append=end_s) > window_s / 2)
    return clock._replace(unknown=unknown, gaps=unknown[durations_ns[unknown] > COARSE_STEP_NS])


def _unrounded(time_s: Floats) -> Floats:
    """Times that were printed with few digits would bend the wave."""
    for tick_s in (1e-3, 1e-4):
        ticks = time_s[:_BLOCK] / tick_s
        if abs(ticks - ticks.round()).max() < 1e-3:
            even_s = np.linspace(time_s[0], time_s[-1], len(time_s))
            steps = np.diff(ticks.round())
            # One odd step is a lost sample.
            if np.count_nonzero(steps != np.median(steps)) > 2 and abs(even_s - time_s).max() <= tick_s:
                return even_s
            break
    return time_s


def _phase_pairs(names: Sequence[str], v: Sequence[Floats]) -> list[tuple[int, int]]:
    """A fault between two phases leaves each at half its voltage to neutral, and nothing between them."""
    pairs = []
    for a in range(len(names)):
        for marks in _PHASE_MARKS:
            lowered = [name.lower() for name in names]
            for place in (n for n, letter in enumerate(lowered[a]) if letter == marks[0]):
                others = [lowered[a][:place] + mark + lowered[a][place + 1 :] for mark in marks[1:]]
                if all(other in lowered for other in others):
                    b, c = map(lowered.index, others)
                    trio = [(a, b), (b, c), (c, a)]
                    # V1, V2 and V3 may also be one phase of three buses.
                    if sum(np.nansum(v[x] * v[y]) < 0 for x, y in trio) >= 2:
                        pairs += trio
    return pairs


def _ramp_end_s(readings: MeterReadings, cycle_s: float) -> float:
    """When a source that rises steadily from nothing stops rising; minus infinity if there is no such ramp."""
    low, high, read_s = readings.rms_pu.min(axis=1), readings.rms_pu.max(axis=1), readings.time_s
    if not len(low):
        return -math.inf
    later = np.interp(read_s + cycle_s, read_s, low)
    gain = low - np.interp(read_s - 3 * cycle_s, read_s, low, left=-np.inf)
    stopped = (gain < _LEAST_GAIN_PU) | (low < np.maximum.accumulate(low) - 0.02) | (high > CONTINUOUS_MAX_PU)
    rise = low[: max(1, int(stopped.argmax())) if stopped.any() else len(low)]
    # One phase is at zero twice a cycle, also in a sag that is slowly recovering.
    from_nothing = low[0] < 1.5 * (later[0] - low[0])
    if not (from_nothing and rise.max() >= (_LEAST_RAMP_PU if stopped.any() else CONTINUOUS_MIN_PU)):
        return -math.inf
    return float(read_s[(rise > rise.max() - _LEAST_GAIN_PU).argmax()]) - cycle_s
