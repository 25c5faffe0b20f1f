"""The meter's compiled loop. meter.py gives the method.

Its memory is two rings, of samples and of readings, and a few numbers a channel. Samples are kept at most
`_KEPT_A_CYCLE` times a cycle, with the running integrals of v and v², so the integral over any window is a
difference, whatever the sampling rate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hil_rig.arrays import Floats, compiled
from hil_rig.compliance.rules import ROCOF_WINDOW_S
from hil_rig.compliance.waves.detect import DEAD_PU

# Just under a millisecond, so that samples 1 ms apart each give a reading.
READING_S = 0.00095
# A little under 8 samples a cycle, to allow for rounded times.
LONGEST_STEP_CYCLES = 0.14
# A jump of phase spoils four periods, which end half a cycle apart. The median of nine ignores them.
PERIODS = 9
# The filter and one period blur a change over two cycles, and periods end half a cycle apart.
FREQUENCY_HOLD_CYCLES = 2.5
_FEWEST_PERIODS = 5
_OUTLIER_HZ = 0.6
_STALE_S = 0.1
# One absurd sample must not use up the digits of the running integrals.
_LARGEST_PU = 1000.0
_KEPT_A_CYCLE = 48
_RING = 128
_WRAP = _RING - 1
_SINCE, _NOW = _RING, _RING + 1

# Columns of a reading. The channels' RMS follow, then their lows, then their highs.
TIME, FREQUENCY, F_LOW, F_HIGH, ROCOF, VOLTAGES = range(6)
# Places in `clock`.
LAST_S, BEGAN_S, READ_S, GAP_FROM_S, GAP_TO_S = range(5)
# Places in `counts`: of samples kept and of readings; then where each window last began, as a first guess.
_KEPT, _READ, _V_HELD, _F_HELD, _ROCOF_FROM = range(5)
# Two places each, for the readings that `hold` last went through. From _BACK on, in kept samples ago.
_V_FOLDED, _F_FOLDED, _BACK = 5, 7, 9
# Columns of `channels`. A kept sample has the first three.
_V, _SUM, _SQUARES, _FILTERED, _ALIVE_S, _RISE_S, _FALL_S, _PERIOD_END_S, _COUNT, _MEAN, _MEDIAN = range(11)


class Memory(NamedTuple):
    clock: Floats
    counts: NDArray[np.int64]
    channels: Floats
    periods_hz: Floats
    kept_s: Floats
    kept: Floats
    # A row for each column of a reading, before the extremes are held.
    past: Floats
    # [reading, column, lowest or highest]; see `hold`.
    held: Floats


def new_memory(count: int, start_hz: float) -> Memory:
    channels = np.zeros((count, _MEDIAN + 1))
    channels[:, _MEAN] = start_hz
    return Memory(
        np.array([-math.inf, -math.inf, -math.inf, 0.0, 0.0]),
        np.zeros(_BACK + 2 + count, np.int64),
        channels,
        np.zeros((count + 1, PERIODS)),
        np.zeros(_RING),
        np.zeros((_RING, count, _SQUARES + 1)),
        np.full((VOLTAGES + count, _RING), np.nan),
        np.zeros((_NOW + 1, VOLTAGES + count, 2)),
    )


@compiled
def _add_period(channels: Floats, periods_hz: Floats, channel: int, hz: float) -> None:
    count = int(channels[channel, _COUNT])
    periods_hz[channel, count % PERIODS] = hz
    channels[channel, _COUNT] = count + 1
    count = min(count + 1, PERIODS)
    if count < _FEWEST_PERIODS:
        return
    spare = len(channels)
    for n in range(count):
        place, value = n, periods_hz[channel, n]
        while place and periods_hz[spare, place - 1] > value:
            periods_hz[spare, place] = periods_hz[spare, place - 1]
            place -= 1
        periods_hz[spare, place] = value
    median = periods_hz[spare, count // 2]
    # Averaging cancels the noise of the crossings that periods share. Pairs keep it centred on a ramp.
    total, used = median, 1
    for n in range(count // 2):
        low, high = periods_hz[spare, n], periods_hz[spare, count - 1 - n]
        if max(median - low, high - median) < _OUTLIER_HZ:
            total, used = total + low + high, used + 2
    channels[channel, _MEAN], channels[channel, _MEDIAN] = total / used, median


@compiled
def measure(
    times_s: Floats,
    v_pu: Floats,
    cycle_s: float,
    timed: int,
    out: Floats,
    clock: Floats,
    counts: NDArray[np.int64],
    channels: Floats,
    periods_hz: Floats,
    kept_s: Floats,
    kept: Floats,
    past: Floats,
    held: Floats,
) -> int:
    """Take in v_pu[samples, channels], write the readings to the rows of `out`, and return how many."""
    count = len(channels)

    # These are closures since numba inlines them, and spares the counting of references to each array.
    def integrals(at_s: float, channel: int, guess: int) -> tuple[float, float]:
        newest, back = counts[_KEPT] - 1, max(1, counts[guess])
        while back > 1 and kept_s[(newest - back + 1) & _WRAP] <= at_s:
            back -= 1
        while back < min(newest, _WRAP) and kept_s[(newest - back) & _WRAP] > at_s:
            back += 1
        counts[guess] = back
        a, b = (newest - back) & _WRAP, (newest - back + 1) & _WRAP
        span_s = kept_s[b] - kept_s[a]
        share = (at_s - kept_s[a]) / span_s
        bow_s = span_s * share * (1 - share) / 2
        v_a, v_b = kept[a, channel, _V], kept[b, channel, _V]
        sum_a, squares_a = kept[a, channel, _SUM], kept[a, channel, _SQUARES]
        return (
            sum_a + share * (kept[b, channel, _SUM] - sum_a) - bow_s * (v_b - v_a),
            squares_a + share * (kept[b, channel, _SQUARES] - squares_a) - bow_s * (v_b * v_b - v_a * v_a),
        )

    def take(sample: int, now_s: float) -> None:
        step_s = now_s - clock[LAST_S]
        if step_s > LONGEST_STEP_CYCLES * cycle_s:
            if clock[GAP_TO_S] - clock[GAP_FROM_S] < step_s < math.inf:
                clock[GAP_FROM_S], clock[GAP_TO_S] = clock[LAST_S], now_s
            clock[BEGAN_S], step_s = now_s, 0.0
            counts[_KEPT] = 0
            counts[_BACK:] = 0
            channels[:, _FILTERED] = channels[:, _RISE_S] = channels[:, _FALL_S] = math.nan
            channels[:, _ALIVE_S] = now_s
            # Periods from before would go on reading as normal after a change in the gap.
            channels[:, _COUNT] = 0
        clock[LAST_S] = now_s
        for channel in range(count):
            before, v = channels[channel, _V], min(max(v_pu[sample, channel], -_LARGEST_PU), _LARGEST_PU)
            channels[channel, _V] = v
            channels[channel, _SUM] += step_s * (before + v) / 2
            channels[channel, _SQUARES] += step_s * (before * before + v * v) / 2

    def rms(now_s: float, channel: int, window_s: float) -> float:
        total, squares = integrals(now_s - window_s, channel, _BACK + 2 + channel)
        mean = (channels[channel, _SUM] - total) / window_s
        return math.sqrt(max(0.0, (channels[channel, _SQUARES] - squares) / window_s - mean * mean))

    def time_crossings(now_s: float, channel: int) -> None:
        # The last half cycle less the one before: no offset is left, and little of harmonics and noise.
        half, whole = (
            integrals(now_s - cycle_s / 2, channel, _BACK),
            integrals(now_s - cycle_s, channel, _BACK + 1),
        )
        before, filtered = channels[channel, _FILTERED], channels[channel, _SUM] - 2 * half[0] + whole[0]
        channels[channel, _FILTERED] = filtered
        if before < 0 <= filtered or filtered < 0 <= before:
            # Along a sine: a straight line is too coarse at 8 samples a cycle.
            rad_s = 2 * math.pi * min(channels[channel, _MEAN], 2 / cycle_s)
            turn, after = rad_s * (now_s - clock[READ_S]), abs(filtered)
            at_s = now_s - math.atan2(after * math.sin(turn), after * math.cos(turn) + abs(before)) / rad_s
            which = _RISE_S if before < 0 else _FALL_S
            if channels[channel, which] >= channels[channel, _ALIVE_S] + cycle_s:
                _add_period(channels, periods_hz, channel, 1 / (at_s - channels[channel, which]))
                channels[channel, _PERIOD_END_S] = at_s
            channels[channel, which] = at_s

    def reading_at(at_s: float, guess: int) -> int:
        """The number of the last reading at or before that time, or else of the oldest."""
        newest = counts[_READ]
        oldest = max(0, newest - _WRAP)
        number: int = max(counts[guess], oldest)
        while number < newest and past[TIME, (number + 1) & _WRAP] <= at_s:
            number += 1
        while number > oldest and past[TIME, number & _WRAP] > at_s:
            number -= 1
        counts[guess] = number
        return number

    def hold(first: int, stop: int, since: int, folded: int) -> None:
        """Leave in held[_NOW] the extremes of some columns, from reading `since` on.

        Once a window, each reading gets the extremes from itself to the newest. Later ones join held[_SINCE].
        """
        newest = counts[_READ]
        refold = not counts[folded] <= since < counts[folded + 1]
        if refold:
            counts[folded], counts[folded + 1] = since, newest + 1
        for column in range(first, stop):
            low, high = math.inf, -math.inf
            if refold:
                for number in range(newest, since - 1, -1):
                    value = past[column, number & _WRAP]
                    # Written so that NaN, from before the first frequency, loses.
                    low, high = value if value < low else low, value if value > high else high
                    held[number & _WRAP, column, 0], held[number & _WRAP, column, 1] = low, high
                low, high = math.inf, -math.inf
            else:
                low, high = held[_SINCE, column, 0], held[_SINCE, column, 1]
            value = past[column, newest & _WRAP]
            low, high = value if value < low else low, value if value > high else high
            held[_SINCE, column, 0], held[_SINCE, column, 1] = low, high
            held[_NOW, column, 0] = min(low, held[since & _WRAP, column, 0])
            held[_NOW, column, 1] = max(high, held[since & _WRAP, column, 1])

    def read_frequency(row: int, slot: int, spacing_s: float) -> None:
        total, live, low, high = 0.0, 0, math.inf, -math.inf
        for channel in range(count):
            if channels[channel, _COUNT] >= _FEWEST_PERIODS:
                mean, median = channels[channel, _MEAN], channels[channel, _MEDIAN]
                total, live = total + mean, live + 1
                low, high = min(low, mean, median), max(high, mean, median)
        if not live:
            low, high = past[F_LOW, (slot - 1) & _WRAP], past[F_HIGH, (slot - 1) & _WRAP]
        hz = total / live if live else math.nan
        out[row, FREQUENCY], past[FREQUENCY, slot], past[F_LOW, slot], past[F_HIGH, slot] = hz, hz, low, high
        now_s = past[TIME, slot]
        period_s = min(1 / low, 1.5 * cycle_s) if live else cycle_s
        since = reading_at(now_s - FREQUENCY_HOLD_CYCLES * period_s - spacing_s, _F_HELD)
        hold(F_LOW, F_HIGH + 1, since, _F_FOLDED)
        known = not math.isnan(low)
        out[row, F_LOW] = held[_NOW, F_LOW, 0] if known else math.nan
        out[row, F_HIGH] = held[_NOW, F_HIGH, 1] if known else math.nan
        then = reading_at(now_s - ROCOF_WINDOW_S, _ROCOF_FROM) & _WRAP
        out[row, ROCOF] = (hz - past[FREQUENCY, then]) / (now_s - past[TIME, then])

    row = 0
    for sample in range(len(times_s)):
        now_s, whole = times_s[sample], True
        for channel in range(count):
            whole &= not math.isnan(v_pu[sample, channel])
        if not (whole and clock[LAST_S] < now_s < math.inf):
            continue
        take(sample, now_s)
        if counts[_KEPT] and now_s - kept_s[(counts[_KEPT] - 1) & _WRAP] < cycle_s / _KEPT_A_CYCLE:
            continue
        slot = counts[_KEPT] & _WRAP
        counts[_KEPT] += 1
        kept_s[slot] = now_s
        slowest_hz = 1 / cycle_s
        for channel in range(count):
            if channel < timed:
                slowest_hz = min(slowest_hz, channels[channel, _MEAN])
            for column in range(_SQUARES + 1):
                kept[slot, channel, column] = channels[channel, column]
        longest_s = min(1 / slowest_hz, 2 * cycle_s)
        if now_s - clock[READ_S] < READING_S or now_s - clock[BEGAN_S] < longest_s:
            continue

        slot = counts[_READ] & _WRAP
        out[row, TIME] = past[TIME, slot] = now_s
        spacing_s = min(now_s - clock[READ_S], LONGEST_STEP_CYCLES * cycle_s)
        shared_hz = past[FREQUENCY, (slot - 1) & _WRAP]
        if math.isnan(shared_hz):
            shared_hz = channels[0, _MEAN]
        since = reading_at(now_s - longest_s - spacing_s, _V_HELD)
        for channel in range(count):
            hz = channels[channel, _MEAN] if channel < timed else shared_hz
            v = rms(now_s, channel, min(max(1 / hz, cycle_s / 2), longest_s))
            out[row, VOLTAGES + channel] = past[VOLTAGES + channel, slot] = v
            if v < DEAD_PU:
                channels[channel, _ALIVE_S] = now_s
            if v < DEAD_PU or now_s - channels[channel, _PERIOD_END_S] > _STALE_S:
                channels[channel, _COUNT] = 0
            if channel < timed:
                time_crossings(now_s, channel)
        hold(VOLTAGES, VOLTAGES + count, since, _V_FOLDED)
        for column in range(VOLTAGES, VOLTAGES + count):
            out[row, column + count], out[row, column + 2 * count] = (
                held[_NOW, column, 0],
                held[_NOW, column, 1],
            )
        read_frequency(row, slot, spacing_s)
        clock[READ_S] = now_s
        counts[_READ] += 1
        row += 1
    return row
