"""Running the trip timers over a recorded voltage or frequency: on what it shows, and on what it could hide."""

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


class Band(NamedTuple):
    """The lowest and the highest value of each row, in pu."""

    low: Floats
    high: Floats

    def widened(self, error_pu: float) -> "Band":
        return Band(np.maximum(self.low - error_pu, 0.0), self.high + error_pu)


class Clock(NamedTuple):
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


class Signal(NamedTuple):
    """One quantity of the generator."""

    clock: Clock
    shown: Band
    # For a measured wave: with every excursion as long and as deep as the measuring allows.
    widest: Band | None = None
    # The rows that have no value.
    blind: Flags | None = None


class Expiry(NamedTuple):
    time_s: float
    element: TripElement


class Outcome(NamedTuple):
    trip: Expiry | None
    may_trip: bool
    # The elements that have picked up in the last row.
    running: list[str]


class Finding(NamedTuple):
    trip: Expiry | None
    may_trip: bool
    # Why the signal cannot show that there was no trip; and the same, where that is for want of values.
    doubt: str | None = None
    blindness: str | None = None


def assess(signal: Signal, rules: Rules) -> Finding:
    clock, shown, widest, blind = signal
    sure = _run(rules, *_without_gaps(clock, shown))
    wide = _run(rules, *_without_gaps(clock, widest)) if widest else sure
    found = Finding(sure.trip, wide.may_trip or sure.may_trip)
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
        worst = Band(np.where(blind, _WORST[0], worst.low), np.where(blind, _WORST[1], worst.high))
        if hidden := _run(rules, *_split(clock, worst, clock.unknown, 0, _WORST)).trip:
            since_s = hidden.time_s - hidden.element.clearing_s
            found = found._replace(
                blindness=f"is missing after {since_s:.6g} s for long enough to hide a trip"
            )
    return found


def _without_gaps(clock: Clock, band: Band) -> tuple[Clock, Band]:
    """A timer runs on through a short gap if it does on both sides. A long one is evidence of nothing."""
    rows = clock.gaps
    short = clock.durations_ns[rows] < _SHORT_GAP_NS
    low = np.where(short, np.maximum(band.low[rows], band.low[rows + 1]), 1.0)
    high = np.where(short, np.minimum(band.high[rows], band.high[rows + 1]), 1.0)
    return _split(clock, band, rows, clock.usual_ns, (low, high))


def _split(
    clock: Clock, band: Band, rows: NDArray[np.intp], kept_ns: int, filling: tuple[ArrayLike, ArrayLike]
) -> tuple[Clock, Band]:
    """Let each of `rows` hold for `kept_ns`, though for an instant at least, and `filling` for the rest."""
    if not len(rows):
        return clock, band
    held_ns = clock.durations_ns.copy()
    held_ns[0], held_ns[-1] = clock.ends_ns
    rest_ns = np.maximum(held_ns[rows] - kept_ns, 0)
    held_ns[rows] = np.maximum(held_ns[rows] - rest_ns, 1)
    held_ns = np.insert(held_ns, rows + 1, rest_ns)
    filled = Band(np.insert(band.low, rows + 1, filling[0]), np.insert(band.high, rows + 1, filling[1]))
    return clock._replace(durations_ns=held_ns, ends_ns=(int(held_ns[0]), int(held_ns[-1]))), filled


def _run(rules: Rules, clock: Clock, band: Band) -> Outcome:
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
    running = [
        element.name
        for element in rules.elements
        if TripTimers(Rules(rules.name, (element,), rules.regions), sites=1).hold(
            element.clearing_ns, [band.low[-1]], [band.high[-1]]
        )
    ]
    return Outcome(first, may_trip, running)
