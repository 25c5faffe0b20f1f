"""A link's samples, checked, and measured into the voltages and frequencies that are judged."""

import math
from typing import NamedTuple

import numpy as np

from bridge import BridgeError, SetupError
from bridge.links.link import Band
from dss_models.diagnostics import warning
from hil_rig.arrays import Floats
from hil_rig.compliance.waves.detect import WaveWatch
from hil_rig.errors import InputError, RunError
from hil_rig.external.gateway.links import LinkedSimulator
from hil_rig.external.gateway.signal_map import SignalMap, Slot
from hil_rig.external.monitor import MeasurementUncertainty, Times
from hil_rig.record.schema import Header

# The meter needs five cycles for its first frequency.
_WARM_UP_CYCLES = 7
# Only a signal that has lately been this low can be a wave, and watching costs time.
_TROUGH_PU, _WATCH_NS = 0.5, 500_000_000


class NotRms(RunError):
    """What was seen of this iteration means nothing."""


class MeasuredColumns(NamedTuple):
    """Where `Measuring.measure` puts what it adds to the simulator's values. All are in pu.

    Timers take `low` and `high`. For a wave those keep each extreme for as long as the window blurs it.
    """

    # The signal that each voltage comes from.
    slots: list[Slot]
    rms: slice
    low: slice
    high: slice
    # The lowest and the highest.
    frequency: slice | None

    def frequencies(self, values: Floats) -> Floats | None:
        return None if self.frequency is None else values[:, self.frequency]


class Measuring:
    def __init__(self, signals: SignalMap, nominal_hz: float) -> None:
        self._slots, self._nominal_hz = signals.voltages, nominal_hz
        self._positions = [slot.position for slot in self._slots]
        self._scales = np.array([slot.scale for slot in self._slots])
        self._hz_positions = [slot.position for slot in signals.frequencies]
        self._hz_scales = np.array([slot.scale for slot in signals.frequencies])
        waves = [at for at, slot in enumerate(self._slots) if slot.signal.wave]
        # A fault between two phases leaves each at 0.5 pu to neutral, so the voltages between phases count too.
        buses = [
            [at for at in waves if self._slots[at].bus == bus]
            for bus in dict.fromkeys(s.bus for s in self._slots)
        ]
        self._pairs = (
            np.array([(bus[n], bus[n - 1]) for bus in buses if len(bus) == 3 for n in range(3)], int)
            .reshape(-1, 2)
            .T
        )
        slots = self._slots + [self._slots[at] for at in self._pairs[0]]
        self._waves = [*waves, *range(len(self._slots), len(slots))]
        self._steady = np.flatnonzero([not slot.signal.wave for slot in self._slots])
        self._watch, self._watch_until_ns = WaveWatch(), -1

        count, first = len(slots), len(signals.inputs)
        rms, low, high = (
            slice(first + n * count, first + (n + 1) * count) for n in ((0, 1, 2) if waves else (0, 0, 0))
        )
        frequency = slice(high.stop, high.stop + 2) if waves or self._hz_positions else None
        self.columns = MeasuredColumns(slots, rms, low, high, frequency)

        self._meter, self.warm_up_ns, self.uncertainty = None, 0, MeasurementUncertainty()
        if waves:
            # It loads numba.
            from hil_rig.compliance.waves.meter import FREQUENCY_ERROR_HZ, RMS_ERROR_PU, Meter

            self._meter = meter = Meter(len(self._waves), nominal_hz, derived=self._pairs.shape[1])
            if signals.step_ns > meter.longest_step_s * 1e9:
                raise InputError(
                    f"[link]: to measure a wave, step_s must be at most {meter.longest_step_s:.4f}"
                )
            self.warm_up_ns = round(_WARM_UP_CYCLES / nominal_hz * 1e9)
            self.uncertainty = MeasurementUncertainty(RMS_ERROR_PU)
            if not self._hz_positions:
                self.uncertainty = MeasurementUncertainty(
                    RMS_ERROR_PU, FREQUENCY_ERROR_HZ / nominal_hz, meter.frequency_delay_s
                )
            # The last reading: each wave's RMS, low and high, then the frequency's.
            self._reading = np.ones((1, 3 * len(self._waves) + 2))

    def measure(self, times_ns: Times, values: Floats) -> Floats:
        """The same rows, with more columns."""
        v_pu = values[:, self._positions] * self._scales
        if self._pairs.size:
            v_pu = np.hstack([v_pu, (v_pu[:, self._pairs[0]] - v_pu[:, self._pairs[1]]) / math.sqrt(3)])
        # Rounded, since 0.88 as a float32 is below 0.88.
        parts = [values, v_pu.round(6)]
        if self._meter:
            measured = self._read(times_ns, v_pu[:, self._waves])
            parts += [parts[1].copy(), parts[1].copy(), measured[:, -2:]]
            for part, readings in zip(parts[1:4], np.split(measured[:, :-2], 3, axis=1), strict=True):
                part[:, self._waves] = readings
        if self._hz_positions:
            f_pu = (values[:, self._hz_positions] * self._hz_scales).round(7)
            parts[4:] = [np.column_stack([f_pu.min(axis=1), f_pu.max(axis=1)])]
        return np.concatenate(parts, axis=1)

    def stray_wave(self, times_ns: Times, values: Floats) -> Slot | None:
        """A voltage that ought to be RMS, and is not."""
        if not len(self._steady):
            return None
        v_pu = values[:, self.columns.rms]
        v_pu = v_pu[:, self._steady] if self._meter else v_pu
        if v_pu.min() < _TROUGH_PU:
            self._watch_until_ns = int(times_ns[-1]) + _WATCH_NS
        if times_ns[0] <= self._watch_until_ns:
            for time_ns, row in zip(times_ns.tolist(), v_pu.tolist(), strict=True):
                if (channel := self._watch.step(time_ns / 1e9, row)) is not None:
                    return self._slots[int(self._steady[channel])]
        return None

    def doubt(self) -> str:
        """Once the run is over: why the voltages may not be the true RMS, if so."""
        if (channel := self._watch.finish()) is not None:
            return not_rms(self._slots[int(self._steady[channel])])
        gap_s = self._meter and self._meter.longest_gap_s
        if gap_s:
            return f"samples are missing from {gap_s[0]:g} s to {gap_s[1]:g} s, so the wave could not be measured"
        return ""

    def _read(self, times_ns: Times, v_pu: Floats) -> Floats:
        """For each sample, the latest reading."""
        assert self._meter
        times_s = times_ns / 1e9
        new = self._meter.feed(times_s, v_pu)
        # A dead island has no frequency, and fails on its voltage.
        f_pu = np.nan_to_num(np.column_stack([new.f_low_hz, new.f_high_hz]) / self._nominal_hz, nan=1.0)
        readings = np.concatenate([self._reading, np.hstack([new.rms_pu, new.low_pu, new.high_pu, f_pu])])
        self._reading = readings[-1:]
        return readings[np.searchsorted(new.time_s, times_s, side="right")]


