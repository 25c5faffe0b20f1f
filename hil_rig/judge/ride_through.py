"""What the generators ride through, from one event to the next."""

import math
import struct
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from hil_rig.arrays import Floats
from hil_rig.compliance import Rules, Trip
from hil_rig.compliance.rules import CONTINUOUS_MAX_PU, CONTINUOUS_MIN_PU, NOMINAL_HZ
from hil_rig.judge.trajectory import Trajectory
from hil_rig.protection.ieee1547 import Ieee1547, in_parts
from hil_rig.protection.relay import Measurements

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
    trace: bytes = b""
    # Where there is a frequency: its extremes, its first rate of change, and what `record.motion` reads.
    nadir_hz: float = math.nan
    peak_hz: float = math.nan
    rocof_hz_s: float = math.nan
    motion: bytes = b""
    # Where `element` tripped.
    site: str = ""


class RideThrough:
    """The record of IEEE 1547's relay at the generator `sites`, which gives a Ride for each iteration.

    Frequencies are in per unit of `nominal_hz`. The first `units` sites have their motion recorded, or else all.
    """

    def __init__(
        self, rules: Rules, sites: Sequence[str], nominal_hz: float = NOMINAL_HZ, units: int | None = None
    ) -> None:
        self.relay = Ieee1547(rules, len(sites))
        self.timers = self.relay.voltage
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
        trip = self.relay.hold_samples(durations_ns, v_min_pu, v_max_pu, f_pu)
        self._note_samples(durations_ns, v_min_pu, v_max_pu, trip)

    def follow(self, measured: Measurements) -> None:
        """Record these samples, just before the relays see them."""
        times_ns, at = measured.times_ns - measured.times_ns[0], measured.connected
        if not self.recording:
            return self._note(int(times_ns[-1]), 0, math.inf, -math.inf, None)
        low, high = measured["v_min_pu"], measured["v_max_pu"]
        self._record(times_ns, measured.site_f_pu, low, high, measured["p_pu"] * measured.kva)
        if not at.any():
            return self._note(int(times_ns[-1]), 0, math.inf, -math.inf, None)
        low, high = low[:, at], high[:, at]
        lowest_pu, highest_pu = float(low.min()), float(high.max())
        if lowest_pu >= CONTINUOUS_MIN_PU and highest_pu <= CONTINUOUS_MAX_PU:
            self._trace.append((self._elapsed_ns / 1e9, lowest_pu, highest_pu))
            self._note(int(times_ns[-1]), 0, lowest_pu, highest_pu, None)
        else:
            durations_ns, (lows, highs) = in_parts(times_ns, low, high)
            self._note_samples(durations_ns, lows, highs, None)
            self._note(0, 0, lowest_pu, highest_pu, None)

    def _note_samples(
        self, durations_ns: NDArray[np.int64], v_min_pu: Floats, v_max_pu: Floats, trip: Trip | None
    ) -> None:
        low, high, ends_ns = v_min_pu.min(axis=1), v_max_pu.max(axis=1), np.cumsum(durations_ns)
        self._trace += _thinned((self._elapsed_ns + ends_ns - durations_ns) / 1e9, low, high)
        abnormal_ns = durations_ns[(low < CONTINUOUS_MIN_PU) | (high > CONTINUOUS_MAX_PU)].sum()
        self._note(int(ends_ns[-1]), int(abnormal_ns), float(low.min()), float(high.max()), trip)

    def _record(self, times_ns: NDArray[np.int64], *columns: Floats) -> None:
        self._trajectory = self._trajectory or Trajectory(*self._traced)
        self._trajectory.add(self._elapsed_ns + times_ns, *columns)

    def trip(self, element: str, site: int, ago_ns: int) -> None:
        """A relay has tripped a generator, this long before the end of the latest samples."""
        self._note(0, 0, math.inf, -math.inf, Trip(element, site, -ago_ns))

    @property
    def tripped(self) -> bool:
        """So far in this iteration."""
        return bool(self._ride.element)

    @property
    def element(self) -> str:
        """What tripped first in this iteration."""
        return self._ride.element

    @property
    def since_trip_ns(self) -> int:
        return self._elapsed_ns - self._ride.trip_ns

    def discard(self) -> None:
        """Begin an iteration afresh."""
        self._ride, self._trace, self._elapsed_ns, self._trajectory = Ride(), [], 0, None
        self.relay.past_ride_through = False

    def finish(self) -> Ride | None:
        """End the iteration. None if no time passed in it, and so nothing was checked."""
        ride, trace, elapsed_ns, trajectory = self._ride, self._trace, self._elapsed_ns, self._trajectory
        ride.past_ride_through |= self.relay.past_ride_through
        self.discard()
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


def _thinned(time_s: Floats, low: Floats, high: Floats) -> list[tuple[float, float, float]]:
    """Fewer rows, each with the extremes of those that it stands for."""
    bucket = np.floor(_ROWS_PER_OCTAVE * np.log2(time_s + 1e-3))
    starts = np.flatnonzero(np.diff(bucket, prepend=-np.inf))
    columns = time_s[starts], np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    return list(zip(*(column.tolist() for column in columns), strict=True))
