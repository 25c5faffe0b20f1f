"""What the generators ride through, from one event to the next."""

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from hil_rig.arrays import Flags, Floats
from hil_rig.compliance import Rules, Trip, TripTimers
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU, NOMINAL_HZ
from hil_rig.judge.trajectory import Trajectory

# A trace is drawn against log time, so it keeps this many rows for each doubling of the time since the event.
_ROWS_PER_OCTAVE = 24
# The timers see each step of a ramp in this many parts, so that they start and stop near the crossing.
_PARTS = 8
# An element that clears sooner than this is a quick one.
_QUICK_S = 1.0


class Ride(Struct):
    """The generators' voltages over one iteration. `sag_ns` is their time outside continuous operation."""

    sag_pu: float = math.inf
    swell_pu: float = -math.inf
    sag_ns: int = 0
    region: str = ""
    # The element that tripped first, and a line that says where and when.
    element: str = ""
    cause: str = ""
    trip_ns: int = 0
    past_ride_through: bool = False
    trace: bytes = b""
    # Where there is a frequency: its extremes, its first rate of change, and what `record.motion` reads.
    nadir_hz: float = math.nan
    peak_hz: float = math.nan
    rocof_hz_s: float = math.nan
    motion: bytes = b""
    # Where `element` tripped.
    site: str = ""