def not_rms(slot: Slot) -> str:
    return f"{slot} is an instantaneous wave, not RMS: give it wave = true, with a phase's RMS as its base"


class Stream:
    """A sample holds until the next, so each is handed on when that has come."""

    def __init__(self, simulator: LinkedSimulator, signals: SignalMap, measuring: Measuring) -> None:
        self._signals, self._measuring = signals, measuring
        self._used = [slot for slot in signals.inputs if slot.signal.quantity != "unused"]
        self._gaps = self._longest_gap_ns = 0
        # The newest sample, which has not been handed on, and its time.
        self.latest: Floats | None = None
        self.now_ns = 0
        # What cut the run short, kept until the iteration that it fell in is recorded.
        self.ending: BaseException | None = None
        try:
            self._link = simulator.open(signals)
        except BridgeError as error:
            raise (InputError if isinstance(error, SetupError) else RunError)(str(error)) from None

    def advance(self, outputs: Floats, until_ns: int, band: Band | None) -> tuple[Times, Floats]:
        """Returns the instants between the samples whose time is over, and those. The start-up has no `band`."""
        try:
            times_ns, values = self._link.advance(outputs, until_ns, band or Band())
        except BridgeError as error:
            raise RunError(str(error)) from None
        if not np.isfinite(values).all():
            rows, columns = np.nonzero(~np.isfinite(values[:, [slot.position for slot in self._used]]))
            if len(rows):
                row, slot = rows[0], self._used[columns[0]]
                value = str(values[row, slot.position]).replace("nan", "NaN")
                self.ending = RunError(sent(value, slot, int(times_ns[row])))
                times_ns, values = times_ns[: row + 1], values[: row + 1]
        values = self._measuring.measure(times_ns, values)
        if band and (wave := self._measuring.stray_wave(times_ns, values)):
            raise NotRms(not_rms(wave))
        before_ns, before = (
            (int(times_ns[0]), values[0]) if self.latest is None else (self.now_ns, self.latest)
        )
        self.now_ns, self.latest = int(times_ns[-1]), values[-1]
        edges_ns, held = np.concatenate(([before_ns], times_ns)), np.concatenate((before[None], values[:-1]))
        if self.now_ns - before_ns > (len(values) + 0.5) * self._signals.step_ns:
            self._across_gaps(np.diff(edges_ns), held, values)
        return edges_ns, held

    def close(self, header: Header, broken: bool) -> str:
        """Returns why the samples are no evidence, if so."""
        header.counters.update({f"{kind}_frames": count for kind, count in self._link.discarded().items()})
        if self._gaps:
            text = (
                f"frames were lost, or came less often than step_s: {self._gaps:,} gaps, "
                f"the longest of {self._longest_gap_ns / 1e6:,.1f} ms"
            )
            header.report(warning("frames-lost", text))
        try:
            return "" if broken else self._link.doubt() or self._measuring.doubt()
        finally:
            self._link.close(finished=not broken)

    def _across_gaps(self, durations_ns: Times, held: Floats, following: Floats) -> None:
        """Where frames were lost, a sag may have begun with the first of them: take the worse voltage."""
        gaps, voltages = durations_ns > 1.5 * self._signals.step_ns, self._measuring.columns.rms
        self._gaps += int(gaps.sum())
        self._longest_gap_ns = max(self._longest_gap_ns, int(durations_ns.max()))
        before, after = held[:, voltages], following[:, voltages]
        np.copyto(before, after, where=gaps[:, None] & (abs(after - 1) > abs(before - 1)))


def sent(value: str, signal: object, time_ns: int) -> str:
    return f"at {time_ns / 1e9:g} s the simulator sent {value} as {signal}"
