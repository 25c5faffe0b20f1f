"""What the generators ride through, from one event to the next."""

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from hil_rig.arrays import Floats
from hil_rig.compliance import Rules, Trip, TripTimers
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU

# A trace is drawn against log time, so it keeps this many rows for each doubling of the time since the event.
_ROWS_PER_OCTAVE = 24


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
    budget_ms: float = math.nan
    trace: bytes = b""


class RideThrough:
    """Runs the trip timers over the generator `sites` for a whole run, and gives a Ride for each iteration."""

    def __init__(self, rules: Rules, sites: Sequence[str]) -> None:
        self.timers = TripTimers(rules, len(sites))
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
        self._note(duration_ns, duration_ns if abnormal else 0, low, high, trip)

    def hold_samples(self, durations_ns: NDArray[np.int64], v_min_pu: Floats, v_max_pu: Floats) -> None:
        """`hold` for one sample after another; the voltages are [samples, sites]."""
        if not len(durations_ns):
            return
        trip = self.timers.hold_samples(durations_ns, v_min_pu, v_max_pu)
        low, high = v_min_pu.min(axis=1), v_max_pu.max(axis=1)
        ends_ns = np.cumsum(durations_ns)
        self._trace += _thinned((self._elapsed_ns + ends_ns - durations_ns) / 1e9, low, high)
        abnormal_ns = durations_ns[(low < CONTINUOUS_MIN_PU) | (high > CONTINUOUS_MAX_PU)].sum()
        self._note(int(ends_ns[-1]), int(abnormal_ns), float(low.min()), float(high.max()), trip)

    @property
    def tripped(self) -> bool:
        """So far in this iteration."""
        return bool(self._ride.element)

    @property
    def running(self) -> bool:
        return self.timers.running

    def save(self) -> Any:
        return self.timers.save()

    def restore(self, saved: Any) -> None:
        """Go back to the start of an iteration."""
        self.timers.restore(saved)
        self._ride, self._trace, self._elapsed_ns = Ride(), [], 0

    def finish(self, budget_ms: float = math.nan) -> Ride | None:
        """End the iteration. None if no time passed in it, and so nothing was checked."""
        ride, trace, elapsed_ns = self._ride, self._trace, self._elapsed_ns
        self._ride, self._trace, self._elapsed_ns = Ride(), [], 0
        if not elapsed_ns:
            return None
        ride.budget_ms = budget_ms
        ride.region = self._rules.region(ride.sag_pu, ride.swell_pu)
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
            ride.cause = f"{trip.element} at {self._sites[trip.site]}, {after_ms:,.1f} ms after the event"
        if low < ride.sag_pu:
            ride.sag_pu = low
        if high > ride.swell_pu:
            ride.swell_pu = high
        ride.sag_ns += abnormal_ns
        ride.past_ride_through |= self.timers.ride_through_passed
        self._elapsed_ns += duration_ns
        if len(self._trace) > 10_000:
            self._trace = _thinned(*np.array(self._trace).T)


def _thinned(time_s: Floats, low: Floats, high: Floats) -> list[tuple[float, float, float]]:
    """Fewer rows, each with the extremes of those that it stands for."""
    bucket = np.floor(_ROWS_PER_OCTAVE * np.log2(time_s + 1e-3))
    starts = np.flatnonzero(np.diff(bucket, prepend=-np.inf))
    columns = time_s[starts], np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    return list(zip(*(column.tolist() for column in columns), strict=True))