class RideThrough:
    """Runs the trip timers over the generator `sites` for a whole run, and gives a Ride for each iteration.

    Frequencies are in per unit of `nominal_hz`. The first `units` sites have their motion recorded, or else all.
    """

    def __init__(
        self, rules: Rules, sites: Sequence[str], nominal_hz: float = NOMINAL_HZ, units: int | None = None
    ) -> None:
        self.timers = TripTimers(rules, len(sites))
        self.frequency_timers = TripTimers(rules.frequency, len(sites))
        self.quiet_v_pu, self.quiet_f_pu = rules.quiet_pu, rules.frequency.quiet_pu
        # Within these no quick element picks up.
        self.slow_v_pu, self.slow_f_pu = _slow_band(rules), _slow_band(rules.frequency)
        # A what-if that only asks whether anything trips can go without the motion.
        self.recording = True
        self._traced = len(sites) if units is None else units, nominal_hz
        self._trajectory: Trajectory | None = None
        self._rules = rules
        self._sites = sites
        self._ride = Ride()
        self._elapsed_ns = 0
        self._trace: list[tuple[float, float, float]] = []

    def hold(self, duration_ns: int, v_min_pu: Sequence[float], v_max_pu: Sequence[float]) -> None:
        """These voltages, one for each site, last for `duration_ns`."""
        trip = self.timers.hold(duration_ns, v_min_pu, v_max_pu)
        low, high = min(v_min_pu), max(v_max_pu)
        self._trace.append((self._elapsed_ns / 1e9, low, high))
        abnormal = low < CONTINUOUS_MIN_PU or high > CONTINUOUS_MAX_PU
        self._ride.past_ride_through |= self.timers.ride_through_passed
        self._note(duration_ns, duration_ns if abnormal else 0, low, high, trip)

    def hold_samples(
        self, durations_ns: NDArray[np.int64], v_min_pu: Floats, v_max_pu: Floats, f_pu: Floats | None = None
    ) -> None:
        """`hold` for one sample after another; the voltages and frequencies are [samples, sites]."""
        if not len(durations_ns):
            return
        if f_pu is not None:
            times_ns, held = np.append(0, np.cumsum(durations_ns)), [*range(len(f_pu)), -1]
            self._record(times_ns, f_pu[held], v_min_pu[held], v_max_pu[held], 0 * f_pu[held])
        self._hold(durations_ns, v_min_pu, v_max_pu, f_pu, np.ones(len(self._sites), np.bool_))

    def follow(
        self,
        times_ns: NDArray[np.int64],
        v_min_pu: Floats,
        v_max_pu: Floats,
        f_pu: Floats,
        kw: Floats,
        watched: Flags,
    ) -> dict[int, str]:
        """Samples that straight lines join, the first at time 0. Timers run at the `watched` sites alone.

        Returns each site whose time is up at the end, with its element.
        """
        self._record(times_ns, f_pu, v_min_pu, v_max_pu, kw)
        if not watched.any():
            self.timers.restore({})
            self.frequency_timers.restore({})
            self._note(int(times_ns[-1]), 0, math.inf, -math.inf, None)
            return {}
        low, high, f_seen = (
            float(v_min_pu[:, watched].min()),
            float(v_max_pu[:, watched].max()),
            f_pu[:, watched],
        )
        if (
            not self.running
            and _within(low, high, self.quiet_v_pu)
            and _within(f_seen.min(), f_seen.max(), self.quiet_f_pu)
        ):
            self._trace.append((self._elapsed_ns / 1e9, low, high))
            self._note(int(times_ns[-1]), 0, low, high, None)
            return {}
        shares = np.arange(_PARTS) / _PARTS
        edges_ns = (times_ns[:-1, None] + (np.diff(times_ns)[:, None] * shares).astype(np.int64)).ravel()
        places, samples = np.arange(len(edges_ns)) / _PARTS, np.arange(len(times_ns), dtype=float)
        parts = [
            np.array([np.interp(places, samples, site) for site in rows.T]).T
            for rows in (v_min_pu, v_max_pu, f_pu)
        ]
        self._hold(np.diff(edges_ns, append=times_ns[-1]), parts[0], parts[1], parts[2], watched)
        self._note(0, 0, low, high, None)
        counting = self.timers.counting() | self.frequency_timers.counting()
        return {site: name for (name, site), left_ns in counting.items() if left_ns <= 0}

    def _hold(
        self,
        durations_ns: NDArray[np.int64],
        v_min_pu: Floats,
        v_max_pu: Floats,
        f_pu: Floats | None,
        watched: Flags,
    ) -> None:
        trips = []
        for timers, lows, highs in ((self.timers, v_min_pu, v_max_pu), (self.frequency_timers, f_pu, f_pu)):
            if lows is None or highs is None:
                continue
            if not watched.all():
                lows, highs = np.where(watched, lows, 1.0), np.where(watched, highs, 1.0)
            if timers.running or not _within(lows.min(), highs.max(), timers.rules.quiet_pu):
                trips.append(timers.hold_samples(durations_ns, lows, highs))
                self._ride.past_ride_through |= timers.ride_through_passed
        low, high, abnormal_ns = v_min_pu[:, watched], v_max_pu[:, watched], 0
        ends_ns = np.cumsum(durations_ns)
        if self.recording:
            low, high = low.min(axis=1), high.max(axis=1)
            self._trace += _thinned((self._elapsed_ns + ends_ns - durations_ns) / 1e9, low, high)
            abnormal_ns = durations_ns[(low < CONTINUOUS_MIN_PU) | (high > CONTINUOUS_MAX_PU)].sum()
        trip = min(filter(None, trips), key=lambda trip: trip.after_ns, default=None)
        self._note(int(ends_ns[-1]), int(abnormal_ns), float(low.min()), float(high.max()), trip)

    def _record(self, times_ns: NDArray[np.int64], *columns: Floats) -> None:
        if self.recording:
            self._trajectory = self._trajectory or Trajectory(*self._traced)
            self._trajectory.add(self._elapsed_ns + times_ns, *columns)

    def trip(self, element: str, site: int) -> None:
        """A generator has just left for a cause that no timer sees."""
        self._note(0, 0, math.inf, -math.inf, Trip(element, site, 0))

    def soonest_trip_ns(self) -> int:
        return min(self.timers.soonest_trip_ns(), self.frequency_timers.soonest_trip_ns())

    def slow_trip_ns(self) -> int:
        """The soonest that anything can trip within the slow bands."""
        counting = self.timers.counting() | self.frequency_timers.counting()
        elements = self._rules.elements + self._rules.frequency_elements
        return min(
            [*counting.values(), *(each.clearing_ns for each in elements if each.clearing_s >= _QUICK_S)]
        )

    def left_ns(self, v_min_pu: Floats, v_max_pu: Floats, f_pu: Floats, watched: Flags) -> float:
        """How long the sites can stay as they are until one trips."""
        left_ns = math.inf
        for site in np.flatnonzero(watched).tolist():
            by_frequency_ns = self.frequency_timers.left_ns(site, f_pu[site], f_pu[site])
            left_ns = min(left_ns, by_frequency_ns, self.timers.left_ns(site, v_min_pu[site], v_max_pu[site]))
        return left_ns

    @property
    def counting(self) -> bool:
        """Whether an element has picked up."""
        return self.running and bool(self.timers.counting() or self.frequency_timers.counting())

    @property
    def tripped(self) -> bool:
        """So far in this iteration."""
        return bool(self._ride.element)

    @property
    def running(self) -> bool:
        return self.timers.running or self.frequency_timers.running

    def save(self) -> Any:
        return self.timers.save(), self.frequency_timers.save()

    def restore(self, saved: Any) -> None:
        """Go back to the start of an iteration."""
        self.timers.restore(saved[0])
        self.frequency_timers.restore(saved[1])
        self._ride, self._trace, self._elapsed_ns, self._trajectory = Ride(), [], 0, None

    def finish(self) -> Ride | None:
        """End the iteration. None if no time passed in it, and so nothing was checked."""
        ride, trace, elapsed_ns, trajectory = self._ride, self._trace, self._elapsed_ns, self._trajectory
        self._ride, self._trace, self._elapsed_ns, self._trajectory = Ride(), [], 0, None
        if not elapsed_ns:
            return None
        ride.region = self._rules.region(ride.sag_pu, ride.swell_pu)
        if ride.sag_pu == math.inf:  # No generator was connected.
            ride.sag_pu, ride.region = math.nan, ""
        if trajectory:
            ride.nadir_hz, ride.peak_hz = trajectory.nadir_hz, trajectory.peak_hz
            ride.rocof_hz_s, ride.motion = trajectory.finish()
        if ride.sag_ns:
            if len(trace) > _ROWS_PER_OCTAVE:
                trace = _thinned(*np.array(trace).T)
            trace.append((elapsed_ns / 1e9, *trace[-1][1:]))
            ride.trace = b"".join([struct.pack("<3d", *row) for row in trace])
        return ride

    def _note(self, duration_ns: int, abnormal_ns: int, low: float, high: float, trip: Trip | None) -> None:
        ride = self._ride
        if trip is not None and not ride.element:
            after_ms = (self._elapsed_ns + trip.after_ns) / 1e6
            ride.element, ride.trip_ns = trip.element, self._elapsed_ns + trip.after_ns
            ride.site = self._sites[trip.site]
            ride.cause = f"{trip.element} at {ride.site}, {after_ms:,.1f} ms after the event"
        if low < ride.sag_pu:
            ride.sag_pu = low
        if high > ride.swell_pu:
            ride.swell_pu = high
        ride.sag_ns += abnormal_ns
        self._elapsed_ns += duration_ns
        if len(self._trace) > 10_000:
            self._trace = _thinned(*np.array(self._trace).T)


def _slow_band(rules: Rules) -> tuple[float, float]:
    quick_pu = [element.threshold_pu for element in rules.elements if element.clearing_s < _QUICK_S]
    ceiling_pu = min((pu for pu in quick_pu if pu > 1), default=math.inf)
    return max((pu for pu in quick_pu if pu < 1), default=-math.inf), math.nextafter(ceiling_pu, 0.0)


def _within(low: float, high: float, band: tuple[float, float]) -> bool:
    return band[0] <= low and high <= band[1]


def _thinned(time_s: Floats, low: Floats, high: Floats) -> list[tuple[float, float, float]]:
    """Fewer rows, each with the extremes of those that it stands for."""
    bucket = np.floor(_ROWS_PER_OCTAVE * np.log2(time_s + 1e-3))
    starts = np.flatnonzero(np.diff(bucket, prepend=-np.inf))
    columns = time_s[starts], np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    return list(zip(*(column.tolist() for column in columns), strict=True))
