"""Running the trip timers over samples: on what they show, and on what the gaps between them could hide.

`assess` takes a whole recording, and `WorstCaseTimers` a simulator's samples as they come.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance.rules import Rules, TripElement
from hil_rig.compliance.timers import Nanoseconds, TripTimers

# Four samples to the shortest clearing time, 0.16 s. A sample is trusted to hold for so long.
COARSE_STEP_NS = 40_000_000
_SHORT_GAP_NS = 4 * COARSE_STEP_NS
# So many samples at a time stay in the processor's cache.
BLOCK = 65_536
NOWHERE = np.empty(0, np.intp)
# In pu, these pick up every element.
_WORST = 0.0, 2.0


class Envelope(NamedTuple):
    """The lowest and the highest value of each row, in pu."""

    low: Floats
    high: Floats

    def widened(self, error_pu: float) -> "Envelope":
        return Envelope(np.maximum(self.low - error_pu, 0.0), self.high + error_pu)


class Sampling(NamedTuple):
    time_s: Floats
    start_s: float
    # How long each row holds, but for the first and the last, which are in `ends_ns`.
    durations_ns: Nanoseconds
    ends_ns: tuple[int, int]
    # None unless the rows are evenly sampled.
    step_ns: int | None = None
    # The rows after which anything may have happened until the next.
    unknown: NDArray[np.intp] = NOWHERE
    # Those of them that are a break in the recording. Such a row is evidence for `usual_ns` only.
    gaps: NDArray[np.intp] = NOWHERE
    usual_ns: int = 0

    def describe(self, row: int) -> str:
        """The unknown step after a row."""
        span = f"from {self.time_s[row]:.12g} s to {self.time_s[row + 1]:.12g} s"
        if row in self.gaps or self.usual_ns <= COARSE_STEP_NS:
            return f"a gap {span}"
        return f"a coarse step, with samples {self.durations_ns[row] / 1e9:g} s apart ({span})"


class Quantity(NamedTuple):
    """One quantity of the generator."""

    clock: Sampling
    shown: Envelope
    # For a measured wave: with every excursion as long and as deep as the measuring allows.
    widest: Envelope | None = None
    # The rows that have no value.
    blind: Flags | None = None


class Expiry(NamedTuple):
    time_s: float
    element: TripElement


class _Timed(NamedTuple):
    trip: Expiry | None
    may_trip: bool
    # The elements that have picked up in the last row.
    running: list[str]


class Assessment(NamedTuple):
    trip: Expiry | None
    may_trip: bool
    # Why the signal cannot show that there was no trip; and the same, where that is for want of values.
    doubt: str | None = None
    blindness: str | None = None


class WorstCaseTimers:
    """Trip timers that give the time between two samples to the worse of them, all but its first instant."""

    def __init__(self, rules: Rules, sites: int, error_pu: float) -> None:
        self._timers, self._error_pu = TripTimers(rules, sites), error_pu
        self._last: tuple[Nanoseconds, Floats, Floats] | None = None
        self._quiet = True

    def trips(self, times_ns: Nanoseconds, low: Floats, high: Floats) -> str:
        """Take the next samples, as [samples, sites]. Returns the element that would trip, if any."""
        if self._error_pu:
            low, high = Envelope(low, high).widened(self._error_pu)
        last, self._last = self._last, (times_ns[-1:], low[-1:], high[-1:])
        least_pu, most_pu = self._timers.rules.quiet_pu
        was_quiet, self._quiet = self._quiet, bool(least_pu <= low.min() and high.max() <= most_pu)
        if was_quiet and self._quiet:
            return ""
        if last:
            times_ns = np.append(last[0], times_ns)
            low, high = np.vstack([last[1], low]), np.vstack([last[2], high])
        steps_ns = np.diff(times_ns)
        rows = np.flatnonzero(steps_ns)
        worse = np.minimum(low[rows], low[rows + 1]), np.maximum(high[rows], high[rows + 1])
        held_ns, filled = _filled(steps_ns, Envelope(low[:-1], high[:-1]), rows, 1, worse)
        trip = self._timers.hold_samples(held_ns, *filled)
        if self._quiet:
            self._timers.restore({})
        return trip.element if trip else ""

    def running(self) -> str:
        """The quickest element that the last sample picks up."""
        if self._last is None:
            return ""
        elements = _picked_up(self._timers.rules, self._last[1].min(), self._last[2].max())
        return min(elements, key=lambda element: element.clearing_ns).name if elements else ""


def assess(signal: Quantity, rules: Rules) -> Assessment:
    clock, shown, widest, blind = signal
    sure = _run(rules, *_without_gaps(clock, shown))
    wide = _run(rules, *_without_gaps(clock, widest)) if widest else sure
    found = Assessment(sure.trip, wide.may_trip or sure.may_trip)
    if sure.trip:
        return found
    if wide.trip:
        element = wide.trip.element
        return found._replace(
            doubt=f"the excursion before {wide.trip.time_s:.6g} s is so near to the threshold or the "
            f"{element.clearing_s:g} s of {element.name} that the measuring cannot tell whether it trips"
        )
    worst = widest or shown
    if len(clock.unknown) and (hidden := _run(rules, *_split(clock, worst, clock.unknown, 0, _WORST)).trip):
        before = clock.unknown[clock.time_s[clock.unknown] < hidden.time_s]
        near = before[clock.time_s[before + 1] > hidden.time_s - hidden.element.clearing_s - 1e-3]
        row = int(near[clock.durations_ns[near].argmax()] if len(near) else clock.unknown[0])
        return found._replace(
            doubt=f"{clock.describe(row)} could hide a trip; if each value is known to have held, give --hold-gaps"
        )
    if wide.running:
        found = found._replace(doubt=f"the trace ends with the timer of {' and '.join(wide.running)} running")
    if blind is not None and blind.any():
        worst = Envelope(np.where(blind, _WORST[0], worst.low), np.where(blind, _WORST[1], worst.high))
        if hidden := _run(rules, *_split(clock, worst, clock.unknown, 0, _WORST)).trip:
            since_s = hidden.time_s - hidden.element.clearing_s
            found = found._replace(
                blindness=f"is missing after {since_s:.6g} s for long enough to hide a trip"
            )
    return found


def _without_gaps(clock: Sampling, band: Envelope) -> tuple[Sampling, Envelope]:
    """A timer runs on through a short gap if it does on both sides. A long one is evidence of nothing."""
    rows = clock.gaps
    short = clock.durations_ns[rows] < _SHORT_GAP_NS
    low = np.where(short, np.maximum(band.low[rows], band.low[rows + 1]), 1.0)
    high = np.where(short, np.minimum(band.high[rows], band.high[rows + 1]), 1.0)
    return _split(clock, band, rows, clock.usual_ns, (low, high))


def _split(
    clock: Sampling,
    band: Envelope,
    rows: NDArray[np.intp],
    kept_ns: int,
    filling: tuple[ArrayLike, ArrayLike],
) -> tuple[Sampling, Envelope]:
    if not len(rows):
        return clock, band
    held_ns = clock.durations_ns.copy()
    held_ns[0], held_ns[-1] = clock.ends_ns
    held_ns, filled = _filled(held_ns, band, rows, kept_ns, filling)
    return clock._replace(durations_ns=held_ns, ends_ns=(int(held_ns[0]), int(held_ns[-1]))), filled


def _filled(
    held_ns: Nanoseconds,
    band: Envelope,
    rows: NDArray[np.intp],
    kept_ns: int,
    filling: tuple[ArrayLike, ArrayLike],
) -> tuple[Nanoseconds, Envelope]:
    """Let each of `rows` hold for `kept_ns`, though for an instant at least, and `filling` for the rest."""
    rest_ns = np.maximum(held_ns[rows] - kept_ns, 0)
    held_ns[rows] = np.maximum(held_ns[rows] - rest_ns, 1)
    low, high = (np.insert(side, rows + 1, fill, axis=0) for side, fill in zip(band, filling, strict=True))
    return np.insert(held_ns, rows + 1, rest_ns), Envelope(low, high)


def _picked_up(rules: Rules, low_pu: float, high_pu: float) -> list[TripElement]:
    return [
        element
        for element in rules.elements
        if TripTimers(Rules(rules.name, (element,), rules.regions), sites=1).hold(
            element.clearing_ns, [low_pu], [high_pu]
        )
    ]


def _run(rules: Rules, clock: Sampling, band: Envelope) -> _Timed:
    timers, first, may_trip, elapsed_ns = TripTimers(rules, sites=1), None, False, 0
    elements = {element.name: element for element in rules.elements}
    count = len(band.low)
    for start in range(0, count, BLOCK):
        block = slice(start, start + BLOCK)
        held_ns = clock.durations_ns[block].copy()
        if not start:
            held_ns[0] = clock.ends_ns[0]
        if block.stop >= count:
            held_ns[-1] = clock.ends_ns[1]
        trip = timers.hold_samples(held_ns, band.low[block, None], band.high[block, None])
        if trip and not first:
            first = Expiry(
                round(clock.start_s + (elapsed_ns + trip.after_ns) / 1e9, 9), elements[trip.element]
            )
        may_trip |= timers.ride_through_passed
        elapsed_ns += int(held_ns.sum())
    # A last row that only marks the end lasts no time, yet it tells whether the excursion was over.
    running = [element.name for element in _picked_up(rules, band.low[-1], band.high[-1])]
    return _Timed(first, may_trip, running)
